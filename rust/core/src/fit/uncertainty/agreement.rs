//! Whether the parts of a record agree on the plant. The fit's own covariance takes the noise to
//! be alike throughout, and the plant to be linear and constant; this measures how far they are not.

use crate::fit::solve::gram::dot;

const PARTS: usize = 8;

pub struct Agreement {
    /// The factor by which the fit's variances are too small: one or more.
    pub inflation: f64,
    /// The relative scatter of the gain between the parts, beyond what noise explains.
    pub gain_scatter: f64,
    /// The share of the measurement's movement that the model explains while its response moves.
    pub explained: f64,
}

impl Agreement {
    /// From the whitened response and residual, and the residual's `variance` over the record.
    pub fn of(response: &[f64], residual: &[f64], variance: f64) -> Self {
        let energy = dot(response, response).max(f64::MIN_POSITIVE);
        let activity = smoothed_squares(response);
        let weight = activity.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        let busy = |signal: &[f64]| {
            activity
                .iter()
                .zip(signal)
                .map(|(w, x)| w * x * x)
                .sum::<f64>()
                / weight
        };
        let busy_variance = busy(residual).max(variance);

        // Each part holds an equal share of the response's energy: (energy, correlation).
        let mut parts = [(0.0, 0.0); PARTS];
        let mut so_far = 0.0;
        for (x, r) in response.iter().zip(residual) {
            let part = &mut parts[((so_far / energy * PARTS as f64) as usize).min(PARTS - 1)];
            *part = (part.0 + x * x, part.1 + x * r);
            so_far += x * x;
        }
        let spread: f64 = parts
            .iter()
            .filter(|part| part.0 > 0.0)
            .map(|(energy, sum)| sum * sum / energy)
            .sum();
        // Noise alone stays below twice its mean in 95 % of records.
        let excess = (spread / (PARTS - 1) as f64 - 2.0 * busy_variance).max(0.0);
        Self {
            inflation: (busy_variance + excess) / variance,
            gain_scatter: (excess * PARTS as f64 / energy).sqrt(),
            explained: busy(response) / (busy(response) + busy_variance),
        }
    }
}

/// The squares of a signal, spread over their neighbours.
fn smoothed_squares(signal: &[f64]) -> Vec<f64> {
    const KEPT: f64 = 0.95;
    let mut squares: Vec<f64> = signal.iter().map(|x| x * x + 1e-60).collect();
    let mut level = 0.0;
    let mut follow = |value: &mut f64| {
        level = KEPT * level + (1.0 - KEPT) * *value;
        *value = level;
    };
    squares.iter_mut().for_each(&mut follow);
    squares.iter_mut().rev().for_each(&mut follow);
    squares
}
