//! Where a coarse sensor shows only the sign of a response that is smaller than its step.
//!
//! The reading then flips between two levels in time with the input, by a whole step however small
//! the true swing is. A fit would take that for gain.

use std::ops::Range;

use crate::statistics::{noise_level, resolution, swings};

const FEWEST_FLIPS: usize = 4;

/// The stretches in which the reading flips between two neighbouring levels while the input, of
/// range one, swings as well.
pub fn toggling(input: &[f64], measured: &[f64]) -> Vec<Range<usize>> {
    let step = resolution(measured);
    let mut found = Vec::new();
    if step <= 4.0 * noise_level(measured) {
        return found;
    }
    let mut start = 0;
    while start < measured.len() {
        let (mut low, mut high) = (measured[start], measured[start]);
        let stays = |value: &&f64| {
            (low, high) = (low.min(**value), high.max(**value));
            high - low < 1.5 * step
        };
        let run = start..start + measured[start..].iter().take_while(stays).count().max(1);
        if swings(&measured[run.clone()], 0.5 * step) >= FEWEST_FLIPS
            && swings(&input[run.clone()], 0.15) >= FEWEST_FLIPS
        {
            found.push(run.clone());
        }
        start = run.end;
    }
    found
}
