//! Figures of one signal: its noise, its resolution and its spikes.

/// A normal variable's standard deviation over its median absolute deviation.
pub const MAD_TO_SIGMA: f64 = 1.4826;

/// The least and the greatest value.
pub fn bounds_of(values: &[f64]) -> (f64, f64) {
    let ends = |(low, high): (f64, f64), &value: &f64| (low.min(value), high.max(value));
    values.iter().fold((f64::INFINITY, f64::NEG_INFINITY), ends)
}

pub fn range_of(values: &[f64]) -> f64 {
    let (low, high) = bounds_of(values);
    (high - low).max(0.0)
}

/// The root mean square of the values that are not NaN, or zero if there are none.
pub fn rms<'a>(values: impl IntoIterator<Item = &'a f64>) -> f64 {
    let known = values.into_iter().filter(|value| !value.is_nan());
    let (sum, count) = known.fold((0.0, 0.0), |(sum, count), value| {
        (sum + value * value, count + 1.0)
    });
    (sum / f64::max(count, 1.0)).sqrt()
}

/// The change from each value to the next.
pub fn changes(signal: &[f64]) -> Vec<f64> {
    signal.windows(2).map(|pair| pair[1] - pair[0]).collect()
}

pub fn median(values: Vec<f64>) -> f64 {
    quantile(values, 0.5)
}

/// The value that a `share`, below one, of the values are under. Zero if there are none.
pub fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    if values.is_empty() {
        return 0.0;
    }
    let rank = (share * values.len() as f64) as usize;
    *values.select_nth_unstable_by(rank, f64::total_cmp).1
}

/// The mean interval, leaving out gaps and the near-repeats of a timestamp.
pub fn usual_interval(time: &[f64]) -> f64 {
    let intervals = || time.windows(2).map(|pair| pair[1] - pair[0]);
    let middle = median(intervals().collect());
    let usual = || intervals().filter(|interval| (interval / middle - 1.0).abs() < 0.75);
    usual().sum::<f64>() / usual().count().max(1) as f64
}

/// The standard deviation about the median, unmoved by spikes.
pub fn deviation(values: &[f64]) -> f64 {
    let middle = median(values.to_vec());
    MAD_TO_SIGMA * median(values.iter().map(|value| (value - middle).abs()).collect())
}

/// The standard deviation of the white part of a signal, unmoved by spikes and steps.
pub fn noise_level(signal: &[f64]) -> f64 {
    let bends = signal.windows(3).map(|w| (w[0] - 2.0 * w[1] + w[2]).abs());
    MAD_TO_SIGMA * median(bends.collect()) / 6f64.sqrt()
}

/// The noise, or the rounding error where that is larger.
pub fn scatter(signal: &[f64]) -> f64 {
    noise_level(signal).max(0.3 * resolution(signal))
}

/// The part of a sensor's `step` that `noise` does not dither away.
pub fn undithered(step: f64, noise: f64) -> f64 {
    (step - 2.0 * noise).max(0.0)
}

/// The step of a signal that is rounded, or a size too small to matter if it is not.
pub fn resolution(signal: &[f64]) -> f64 {
    let mut sizes: Vec<f64> = changes(signal)
        .iter()
        .map(|change| change.abs())
        .filter(|&size| size > 0.0)
        .collect();
    // Where many readings repeat, a few small changes, as from a unit conversion, do not count.
    let rank = if 3 * sizes.len() < 2 * signal.len() {
        sizes.len() / 20
    } else {
        0
    };
    if sizes.is_empty() {
        0.0
    } else {
        *sizes.select_nth_unstable_by(rank, f64::total_cmp).1
    }
}

/// The sensor's step where readings repeat and so show one, or else zero. Spikes do not count.
pub fn sensor_step(signal: &[f64]) -> f64 {
    /// A sensor whose step matters repeats more than one reading in so many.
    const REPEATS: usize = 10;
    let cleaned = without_spikes(signal, noise_level(signal));
    let moves = |signal: &[f64]| signal.windows(2).filter(|w| w[0] != w[1]).count();
    let repeats = signal.len().saturating_sub(1) - moves(signal);
    if moves(&cleaned) >= 2 && REPEATS * repeats > signal.len() {
        resolution(&cleaned)
    } else {
        0.0
    }
}

/// How often the signal goes up or down by more than `size`, turning back in between.
pub fn swings(signal: &[f64], size: f64) -> usize {
    let (mut low, mut high) = (f64::INFINITY, f64::NEG_INFINITY);
    let (mut rising, mut count) = (None, 0);
    for &value in signal {
        (low, high) = (low.min(value), high.max(value));
        let up = value - low > size && rising != Some(true);
        if up || (high - value > size && rising != Some(false)) {
            (low, high, rising, count) = (value, value, Some(up), count + 1);
        }
    }
    count
}

/// Up to this many bad readings in a row are found.
const LONGEST_SPIKE: usize = 3;
const WIDTH: usize = 2 * LONGEST_SPIKE + 1;

/// The indices of readings that leave their neighbours' median by far more than `noise` and the
/// neighbours' own spread allow (a Hampel filter). Steps and ramps are kept.
pub fn spikes(signal: &[f64], noise: f64) -> Vec<usize> {
    if signal.len() < WIDTH {
        return Vec::new();
    }
    let is_spike = |&k: &usize| {
        let mut window = neighbours(signal, k);
        if window
            .iter()
            .all(|value| (value - signal[k]).abs() <= 5.0 * noise)
        {
            return false;
        }
        window.sort_unstable_by(f64::total_cmp);
        let middle = window[LONGEST_SPIKE];
        let mut distances = window.map(|value| (value - middle).abs());
        distances.sort_unstable_by(f64::total_cmp);
        (signal[k] - middle).abs() > 5.0 * noise + 4.0 * distances[LONGEST_SPIKE]
    };
    (0..signal.len()).filter(is_spike).collect()
}

/// The signal with each spike replaced by the median of its neighbours.
pub fn without_spikes(signal: &[f64], noise: f64) -> Vec<f64> {
    let mut cleaned = signal.to_vec();
    for k in spikes(signal, noise) {
        cleaned[k] = median(neighbours(signal, k).to_vec());
    }
    cleaned
}

fn neighbours(signal: &[f64], k: usize) -> [f64; WIDTH] {
    let start = k.saturating_sub(LONGEST_SPIKE).min(signal.len() - WIDTH);
    std::array::from_fn(|i| signal[start + i])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_spikes_and_keeps_steps_and_ramps() {
        let mut signal: Vec<f64> = (0..60)
            .map(|k| f64::from(k.min(20) + 50 * (k / 40)))
            .collect();
        for k in [0, 10, 30, 31] {
            signal[k] += 40.0;
        }
        assert_eq!(spikes(&signal, 0.1), [0, 10, 30, 31]);
    }
}
