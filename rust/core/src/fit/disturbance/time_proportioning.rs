//! An input that switches its actuator on for a share of each window, as a relay's driver does.
//! The switching is rebuilt from the input, so that its ripple tells of the plant.

use std::f64::consts::TAU;

use nalgebra::DMatrix;

use crate::fit::Signals;
use crate::fit::data::grid::Grid;
use crate::fit::data::samples::Samples;
use crate::fit::disturbance::search::{Search, Trial};
use crate::fit::disturbance::{ActuatorCurve, Allowances};
use crate::fit::select::multistart::Effort;
use crate::fit::select::order_fits::OrderFits;
use crate::fit::solve::gram::gram;
use crate::fit::solve::levenberg_marquardt::{Convergence, Objective, descend};
use crate::fit::solve::regression::Regression;
use crate::fit::solve::shape::Shape;
use crate::fit::solve::stretch_regression::{Assumptions, Opening};
use crate::statistics::{bounds_of, median};

/// A cycle with fewer periods in the record is too slow to be a window.
const FEWEST_WINDOWS: f64 = 12.0;
/// The scan: so many starts in a window, and these multiples of the largest input as full scale.
const STARTS: usize = 8;
const SCALES: [f64; 2] = [1.1, 2.2];
/// Of a fitted full scale, at which it is tried again.
const RESCALINGS: [f64; 6] = [0.7, 0.85, 1.0, 1.2, 1.5, 1.9];
/// Of a window, by which its start is tried earlier.
const SHIFTS: [f64; 13] = [
    -0.4, -0.25, -0.15, -0.08, -0.03, 0.0, 0.03, 0.08, 0.15, 0.22, 0.3, 0.4, 0.5,
];
/// As in the ranking of orders, a near miss gets a hearing: this is 2 for a plain likelihood.
const TEMPERATURE: f64 = 5.0;
const ITERATIONS: usize = 7;

/// Times are in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TimeProportioning {
    pub window: f64,
    /// When one of the windows starts.
    pub start: f64,
    /// The input that keeps the actuator on throughout.
    pub full_scale: f64,
    /// The input is read once, as each window starts. Otherwise it is compared all the time.
    pub latched: bool,
}

impl TimeProportioning {
    /// The mean drive from each sample to the next, in the input's unit.
    pub fn drive(&self, Signals { time, input, .. }: Signals) -> Vec<f64> {
        let on_time = |input: f64, from: f64, to: f64| {
            let share = (input.abs() / self.full_scale).min(1.0);
            let total =
                |windows: f64| windows.floor() * share + (windows - windows.floor()).min(share);
            (total(to) - total(from)).copysign(input)
        };
        let place = |k: usize| (time[k] - self.start) / self.window;
        let mut held = input[0];
        let mean = |k: usize| {
            let (from, to) = (place(k), place(k + 1));
            let next = if self.latched {
                from.ceil().min(to)
            } else {
                from
            };
            let on = on_time(held, from, next) + on_time(input[k], next, to);
            held = if next < to { input[k] } else { held };
            self.full_scale * on / (to - from)
        };
        let mut drive: Vec<f64> = (0..time.len() - 1).map(mean).collect();
        drive.push(input[input.len() - 1]);
        drive
    }

    /// The time from reading the input at `rest` to the end of the pulse, which is what it moves.
    pub fn lag(&self, rest: f64) -> f64 {
        f64::from(self.latched) * self.window * (rest.abs() / self.full_scale).min(1.0)
    }
}

/// The switching that best explains a ripple at `frequency`, in rad/s. `shapes` fit beside it.
pub fn propose(search: &Search, base: &Trial, frequency: f64, shapes: &[Shape]) -> Option<Trial> {
    let Signals { time, input, .. } = search.signals;
    let (window, span) = (TAU / frequency, time[time.len() - 1] - time[0]);
    if span < FEWEST_WINDOWS * window || base.allowances.time_proportioning.is_some() {
        return None;
    }
    let mut allowances = base.allowances.clone();
    allowances.actuator = Default::default();
    (allowances.disturbances.frequencies).retain(|&other| other < 0.5 * frequency);
    let (low, high) = bounds_of(input);
    let guess = |latched: bool, k: usize| TimeProportioning {
        window,
        start: time[0] + 0.5 * span + window * (k % STARTS) as f64 / STARTS as f64,
        full_scale: high.max(-low) * SCALES[k / STARTS],
        latched,
    };
    let mut fit = SwitchingFit::new(search, base, &allowances, guess(false, 0))?;
    let mut fitted = Vec::new();
    for (&shape, latched) in shapes
        .iter()
        .flat_map(|shape| [(shape, false), (shape, true)])
    {
        let guesses = (0..STARTS * SCALES.len()).map(|k| guess(latched, k));
        let costs = guesses.map(|guess| (fit.residual(guess, shape.released()).0, guess));
        let (_, best) = costs.min_by(|a, b| a.0.total_cmp(&b.0))?;
        fitted.push(fit.descend(best, shape.released()));
    }
    let (_, switching, shape) = fitted.into_iter().min_by(|a, b| a.0.total_cmp(&b.0))?;
    allowances.time_proportioning = Some(switching);
    let trial = search.fit(allowances, &[shape], Effort::Grow)?;
    Some(refine(search, &trial).unwrap_or(trial))
}

