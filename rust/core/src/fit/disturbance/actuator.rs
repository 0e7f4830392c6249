//! An actuator whose gain changes over its range, as a static curve before the linear plant (a
//! Hammerstein model). The curve has a slope of one where the loop rests, so the plant is that of
//! the resting point.

use nalgebra::DMatrix;

use crate::fit::disturbance::search::{Search, Trial};
use crate::fit::select::multistart::Effort;
use crate::fit::solve::gram::{Projection, add_scaled, gram, unexplained};
use crate::fit::solve::regression::{Candidate, Regression};
use crate::statistics::{bounds_of, quantile};

const MOST_TERMS: usize = 5;
/// Corners are sought at this many even places in the input's range, at these quantiles of it,
/// where a loop that hunts has its dead band's edge, and then between them.
const PLACES: usize = 16;
const QUANTILES: [f64; 6] = [0.1, 0.25, 0.4, 0.6, 0.75, 0.9];
const PASSES: usize = 6;
/// The fall in deviance that earns a term a trial. Until there is a curve, the noise model hides
/// most of what one would explain.
const TERM_PRICE: f64 = 30.0;
const FIRST_TERM_PRICE: f64 = 8.0;
/// A corner's place is one more parameter, so a lone corner must beat a bend by this deviance.
const PLACE_PRICE: f64 = 8.0;
/// Curves within this deviance of the best are as good, and the slope at rest is as uncertain as
/// they disagree.
const AS_GOOD: f64 = 6.0;
/// A loop that rests where the slope is below this share of the steepest does not stay there: it
/// hunts across a dead band, and the plant is that of the steepest part.
const DEAD_SLOPE: f64 = 0.2;
/// More input never does less. A dead band's fitted slope may fall by this share of the steepest.
const FALLING_SLOPE: f64 = 0.15;
/// No real curve is a few corners, so this share of what it changes at rest is added as doubt.
const FORM_DOUBT: f64 = 0.1;
/// The same for a move of the resting input, which a test's mean effect gives only roughly.
const MOVE_DOUBT: f64 = 0.3;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Term {
    Line,
    Square,
    Cube,
    /// Zero on the resting side of this input, and of slope one beyond it.
    Corner(f64),
}

impl Term {
    fn is_corner(self) -> bool {
        matches!(self, Self::Corner(_))
    }

    /// Inputs are measured from the resting one.
    fn at(self, input: f64) -> f64 {
        match self {
            Self::Line => input,
            Self::Square => input * input,
            Self::Cube => input * input * input,
            Self::Corner(place) if place > 0.0 => (input - place).max(0.0),
            Self::Corner(place) => (input - place).min(0.0),
        }
    }
}

/// From the input to what acts on the plant. The default is a straight line.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ActuatorCurve {
    rest: f64,
    /// Of the input, from the resting one.
    range: (f64, f64),
    weights: Vec<(Term, f64)>,
    /// The relative standard deviation of the slope at rest.
    pub doubt: f64,
}

impl ActuatorCurve {
    /// How many terms bend it.
    pub fn terms(&self) -> usize {
        self.weights.len().saturating_sub(1)
    }

    fn at(&self, from_rest: f64) -> f64 {
        self.weights
            .iter()
            .map(|(term, weight)| weight * term.at(from_rest))
            .sum()
    }

    pub fn apply(&self, input: &[f64]) -> Vec<f64> {
        if self.weights.is_empty() {
            return input.to_vec();
        }
        input
            .iter()
            .map(|value| self.rest + self.at(value - self.rest))
            .collect()
    }

    /// Pairs of input and effect, between which the curve is all but straight. Empty for a line.
    pub fn table(&self) -> Vec<(f64, f64)> {
        let (low, high) = self.range;
        let mut places = Vec::new();
        for (term, _) in &self.weights {
            match term {
                Term::Line => places.extend([low, 0.0, high]),
                Term::Square | Term::Cube => {
                    places.extend((1..8).map(|k| low + (high - low) * f64::from(k) / 8.0))
                }
                Term::Corner(place) => places.push(*place),
            }
        }
        places.sort_by(f64::total_cmp);
        places.dedup_by(|a, b| *a - *b < 1e-6 * (high - low));
        let pair = |&place: &f64| (self.rest + place, self.rest + self.at(place));
        places.iter().map(pair).collect()
    }

