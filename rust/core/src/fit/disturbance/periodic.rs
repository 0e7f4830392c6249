//! A periodic load or ripple: a line in the residual's spectrum, fitted as a sinusoid.

use std::f64::consts::{PI, TAU};

use num_complex::Complex64;

use crate::fit::data::grid::{Grid, Stretch};
use crate::fit::data::samples::Samples;
use crate::fit::disturbance::search::{QUIET, Search, Trial};
use crate::fit::disturbance::time_proportioning;
use crate::fit::frequency::periodogram::Periodogram;
use crate::fit::select::multistart::Effort;
use crate::fit::select::order_fits::OrderFits;
use crate::fit::solve::regression::{Candidate, Regression};
use crate::fit::solve::shape::Shape;
use crate::fit::solve::stretch_regression::Assumptions;
use crate::statistics::{changes, noise_level, rms};

const MOST_CYCLES: usize = 4;
/// In the record. Anything slower is a drift.
const FEWEST_PERIODS: f64 = 0.6;
/// A fit absorbs so much of a cycle of fewer periods that its line is misplaced. These are scanned.
const SCANNED_PERIODS: f64 = 6.0;
/// In radians per step. Nearer the Nyquist frequency, a sine and a cosine are not told apart.
const HIGHEST: f64 = 0.9 * PI;
/// A line is worth a trial if it holds this share of the residual's variance.
const TELLING_SHARE: f64 = 0.4;
/// A ripple is sought in at most about so many points. It has so many periods at least, and so
/// many times the power of the frequencies around it.
const RIPPLE_POINTS: usize = 8000;
const RIPPLE_PERIODS: f64 = 12.0;
const PROMINENCE: f64 = 25.0;
/// Feedback answers a load with at most about twice its size. A line that is weaker than that,
/// beside the response at its frequency, is the model's own error.
const LEAST_AMPLITUDE: f64 = 0.4;
/// Of the record. A longer delay is not taken over from a fit that the cycle may have misled.
const PROMPT: f64 = 0.03;
/// Wander looks like a cycle for a while. With fewer periods than this, a cycle's amplitude must
/// exceed the residual in proportion.
const WANDER_PERIODS: f64 = 12.0;
/// The search for a frequency starts with steps of so many periods in the record, and halves them.
const SPACING: f64 = 0.3;
const REFINEMENTS: usize = 7;
/// It is repeated at most so often, until it moves by less than so many periods in the record.
const CORRECTIONS: usize = 3;
const SETTLED: f64 = 0.004;

/// The frequency, in radians per usual interval, of a sharp line that the measurement has and the
/// excitation lacks. It needs no model, which a ripple under feedback misleads most.
pub fn ripple(samples: &Samples, excitation: &[f64]) -> Option<f64> {
    let grid = samples.grid(samples.step_for(RIPPLE_POINTS));
    let excited = samples.with_input(&grid, excitation);
    let spectrum = |grid: &Grid, signal: fn(&Stretch) -> &[f64]| {
        let slopes: Vec<Vec<f64>> = grid.stretches.iter().map(|s| changes(signal(s))).collect();
        Periodogram::of(grid, &slopes)
    };
    let measured = spectrum(&grid, |stretch| &stretch.measured);
    let excited = spectrum(&excited, |stretch| &stretch.input);
    let one_period = TAU / grid.longest() as f64;
    let bins = measured.bin(RIPPLE_PERIODS * one_period)..measured.bin(HIGHEST);
    let (lines, own) = (
        measured.prominence(one_period),
        excited.prominence(one_period),
    );
    let is_line = |&bin: &usize| lines[bin] > PROMINENCE * own[bin].max(1.0);
    let peak = bins
        .filter(is_line)
        .max_by(|&a, &b| measured.power[a].total_cmp(&measured.power[b]))?;
    Some(measured.frequency(peak) / grid.step)
}

