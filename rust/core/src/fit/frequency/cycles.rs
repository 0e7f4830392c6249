//! The plant's response at the frequencies of a record's cycles, found without a model.

use std::f64::consts::{PI, TAU};

use num_complex::Complex64;

use crate::fit::Signals;
use crate::fit::disturbance::LeftOut;
use crate::fit::frequency::dft::dft;
use crate::statistics::{median, noise_level, resolution, undithered};

const HARMONICS: [u32; 4] = [1, 2, 3, 5];
/// Periods within this ratio of the last belong to the same run of cycles.
const ALIKE: f64 = 1.15;
const MOST_RUNS: usize = 4;
const FEWEST_SAMPLES_PER_PERIOD: usize = 6;
/// A point with a larger relative standard deviation is not worth showing.
const LARGEST_DEVIATION: f64 = 0.08;

/// The continuous plant's response at one frequency.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub frequency: f64,
    pub response: Complex64,
    /// 1 at the cycle's own frequency.
    pub harmonic: u32,
    /// The relative standard deviation that noise and unsettled cycles give the response.
    pub deviation: f64,
    /// The relative error of a model's trace at this frequency, less three deviations.
    pub disagreement: f64,
}

/// A model's trace over the record, and the white noise that is as strong as the model's residual
/// around a frequency.
#[derive(Clone, Copy)]
pub struct Fitted<'a> {
    pub trace: &'a [f64],
    pub noise_at: &'a dyn Fn(f64) -> f64,
    /// No point is taken from cycles that one of these touches.
    pub loads: &'a [LeftOut],
}

/// The points of each run of alike cycles in `excitation`, by rising frequency.
pub fn points(signals: Signals, excitation: &[f64], fitted: Option<Fitted>) -> Vec<Point> {
    let mut runs = runs(
        signals.time,
        &excitation[..excitation.len().min(signals.time.len())],
    );
    for LeftOut { samples, .. } in fitted.map_or(&[][..], |fitted| fitted.loads) {
        runs.retain(|run| run[run.len() - 1] < samples.start || run[0] >= samples.end);
    }
    runs.sort_by_key(|run| std::cmp::Reverse(run[run.len() - 1] - run[0]));
    let noise = (noise_level(signals.measured), resolution(signals.measured));
    let mut points: Vec<Point> = runs
        .iter()
        .take(MOST_RUNS)
        .flat_map(|run| {
            points_of(
                signals,
                settled(signals.measured, run, noise.0),
                noise,
                fitted,
            )
        })
        .collect();
    points.sort_by(|a, b| a.frequency.total_cmp(&b.frequency));
    points
}

/// The samples at which the signal passes the middle of its range: one way and back in turns.
fn crossings(signal: &[f64]) -> Vec<usize> {
    let (low, high) = signal.iter().fold((f64::MAX, f64::MIN), |(low, high), &x| {
        (low.min(x), high.max(x))
    });
    let (middle, band) = (0.5 * low + 0.5 * high, 0.1 * high - 0.1 * low);
    let mut found = Vec::new();
    let mut above = None;
    for (k, value) in signal
        .iter()
        .enumerate()
        .filter(|(_, value)| (*value - middle).abs() > band)
    {
        if above.replace(*value > middle) == Some(*value <= middle) {
            found.push(k);
        }
    }
    found
}

/// The boundaries of whole periods of about one length, gathered from the end backwards because
/// later cycles are the more settled.
fn runs(time: &[f64], excitation: &[f64]) -> Vec<Vec<usize>> {
    let edges = crossings(excitation);
    let period = |end: usize| time[edges[end]] - time[edges[end - 2]];
    let alike = |a: f64, b: f64| (a / b).ln().abs() < ALIKE.ln();
    let mut runs = Vec::new();
    let mut end = edges.len().saturating_sub(1);
    while end >= 2 {
        let mut start = end - 2;
        while start >= 2 && alike(period(start), period(end)) {
            start -= 2;
        }
        // A lone period counts only if it shows signs of repeating.
        let repeats = start >= 1 && alike(period(start + 1), period(end));
        let symmetric = alike(2.0 * (time[edges[end]] - time[edges[end - 1]]), period(end));
        if end - start > 2 || repeats || symmetric {
            runs.push(edges[start..=end].iter().step_by(2).copied().collect());
            end = start;
        } else {
            end -= 1;
        }
    }
    runs
}