/// The switching of `base`, fitted again under its newest model of plant and noise.
pub fn refine(search: &Search, base: &Trial) -> Option<Trial> {
    let (known, shape) = (base.allowances.time_proportioning?, base.fits.best().shape);
    let mut fit = SwitchingFit::new(search, base, &base.allowances, known)?;
    let known = fit.best_full_scale(known, shape.released());
    let shifts = fit.shifts(known, shape.released());
    let (_, _, known, shape) = *shifts.iter().min_by(|a, b| a.0.total_cmp(&b.0))?;
    let (_, switching, shape) = fit.descend(known, shape);
    let mut allowances = base.allowances.clone();
    allowances.time_proportioning = Some(switching);
    allowances.actuator.cover(&switching.drive(search.signals));
    let seeds = [&base.fits.shapes()[..], &[shape]].concat();
    search.best_of(search.fit(allowances, &seeds, Effort::Polish), base)
}

/// The standard deviation, in steps of the fits' grid, that the windows' timing adds to the delay.
pub fn timing_doubt(
    signals: Signals,
    samples: &Samples,
    fits: &OrderFits,
    known: TimeProportioning,
    actuator: &ActuatorCurve,
) -> f64 {
    let shape = fits.best().shape.released();
    let fit = SwitchingFit {
        signals,
        actuator: actuator.clone(),
        samples: samples.clone(),
        grid: fits.grid.clone(),
        assumed: fits.assumed.clone(),
        centre: (known, shape),
        latest: Default::default(),
    };
    let (count, frequency) = (fits.regression.count, fits.best().ultimate_frequency());
    let deviance = |cost: f64| count * (cost / fits.best().cost).ln().max(0.0);
    let (mut weights, mut squares) = (0.0, 0.0);
    for (cost, shift, ..) in fit.shifts(known, shape) {
        let weight = (-deviance(cost) / TEMPERATURE).exp();
        (weights, squares) = (weights + weight, squares + weight * shift * shift);
    }
    // Within a sample, the fit cannot tell when the pulse came.
    (squares / (1.0 + weights))
        .sqrt()
        .hypot(0.1 / fits.grid.step)
        .min(1.0 / frequency)
}

/// The output error by the switching and the plant's shape together.
struct SwitchingFit<'a> {
    signals: Signals<'a>,
    actuator: ActuatorCurve,
    samples: Samples,
    grid: Grid,
    assumed: Assumptions,
    /// The parameters are changes of this switching, and then this shape's own.
    centre: (TimeProportioning, Shape),
    latest: (Vec<f64>, Vec<f64>),
}

impl<'a> SwitchingFit<'a> {
    fn new(
        search: &Search<'a>,
        base: &Trial,
        allowances: &Allowances,
        start: TimeProportioning,
    ) -> Option<Self> {
        let samples = search.samples(allowances)?;
        let grid = samples.grid(base.fits.grid.step);
        Some(Self {
            signals: search.signals,
            actuator: allowances.actuator.clone(),
            assumed: Assumptions {
                opening: Opening::Free,
                whitener: base.fits.assumed.whitener.without_notches(),
                lead_in: base.fits.assumed.lead_in.min(grid.len() / 20),
                floor: base.fits.assumed.floor,
            },
            samples,
            grid,
            centre: (start, base.fits.best().shape),
            latest: Default::default(),
        })
    }

    fn regression(&self, switching: TimeProportioning) -> (Regression, Grid) {
        let mut drive = self.actuator.apply(&switching.drive(self.signals));
        drive
            .iter_mut()
            .for_each(|value| *value /= self.samples.units.input);
        let grid = self.samples.with_input(&self.grid, &drive);
        (Regression::new(&grid, &self.assumed), grid)
    }

    /// Its sum of squares, and the whitened residual.
    fn residual(&self, switching: TimeProportioning, shape: Shape) -> (f64, Vec<f64>) {
        let (mut regression, grid) = self.regression(switching);
        let fitted = regression.solve(shape).clone();
        (fitted.cost, grid.known(regression.residuals(&fitted)))
    }

    /// A larger full scale gives shorter, stronger pulses, and much the same ripple if they keep
    /// their middle. The best along that valley.
    fn best_full_scale(&self, known: TimeProportioning, shape: Shape) -> TimeProportioning {
        let duty = median(self.signals.input.to_vec()).abs() / known.full_scale;
        let fit = |factor: f64| {
            let switching = TimeProportioning {
                start: known.start + 0.5 * known.window * duty * (1.0 - 1.0 / factor),
                full_scale: factor * known.full_scale,
                ..known
            };
            (
                self.regression(switching).0.fit(shape, 1.0, 2).cost,
                switching,
            )
        };
        let best = RESCALINGS
            .map(fit)
            .into_iter()
            .min_by(|a, b| a.0.total_cmp(&b.0));
        best.map_or(known, |(_, switching)| switching)
    }

