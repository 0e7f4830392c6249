//! The allowances that a record bears out, added one kind at a time.

use std::f64::consts::TAU;

use crate::fit::Signals;
use crate::fit::data::samples::Samples;
use crate::fit::disturbance::{
    Allowances, actuator, bad_readings, loads, periodic, time_proportioning,
};
use crate::fit::select::multistart::Effort;
use crate::fit::select::order_fits::OrderFits;
use crate::fit::select::ranking::{mimicry, priced};
use crate::fit::solve::shape::Shape;
use crate::fit::solve::stretch_regression::{Assumptions, Opening};
use crate::statistics::{noise_level, rms};

/// Prices in deviance. Each is above what a search through wandering noise gains by chance.
const BAD_READINGS_PRICE: f64 = 10.0;
const LOAD_PRICE: f64 = 60.0;
const CYCLE_PRICE: f64 = 35.0;
/// After each load, a cycle has a size and a phase of its own.
const PHASE_PRICE: f64 = 8.0;
const CURVE_TERM_PRICE: f64 = 30.0;
/// A point that is left out counts as one that is predicted without the input, and costs at least
/// this. So it does not pay to leave out a response.
const LEAST_POINT_PRICE: f64 = 0.1;
const ROUNDS: usize = 6;
/// A residual within this factor of the sensor's white noise leaves nothing to explain.
pub const QUIET: f64 = 1.08;
/// Proposals are tried on a grid of about so many points, and of more where the plant needs them
/// for this many steps to its ultimate period.
const FEWEST_POINTS: usize = 500;
const MOST_POINTS: usize = 1200;
const STEPS_PER_PERIOD: f64 = 16.0;
const STEPS_PER_RIPPLE: f64 = 6.0;
/// With fewer steps to that period, the response aliases into false allowances. So a long record
/// gets a longer grid, up to this many points.
const FEWEST_STEPS_PER_PERIOD: f64 = 6.0;
const LONGEST_GRID: usize = 30_000;
/// In noise variances. A proposal must not explain the response itself away: it keeps this much
/// evidence, or this share of what there was.
const AMPLE_EVIDENCE: f64 = 300.0;
const KEPT_EVIDENCE: f64 = 0.5;

/// A record, and how every proposal on it is fitted.
pub struct Search<'a> {
    pub signals: Signals<'a>,
    /// The setpoint if that moves, or else the input.
    pub excitation: &'a [f64],
    /// The input at which the loop rests.
    pub rest: f64,
    /// In radians per usual interval.
    pub ripple: Option<f64>,
    step: f64,
    assumed: Assumptions,
    first_input: f64,
    points: f64,
    /// The variance of a measurement that is predicted without the input, in its own unit.
    wander: f64,
}

/// The fit under some allowances.
pub struct Trial {
    pub allowances: Allowances,
    pub samples: Samples,
    pub fits: OrderFits,
    evidence: f64,
    /// Of the whitened residual, in the measurement's unit.
    pub variance: f64,
    /// Of the model and the allowances, in deviance.
    price: f64,
}

impl Trial {
    fn wander(&self) -> f64 {
        self.fits.cost_of_wander() / self.fits.regression.count
            * self.samples.units.measured.powi(2)
    }
}

