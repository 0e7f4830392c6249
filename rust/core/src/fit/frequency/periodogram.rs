//! How a signal on a grid spreads its energy over frequency.

use std::f64::consts::TAU;

use num_complex::Complex64;
use rustfft::FftPlanner;

use crate::fit::data::grid::Grid;
use crate::statistics::median;

/// Zeros are appended to at least this many times the length, so that no peak falls between bins.
const PADDING: usize = 3;

pub struct Periodogram {
    /// The energy that a sinusoid at each frequency explains, up to the Nyquist frequency.
    pub power: Vec<f64>,
}

impl Periodogram {
    /// Of one signal for each stretch, each with its own phase. NaN and unknown points count as zero.
    pub fn of(grid: &Grid, signals: &[Vec<f64>]) -> Self {
        let size = (PADDING * grid.longest()).next_power_of_two();
        let transform = FftPlanner::new().plan_fft_forward(size);
        let mut power = vec![0.0; size / 2];
        for (stretch, signal) in grid.stretches.iter().zip(signals) {
            let mut values = vec![Complex64::ZERO; size];
            for ((slot, value), known) in values.iter_mut().zip(signal).zip(&stretch.known) {
                if *known && !value.is_nan() {
                    slot.re = *value;
                }
            }
            transform.process(&mut values);
            for (sum, value) in power.iter_mut().zip(values) {
                *sum += 2.0 * value.norm_sqr() / signal.len() as f64;
            }
        }
        Self { power }
    }

    /// In radians per step.
    pub fn frequency(&self, bin: usize) -> f64 {
        0.5 * TAU * bin as f64 / self.power.len() as f64
    }

    /// The first bin at or above this frequency.
    pub fn bin(&self, frequency: f64) -> usize {
        ((frequency / self.frequency(1)).ceil() as usize).min(self.power.len())
    }

    /// Each bin's power over the median of its band, where `resolution` is one period in the record.
    pub fn prominence(&self, resolution: f64) -> Vec<f64> {
        const BAND: f64 = 16.0;
        let in_band = |band: &[f64]| {
            let usual = median(band.to_vec()).max(f64::MIN_POSITIVE);
            band.iter().map(|power| power / usual).collect::<Vec<f64>>()
        };
        self.power
            .chunks(self.bin(BAND * resolution).max(1))
            .flat_map(in_band)
            .collect()
    }
}
