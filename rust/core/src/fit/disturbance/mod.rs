//! What a linear model of the input cannot explain: bad readings, loads, a periodic load,
//! time-proportioning, and an actuator whose gain changes over its range.
//!
//! Each kind has a file that proposes such an allowance from a fit's residual. `search` refits
//! under each proposal, noise model included, and keeps those that pay their price in deviance.

mod actuator;
mod bad_readings;
mod loads;
mod periodic;
mod search;
mod time_proportioning;

use std::ops::Range;

use crate::fit::Signals;

pub use actuator::ActuatorCurve;
pub use periodic::amplitudes;
pub use search::find;
pub use time_proportioning::{TimeProportioning, timing_doubt};

/// Samples that the fit does without.
#[derive(Clone, Debug, PartialEq)]
pub struct LeftOut {
    pub samples: Range<usize>,
    /// The largest departure from the model, in the measurement's unit.
    pub size: f64,
}

fn spans(left_out: &[LeftOut]) -> Vec<Range<usize>> {
    left_out.iter().map(|each| each.samples.clone()).collect()
}

/// What moved the measurement besides the input. Each list is in the order of time.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Disturbances {
    /// The plant ran on unharmed.
    pub bad_readings: Vec<LeftOut>,
    /// The plant's state is unknown after each.
    pub loads: Vec<LeftOut>,
    /// Of sinusoids that are fitted beside the plant, in rad/s.
    pub frequencies: Vec<f64>,
}

/// All that a fit allows for.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Allowances {
    pub disturbances: Disturbances,
    pub actuator: ActuatorCurve,
    /// A curve then acts on its pulses.
    pub time_proportioning: Option<TimeProportioning>,
}

impl Allowances {
    fn is_cyclic(&self) -> bool {
        self.time_proportioning.is_some() || !self.disturbances.frequencies.is_empty()
    }

    /// What the actuator is given: the input, or its pulses.
    fn command(&self, signals: Signals) -> Vec<f64> {
        match self.time_proportioning {
            Some(switching) => switching.drive(signals),
            None => signals.input.to_vec(),
        }
    }

    /// What acts on the plant, in the input's unit.
    pub fn drive(&self, signals: Signals) -> Vec<f64> {
        self.actuator.apply(&self.command(signals))
    }
}