/// The run without as many of its first periods as are spoilt by what came before.
fn settled<'a>(measured: &[f64], run: &'a [usize], noise: f64) -> &'a [usize] {
    let error = |skipped: &usize| {
        let (first, last, periods) = (run[*skipped], run[run.len() - 1], run.len() - 1 - skipped);
        let by_noise = 2.0 * noise / ((last - first) as f64).sqrt();
        by_noise.hypot(rise(measured, first, last) / (PI * periods as f64))
    };
    let skipped = (0..run.len() - 1)
        .take(50)
        .min_by(|a, b| error(a).total_cmp(&error(b)));
    &run[skipped.unwrap_or(0)..]
}

fn points_of(
    signals: Signals,
    run: &[usize],
    (noise, step): (f64, f64),
    fitted: Option<Fitted>,
) -> Vec<Point> {
    let (first, last, periods) = (run[0], run[run.len() - 1], run.len() - 1);
    let window = signals.between(first, last);
    let span = window.time[last - first] - window.time[0];
    let longest_gap = window
        .time
        .windows(2)
        .map(|pair| pair[1] - pair[0])
        .fold(0.0, f64::max);
    let amplitudes = dft(window, periods as u32, &HARMONICS);
    let errors: Option<Vec<f64>> = fitted.map(|Fitted { trace, .. }| {
        window
            .measured
            .iter()
            .zip(&trace[first..])
            .map(|(y, f)| y - f)
            .collect()
    });
    let error_amplitudes = errors
        .as_ref()
        .map(|measured| dft(Signals { measured, ..window }, periods as u32, &HARMONICS));
    let point = |(index, &harmonic): (usize, &u32)| {
        let cycles = f64::from(harmonic) * periods as f64;
        // Drift and slow transients leave the ends at different levels: a ramp, taken out here.
        let ramp = |rise: f64| Complex64::new(0.0, rise / (PI * cycles));
        let unsettled = ramp(rise(signals.measured, first, last));
        let [input, measured] = amplitudes[index];
        let measured = measured - unsettled;
        let frequency = TAU * cycles / span;
        let by_noise =
            |noise: f64| noise * (4.0 / (last - first) as f64 + 0.1 / (cycles * cycles)).sqrt();
        // Unless noise dithers it, the rounding error repeats in each cycle and does not average out.
        let by_rounding = 0.1 * undithered(step, noise);
        let floor = by_rounding.hypot(0.5 * unsettled.norm());
        let deviation = by_noise(noise).hypot(floor) / measured.norm();
        let coloured = fitted.map_or(noise, |fitted| noise.max((fitted.noise_at)(frequency)));
        let explicable = 3.0 * by_noise(coloured).hypot(floor) / measured.norm();
        let error =
            errors
                .as_ref()
                .zip(error_amplitudes.as_ref())
                .map_or(0.0, |(errors, amplitudes)| {
                    (amplitudes[index][1] - ramp(rise(errors, 0, last - first))).norm()
                        / measured.norm()
                });
        let resolved = (last - first) as f64 >= FEWEST_SAMPLES_PER_PERIOD as f64 * cycles
            && longest_gap * cycles < 0.25 * span;
        let excited = input.norm() > 0.1 * amplitudes[0][0].norm();
        let point = Point {
            frequency,
            response: measured / input,
            harmonic,
            deviation,
            disagreement: (error - explicable).max(0.0),
        };
        (resolved
            && excited
            && deviation < LARGEST_DEVIATION
            && point.response.is_finite()
            && point.frequency.is_finite())
        .then_some(point)
    };
    HARMONICS.iter().enumerate().filter_map(point).collect()
}

/// How much higher the signal is around `last` than around `first`.
fn rise(signal: &[f64], first: usize, last: usize) -> f64 {
    let reach = 2.min(first).min(signal.len() - 1 - last);
    median(
        (0..=2 * reach)
            .map(|k| signal[last + k - reach] - signal[first + k - reach])
            .collect(),
    )
}
