//! A sensor that updates less often than the record has rows, and holds its reading in between.

use crate::statistics::{changes, median, resolution};

const FEWEST_UPDATES: usize = 30;
/// Of the waits between changes: all but so few last two rows or more, and so many one period.
const EXCEPTIONS: f64 = 0.03;
const REGULAR: f64 = 0.5;

/// The rows at which the sensor updated, if its readings are held.
///
/// A coarse sensor repeats itself too, but it changes by single steps and at any time.
pub fn fresh_readings(measured: &[f64]) -> Option<Vec<usize>> {
    let changed: Vec<usize> = (1..measured.len())
        .filter(|&k| measured[k] != measured[k - 1])
        .collect();
    let mut waits: Vec<usize> = changed.windows(2).map(|pair| pair[1] - pair[0]).collect();
    waits.sort_unstable();
    let share = |test: &dyn Fn(usize) -> bool| {
        waits.iter().filter(|&&wait| test(wait)).count() as f64 / waits.len() as f64
    };
    let shortest = *waits.get((EXCEPTIONS * waits.len() as f64) as usize)?;
    if waits.len() < FEWEST_UPDATES || shortest < 2 {
        return None;
    }
    let is_single = |wait: usize| wait >= shortest && 2 * wait <= 3 * shortest;
    let sizes = changes(measured)
        .into_iter()
        .map(f64::abs)
        .filter(|&size| size > 0.0);
    let jumps = median(sizes.collect()) > 1.5 * resolution(measured);
    let period = if share(&|wait| wait % shortest != 0) <= EXCEPTIONS
        && share(&|w| w == shortest) < 1.0 - EXCEPTIONS
    {
        shortest as f64
    } else if jumps && share(&is_single) > REGULAR {
        let singles = waits.iter().filter(|&&wait| is_single(wait));
        singles.clone().sum::<usize>() as f64 / singles.count() as f64
    } else {
        return None;
    };
    // An update may also repeat the reading before it.
    let first = (changed[0] as f64 % period) as usize;
    let ends: Vec<usize> = [&[first], &changed[..], &[measured.len()]].concat();
    let mut fresh: Vec<usize> = Vec::new();
    for pair in ends.windows(2) {
        let updates = ((pair[1] - pair[0]) as f64 / period).round().max(1.0) as usize;
        let rows = (0..updates).map(|k| pair[0] + (k as f64 * period).round() as usize);
        fresh.extend(rows.filter(|&row| row < pair[1]));
    }
    Some(fresh)
}
