//! The choice of grid. A long record is searched in short windows, from the whole at a coarse step
//! to its busiest part at a fine one, so that the cost of the search does not grow with it.

use std::f64::consts::TAU;

use crate::fit::data::grid::Grid;
use crate::fit::data::samples::Samples;
use crate::fit::select::multistart::{Effort, best_from};
use crate::fit::select::order_fits::OrderFits;
use crate::fit::solve::regression::Regression;
use crate::fit::solve::shape::{GROWTH, Shape};
use crate::fit::solve::stretch_regression::Assumptions;

/// Points in a window that is scanned, in one where richer models are grown, and in the last fit.
const SCAN_POINTS: usize = 1200;
const GROW_POINTS: usize = 12_000;
const MOST_POINTS: usize = 300_000;
const ZOOM: f64 = 5.0;
/// A finer grid than this many steps to the ultimate period and to the main lag tells nothing new.
const STEPS_PER_PERIOD: f64 = 80.0;
const STEPS_PER_LAG: f64 = 10.0;
/// The evidence at which a window is believed about the plant's speed.
const CONVINCING: f64 = 300.0;
/// The growth over one stretch that keeps an unstable fit clear of its bound.
const SAFE_GROWTH: f64 = 0.75 * GROWTH;

/// Every order fitted to the whole record, or None if no model can be fitted. `known` shapes, with
/// time in usual intervals, are further starts.
pub fn fit_at_best_step(
    samples: &Samples,
    assumed: &Assumptions,
    known: &[Shape],
) -> Option<OrderFits> {
    let finest = samples.whole_intervals(1.0);
    let coarsest = samples.step_for(SCAN_POINTS / 2);
    if coarsest == finest && samples.grid(finest).len() <= SCAN_POINTS {
        let seeds: Vec<Shape> = known.iter().map(|s| s.stretched(1.0 / finest)).collect();
        return fit_orders(samples.grid(finest), assumed, &seeds, Effort::Scan);
    }
    let windows = windows(samples, assumed, coarsest);
    let step = windows
        .iter()
        .filter_map(|window| window.wanted_step)
        .reduce(f64::min);
    let step = samples.whole_intervals(step.unwrap_or(finest).min(coarsest));
    let at_step = |shape: &Shape| shape.stretched(1.0 / step);
    let (convincing, other): (Vec<&Window>, Vec<&Window>) = windows
        .iter()
        .partition(|window| window.wanted_step.is_some());
    let seeds: Vec<Shape> = convincing
        .iter()
        .chain(&other)
        .flat_map(|window| &window.shapes)
        .chain(known)
        .map(at_step)
        .collect();
    let grid = samples.grid(step).busiest(MOST_POINTS);
    let grown = fit_orders(grid.busiest(GROW_POINTS), assumed, &seeds, Effort::Grow)?;
    if grid.len() <= GROW_POINTS {
        return Some(grown);
    }
    let assumed = Assumptions {
        lead_in: grown.assumed.lead_in,
        whitener: grown.assumed.whitener.clone(),
        ..*assumed
    };
    // The widest window may know a lag that is too slow for the part on which the rest was grown.
    let widest = windows
        .first()
        .and_then(|window| window.shapes.first())
        .map(at_step);
    fit_orders(
        grid,
        &assumed,
        &grown.shapes().into_iter().chain(widest).collect::<Vec<_>>(),
        Effort::Polish,
    )
}

/// What the search found at one step, with time in usual intervals.
struct Window {
    shapes: Vec<Shape>,
    /// The step that would resolve the best model, if that is convincing.
    wanted_step: Option<f64>,
}