    /// Lets the table span these inputs.
    pub fn cover(&mut self, input: &[f64]) {
        if self.terms() > 0 {
            let (low, high) = bounds_of(input);
            self.range = (low - self.rest, high - self.rest);
        }
    }

    /// Moves the slope of one to the steady input that has the mean effect of `input`, and returns
    /// that input. A test that swings both ways leaves the loop there. None for a line.
    pub fn rest_at_mean_effect(&mut self, input: &[f64]) -> Option<f64> {
        let effect = self.apply(input).iter().sum::<f64>() / input.len() as f64;
        let table = self.table();
        let pair = (table.windows(2)).find(|pair| pair[0].1 <= effect && effect < pair[1].1)?;
        let rest = pair[0].0 + (effect - pair[0].1) / slope_of(pair);
        let slope = self.working_slope(rest - self.rest);
        self.scale_down(slope);
        self.doubt = self.doubt.hypot(MOVE_DOUBT * slope.ln());
        Some(rest)
    }

    fn falls(&self) -> bool {
        let slopes: Vec<f64> = self.table().windows(2).map(slope_of).collect();
        let (least, most) = bounds_of(&slopes);
        least < -FALLING_SLOPE * most
    }

    fn scale_down(&mut self, slope: f64) {
        (self.weights.iter_mut()).for_each(|(_, weight)| *weight /= slope);
    }

    /// The slope that the loop works on: that at this input, or the steepest beside a dead band.
    fn working_slope(&self, from_rest: f64) -> f64 {
        let steepest = self.table().windows(2).map(slope_of).fold(0.0, f64::max);
        let step = 1e-6 * (self.range.1 - self.range.0);
        let here = (self.at(from_rest + step) - self.at(from_rest)) / step;
        if here < DEAD_SLOPE * steepest {
            steepest
        } else {
            here
        }
    }
}

fn slope_of(pair: &[(f64, f64)]) -> f64 {
    (pair[1].1 - pair[0].1) / (pair[1].0 - pair[0].0)
}

pub fn propose(search: &Search, base: &Trial) -> Option<Trial> {
    let command = base.allowances.command(search.signals);
    let (low, high) = bounds_of(&command);
    let range = (low - search.rest, high - search.rest);
    if base.allowances.time_proportioning.is_some() {
        // Pulses are all or nothing, so only the two directions can differ.
        let reversal = (low < 0.0 && 0.0 < high).then_some([Term::Corner(-search.rest)])?;
        let mut allowances = base.allowances.clone();
        allowances.actuator = Responses::of(search, base, &command, &reversal).best_curve()?;
        let trial = search.fit(allowances, &base.fits.shapes(), Effort::Polish);
        return search.best_of(trial, base);
    }
    let mut spacing = (high - low) / PLACES as f64;
    let mut terms = vec![Term::Square, Term::Cube];
    terms.extend((1..PLACES).map(|k| Term::Corner(range.0 + k as f64 * spacing)));
    for share in QUANTILES {
        let place = quantile(search.signals.input.to_vec(), share) - search.rest;
        if range.0 < place && place < range.1 && !terms.contains(&Term::Corner(place)) {
            terms.push(Term::Corner(place));
        }
    }
    let mut found: Option<Trial> = None;
    for _ in 0..PASSES {
        let latest = found.as_ref().unwrap_or(base);
        let responses = Responses::of(search, latest, &command, &terms);
        let Some(curve) = responses.best_curve() else {
            break;
        };
        spacing /= 2.0;
        // Bends can make up for a misplaced corner, so the best lone one is refined too.
        let lone = responses.best_corner();
        for term in (curve.weights.iter().map(|(term, _)| *term)).chain(lone) {
            if let Term::Corner(place) = term {
                let nearby = [place - spacing, place + spacing].map(Term::Corner);
                terms.retain(|known| !nearby.contains(known));
                terms.extend(nearby);
            }
        }
        let mut allowances = base.allowances.clone();
        allowances.actuator = curve;
        let trial = search.fit(allowances, &latest.fits.shapes(), Effort::Polish);
        // The first curve is only a start, and need not pay its price yet.
        let Some(trial) = (match found {
            None => trial.filter(|trial| trial.variance < base.variance),
            Some(_) => search.best_of(trial, latest),
        }) else {
            break;
        };
        found = Some(trial);
    }
    search.best_of(found, base)
}

