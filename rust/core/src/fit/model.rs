//! Models in the record's own units.

use num_complex::Complex64;

use crate::fit::data::samples::Units;
use crate::fit::solve::regression::Candidate;
use crate::fit::solve::shape::{Order, Shape};

/// num(s)/den(s) · e^(−delay·s), with the highest power first and time in seconds.
#[derive(Clone, Debug, PartialEq)]
pub struct Model {
    pub num: Vec<f64>,
    pub den: Vec<f64>,
    pub delay: f64,
}

impl Model {
    /// The model of a candidate from a grid of this `step`. Its denominator ends in 1, or in 1, 0.
    pub(super) fn of(candidate: &Candidate, units: Units, step: f64) -> Self {
        let Candidate { shape, num, .. } = candidate;
        let seconds = step * units.time;
        let unit = if shape.den[0] == 0.0 {
            seconds
        } else {
            shape.den[0].abs()
        };
        let convert = |coefficients: &[f64], size: f64| {
            let in_seconds =
                |(power, c): (usize, &f64)| size * (c * seconds.powi(power as i32) / unit);
            coefficients
                .iter()
                .enumerate()
                .rev()
                .map(in_seconds)
                .collect()
        };
        Self {
            num: convert(num, units.measured / units.input),
            den: convert(&shape.den[..=shape.order.poles], 1.0),
            delay: shape.delay * seconds,
        }
    }

    /// The inverse of `of`, or None for a model that no fit could have given.
    pub(super) fn candidate(&self, units: Units, step: f64) -> Option<Candidate> {
        let seconds = step * units.time;
        let (poles, zeros) = (
            self.den.len().checked_sub(1)?,
            self.num.len().checked_sub(1)?,
        );
        if poles > 3 || zeros >= poles {
            return None;
        }
        let unit = self.den[poles - 1] / seconds;
        let convert = |coefficients: &[f64], size: f64| -> Vec<f64> {
            coefficients
                .iter()
                .rev()
                .zip(0..)
                .map(|(c, power)| c / seconds.powi(power) / unit / size)
                .collect()
        };
        let (num, mut den) = (convert(&self.num, units.measured / units.input), [0.0; 4]);
        den[..=poles].copy_from_slice(&convert(&self.den, 1.0));
        let shape = Shape {
            order: Order::new(poles, zeros),
            den,
            delay: self.delay / seconds,
        };
        let usable =
            den[poles] > 0.0 && shape.delay >= 0.0 && num.iter().chain(&den).all(|c| c.is_finite());
        usable.then_some(Candidate {
            shape,
            num,
            cost: f64::NAN,
        })
    }

    pub(super) fn is_finite(&self) -> bool {
        let representable = |c: &[f64]| c[0].is_normal() && c.iter().all(|c| c.is_finite());
        representable(&self.num) && representable(&self.den) && self.delay.is_finite()
    }

    pub fn response(&self, frequency: f64) -> Complex64 {
        let s = Complex64::new(0.0, frequency);
        let value = |coefficients: &[f64]| {
            coefficients
                .iter()
                .fold(Complex64::ZERO, |sum, c| sum * s + c)
        };
        value(&self.num) / value(&self.den) * Complex64::cis(-frequency * self.delay)
    }
}
