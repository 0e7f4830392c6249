//! `margintune._core.response`

use margintune_core::response::{self, AntiWindup, Predictor, Trace};
use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;

use crate::linear::{Pid, Plant, Sampling, in_range};

/// A `margintune.response.Setting`.
#[derive(FromPyObject)]
pub struct Setting {
    step: f64,
    output_limits: (f64, f64),
    integral_limits: (f64, f64),
    anti_windup: String,
    setpoint_weight: f64,
    feed_forward: f64,
    derivative_on_error: bool,
    setpoint_filter: f64,
    setpoint_ramp: f64,
    dead_band: f64,
}

impl Setting {
    pub fn predictor(&self, plant: &Plant, sampling: Option<Sampling>) -> PyResult<Predictor> {
        let is_ordered = |(low, high): (f64, f64)| low <= high;
        let is_valid = is_ordered(self.output_limits) && is_ordered(self.integral_limits);
        in_range((is_valid && self.setpoint_ramp > 0.0 && self.dead_band >= 0.0).then_some(()))?;
        let setting = response::Setting {
            step: self.step,
            output_limits: self.output_limits,
            integral_limits: self.integral_limits,
            anti_windup: match self.anti_windup.as_str() {
                "conditional" => AntiWindup::Conditional,
                "none" => AntiWindup::None,
                _ => AntiWindup::Clamp,
            },
            setpoint_weight: self.setpoint_weight,
            feed_forward: self.feed_forward,
            derivative_on_error: self.derivative_on_error,
            setpoint_filter: self.setpoint_filter,
            setpoint_ramp: self.setpoint_ramp,
            dead_band: self.dead_band,
        };
        let sampling = sampling.map(Sampling::core);
        in_range(Predictor::new(&plant.core()?, sampling, setting))
    }
}

/// Overshoot, settling time, load peak, load recovery and noise gain.
type Figures = (f64, Option<f64>, f64, Option<f64>, f64);
/// The period, the measurement, and whether the output was at a limit.
type Curve<'py> = (f64, Bound<'py, PyArray1<f64>>, bool);

/// The figures, the setpoint's step and the load's; `None` if the loop is unstable.
#[pyfunction]
fn predict<'py>(
    py: Python<'py>,
    plant: Plant,
    pid: Pid,
    sampling: Option<Sampling>,
    setting: Setting,
) -> PyResult<Option<(Figures, Curve<'py>, Curve<'py>)>> {
    let predictor = setting.predictor(&plant, sampling)?;
    let curve = |trace: Trace| (trace.period, trace.pv.into_pyarray(py), trace.saturates);
    Ok(py.detach(|| predictor.response(&pid.core())).map(|all| {
        let figures = (
            all.overshoot,
            all.settling_time,
            all.load_peak,
            all.load_recovery,
            all.noise_gain,
        );
        (figures, curve(all.setpoint), curve(all.load))
    }))
}

/// A share of the step; infinite if the loop is unstable.
#[pyfunction]
fn overshoot(
    plant: Plant,
    pid: Pid,
    sampling: Option<Sampling>,
    setting: Setting,
) -> PyResult<f64> {
    let predictor = setting.predictor(&plant, sampling)?;
    Ok(predictor.overshoot(&pid.core(), f64::INFINITY))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(overshoot, module)?)?;
    module.add_function(wrap_pyfunction!(predict, module)?)
}
