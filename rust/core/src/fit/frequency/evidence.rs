//! Up to which frequency a record shows the plant. Above it, a model only extrapolates.

use crate::fit::data::grid::Grid;
use crate::fit::frequency::periodogram::Periodogram;

/// The ratio of neighbouring frequencies in the table.
const SPACING: f64 = 1.25;

/// Pairs of a frequency, in radians per step and falling, and the energy of the whitened
/// `responses` at and above it.
pub fn energy_above(grid: &Grid, responses: &[Vec<f64>]) -> Vec<(f64, f64)> {
    // The jumps at the ends of a stretch would leak into every frequency. Its changes have none.
    let changes = |response: &Vec<f64>| -> Vec<f64> {
        let scale = (response.len() as f64).sqrt();
        response.windows(2).map(|w| scale * (w[1] - w[0])).collect()
    };
    let spectrum = Periodogram::of(grid, &responses.iter().map(changes).collect::<Vec<_>>());
    let size = 2.0 * spectrum.power.len() as f64;
    let (mut table, mut energy) = (Vec::<(f64, f64)>::new(), 0.0);
    for (bin, power) in spectrum.power.iter().enumerate().skip(1).rev() {
        let frequency = spectrum.frequency(bin);
        energy += power / size / (2.0 * (0.5 * frequency).sin()).powi(2);
        if table
            .last()
            .is_none_or(|last| SPACING * frequency <= last.0)
        {
            table.push((frequency, energy));
        }
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fit::data::grid::Stretch;

    #[test]
    fn a_sine_counts_below_its_frequency_and_a_ramp_does_not_leak_above() {
        let response: Vec<f64> = (0..2000)
            .map(|k| f64::from(k) * 0.01 + (0.2 * f64::from(k)).sin())
            .collect();
        let stretch = Stretch {
            origin: 0.0,
            opens_record: true,
            input: vec![0.0; 2000],
            measured: response.clone(),
            known: vec![true; 2000],
            frequencies: Vec::new(),
        };
        let grid = Grid {
            step: 1.0,
            stretches: vec![stretch],
        };
        let table = energy_above(&grid, &[response]);
        let at = |frequency: f64| table.iter().find(|pair| pair.0 <= frequency).unwrap().1;
        assert!((at(0.15) / 1000.0 - 1.0).abs() < 0.02);
        assert!(at(0.4) < 2.0);
    }
}
