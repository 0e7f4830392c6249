//! The colour of what a model leaves unexplained, and the filter that makes it white.

use nalgebra::DMatrix;
use num_complex::Complex64;

use crate::fit::solve::gram::{dot, gram};
use crate::fit::solve::levenberg_marquardt::{Convergence, Objective, descend};
use crate::fit::uncertainty::random::Normal;

const MOST_SECTIONS: usize = 3;
const LOWEST_POLE: f64 = -0.8;
const RUN_IN: usize = 200;
/// The fall in deviance that earns a section its place.
const SECTION_PRICE: f64 = 8.0;

/// Sections (1 − zero·q⁻¹)/(1 − pole·q⁻¹) in series, stored as zero, pole, zero, pole and so on.
/// One section whitens sensor noise plus a random walk or a first-order disturbance exactly.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Whitener(Vec<f64>);

impl Whitener {
    pub fn is_white(&self) -> bool {
        self.0.is_empty()
    }

    pub fn apply(&self, mut signal: Vec<f64>) -> Vec<f64> {
        for [zero, pole] in self.0.as_chunks().0 {
            let mut memory = 0.0;
            for value in &mut signal {
                // The tiny constant keeps a decaying memory out of the subnormal numbers.
                let next = pole * memory + ((pole - zero) * *value + 1e-60);
                *value += memory;
                memory = next;
            }
        }
        signal
    }

    /// For each section, how its memory at step `from` fades out of the filtered signal.
    pub fn memories(&self, from: usize, length: usize) -> impl Iterator<Item = Vec<f64>> {
        (0..self.0.len() / 2).map(move |section| {
            let fade = |value: &f64| {
                Some(value * self.0[2 * section + 1]).filter(|next| next.abs() > 1e-20)
            };
            let mut memory = vec![0.0; from];
            memory.extend(std::iter::successors(Some(1.0), fade).take(length));
            memory.resize(length, 0.0);
            Self(self.0[2 * section + 2..].to_vec()).apply(memory)
        })
    }

    /// The filter's gain at `frequency`, in radians per step.
    pub fn gain(&self, frequency: f64) -> f64 {
        let distance = |root: &f64| (Complex64::cis(frequency) - root).norm();
        self.0
            .as_chunks()
            .0
            .iter()
            .map(|[zero, pole]| distance(zero) / distance(pole))
            .product()
    }

    /// The variance that white noise of unit variance has after the filter.
    pub fn power_gain(&self) -> f64 {
        let response = self.apply((0..200).map(|k| f64::from(k == 0)).collect());
        dot(&response, &response)
    }

    /// The filter for this residual. White noise of size `floor` is added first, so that on clean
    /// data the filter does not chase the model's own error to ever higher frequencies.
    pub fn of(residual: &[f64], floor: f64) -> Self {
        let mut normal = Normal::default();
        let run_in = residual.len().min(RUN_IN);
        let mirrored = residual[..run_in].iter().rev().chain(residual);
        let signal: Vec<f64> = mirrored.map(|r| r + floor * normal.draw()).collect();
        let count = residual.len() as f64;
        let convergence = Convergence {
            iterations: 20,
            relative: 0.1 / count,
            absolute: 0.0,
        };
        let mut prediction = Prediction {
            signal: &signal,
            run_in,
            settings: Vec::new(),
            error: Vec::new(),
        };
        let mut best = (Vec::new(), prediction.cost(&[]));
        for sections in 1..=MOST_SECTIONS {
            let grow = |section: [f64; 2]| {
                let mut settings = [&best.0[..], &section].concat();
                prediction.settings.clone_from(&settings);
                let cost = descend(&mut prediction, &mut settings, convergence);
                (settings, cost)
            };
            let starts = [[0.4, 0.7], [0.95, 0.9], [0.998, 0.985]].map(grow);
            match starts.into_iter().min_by(|a, b| a.1.total_cmp(&b.1)) {
                Some(grown)
                    if count * (best.1 / grown.1).ln() > SECTION_PRICE * sections as f64 =>
                {
                    best = grown
                }
                _ => break,
            }
        }
        Self::with_settings(&best.0)
    }

    /// Each section is set by its zero, and by where its pole lies between the lowest and the zero.
    ///
    /// A pole above the zero would stand for noise with a hole at low frequencies. Every residual
    /// has that hole, dug by the fit, and filling it would give slow signals unearned weight.
    fn with_settings(settings: &[f64]) -> Self {
        let roots = |&[zero, place]: &[f64; 2]| [zero, LOWEST_POLE + place * (zero - LOWEST_POLE)];
        Self(settings.as_chunks().0.iter().flat_map(roots).collect())
    }
}

/// The one-step prediction error of a residual.
struct Prediction<'a> {
    signal: &'a [f64],
    /// The leading samples only bring the filter up to speed.
    run_in: usize,
    settings: Vec<f64>,
    error: Vec<f64>,
}

impl Objective for Prediction<'_> {
    fn bounds(&self) -> Vec<(f64, f64)> {
        [(0.0, 1.0), (0.0, 0.997)].repeat(self.settings.len() / 2)
    }

    fn cost(&mut self, settings: &[f64]) -> f64 {
        self.settings = settings.to_vec();
        self.error = Whitener::with_settings(settings).apply(self.signal.to_vec());
        dot(&self.error[self.run_in..], &self.error[self.run_in..])
    }

    fn linearise(&mut self) -> DMatrix<f64> {
        let mut columns = Vec::new();
        for &[zero, place] in self.settings.as_chunks().0 {
            let reach = zero - LOWEST_POLE;
            let (pole, mut through_zero, mut through_pole) =
                (LOWEST_POLE + place * reach, 0.0, 0.0);
            let derivatives = |error: &f64| {
                let row = (through_zero - place * through_pole, -reach * through_pole);
                (through_zero, through_pole) =
                    (zero * through_zero + error, pole * through_pole + error);
                row
            };
            let (by_zero, by_place): (Vec<f64>, Vec<f64>) =
                self.error.iter().map(derivatives).unzip();
            columns.extend([by_zero, by_place]);
        }
        gram(
            &columns
                .iter()
                .chain([&self.error])
                .map(|column| &column[self.run_in..])
                .collect::<Vec<_>>(),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leaves_white_noise_alone_and_finds_a_first_order_colour() {
        let mut normal = Normal::default();
        let white: Vec<f64> = (0..4000).map(|_| normal.draw()).collect();
        assert!(Whitener::of(&white, 0.0).is_white());
        let found = Whitener::of(&Whitener(vec![0.0, 0.9]).apply(white), 0.0).0;
        assert!(found.len() == 2 && (found[0] - 0.9).abs() < 0.03 && found[1].abs() < 0.06);
    }
}
