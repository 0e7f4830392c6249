//! Loads that come or go. Wherever a step enters the plant, it adds only an offset and the plant's
//! own modes to the residual. So the residual is cut into stretches that those explain, and what
//! lies between is left out (optimal partitioning, Jackson and others).

use std::f64::consts::TAU;
use std::ops::Range;

use crate::fit::data::grid::Grid;
use crate::fit::disturbance::search::{Search, Trial};
use crate::fit::disturbance::{Allowances, LeftOut, spans};
use crate::fit::select::multistart::{Effort, best_from, simple_fit};
use crate::fit::solve::regression::{Candidate, Regression};
use crate::fit::solve::shape::Shape;
use crate::fit::solve::simulation::{Responses, simulate};
use crate::fit::solve::stretch_regression::Assumptions;
use crate::statistics::{changes, noise_level, quantile, range_of, rms};

/// The residual is averaged to about this many blocks.
const BLOCKS: usize = 200;
const SHORTEST_STRETCH: usize = 10;
/// In squared scales: for a load, and for each block that is left out.
const LOAD_PRICE: f64 = 25.0;
const BLOCK_PRICE: f64 = 3.0;
/// The scale falls by this factor from the residual's RMS towards its noise, at most so often.
const SCALE_RATIO: f64 = 2.0;
const SCALES: usize = 10;
/// A residual below this share of the response around it may be the model's own error.
const MODEL_ERROR: f64 = 0.15;
/// A load that wanders all the time is for the noise model. One that comes or goes leaves this many
/// times the sum of squares that the calmest share of the record's windows stay below.
const ABOVE_WANDER: f64 = 60.0;
const CALM_SHARE: f64 = 0.3;
/// Loads do not wait for the test's steps, so a residual at most of them is the model's error. A
/// step is a jump by this share of the excitation's range, and this share of the steps must stay.
const STEP_SHARE: f64 = 0.2;
const SPARED_STEPS: f64 = 0.3;
/// A large load can bend the model so far that the residual peaks elsewhere. So the record is also
/// fitted without each of these parts, and a fit that cuts the variance by this factor is a start.
const PARTS: usize = 5;
const TELLING: f64 = 3.0;

pub fn propose(search: &Search, base: &Trial) -> Option<Trial> {
    let mut unbroken = base.allowances.clone();
    unbroken.disturbances.loads.clear();
    let whole = search.samples(&unbroken)?;
    let grid = whole.grid(base.fits.grid.step);
    let loads = Loads {
        search,
        base,
        unbroken,
        time: whole.time(),
        unit: whole.units.measured,
        grid: &grid,
    };
    let starts = [Some(base.fits.best().clone()), loads.fit_without_a_part()];
    let mut proposed = vec![spans(&base.allowances.disturbances.loads)];
    let try_out = |(found, model): (Vec<LeftOut>, Candidate)| {
        if proposed.contains(&spans(&found)) || !loads.spare_the_test(&found, &model) {
            return None;
        }
        proposed.push(spans(&found));
        let seeds = [model.shape.released(), base.fits.best().shape.released()];
        search.fit(loads.with(found), &seeds, Effort::Polish)
    };
    let found = starts
        .into_iter()
        .flatten()
        .flat_map(|start| loads.at_falling_scales(start));
    let best = search.best_of(found.filter_map(try_out), base)?;
    let grown = search.fit(best.allowances.clone(), &best.fits.shapes(), Effort::Grow);
    search.best_of([best].into_iter().chain(grown), base)
}

/// The record without any cut for a load.
struct Loads<'a> {
    search: &'a Search<'a>,
    base: &'a Trial,
    unbroken: Allowances,
    time: &'a [f64],
    unit: f64,
    grid: &'a Grid,
}