pub fn propose(search: &Search, base: &Trial) -> Option<Trial> {
    let (fits, known) = (&base.fits, &base.allowances.disturbances.frequencies);
    if known.len() >= MOST_CYCLES {
        return None;
    }
    let length = fits.grid.longest() as f64;
    // The best model may ring in time with the cycle, or follow it through a long delay.
    let prompt = Shape::lag(0.2 * length, 0.01 * length).with_lag(0.01 * length);
    let mut sinusoid = Sinusoid::new(fits);
    let mut plain = Regression::new(&fits.grid, &sinusoid.assumed);
    let simple = [prompt, fits.best().shape.released()].map(|start| plain.fit(start, 1.0, 6));
    let is_tame = simple[1].shape.damping() > 0.5 && simple[1].shape.delay < PROMPT * length;
    let simple = &simple[usize::from(is_tame && simple[1].cost < simple[0].cost)];
    let start = simple
        .shape
        .with_delay(simple.shape.delay.min(PROMPT * length));

    let spectrum = Periodogram::of(&fits.grid, &plain.residuals(simple));
    let bins = spectrum.bin(SCANNED_PERIODS * TAU / length)..spectrum.bin(HIGHEST);
    let peak = bins.max_by(|&a, &b| spectrum.power[a].total_cmp(&spectrum.power[b]));
    let slow = (0..).map(|k| FEWEST_PERIODS + SPACING * f64::from(k));
    let frequencies = (slow.take_while(|&periods| periods < SCANNED_PERIODS))
        .map(|periods| periods * TAU / length)
        .chain(peak.map(|bin| spectrum.frequency(bin)));
    let strongest = (frequencies.map(|frequency| sinusoid.fit(frequency, start)))
        .min_by(|a, b| a.0.cost.total_cmp(&b.0.cost))
        .filter(|(fitted, _)| fitted.cost < (1.0 - TELLING_SHARE) * simple.cost);

    let mut lines = Vec::from_iter(strongest.map(|(fitted, frequency)| (frequency, fitted.shape)));
    let taken = [
        fits.grid.frequencies(),
        &lines.iter().map(|line| line.0).collect::<Vec<_>>(),
    ]
    .concat();
    let is_new = |line: &f64| {
        taken
            .iter()
            .all(|other| (other - line).abs() > TAU / length)
    };
    if base.allowances.time_proportioning.is_none() {
        let ripple = search.ripple.map(|frequency| frequency * fits.grid.step);
        lines.extend(
            ripple
                .filter(|line| *line < HIGHEST && is_new(line))
                .map(|line| (line, start)),
        );
    }
    let try_out = |(frequency, shape): (f64, Shape)| {
        let (fitted, frequency) = sinusoid.refined(frequency, shape);
        let mut allowances = base.allowances.clone();
        let per_second = frequency / (fits.grid.step * base.samples.units.time);
        allowances.disturbances.frequencies.push(per_second);
        let seeds = [fitted.shape, fits.best().shape.released()];
        // Only a slow cycle can stand in for the plant's own response, and needs a scan.
        let is_slow = frequency * length < RIPPLE_PERIODS * TAU;
        let effort = if is_slow { Effort::Scan } else { Effort::Grow };
        let cycle = search.fit(allowances, &seeds, effort);
        let shapes = Vec::from_iter(
            cycle
                .iter()
                .map(|trial| trial.fits.best().shape)
                .chain([fitted.shape]),
        );
        let switching = time_proportioning::propose(search, base, per_second, &shapes);
        [cycle.filter(|trial| stands_out(&trial.fits)), switching]
    };
    let mut best = search.best_of(lines.into_iter().flat_map(try_out).flatten(), base)?;
    // The frequency was found beside a model that the cycle had misled. Each now corrects the other.
    let per_step = fits.grid.step * base.samples.units.time;
    for _ in 0..CORRECTIONS {
        let mut allowances = best.allowances.clone();
        let Some(line) = allowances.disturbances.frequencies.get_mut(known.len()) else {
            break;
        };
        let (fitted, frequency) = sinusoid.refined(*line * per_step, best.fits.best().shape);
        if (frequency - *line * per_step).abs() * length < SETTLED * TAU {
            break;
        }
        *line = frequency / per_step;
        let seeds = [fitted.shape, best.fits.best().shape.released()];
        match search.best_of(search.fit(allowances, &seeds, Effort::Polish), &best) {
            Some(better) => best = better,
            None => break,
        }
    }
    Some(best)
}

