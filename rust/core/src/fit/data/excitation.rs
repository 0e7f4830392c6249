//! Kinds of input that move a great deal and still say too little of the plant.

use crate::fit::Signals;
use crate::fit::data::samples::Samples;
use crate::fit::solve::gram::{dot, unexplained};
use crate::statistics::{MAD_TO_SIGMA, changes, median, noise_level, rms};

/// Past changes that predict the next: enough for a PID with a filter or two.
const LAGS: usize = 3;
const FEWEST_ROWS: usize = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Excitation {
    /// The input only answers the measurement, as in a loop at a constant setpoint. The record
    /// holds the controller and not the plant, and a fit to it can return −1/C.
    Feedback,
    /// In open loop, each row holds the input that led to its reading, not that which follows it.
    LoggedLate,
    /// Both signals are one steady sine, which any number of plants would give.
    LoneSine,
    Other,
}

pub fn excitation(signals: Signals) -> Excitation {
    let Some(samples) = Samples::new(signals) else {
        return Excitation::Other;
    };
    let (input, measured) = (samples.input(), samples.scaled_without_spikes());
    // A controller that saw the spikes answered them too.
    let raw: Vec<f64> = signals
        .measured
        .iter()
        .map(|y| (y - samples.units.level) / samples.units.measured)
        .collect();
    if input.len() < FEWEST_ROWS {
        Excitation::Other
    } else if is_lone_sine(samples.time(), input, &measured) {
        Excitation::LoneSine
    } else if is_logged_late(input, &measured) {
        Excitation::LoggedLate
    } else if starts_saturated(input, &measured) || is_on_off(input) {
        Excitation::Other
    } else if follows_each_sample(input, &measured)
        || follows_each_sample(input, &raw)
        || follows_on_average(input, &measured)
    {
        Excitation::Feedback
    } else {
        Excitation::Other
    }
}

/// Whether the input only switches between two levels. No linear controller does that.
fn is_on_off(input: &[f64]) -> bool {
    const SHARE: f64 = 0.9;
    let mut sorted = input.to_vec();
    sorted.sort_unstable_by(f64::total_cmp);
    let mut counts: Vec<usize> = sorted.chunk_by(|a, b| a == b).map(<[f64]>::len).collect();
    counts.sort_unstable();
    let [.., second, first] = counts[..] else {
        return false;
    };
    let share = |count: usize| count as f64 / input.len() as f64;
    share(first + second) > SHARE && share(second) > 1.0 - SHARE
}

/// Whether the record opens with the input at a limit while the measurement travels: a start-up
/// during which the loop is open, so that the plant shows itself.
fn starts_saturated(input: &[f64], measured: &[f64]) -> bool {
    let held = input.iter().take_while(|&&value| value == input[0]).count();
    let is_limit = input.iter().all(|&value| value <= input[0])
        || input.iter().all(|&value| value >= input[0]);
    let travel = (measured[held - 1] - measured[0]).abs();
    is_limit && held >= 4 && travel > 0.2 + 10.0 * noise_level(measured)
}

/// Whether the measurement lags behind the input of its own row, and that input is no controller's.
///
/// A controller's output keeps moving with the measurement, and is as predictable. An input that is
/// drawn at random or held is neither.
fn is_logged_late(input: &[f64], measured: &[f64]) -> bool {
    /// Of the input's movement, which its last value leaves; or of its rows, which repeat.
    const RANDOM: f64 = 0.97;
    const HELD: f64 = 0.5;
    /// The share of a reading that the next one keeps. A P controller's inverse keeps none.
    const LEAST_MEMORY: f64 = 0.2;
    /// Of what the rows before leave unexplained, the row's own input leaves less than this.
    const TELLING: f64 = 0.8;
    let count = input.len() - 2;
    let ones = vec![1.0; count];
    let [older, old, own] = [0, 1, 2].map(|lag| &input[lag..lag + count]);
    let [earlier, before, reading] = [0, 1, 2].map(|lag| &measured[lag..lag + count]);
    let repeats = |a: &[f64], b: &[f64]| a.iter().zip(b).filter(|(a, b)| a == b).count() as f64;
    let is_held = repeats(old, own) > HELD * count as f64 + repeats(before, reading);
    if !is_held && share_left(&[&ones, old, older], own) < RANDOM {
        return false;
    }
    let left = |columns: &[&[f64]]| rms(&unexplained(columns, reading));
    let past = [&ones, before, earlier, old, older];
    let memory = unexplained(&[&ones, own], before);
    dot(&memory, reading) > LEAST_MEMORY * dot(&memory, &memory)
        && left(&[&past[..], &[own]].concat()) < TELLING * left(&past)
}