/// The allowances for a record that was fitted without any, and the best shapes under them, with
/// time in usual intervals.
pub fn find(
    signals: Signals,
    excitation: &[f64],
    rest: f64,
    samples: &Samples,
    fits: &OrderFits,
) -> Option<(Allowances, Vec<Shape>)> {
    if is_quiet(fits) {
        return None;
    }
    let period = fits.grid.step * TAU / fits.best().ultimate_frequency();
    let (finest, coarsest) = (
        samples.step_for(MOST_POINTS),
        samples.step_for(FEWEST_POINTS),
    );
    let ripple = periodic::ripple(samples, excitation);
    let step = (period / STEPS_PER_PERIOD).max(finest).min(coarsest);
    let for_ripple = ripple.map_or(step, |frequency| TAU / frequency / STEPS_PER_RIPPLE);
    let resolving = (period / FEWEST_STEPS_PER_PERIOD).max(samples.step_for(LONGEST_GRID));
    let step = samples.whole_intervals(step.min(resolving).min(for_ripple.max(0.3 * finest)));
    let mut search = Search {
        signals,
        excitation,
        rest,
        ripple,
        step,
        assumed: Assumptions {
            opening: fits.assumed.opening,
            floor: fits.assumed.floor,
            ..Assumptions::default()
        },
        first_input: samples.first_input,
        points: samples.grid(step).len() as f64,
        wander: 0.0,
    };
    let rescaled = |fits: &OrderFits, step: f64| -> Vec<Shape> {
        let factor = fits.grid.step / step;
        fits.shapes().iter().map(|s| s.stretched(factor)).collect()
    };
    let mut best = search.fit(Allowances::default(), &rescaled(fits, step), Effort::Polish)?;
    search.wander = best.wander();
    for _ in 0..ROUNDS {
        // Bad readings mislead every other search, so they go first.
        if let Some(trial) = bad_readings::propose(&search, &best) {
            (search.wander, best) = (trial.wander(), trial);
        } else {
            let proposals = [
                periodic::propose,
                time_proportioning::refine,
                loads::propose,
                actuator::propose,
            ];
            let trials = proposals
                .iter()
                .filter_map(|propose| propose(&search, &best));
            let trials: Vec<Trial> = trials.collect();
            let is_cyclic = trials.iter().any(|trial| trial.allowances.is_cyclic());
            let Some(trial) = search.best_of(trials, &best) else {
                break;
            };
            // A ripple that did not pay is worth another trial only on other samples.
            if !is_cyclic && trial.allowances.disturbances == best.allowances.disturbances {
                search.ripple = None;
            }
            best = trial;
        }
        if is_quiet(&best.fits) {
            break;
        }
    }
    // A later allowance may have made an earlier one needless.
    let without: [fn(&mut Allowances); 3] = [
        |all| all.disturbances.loads.clear(),
        |all| all.disturbances.frequencies.clear(),
        |all| all.actuator = Default::default(),
    ];
    for remove in without {
        let mut fewer = best.allowances.clone();
        remove(&mut fewer);
        if fewer != best.allowances && fewer != Allowances::default() {
            let trial = search.fit(fewer, &best.fits.shapes(), Effort::Polish);
            best = search.best_of(trial, &best).unwrap_or(best);
        }
    }
    (best.allowances != Allowances::default()).then(|| (best.allowances, rescaled(&best.fits, 1.0)))
}

/// Whether the fit leaves only the sensor's noise, and not by mimicking a disturbance.
fn is_quiet(fits: &OrderFits) -> bool {
    let residual: Vec<f64> = fits.known_residual();
    fits.assumed.whitener.is_white()
        && mimicry(&fits.regression, fits.best()) == 0.0
        && rms(&residual) < QUIET * noise_level(&residual).hypot(fits.assumed.floor)
}

impl Search<'_> {
    /// The record under these allowances.
    pub fn samples(&self, allowances: &Allowances) -> Option<Samples> {
        let input = allowances.drive(self.signals);
        let signals = Signals {
            input: &input,
            ..self.signals
        };
        let mut samples = Samples::allowing(signals, &allowances.disturbances)?;
        samples.first_input = self.first_input;
        Some(samples)
    }

    /// None if no model can be fitted.
    pub fn fit(&self, allowances: Allowances, seeds: &[Shape], effort: Effort) -> Option<Trial> {
        let samples = self.samples(&allowances)?;
        let mut assumed = self.assumed.clone();
        if allowances.time_proportioning.is_some() {
            assumed.opening = Opening::Free;
        }
        let mut fits = OrderFits::new(samples.grid(self.step), &assumed, seeds, effort)?;
        let (found, regression, best) = (&allowances.disturbances, &fits.regression, fits.best());
        let variance = regression.variance(best) * samples.units.measured.powi(2);
        let price = priced(regression, best) - regression.deviance(best)
            + BAD_READINGS_PRICE * found.bad_readings.len().min(1) as f64
            + LOAD_PRICE * found.loads.len() as f64
            + CYCLE_PRICE
                * (found.frequencies.len() + allowances.time_proportioning.iter().len()) as f64
            + PHASE_PRICE * (found.frequencies.len() * found.loads.len()) as f64
            + CURVE_TERM_PRICE * allowances.actuator.terms() as f64;
        let evidence = fits.evidence();
        (variance.ln() + price).is_finite().then_some(Trial {
            allowances,
            samples,
            fits,
            evidence,
            variance,
            price,
        })
    }

    /// Deviance with all prices. Lower is better.
    fn score(&self, trial: &Trial) -> f64 {
        let left_out = self.points - trial.fits.regression.count;
        let point_price = (self.wander / trial.variance).ln().max(LEAST_POINT_PRICE);
        self.points * trial.variance.ln() + left_out * point_price + trial.price
    }

    /// The best of the trials, if it beats `base`.
    pub fn best_of(&self, trials: impl IntoIterator<Item = Trial>, base: &Trial) -> Option<Trial> {
        let is_better = |trial: &Trial| {
            trial.allowances != base.allowances
                && self.score(trial) < self.score(base) - 1.0
                && trial.evidence > AMPLE_EVIDENCE.min(KEPT_EVIDENCE * base.evidence)
        };
        let better = trials.into_iter().filter(is_better);
        better.min_by(|a, b| self.score(a).total_cmp(&self.score(b)))
    }
}