/// The plant's whitened responses to each term, with what a change of the plant could give taken
/// out, so that curve and plant move together.
struct Responses {
    /// Of no terms.
    empty: ActuatorCurve,
    terms: Vec<Term>,
    /// Of the responses, and last the measurement.
    products: DMatrix<f64>,
    count: f64,
    floor_cost: f64,
}

impl Responses {
    fn of(search: &Search, trial: &Trial, command: &[f64], bent: &[Term]) -> Self {
        let (fits, best) = (&trial.fits, trial.fits.best());
        let mut regression = Regression::new(&fits.grid, &fits.assumed);
        let response = fits.grid.known(regression.responses(best));
        let mut measured = fits.grid.known(regression.residuals(best));
        add_scaled(&mut measured, 1.0, &response);
        let changes: Vec<Vec<f64>> = neighbours(best)
            .map(|other| unexplained(&[&response], &fits.grid.known(regression.responses(&other))))
            .collect();
        let terms = [&[Term::Line], bent].concat();
        let respond = |term: &Term| {
            let signal: Vec<f64> = (command.iter())
                .map(|value| term.at(value - search.rest) / trial.samples.units.input)
                .collect();
            let grid = trial.samples.with_input(&fits.grid, &signal);
            grid.known(Regression::new(&grid, &fits.assumed).responses(best))
        };
        let responses: Vec<Vec<f64>> = terms.iter().map(respond).collect();
        let columns: Vec<&[f64]> = (changes.iter().chain(&responses).chain([&measured]))
            .map(Vec::as_slice)
            .collect();
        let (low, high) = bounds_of(command);
        Self {
            empty: ActuatorCurve {
                rest: search.rest,
                range: (low - search.rest, high - search.rest),
                ..Default::default()
            },
            products: Projection::new(gram(&columns), changes.len()).remainder(),
            count: regression.count,
            floor_cost: regression.floor_cost,
            terms,
        }
    }

    /// The deviance and the weights of these terms.
    fn fit(&self, chosen: &[usize]) -> (f64, Vec<f64>) {
        let rows = [chosen, &[self.terms.len()]].concat();
        let products = self.products.select_rows(&rows).select_columns(&rows);
        let projection = Projection::new(products, chosen.len());
        let cost = projection.remainder()[0].abs() + self.floor_cost;
        (self.count * cost.ln(), projection.coefficients(&[1.0]))
    }

    fn curve(&self, chosen: &[usize], weights: &[f64]) -> ActuatorCurve {
        let terms = chosen.iter().map(|&index| self.terms[index]);
        ActuatorCurve {
            weights: terms.zip(weights.iter().copied()).collect(),
            ..self.empty.clone()
        }
    }

    /// The fits with each term in the place `slot`, best first. A curve that falls is no fit.
    fn swaps(&self, chosen: &[usize], slot: usize) -> Vec<(f64, Vec<f64>, usize)> {
        let swap = |term: usize| {
            let mut terms = chosen.to_vec();
            terms[slot] = term;
            let (deviance, weights) = self.fit(&terms);
            let falls = self.curve(&terms, &weights).falls();
            (if falls { f64::INFINITY } else { deviance }, weights, term)
        };
        let is_free = |term: &usize| *term == chosen[slot] || !chosen.contains(term);
        let mut fits: Vec<_> = (1..self.terms.len()).filter(is_free).map(swap).collect();
        fits.sort_by(|a, b| a.0.total_cmp(&b.0));
        fits
    }