/// Whether the last of the grid's sinusoids is too large to be the model's own error, or wander.
fn stands_out(fits: &OrderFits) -> bool {
    let mut grid = fits.grid.clone();
    let mut frequency = 0.0;
    for stretch in &mut grid.stretches {
        frequency = stretch.frequencies.pop().unwrap_or(0.0);
    }
    let periods = frequency * grid.longest() as f64 / TAU;
    let residual = fits.grid.known(fits.plain().residuals(fits.best()));
    let left = rms(&residual);
    // Neither of them is a pure sinusoid, which leaves only the sensor's noise.
    if left < QUIET * noise_level(&residual).hypot(fits.assumed.floor) {
        return true;
    }
    let amplitude = amplitudes(fits).last().copied().unwrap_or(0.0);
    if periods < WANDER_PERIODS && amplitude * periods < WANDER_PERIODS * left {
        return false;
    }
    // In the quieter half, since a single large move has power at every frequency.
    let halves = grid.chopped(grid.len().div_ceil(2), 0);
    let assumed = Assumptions {
        whitener: Default::default(),
        ..fits.assumed
    };
    let mut regression = Regression::new(&halves, &assumed);
    let (loads, responses) = (
        regression.residuals(fits.best()),
        regression.responses(fits.best()),
    );
    let power = |signal: &Vec<f64>| {
        let terms = (0..).zip(signal).filter(|(_, value)| !value.is_nan());
        let sum: Complex64 = terms
            .map(|(k, x)| x * Complex64::cis(frequency * f64::from(k)))
            .sum();
        sum.norm()
    };
    (loads.iter().zip(&responses))
        .any(|(load, response)| power(load) > LEAST_AMPLITUDE * power(response))
}

/// Fits with one sinusoid more than the grid has.
struct Sinusoid {
    grid: Grid,
    assumed: Assumptions,
}

impl Sinusoid {
    fn new(fits: &OrderFits) -> Self {
        let (mut grid, mut assumed) = (fits.grid.clone(), fits.assumed.clone());
        grid.stretches
            .iter_mut()
            .for_each(|each| each.frequencies.push(0.0));
        // It was learnt with the cycle in the residual, and would hide a slow one.
        assumed.whitener = Default::default();
        assumed.lead_in = assumed
            .lead_in
            .min((PROMPT * grid.longest() as f64) as usize);
        Self { grid, assumed }
    }

    fn fit(&mut self, frequency: f64, from: Shape) -> (Candidate, f64) {
        for stretch in &mut self.grid.stretches {
            stretch.frequencies.pop();
            stretch.frequencies.push(frequency);
        }
        let fitted = Regression::new(&self.grid, &self.assumed).fit(from.released(), 1.0, 4);
        (fitted, frequency)
    }

    fn refined(&mut self, frequency: f64, from: Shape) -> (Candidate, f64) {
        let mut best = self.fit(frequency, from);
        let mut reach = SPACING * TAU / self.grid.longest() as f64;
        for _ in 0..REFINEMENTS {
            reach /= 2.0;
            let (shape, cost) = (best.0.shape, best.0.cost);
            let mut sides = [best.1 - reach, best.1 + reach]
                .into_iter()
                .map(|f| self.fit(f, shape));
            best = sides.find(|side| side.0.cost < cost).unwrap_or(best);
        }
        best
    }
}

/// The amplitude of each of the grid's sinusoids, in the scaled measurement.
pub fn amplitudes(fits: &OrderFits) -> Vec<f64> {
    let residual = |grid: &Grid| {
        let assumed = Assumptions {
            whitener: Default::default(),
            ..fits.assumed
        };
        rms(Regression::new(grid, &assumed)
            .residuals(fits.best())
            .iter()
            .flatten())
    };
    let without = |index: usize| {
        let mut grid = fits.grid.clone();
        for stretch in &mut grid.stretches {
            stretch.frequencies.remove(index);
        }
        (2.0 * (residual(&grid).powi(2) - residual(&fits.grid).powi(2)))
            .max(0.0)
            .sqrt()
    };
    (0..fits.grid.frequencies().len()).map(without).collect()
}
