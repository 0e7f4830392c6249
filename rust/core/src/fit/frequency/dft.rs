//! Fourier coefficients over whole periods, at any sample times.

use std::array::from_fn;
use std::f64::consts::TAU;

use num_complex::Complex64;
use wide::f64x2;

use crate::fit::Signals;
use crate::fit::solve::gram::cross_products;

/// Samples taken at a time, so that the work arrays stay in the first-level cache.
const BLOCK: usize = 256;
/// Samples count as evenly spaced if that moves none of them by this many periods.
const EVEN: f64 = 1e-10;

type Block = [f64; BLOCK];

/// The complex amplitudes of the held input and of the measurement at each of the `harmonics`,
/// for signals that span exactly `periods` periods. Phases count from the first sample.
///
/// The input's integral is exact; the measurement's follows the trapezoid rule.
pub fn dft(signals: Signals, periods: u32, harmonics: &[u32]) -> Vec<[Complex64; 2]> {
    let Signals { time, measured, .. } = signals;
    let last = time.len() - 1;
    let span = time[last] - time[0];
    let rate = f64::from(periods) / span;
    let sums = if is_even(time, EVEN / rate) {
        even_sums(signals, f64::from(periods) / last as f64, harmonics)
    } else {
        uneven_sums(signals, rate, harmonics)
    };
    // Both ends lie at phase zero.
    let end_area = (measured[last] - measured[0]) * (time[last] - time[last - 1]);
    let amplitudes = |(&harmonic, [moves, areas]): (&u32, [Complex64; 2])| {
        let cycles = f64::from(periods) * f64::from(harmonic);
        [
            moves / Complex64::new(0.0, 0.5 * TAU * cycles),
            (areas + end_area) / span,
        ]
    };
    harmonics.iter().zip(sums).map(amplitudes).collect()
}

fn is_even(time: &[f64], tolerance: f64) -> bool {
    let interval = (time[time.len() - 1] - time[0]) / (time.len() - 1) as f64;
    let offsets: Block = from_fn(|k| k as f64 * interval);
    time.chunks(BLOCK).enumerate().all(|(block, times)| {
        let origin = time[0] + (block * BLOCK) as f64 * interval;
        // Sign bits are gathered, since that vectorises and comparisons do not.
        let slack = |(t, offset): (&f64, &f64)| (tolerance - (t - origin - offset).abs()).to_bits();
        times
            .iter()
            .zip(&offsets)
            .map(slack)
            .fold(0, |all, bits| all | bits)
            >> 63
            == 0
    })
}

/// At each harmonic, the Fourier sums of the input's changes and of twice the measurement's
/// areas. `rate` is in periods per unit of time.
fn uneven_sums(signals: Signals, rate: f64, harmonics: &[u32]) -> Vec<[Complex64; 2]> {
    let Signals {
        time,
        input,
        measured,
    } = signals;
    let last = time.len() - 1;
    let mut sums = vec![[input[0] - input[last - 1], 0.0].map(Complex64::from); harmonics.len()];
    let mut all = vec![Phasors::ZERO; harmonics.len()];
    let (mut moves, mut areas, mut turns) = ([0.0; BLOCK], [0.0; BLOCK], [0.0; BLOCK]);
    for start in (1..last).step_by(BLOCK) {
        let count = BLOCK.min(last - start);
        let [before, t, after] = [start - 1, start, start + 1].map(|from| &time[from..][..count]);
        let (earlier, u, y) = (
            &input[start - 1..][..count],
            &input[start..][..count],
            &measured[start..][..count],
        );
        let (origin, level) = (time[0], measured[0]);
        for k in 0..count {
            moves[k] = u[k] - earlier[k];
            areas[k] = (y[k] - level) * (after[k] - before[k]);
            turns[k] = (t[k] - origin) * rate;
        }
        moves[count..].fill(0.0);
        areas[count..].fill(0.0);
        fill(&mut all, &turns, harmonics);
        for (Phasors { cos, sin }, sum) in all.iter().zip(&mut sums) {
            let [a, b, c, d] = cross_products([&moves, &areas], [cos, sin]);
            sum[0] += Complex64::new(a, -b);
            sum[1] += Complex64::new(c, -d);
        }
    }
    sums
}

/// The same sums where each sample lies `step` periods after the last. All blocks then share their
/// phasors, and folding a block about its middle halves the products.
fn even_sums(signals: Signals, step: f64, harmonics: &[u32]) -> Vec<[Complex64; 2]> {
    let last = signals.time.len() - 1;
    let mut all = vec![Phasors::ZERO; harmonics.len()];
    fill(&mut all, &from_fn(|k| (k as f64 + 0.5) * step), harmonics);
    let mut sums = vec![[Complex64::ZERO; 2]; harmonics.len()];
    let mut folds = [Fold::ZERO; 2];
    for start in (0..last).step_by(2 * BLOCK) {
        let end = last.min(start + 2 * BLOCK);
        for (fold, signal) in folds.iter_mut().zip([signals.input, signals.measured]) {
            fold.take(&signal[start..end], signal[0]);
        }
        let middle = ((start + BLOCK) as f64 - 0.5) * step;
        let [u, y] = &folds;
        for first in (0..harmonics.len()).step_by(3) {
            let three: [&Phasors; 3] = from_fn(|i| &all[(first + i).min(all.len() - 1)]);
            let real = six_products([&u.even, &y.even], three.map(|phasors| &phasors.cos));
            let imaginary = six_products([&u.odd, &y.odd], three.map(|phasors| &phasors.sin));
            for (index, (real, imaginary)) in (first..all.len()).zip(real.iter().zip(imaginary)) {
                let (cos, sin) = phasor(middle * f64::from(harmonics[index]));
                for signal in 0..2 {
                    let local = Complex64::new(real[signal], imaginary[signal]);
                    sums[index][signal] += (local * Complex64::new(cos, sin)).conj();
                }
            }
        }
    }
    let interval = (signals.time[last] - signals.time[0]) / last as f64;
    for (sum, &harmonic) in sums.iter_mut().zip(harmonics) {
        sum[0] *= 1.0 - Complex64::cis(-TAU * step * f64::from(harmonic));
        sum[1] *= 2.0 * interval;
    }
    sums
}

