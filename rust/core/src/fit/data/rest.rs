//! The input at which the loop rests, to which the model of a curved actuator belongs.

use crate::fit::Signals;
use crate::statistics::{bounds_of, median};

const FEWEST_SAMPLES: usize = 16;
/// Before a test, a loop has settled if its error is below this share of the test's range.
const SETTLED: f64 = 0.025;

pub struct Rest {
    pub input: f64,
    /// False for a test that began before the loop had settled. `input` is then a first guess.
    pub is_seen: bool,
}

/// A test moves both ways, and leaves the loop where it began. Other moves leave it where they
/// end. An input at either end of its range may be saturated, and with too few other samples
/// there, the usual input counts.
pub fn resting_input(signals: Signals, excitation: &[f64], is_setpoint: bool) -> Rest {
    let input = signals.input;
    let (low, high) = bounds_of(input);
    let free = |input: &[f64]| -> Option<f64> {
        let is_free = |value: &f64| low < *value && *value < high;
        let values: Vec<f64> = input.iter().copied().filter(is_free).collect();
        (values.len() >= FEWEST_SAMPLES).then(|| median(values))
    };
    let mut levels = excitation.chunk_by(|a, b| a == b).map(<[f64]>::len);
    let (first, last) = (levels.next().unwrap_or(0), levels.next_back().unwrap_or(0));
    let (least, most) = bounds_of(excitation);
    let is_test = least < excitation[0] && excitation[0] < most;
    let still = if is_test {
        let error = median(signals.measured[..first].to_vec()) - excitation[0];
        free(&input[..first]).filter(|_| !is_setpoint || error.abs() < SETTLED * (most - least))
    } else {
        free(&input[input.len() - last / 2..])
    };
    Rest {
        input: (still.or_else(|| free(input))).unwrap_or_else(|| median(input.to_vec())),
        is_seen: still.is_some() || !is_test,
    }
}
