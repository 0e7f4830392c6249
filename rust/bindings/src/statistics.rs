//! `margintune._core.statistics`

use margintune_core::statistics;
use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

type Array<'py> = PyReadonlyArray1<'py, f64>;

#[pyfunction]
fn median(signal: Array<'_>) -> f64 {
    statistics::median(signal.as_array().to_vec())
}

#[pyfunction]
fn deviation(signal: Array<'_>) -> f64 {
    statistics::deviation(&signal.as_array().to_vec())
}

#[pyfunction]
fn noise_level(signal: Array<'_>) -> f64 {
    statistics::noise_level(&signal.as_array().to_vec())
}

#[pyfunction]
fn resolution(signal: Array<'_>) -> f64 {
    statistics::resolution(&signal.as_array().to_vec())
}

#[pyfunction]
fn scatter(signal: Array<'_>) -> f64 {
    statistics::scatter(&signal.as_array().to_vec())
}

#[pyfunction]
fn sensor_step(signal: Array<'_>) -> f64 {
    statistics::sensor_step(&signal.as_array().to_vec())
}

#[pyfunction]
fn usual_interval(time: Array<'_>) -> f64 {
    statistics::usual_interval(&time.as_array().to_vec())
}

#[pyfunction]
fn without_spikes<'py>(signal: Array<'py>, noise: f64) -> Bound<'py, PyArray1<f64>> {
    statistics::without_spikes(&signal.as_array().to_vec(), noise).into_pyarray(signal.py())
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(deviation, module)?)?;
    module.add_function(wrap_pyfunction!(median, module)?)?;
    module.add_function(wrap_pyfunction!(noise_level, module)?)?;
    module.add_function(wrap_pyfunction!(resolution, module)?)?;
    module.add_function(wrap_pyfunction!(scatter, module)?)?;
    module.add_function(wrap_pyfunction!(sensor_step, module)?)?;
    module.add_function(wrap_pyfunction!(usual_interval, module)?)?;
    module.add_function(wrap_pyfunction!(without_spikes, module)?)
}