fn share_left(columns: &[&[f64]], signal: &[f64]) -> f64 {
    rms(&unexplained(columns, signal)) / rms(&unexplained(&columns[..1], signal))
}

/// Whether a linear controller explains most of the input's otherwise unpredictable changes, and
/// nothing else, such as a setpoint step, plainly moved it.
fn follows_each_sample(input: &[f64], measured: &[f64]) -> bool {
    let (moves, rises) = (changes(input), changes(measured));
    let (rows, latest) = (moves.len() - LAGS, &moves[LAGS..]);
    let ones = vec![1.0; rows];
    let mut columns: Vec<&[f64]> = (0..LAGS)
        .map(|lag| &moves[lag..lag + rows])
        .chain([&ones[..]])
        .collect();
    let surprise = unexplained(&columns, latest);
    columns.extend(
        (0..=LAGS)
            .map(|lag| &rises[lag..lag + rows])
            .chain([&measured[LAGS + 1..]]),
    );
    let left = unexplained(&columns, latest);
    let usual = MAD_TO_SIGMA * median(left.iter().map(|x| x.abs()).collect());
    let event = (8.0 * usual).max(4.0 * rms(&surprise));
    let is_event = |(left, surprise): (&f64, &f64)| left.abs().min(surprise.abs()) > event;
    dot(&left, &left) < 0.5 * dot(&surprise, &surprise) && !left.iter().zip(&surprise).any(is_event)
}

/// Whether an input without jumps is a PI controller's answer once blocks of samples are averaged.
/// That sees through rounding, and through columns that were not logged at the same instant.
fn follows_on_average(input: &[f64], measured: &[f64]) -> bool {
    let moves = changes(input);
    let jump = (6.0 * rms(&moves))
        .clamp(0.15, 0.5)
        .min((10.0 * rms(&moves)).max(0.03));
    if moves.iter().any(|change| change.abs() > jump) {
        return false;
    }
    let follows = |block: usize| {
        let means = |signal: &[f64]| {
            signal
                .chunks_exact(block)
                .map(|c| c.iter().sum::<f64>() / block as f64)
                .collect::<Vec<f64>>()
        };
        let (moves, measured) = (changes(&means(input)), means(measured));
        let (ones, rises) = (vec![1.0; moves.len()], changes(&measured));
        let levels: Vec<f64> = measured.windows(2).map(|pair| pair[0] + pair[1]).collect();
        let proportional = dot(&moves, &unexplained(&[&ones, &levels], &rises));
        let integral = dot(&moves, &unexplained(&[&ones, &rises], &levels));
        // A controller's two terms share a sign. The inverse of a lagging plant has them opposed.
        let is_controller = proportional * integral > 0.0
            || (block < 10 && share_left(&[&ones, &rises], &moves) < 0.15);
        is_controller && share_left(&[&ones, &rises, &levels], &moves) < 0.25
    };
    let blocks = std::iter::successors(Some(2), |block| Some(block * 3));
    blocks
        .take_while(|block| input.len() / block >= FEWEST_ROWS)
        .any(follows)
}

fn is_lone_sine(time: &[f64], input: &[f64], measured: &[f64]) -> bool {
    let integral = |signal: &[f64]| {
        let mean = signal.iter().sum::<f64>() / signal.len() as f64;
        let areas = signal
            .windows(2)
            .zip(time.windows(2))
            .map(|(x, t)| (0.5 * (x[0] + x[1]) - mean) * (t[1] - t[0]));
        let running = areas.scan(0.0, |sum, area| {
            *sum += area;
            Some(*sum)
        });
        std::iter::once(0.0).chain(running).collect::<Vec<f64>>()
    };
    let (ones, squares) = (
        vec![1.0; time.len()],
        time.iter().map(|t| t * t).collect::<Vec<f64>>(),
    );
    let once = integral(input);
    share_left(&[&ones, time, &squares, &integral(&once)], input) < 0.04
        && rms(&unexplained(&[&ones, time, input, &once], measured))
            < 0.005 + 1.3 * noise_level(measured)
}
