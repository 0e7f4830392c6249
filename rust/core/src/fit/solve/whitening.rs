//! The colour of what a model leaves unexplained, and the filter that makes it white.

use std::f64::consts::PI;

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

/// A notch's half-widths, as shares of its fundamental frequency, and the harmonics that get one.
const NOTCH_WIDTHS: [f64; 3] = [0.04, 0.12, 0.35];
const HARMONICS: [f64; 3] = [1.0, 2.0, 3.0];

/// Sections and notches in series.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Whitener {
    /// Each (1 − zero·q⁻¹)/(1 − pole·q⁻¹), stored as zero, pole, zero, pole and so on. One whitens
    /// sensor noise plus a random walk or a first-order disturbance exactly.
    sections: Vec<f64>,
    /// For a cycle whose size or phase changes, as the ripple of time-proportioning does.
    notches: Vec<Notch>,
}

/// A pair of zeros on the unit circle at `frequency`, with poles at `radius` behind them.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Notch {
    frequency: f64,
    radius: f64,
}

impl Notch {
    fn apply(&self, mut signal: Vec<f64>) -> Vec<f64> {
        let (sum, radius) = (2.0 * self.frequency.cos(), self.radius);
        let (mut last, mut before) = (0.0, 0.0);
        for value in &mut signal {
            let inner = *value + radius * (sum * last - radius * before) + 1e-60;
            *value = inner - sum * last + before;
            (last, before) = (inner, last);
        }
        signal
    }

    fn gain(&self, frequency: f64) -> f64 {
        let (at, zero) = (Complex64::cis(frequency), Complex64::cis(self.frequency));
        let ratio = |zero: Complex64| ((at - zero) / (at - self.radius * zero)).norm();
        ratio(zero) * ratio(zero.conj())
    }
}

impl Whitener {
    pub fn is_white(&self) -> bool {
        self.sections.is_empty() && self.notches.is_empty()
    }

    /// This filter after one that rises in proportion to frequency up to `corner`, in radians per step.
    pub fn with_high_pass(&self, corner: f64) -> Self {
        Self {
            sections: [
                &[(-0.02 * corner).exp(), (-corner).exp()],
                &self.sections[..],
            ]
            .concat(),
            notches: self.notches.clone(),
        }
    }

    pub fn without_notches(&self) -> Self {
        Self {
            sections: self.sections.clone(),
            notches: Vec::new(),
        }
    }

    pub fn apply(&self, mut signal: Vec<f64>) -> Vec<f64> {
        for [zero, pole] in self.sections.as_chunks().0 {
            let mut memory = 0.0;
            for value in &mut signal {
                // The tiny constant keeps a decaying memory out of the subnormal numbers.
                let next = pole * memory + ((pole - zero) * *value + 1e-60);
                *value += memory;
                memory = next;
            }
        }
        self.notches
            .iter()
            .fold(signal, |signal, notch| notch.apply(signal))
    }

    /// For each section, how its memory at step `from` fades out of the filtered signal.
    pub fn memories(&self, from: usize, length: usize) -> impl Iterator<Item = Vec<f64>> {
        (0..self.sections.len() / 2).map(move |section| {
            let fade = |value: &f64| {
                Some(value * self.sections[2 * section + 1]).filter(|next| next.abs() > 1e-20)
            };
            let mut memory = vec![0.0; from];
            memory.extend(std::iter::successors(Some(1.0), fade).take(length));
            memory.resize(length, 0.0);
            let later = Self {
                sections: self.sections[2 * section + 2..].to_vec(),
                notches: self.notches.clone(),
            };
            later.apply(memory)
        })
    }

    /// The filter's gain at `frequency`, in radians per step.
    pub fn gain(&self, frequency: f64) -> f64 {
        let distance = |root: &f64| (Complex64::cis(frequency) - root).norm();
        self.sections
            .as_chunks()
            .0
            .iter()
            .map(|[zero, pole]| distance(zero) / distance(pole))
            .chain(self.notches.iter().map(|notch| notch.gain(frequency)))
            .product()
    }

    /// The variance that white noise of unit variance has after the filter.
    pub fn power_gain(&self) -> f64 {
        let response = self.apply((0..200).map(|k| f64::from(k == 0)).collect());
        dot(&response, &response)
    }

    /// The filter for this residual. White noise of size `floor` is added first, so that on clean
    /// data the filter does not chase the model's own error to ever higher frequencies.
    /// It may have notches at the `cycles`, in radians per step, and at their harmonics.
    pub fn of(residual: &[f64], floor: f64, cycles: &[f64]) -> Self {
        let mut normal = Normal::default();
        let run_in = residual.len().min(RUN_IN);
        let mirrored = residual[..run_in].iter().rev().chain(residual);
        let signal: Vec<f64> = mirrored.map(|r| r + floor * normal.draw()).collect();
        let mut whitener = Self::of_sections(&signal, run_in);
        let mut error = whitener.apply(signal.clone());
        let deviance =
            |error: &[f64]| residual.len() as f64 * dot(&error[run_in..], &error[run_in..]).ln();
        let mut notches = Vec::new();
        for (cycle, harmonic) in cycles
            .iter()
            .flat_map(|cycle| HARMONICS.map(|h| (cycle, h)))
        {
            let trials = NOTCH_WIDTHS.map(|width| {
                let notch = Notch {
                    frequency: harmonic * cycle,
                    radius: (-width * cycle).exp(),
                };
                let left = notch.apply(error.clone());
                (deviance(&left), notch, left)
            });
            if let Some((least, notch, left)) =
                trials.into_iter().min_by(|a, b| a.0.total_cmp(&b.0))
                && notch.frequency < PI
                && least < deviance(&error) - SECTION_PRICE
            {
                notches.push(notch);
                error = left;
            }
        }
        if !notches.is_empty() {
            let notched = notches
                .iter()
                .fold(signal, |signal, notch| notch.apply(signal));
            whitener = Self {
                notches,
                ..Self::of_sections(&notched, run_in)
            };
        }
        whitener
    }

    fn of_sections(signal: &[f64], run_in: usize) -> Self {
        let count = (signal.len() - run_in) as f64;
        let convergence = Convergence {
            iterations: 20,
            relative: 0.1 / count,
            absolute: 0.0,
        };
        let mut prediction = Prediction {
            signal,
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
        Self {
            sections: settings.as_chunks().0.iter().flat_map(roots).collect(),
            notches: Vec::new(),
        }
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
        assert!(Whitener::of(&white, 0.0, &[]).is_white());
        let colouring = Whitener {
            sections: vec![0.0, 0.9],
            notches: Vec::new(),
        };
        let found = Whitener::of(&colouring.apply(white), 0.0, &[]).sections;
        assert!(found.len() == 2 && (found[0] - 0.9).abs() < 0.03 && found[1].abs() < 0.06);
    }
}