    /// Earlier windows and a longer delay give the same ripple, and differ only in when the input
    /// is read. These are the fits along that valley: cost, shift in steps, switching and shape.
    fn shifts(
        &self,
        known: TimeProportioning,
        shape: Shape,
    ) -> Vec<(f64, f64, TimeProportioning, Shape)> {
        let step = self.grid.step * self.samples.units.time;
        let fit = |(share, latched): (f64, bool)| {
            let shift = share * known.window / step;
            let switching = TimeProportioning {
                start: known.start - share * known.window,
                latched,
                ..known
            };
            let from = shape.with_delay((shape.delay + shift).max(0.0));
            let fitted = self.regression(switching).0.fit(from, 1.0, 2);
            let lag =
                |each: TimeProportioning| each.lag(median(self.signals.input.to_vec())) / step;
            (
                fitted.cost,
                shift + lag(switching) - lag(known),
                switching,
                fitted.shape,
            )
        };
        (SHIFTS
            .iter()
            .flat_map(|&share| [(share, false), (share, true)]))
        .map(fit)
        .collect()
    }

    /// The first two are in windows: at the record's middle, and gained by its end.
    fn at(&self, parameters: &[f64]) -> (TimeProportioning, Shape) {
        let ((known, shape), time) = (self.centre, self.signals.time);
        let windows = 0.5 * (time[time.len() - 1] - time[0]) / known.window;
        let switching = TimeProportioning {
            start: known.start + parameters[0] * known.window,
            window: known.window * (1.0 + parameters[1] / windows),
            full_scale: known.full_scale * parameters[2].exp(),
            ..known
        };
        (switching, shape.with_parameters(&parameters[3..]))
    }

    fn descend(
        &mut self,
        switching: TimeProportioning,
        shape: Shape,
    ) -> (f64, TimeProportioning, Shape) {
        self.centre = (switching, shape);
        let mut parameters = [vec![0.0; 3], shape.parameters()].concat();
        let convergence = Convergence {
            iterations: ITERATIONS,
            relative: 3.0 / self.grid.len() as f64,
            absolute: 0.0,
        };
        let cost = descend(self, &mut parameters, convergence);
        let (switching, shape) = self.at(&parameters);
        (cost, switching, shape)
    }
}

impl Objective for SwitchingFit<'_> {
    fn bounds(&self) -> Vec<(f64, f64)> {
        [
            vec![(-1.0, 1.0); 3],
            self.centre.1.bounds(self.grid.longest() as f64),
        ]
        .concat()
    }

    fn cost(&mut self, parameters: &[f64]) -> f64 {
        let (switching, shape) = self.at(parameters);
        if !shape.is_admissible() {
            return f64::INFINITY;
        }
        let (cost, residual) = self.residual(switching, shape);
        self.latest = (parameters.to_vec(), residual);
        cost
    }

    fn linearise(&mut self) -> DMatrix<f64> {
        let (parameters, residual) = &self.latest;
        let derivative = |index: usize| {
            // The drive is not smooth in the switching's parameters, so they take a wide step.
            let change = if index < 3 {
                5e-3
            } else {
                1e-4 * (parameters[index].abs() + 1e-3)
            };
            let mut moved = parameters.clone();
            moved[index] += change;
            let (switching, shape) = self.at(&moved);
            let other = self.residual(switching, shape).1;
            residual
                .iter()
                .zip(other)
                .map(|(here, there)| (here - there) / change)
                .collect()
        };
        let columns: Vec<Vec<f64>> = (0..parameters.len()).map(derivative).collect();
        gram(
            &columns
                .iter()
                .chain([residual])
                .map(Vec::as_slice)
                .collect::<Vec<_>>(),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_latched_window_waits_for_its_next_start() {
        let time: Vec<f64> = (0..9).map(f64::from).collect();
        let input = [25.0, 75.0, 75.0, 75.0, 62.5, 0.0, 0.0, 0.0, 0.0];
        let drive = |latched| {
            let (window, start, full_scale) = (4.0, 0.0, 100.0);
            TimeProportioning {
                window,
                start,
                full_scale,
                latched,
            }
            .drive(Signals::new(&time, &input, &input).unwrap())
        };
        assert_eq!(
            drive(true)[..8],
            [100.0, 0.0, 0.0, 0.0, 100.0, 100.0, 50.0, 0.0]
        );
        assert_eq!(
            drive(false)[..8],
            [100.0, 100.0, 100.0, 0.0, 100.0, 0.0, 0.0, 0.0]
        );
    }
}