/// Windows at ever finer steps, until two agree on the plant's speed. One is not enough: on a grid
/// that is too coarse, a periodic input and its response alias into a convincing false plant.
fn windows(samples: &Samples, assumed: &Assumptions, coarsest: f64) -> Vec<Window> {
    let finer =
        |step: &f64| Some(samples.whole_intervals(step / ZOOM)).filter(|finer| finer < step);
    let mut windows: Vec<Window> = Vec::new();
    for step in std::iter::successors(Some(coarsest), finer) {
        let Some(mut fits) = fit_orders(
            samples.grid(step).busiest(SCAN_POINTS),
            assumed,
            &[],
            Effort::Scan,
        ) else {
            continue;
        };
        let Shape { den, .. } = fits.best().shape;
        let (period, lag) = (
            TAU / fits.best().ultimate_frequency(),
            1.0 / den[0].abs() + den[2],
        );
        let wanted_step = (fits.evidence() > CONVINCING)
            .then_some(step * (period / STEPS_PER_PERIOD).min(lag / STEPS_PER_LAG));
        let both = wanted_step.zip(windows.last().and_then(|window| window.wanted_step));
        windows.push(Window {
            shapes: fits
                .shapes()
                .iter()
                .map(|shape| shape.stretched(step))
                .collect(),
            wanted_step,
        });
        if both.is_some_and(|(now, before)| (now / before).ln().abs() < 0.3 && 2.0 * now >= step) {
            break;
        }
    }
    windows
}

/// The simulation of an unstable plant runs away, so its grid is chopped into stretches, each with
/// its own initial state, that are too short for that. The first seed is the most trusted.
fn fit_orders(
    grid: Grid,
    assumed: &Assumptions,
    seeds: &[Shape],
    effort: Effort,
) -> Option<OrderFits> {
    let whole = OrderFits::new(grid.clone(), assumed, seeds, effort)?;
    let best = whole.best();
    // Where the whole fit has failed, its delay is the better guide to the plant's speed.
    let periods = [
        TAU / best.ultimate_frequency(),
        6.0 * (best.shape.delay + 1.0),
    ];
    let probes = periods
        .into_iter()
        .filter_map(|period| runaway(&whole, period));
    let suspect = seeds.first().copied().filter(|seed| runs_away(seed, &grid));
    let Some(unstable) = suspect.or_else(|| probes.min_by(|a, b| a.den[0].total_cmp(&b.den[0])))
    else {
        return Some(whole);
    };
    let points = (-SAFE_GROWTH / unstable.den[0]) as usize;
    let chopped = grid.chopped(points, unstable.delay as usize + 2);
    let simplest = Shape::lag(1.0 / unstable.den[0], unstable.delay + unstable.den[2]);
    let is_better =
        |fits: &OrderFits| fits.best().shape.den[0] < 0.0 && fits.gain_over(&whole) > 0.0;
    // Short stretches are slow to fit, so the other orders wait until the suspicion is confirmed.
    let simple = [simplest, unstable];
    let chopped = OrderFits::new(chopped.clone(), assumed, &simple, Effort::Polish)
        .filter(is_better)
        .and_then(|_| {
            let seeds = [seeds, &simple].concat();
            OrderFits::new(chopped, assumed, &seeds, effort.min(Effort::Grow))
        });
    Some(chopped.filter(is_better).unwrap_or(whole))
}

/// A simple unstable shape that clearly fits stretches of about an ultimate `period`, and would run
/// away over the whole.
fn runaway(whole: &OrderFits, period: f64) -> Option<Shape> {
    if whole.assumed.whitener.is_white() {
        return None;
    }
    let grid = whole
        .grid
        .busiest(2 * SCAN_POINTS)
        .chopped((1.5 * period).max(48.0) as usize, 0);
    let assumed = Assumptions {
        lead_in: (0.25 * period) as usize,
        floor: whole.assumed.floor,
        ..Assumptions::default()
    };
    let mut regression = Regression::new(&grid, &assumed);
    let lag = Shape::lag(period, 0.15 * period);
    let best = best_from(
        &mut regression,
        &[lag, lag.with_lag(0.1 * period).with_delay(0.05 * period)],
    )?;
    if !runs_away(&best.shape, &whole.grid) {
        return None;
    }
    let integrating = regression.fit(best.shape.held_at(0.0), 1.0, 10);
    (regression.deviance(&integrating) - regression.deviance(&best) > 25.0).then_some(best.shape)
}

fn runs_away(shape: &Shape, grid: &Grid) -> bool {
    -shape.den[0] * grid.longest() as f64 > SAFE_GROWTH
}