    fn best_corner(&self) -> Option<Term> {
        let ranked = self.swaps(&[0, usize::MAX], 1);
        (ranked.iter().map(|fit| self.terms[fit.2])).find(|term| term.is_corner())
    }

    /// None if a line does as well.
    fn best_curve(&self) -> Option<ActuatorCurve> {
        let mut chosen = vec![0];
        while chosen.len() <= MOST_TERMS.min(self.terms.len() - 1) {
            let mut more = [&chosen[..], &[usize::MAX]].concat();
            let mut deviance = f64::INFINITY;
            for slot in (1..more.len()).rev().cycle().take(2 * chosen.len()) {
                (deviance, _, more[slot]) = self.swaps(&more, slot).swap_remove(0);
            }
            let price = [FIRST_TERM_PRICE, TERM_PRICE][usize::from(chosen.len() > 1)];
            if deviance > self.fit(&chosen).0 - price {
                break;
            }
            chosen = more;
        }
        if chosen.len() == 2 {
            let (mut rivals, limit) = (self.swaps(&chosen, 1), self.fit(&chosen).0 + PLACE_PRICE);
            rivals
                .retain(|(deviance, _, term)| *deviance < limit && !self.terms[*term].is_corner());
            chosen[1] = rivals.first().map_or(chosen[1], |smooth| smooth.2);
        }
        let (deviance, weights) = self.fit(&chosen);
        let mut curve = self.curve(&chosen, &weights);
        let slope = curve.working_slope(0.0);
        curve.scale_down(slope);

        let mut disagreement: f64 = 0.0;
        for slot in 1..chosen.len() {
            let as_good = |rival: &(f64, Vec<f64>, usize)| rival.0 < deviance + AS_GOOD;
            for (_, weights, term) in self.swaps(&chosen, slot).into_iter().filter(as_good) {
                let mut terms = chosen.clone();
                terms[slot] = term;
                let other = self.curve(&terms, &weights).working_slope(0.0);
                disagreement = disagreement.max((other - slope).abs());
            }
        }
        // Even a bend that the record cannot prove leaves the slope at rest less sure.
        let smooth = (1..self.terms.len())
            .filter(|index| !self.terms[*index].is_corner() && !chosen.contains(index));
        let bends: Vec<usize> = chosen[1..]
            .iter()
            .copied()
            .chain(smooth)
            .chain([0])
            .collect();
        let smoother = self.fit(&bends).1[bends.len() - 1] - weights[0];
        let products = self.products.select_rows(&bends).select_columns(&bends);
        let own = Projection::new(products, bends.len() - 1).remainder()[0];
        let variance = (deviance / self.count).exp() / self.count / own;
        let change = slope - self.fit(&[0]).1[0];
        let doubts = [
            0.5 * disagreement,
            0.7 * smoother,
            variance.sqrt(),
            FORM_DOUBT * change,
        ];
        curve.doubt = doubts.into_iter().fold(0.0, f64::hypot) / slope;
        (chosen.len() > 1 && slope > 0.0 && curve.doubt.is_finite()).then_some(curve)
    }
}

/// Models that differ a little from this one, each in one parameter besides the gain.
fn neighbours(model: &Candidate) -> impl Iterator<Item = Candidate> {
    const CHANGE: f64 = 1e-3;
    let parameters = model.shape.parameters();
    let by_shape = (0..parameters.len()).map(move |index| {
        let mut changed = parameters.clone();
        changed[index] += CHANGE * (changed[index].abs() + 1e-3);
        Candidate {
            shape: model.shape.with_parameters(&changed),
            ..model.clone()
        }
    });
    let by_zero = (1..model.num.len()).map(|power| {
        let mut other = model.clone();
        other.num[power] *= 1.0 + CHANGE;
        other
    });
    by_shape.chain(by_zero)
}