/// The inner product of each of three waves with each of two signals. Loads are what limits it.
fn six_products(signals: [&Block; 2], waves: [&Block; 3]) -> [[f64; 2]; 3] {
    let mut sums = [[f64x2::ZERO; 2]; 3];
    for k in 0..BLOCK / 2 {
        let pair = |block: &Block| f64x2::from_array([block[2 * k], block[2 * k + 1]]);
        let (first, second) = (pair(signals[0]), pair(signals[1]));
        for i in 0..3 {
            let wave = pair(waves[i]);
            sums[i] = [sums[i][0] + first * wave, sums[i][1] + second * wave];
        }
    }
    sums.map(|pair| pair.map(f64x2::reduce_add))
}

/// Two blocks of a signal, as its even and odd parts about their joint.
#[repr(align(64))]
struct Fold {
    even: Block,
    odd: Block,
}

impl Fold {
    const ZERO: Self = Self {
        even: [0.0; BLOCK],
        odd: [0.0; BLOCK],
    };

    /// The signal counts from `level`, and stays there if it ends early.
    fn take(&mut self, signal: &[f64], level: f64) {
        let Ok(whole) = <&[f64; 2 * BLOCK]>::try_from(signal) else {
            let mut padded = signal.to_vec();
            padded.resize(2 * BLOCK, level);
            return self.take(&padded, level);
        };
        for k in 0..BLOCK {
            let (after, before) = (whole[BLOCK + k], whole[BLOCK - 1 - k]);
            self.even[k] = (after - level) + (before - level);
            self.odd[k] = after - before;
        }
    }
}

/// The phasors of each harmonic. One that lies 1 or 2 above the last needs only a product.
fn fill(all: &mut [Phasors], turns: &Block, harmonics: &[u32]) {
    for (index, &harmonic) in harmonics.iter().enumerate() {
        let (done, Phasors { cos, sin }) = match all.split_at_mut(index) {
            (done, [next, ..]) => (&*done, next),
            _ => return,
        };
        let rise = harmonic.wrapping_sub(harmonics[index.saturating_sub(1)]);
        if harmonics[0] != 1 || !(1..=2).contains(&rise) {
            for k in 0..BLOCK {
                (cos[k], sin[k]) = phasor(turns[k] * f64::from(harmonic));
            }
            continue;
        }
        let (first, last) = (&done[0], &done[index - 1]);
        for k in 0..BLOCK {
            let (c, s) = if rise == 1 {
                (first.cos[k], first.sin[k])
            } else {
                doubled(first.cos[k], first.sin[k])
            };
            (cos[k], sin[k]) = (
                last.cos[k] * c - last.sin[k] * s,
                last.sin[k] * c + last.cos[k] * s,
            );
        }
    }
}

#[inline(always)]
fn doubled(cos: f64, sin: f64) -> (f64, f64) {
    (1.0 - 2.0 * sin * sin, 2.0 * sin * cos)
}

/// The cosine and sine of this many turns, to 1e-10, without a branch or a library call.
#[inline(always)]
fn phasor(turns: f64) -> (f64, f64) {
    // Adding this rounds to a whole number, which plain SSE2 has no instruction for.
    const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;
    // A quarter of the angle, where the series converge fast. They are split into independent
    // halves, so that the processor need not wait for each term.
    let x = 0.25 * TAU * (turns - ((turns + ROUNDER) - ROUNDER));
    let x2 = x * x;
    let x4 = x2 * x2;
    let series =
        |c: [f64; 6]| (c[0] + c[1] * x2) + x4 * ((c[2] + c[3] * x2) + x4 * (c[4] + c[5] * x2));
    let sin = x * series([
        1.0,
        -1.0 / 6.0,
        1.0 / 120.0,
        -1.0 / 5040.0,
        1.0 / 362_880.0,
        -1.0 / 39_916_800.0,
    ]);
    let cos = 1.0
        - x2 * series([
            0.5,
            -1.0 / 24.0,
            1.0 / 720.0,
            -1.0 / 40_320.0,
            1.0 / 3_628_800.0,
            -1.0 / 479_001_600.0,
        ]);
    let (cos, sin) = doubled(cos, sin);
    doubled(cos, sin)
}

#[derive(Clone)]
#[repr(align(64))]
struct Phasors {
    cos: Block,
    sin: Block,
}

impl Phasors {
    const ZERO: Self = Self {
        cos: [0.0; BLOCK],
        sin: [0.0; BLOCK],
    };
}
