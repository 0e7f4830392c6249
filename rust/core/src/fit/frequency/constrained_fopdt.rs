//! The FOPDT fit of Acioli Júnior and Barros: least squares on the integrated model, held to one
//! measured point of the frequency response.

use num_complex::Complex64;

use crate::fit::Signals;
use crate::fit::model::Model;
use crate::fit::solve::gram::{Projection, gram};

/// Fits y = −α∫y + β∫u − δu under jωG = −αG + β − jωδ, where G is `response` at ω = `frequency`.
/// The operating point is fitted too. None unless the lag comes out positive.
///
/// The term δu stands for the delay to first order, so the delay must be short beside 1/ω.
pub fn constrained_fopdt(signals: Signals, frequency: f64, response: Complex64) -> Option<Model> {
    let Signals {
        time,
        input,
        measured,
    } = signals;
    // The constraint leaves α alone free: β = β₀ + α·Re G and δ = δ₀ − α·Im G/ω.
    let (beta_0, delta_0) = (-frequency * response.im, -response.re);
    let (beta_1, delta_1) = (response.re, -response.im / frequency);
    let (mut area_u, mut area_y) = (0.0, 0.0);
    let (mut by_alpha, mut rest) = (Vec::new(), Vec::new());
    for k in 1..time.len() {
        let interval = time[k] - time[k - 1];
        let (u, y) = (
            0.5 * (input[k - 1] + input[k]) - input[0],
            measured[k] - measured[0],
        );
        area_u += (input[k - 1] - input[0]) * interval;
        area_y += 0.5 * (measured[k - 1] - measured[0] + y) * interval;
        by_alpha.push(beta_1 * area_u - delta_1 * u - area_y);
        rest.push(y - beta_0 * area_u + delta_0 * u);
    }
    let elapsed: Vec<f64> = time[1..].iter().map(|t| t - time[0]).collect();
    let columns = [&vec![1.0; rest.len()][..], &elapsed, &by_alpha, &rest];
    let alpha = Projection::new(gram(&columns), 3).coefficients(&[1.0])[2];
    let (beta, delta) = (beta_0 + alpha * beta_1, delta_0 + alpha * delta_1);
    let model = Model {
        num: vec![beta / alpha],
        den: vec![1.0 / alpha, 1.0],
        delay: (delta / beta).max(0.0),
    };
    (alpha > 0.0 && model.is_finite()).then_some(model)
}