impl Loads<'_> {
    fn with(&self, loads: Vec<LeftOut>) -> Allowances {
        let mut allowances = self.unbroken.clone();
        allowances.disturbances.loads = loads;
        allowances
    }

    fn plain(&self, grid: &Grid, delay: f64) -> Regression {
        let assumed = Assumptions {
            lead_in: delay as usize + 2,
            whitener: Default::default(),
            ..self.base.fits.assumed
        };
        Regression::new(grid, &assumed)
    }

    fn grid_without(&self, loads: Vec<LeftOut>) -> Option<Grid> {
        let grid = self.search.samples(&self.with(loads))?.grid(self.grid.step);
        (!grid.stretches.is_empty()).then_some(grid)
    }

    /// Whether enough of the excitation's steps are left, each with the start of its response.
    fn spare_the_test(&self, loads: &[LeftOut], model: &Candidate) -> bool {
        let excitation = self.search.excitation;
        let least = STEP_SHARE * range_of(excitation);
        let span = self.time[self.time.len() - 1];
        let period = self.grid.step * TAU / model.ultimate_frequency();
        let reach = (0.5 * period).clamp(0.02 * span, 0.1 * span);
        let (mut all, mut spared) = (0.0, 0.0);
        for (k, step) in (1..)
            .zip(changes(excitation))
            .filter(|(_, step)| step.abs() > least)
        {
            let hides = |load: &LeftOut| {
                k < load.samples.end && self.time[load.samples.start] < self.time[k] + reach
            };
            all += step.abs();
            spared += if loads.iter().any(hides) {
                0.0
            } else {
                step.abs()
            };
        }
        spared >= SPARED_STEPS * all
    }

    fn fit_without_a_part(&self) -> Option<Candidate> {
        if !self.base.allowances.disturbances.loads.is_empty() {
            return None;
        }
        let (known, count) = (self.base.fits.best().shape, self.time.len());
        let variance = |grid: &Grid, effort| {
            let mut regression = self.plain(grid, known.delay.min(grid.len() as f64 / 20.0));
            let fitted = simple_fit(&mut regression, grid, known, effort)?;
            Some((regression.variance(&fitted), fitted))
        };
        let without = |part: usize| {
            // The parts overlap, so that one of them holds any short load.
            let samples = part * count / (PARTS + 1)..(part + 2) * count / (PARTS + 1);
            let grid = self.grid_without(vec![LeftOut { samples, size: 0.0 }])?;
            variance(&grid, Effort::Scan)
        };
        let whole = variance(self.grid, Effort::Polish)?.0;
        let (least, fitted) = (0..PARTS)
            .filter_map(without)
            .min_by(|a, b| a.0.total_cmp(&b.0))?;
        (TELLING * least < whole).then_some(fitted)
    }

    /// For each number of loads, those found last, with the model that is fitted without them.
    fn at_falling_scales(&self, mut model: Candidate) -> Vec<(Vec<LeftOut>, Candidate)> {
        let mut found: Vec<(Vec<LeftOut>, Candidate)> = Vec::new();
        let mut residuals = self.block_residuals(&model);
        let mut scale = rms(residuals.iter().flat_map(|each| &each.residual));
        for _ in 0..SCALES {
            let noise = residuals.iter().map(|each| each.noise).fold(0.0, f64::max);
            let loads: Vec<LeftOut> = residuals
                .iter()
                .flat_map(|each| each.loads(scale.max(noise), self))
                .collect();
            let is_new = found
                .last()
                .is_none_or(|last| spans(&last.0) != spans(&loads));
            if is_new && !loads.is_empty() {
                let Some(grid) = self.grid_without(loads.clone()) else {
                    break;
                };
                let mut regression = self.plain(&grid, model.shape.delay);
                let starts = [
                    model.shape.released(),
                    self.base.fits.best().shape.released(),
                ];
                let Some(fitted) = best_from(&mut regression, &starts) else {
                    break;
                };
                model = fitted;
                residuals = self.block_residuals(&model);
                found.pop_if(|last| last.0.len() == loads.len());
                found.push((loads, model.clone()));
            }
            if scale <= noise {
                break;
            }
            scale /= SCALE_RATIO;
        }
        found
    }

    fn block_residuals(&self, model: &Candidate) -> Vec<BlockResidual> {
        let mut regression = self.plain(self.grid, model.shape.delay);
        let size = self.grid.len().div_ceil(BLOCKS);
        let (residuals, responses) = (regression.residuals(model), regression.responses(model));
        let parts = self.grid.stretches.iter().zip(residuals).zip(responses);
        parts
            .map(|((stretch, mut residual), mut response)| {
                let lead_in = residual.iter().take_while(|value| value.is_nan()).count();
                residual.drain(..lead_in);
                response.drain(..lead_in);
                for k in 1..residual.len() {
                    if !stretch.known[k + lead_in] {
                        residual[k] = residual[k - 1];
                    }
                }
                let noise = noise_level(&residual) / (size as f64).sqrt();
                let mut blocks = BlockResidual {
                    origin: stretch.origin + lead_in as f64 * self.grid.step,
                    duration: size as f64 * self.grid.step,
                    period: (TAU / model.ultimate_frequency()) as usize / size,
                    noise: noise.max(self.base.fits.assumed.floor),
                    modes: Modes::new(&model.shape, size, residual.len() / size),
                    residual: means(&residual, size),
                    response: means(&response, size),
                    costs: Vec::new(),
                };
                blocks.costs = (0..blocks.residual.len())
                    .map(|start| blocks.modes.costs(&blocks.residual[start..]))
                    .collect();
                blocks
            })
            .collect()
    }
}

