//! Evenly spaced stretches of a record.

use std::ops::Range;

use crate::fit::solve::gram::dot;

/// A stretch with fewer points is used up by its own offset, drift and initial state.
pub const SHORTEST_STRETCH: usize = 16;

/// Evenly spaced signals. `input[k]` is the mean over the step after `measured[k]`.
#[derive(Clone)]
pub struct Stretch {
    pub origin: f64,
    /// It begins where the record begins.
    pub opens_record: bool,
    pub input: Vec<f64>,
    pub measured: Vec<f64>,
    /// False where `measured` is only a guess.
    pub known: Vec<bool>,
    /// Of periodic loads, in radians per step.
    pub frequencies: Vec<f64>,
}

#[derive(Clone)]
pub struct Grid {
    pub step: f64,
    pub stretches: Vec<Stretch>,
}

impl Grid {
    pub fn len(&self) -> usize {
        self.stretches
            .iter()
            .map(|stretch| stretch.input.len())
            .sum()
    }

    pub fn longest(&self) -> usize {
        self.stretches
            .iter()
            .map(|stretch| stretch.input.len())
            .max()
            .unwrap_or(0)
    }

    /// Of periodic loads, in radians per step.
    pub fn frequencies(&self) -> &[f64] {
        self.stretches
            .first()
            .map_or(&[], |first| &first.frequencies)
    }

    /// One signal for each stretch, joined, without NaN and the points that are only guesses.
    pub fn known(&self, signals: Vec<Vec<f64>>) -> Vec<f64> {
        let known = self.stretches.iter().flat_map(|stretch| &stretch.known);
        let points = signals.into_iter().flatten().zip(known);
        points
            .filter(|(value, known)| **known && !value.is_nan())
            .map(|(value, _)| value)
            .collect()
    }

    /// The grid in stretches of at most `points`, each repeating `overlap` of the one before.
    pub fn chopped(&self, points: usize, overlap: usize) -> Self {
        let points = points.max(2 * SHORTEST_STRETCH);
        let overlap = overlap.min(points / 4);
        let chop = |stretch: &Stretch| {
            let fresh = stretch.input.len().saturating_sub(overlap);
            let parts = fresh.div_ceil(points - overlap).max(1);
            let part = |k: usize| {
                stretch.part(
                    k * fresh / parts..((k + 1) * fresh / parts + overlap).min(stretch.input.len()),
                    self.step,
                )
            };
            (0..parts).map(part).collect::<Vec<_>>()
        };
        Self {
            step: self.step,
            stretches: self.stretches.iter().flat_map(chop).collect(),
        }
    }

    /// At most `points` of the grid, where the input moves most.
    pub fn busiest(&self, points: usize) -> Self {
        if self.len() <= points {
            return self.clone();
        }
        let mut parts: Vec<_> = self
            .stretches
            .iter()
            .map(|s| s.busiest(points, self.step))
            .collect();
        parts.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut taken = 0;
        let fits = |part: &Stretch| {
            taken += part.input.len();
            taken <= points
        };
        Self {
            step: self.step,
            stretches: parts
                .into_iter()
                .map(|part| part.1)
                .take_while(fits)
                .collect(),
        }
    }
}

impl Stretch {
    /// The part of `points` points with the most movement, and a measure of that movement.
    fn busiest(&self, points: usize, step: f64) -> (f64, Self) {
        // Moves count most early in the part, where there is room for the response to them.
        const WEIGHTS: [f64; 8] = [0.3, 1.0, 0.95, 0.9, 0.8, 0.6, 0.4, 0.1];
        let points = points.min(self.input.len());
        let chunk = points / WEIGHTS.len();
        let moves: Vec<f64> = self
            .input
            .windows(2)
            .map(|w| (w[1] - w[0]).powi(2))
            .collect();
        let chunks: Vec<f64> = moves
            .chunks(chunk)
            .map(|moves| moves.iter().sum())
            .collect();
        let scores = (0..chunks.len()).map(|first| (dot(&chunks[first..], &WEIGHTS), first));
        let (score, first) = scores
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .unwrap_or((0.0, 0));
        let start = (first * chunk).min(self.input.len() - points);
        (score, self.part(start..start + points, step))
    }

    fn part(&self, part: Range<usize>, step: f64) -> Self {
        let level = if part.start == 0 {
            0.0
        } else {
            self.input[part.start]
        };
        Self {
            origin: self.origin + part.start as f64 * step,
            opens_record: self.opens_record && part.start == 0,
            input: self.input[part.clone()]
                .iter()
                .map(|value| value - level)
                .collect(),
            measured: self.measured[part.clone()].to_vec(),
            known: self.known[part].to_vec(),
            frequencies: self.frequencies.clone(),
        }
    }
}
