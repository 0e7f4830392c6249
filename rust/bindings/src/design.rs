//! `margintune._core.design`

use margintune_core::design::{self, Brief, Case, Limits, Structure};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::linear::{Plant, Sampling};
use crate::response::Setting;

/// Plants, with the gain margin, phase margin and peak sensitivity to keep on them.
type Group = (Vec<Plant>, (f64, f64, f64));
/// kc, ti, td, tf
type Gains = (f64, Option<f64>, f64, f64);
/// Plants in their settings, with the greatest overshoot and noise gain to allow on them, and
/// the least integral gain that is worth a look.
type Felt = (Vec<(Plant, Setting)>, Option<f64>, Option<f64>, f64);

#[pyfunction]
#[expect(clippy::too_many_arguments)]
fn best_gains(
    py: Python<'_>,
    groups: Vec<Group>,
    sampling: Option<Sampling>,
    controller: &str,
    sign: f64,
    noise_gain: Option<f64>,
    derivative: (Option<(f64, f64)>, f64),
    felt: Felt,
) -> PyResult<Option<Gains>> {
    let structure = match controller {
        "pi" => Structure::Pi,
        "pd" => Structure::Pd,
        "pid" => Structure::Pid,
        _ => return Err(PyValueError::new_err("controller must be pi, pd or pid")),
    };
    py.detach(|| {
        let mut cases = Vec::new();
        for (plants, (gain_margin, phase_margin, max_sensitivity)) in groups {
            let limits = Limits {
                gain_margin,
                phase_margin,
                max_sensitivity,
            };
            for plant in plants {
                cases.push(Case {
                    plant: plant.transfer(sampling)?,
                    limits,
                });
            }
        }
        let (plants, overshoot, output_noise, least_strength) = felt;
        let predictors = (plants.iter()).map(|(plant, setting)| setting.predictor(plant, sampling));
        let brief = Brief {
            noise_gain,
            filter: derivative.0,
            longest_td: derivative.1,
            predictors: predictors.collect::<PyResult<_>>()?,
            overshoot,
            output_noise,
            least_strength,
            ..Brief::new(structure, sign)
        };
        let found = design::design(&cases, &brief);
        Ok(found.map(|pid| (pid.kc, pid.ti, pid.td, pid.tf)))
    })
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(best_gains, module)?)
}