fn means(signal: &[f64], size: usize) -> Vec<f64> {
    let mean = |block: &[f64]| block.iter().sum::<f64>() / size as f64;
    signal.chunks_exact(size).map(mean).collect()
}

/// One stretch's residual and response, averaged over blocks.
struct BlockResidual {
    /// The start and the length of a block, in usual intervals.
    origin: f64,
    duration: f64,
    /// The ultimate period, in blocks.
    period: usize,
    noise: f64,
    modes: Modes,
    residual: Vec<f64>,
    response: Vec<f64>,
    /// By start and by length: the sum of squares that offset, drift and modes leave.
    costs: Vec<Vec<f64>>,
}

impl BlockResidual {
    fn loads(&self, scale: f64, record: &Loads) -> Vec<LeftOut> {
        let count = self.residual.len();
        let sample = |block: usize| match block {
            0 => record.time.partition_point(|&t| t < self.origin),
            _ => {
                // The last block also stands for the samples that did not fill another.
                let time =
                    self.origin + (block + usize::from(block == count)) as f64 * self.duration;
                record.time.partition_point(|&t| t < time)
            }
        };
        let reach = self.period.clamp(SHORTEST_STRETCH, 2 * SHORTEST_STRETCH);
        // What offset, drift and modes leave of a window beyond noise, for each of its starts.
        let beyond_noise = |costs: &Vec<f64>| {
            Some(costs.get(2 * reach)? - (2 * reach) as f64 * self.noise.powi(2))
        };
        let windows: Vec<f64> = self.costs.iter().map_while(beyond_noise).collect();
        let wander = quantile(windows.clone(), CALM_SHARE);
        let judge = |blocks: Range<usize>| {
            let around = blocks.start.saturating_sub(reach)..count.min(blocks.end + reach);
            let left = |signal: &[f64]| self.modes.costs(&signal[around.clone()])[around.len()];
            // A load starts too gently for its first block to show it.
            let samples = sample(blocks.start.saturating_sub(1))..sample(count.min(blocks.end + 1));
            let touching = windows
                .iter()
                .take(blocks.end)
                .skip(blocks.start.saturating_sub(2 * reach));
            let stands_out = left(&self.residual) > MODEL_ERROR.powi(2) * left(&self.response)
                && touching.fold(0.0, |most: f64, cost| most.max(*cost)) > ABOVE_WANDER * wander;
            (stands_out && !samples.is_empty()).then(|| LeftOut {
                samples,
                size: record.unit * range_of(&self.residual[around]),
            })
        };
        self.partition(scale)
            .into_iter()
            .filter_map(judge)
            .collect()
    }

    /// The blocks that each load spoils, which may be none.
    fn partition(&self, scale: f64) -> Vec<Range<usize>> {
        let (count, unit) = (self.residual.len(), scale * scale);
        // The least cost up to each block, with where its last part starts: if that part is a
        // sound stretch, and if it is a load.
        let mut sound = vec![(f64::INFINITY, 0); count + 1];
        let mut load = vec![(LOAD_PRICE, 0); count + 1];
        for end in 1..=count {
            let starts = (end + 1).saturating_sub(SHORTEST_STRETCH);
            for (start, &(after_load, _)) in load[..starts].iter().enumerate() {
                let before = if start == 0 { 0.0 } else { after_load };
                let cost = before + self.costs[start][end - start] / unit;
                if cost < sound[end].0 {
                    sound[end] = (cost, start);
                }
            }
            let longer = (load[end - 1].0 + BLOCK_PRICE, load[end - 1].1);
            let fresh = (sound[end].0 + LOAD_PRICE, end);
            load[end] = if fresh.0 < longer.0 { fresh } else { longer };
        }
        let mut found = Vec::new();
        let mut end = if sound[count].0 <= load[count].0 {
            sound[count].1
        } else {
            count
        };
        while end > 0 {
            found.push(load[end].1..end);
            end = sound[load[end].1].1;
        }
        found.reverse();
        found
    }
}

/// The Givens rotations that fit an offset, a drift and a shape's modes to ever more blocks. They
/// are the same wherever the blocks start.
struct Modes(Vec<[(f64, f64); TERMS]>);

const TERMS: usize = 5;
/// Keeps modes that are alike, such as an integrator's and the offset, from fitting noise.
const RIDGE: f64 = 1e-5;

impl Modes {
    fn new(shape: &Shape, size: usize, count: usize) -> Self {
        let mut responses = Responses::default();
        simulate(shape, &vec![0.0; size * count], 0, &mut responses);
        let mut columns = vec![vec![1.0; count], (0..count).map(|k| k as f64).collect()];
        columns.extend(
            responses.free[..shape.order.poles]
                .iter()
                .map(|mode| means(mode, size)),
        );
        for column in &mut columns {
            let largest = column
                .iter()
                .fold(f64::MIN_POSITIVE, |most, x| most.max(x.abs()));
            column.iter_mut().for_each(|value| *value /= largest);
        }
        let mut factor = [[0.0; TERMS]; TERMS];
        (0..TERMS).for_each(|i| factor[i][i] = RIDGE);
        let rotations = |k: usize| {
            let mut row: [f64; TERMS] =
                std::array::from_fn(|i| columns.get(i).map_or(0.0, |c| c[k]));
            std::array::from_fn(|i| {
                let length = factor[i][i].hypot(row[i]);
                let (cos, sin) = (factor[i][i] / length, row[i] / length);
                for (upper, lower) in factor[i].iter_mut().zip(&mut row).skip(i) {
                    (*upper, *lower) = (cos * *upper + sin * *lower, cos * *lower - sin * *upper);
                }
                (cos, sin)
            })
        };
        Self((0..count).map(rotations).collect())
    }

    /// The sum of squares that the fit leaves of each leading part of `signal`, the empty one first.
    fn costs(&self, signal: &[f64]) -> Vec<f64> {
        let (mut fitted, mut sum) = ([0.0; TERMS], 0.0);
        let add = |(&value, rotations): (&f64, &[(f64, f64); TERMS])| {
            let mut left = value - signal[0];
            for (upper, (cos, sin)) in fitted.iter_mut().zip(rotations) {
                (*upper, left) = (cos * *upper + sin * left, cos * left - sin * *upper);
            }
            sum += left * left;
            sum
        };
        std::iter::once(0.0)
            .chain(signal.iter().zip(&self.0).map(add))
            .collect()
    }
}
