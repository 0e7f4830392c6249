//! Whatever the plant and the limits, a design that is returned keeps them.

mod common;

use margintune_core::design::{Brief, Case, Limits, Structure, design};
use margintune_core::linear::{Plant, Sampling, margins};
use proptest::prelude::*;

fn number() -> impl Strategy<Value = f64> {
    prop_oneof![
        1 => prop::sample::select(vec![0.0, -1.0, f64::NAN, f64::INFINITY, 1e300, 1e-300]),
        1 => (-15.0..15.0f64).prop_map(|power| 10f64.powf(power)),
        8 => (-2.0..2.0f64).prop_map(|power| 10f64.powf(power)),
    ]
}

proptest! {
    #![proptest_config(common::seeded(600))]

    #[test]
    fn design_keeps_the_limits_or_finds_nothing(
        num in prop::collection::vec(number(), 1..3),
        den in prop::collection::vec(number(), 2..5),
        delay in number(),
        period in prop::option::of(number()),
        (gain_margin, phase_margin, max_sensitivity) in (1.01..8.0, 1.0..100.0, 1.05..4.0),
        structure in prop::sample::select(vec![Structure::Pi, Structure::Pd, Structure::Pid]),
    ) {
        let sampling = period.map(|period| Sampling { period, integration: 0.5 });
        let plant = Plant::new(&num, &den, delay).and_then(|plant| plant.transfer(sampling));
        let Some(plant) = plant else { return Ok(()) };
        let cases = [Case { plant, limits: Limits { gain_margin, phase_margin, max_sensitivity } }];
        let Some(pid) = design(&cases, &Brief::new(structure, 1.0)) else { return Ok(()) };
        let Some(found) = margins(&cases[0].plant, &pid) else { return Ok(()) };
        prop_assert!(found.stable);
        prop_assert!(found.gain_margin.is_none_or(|m| m >= gain_margin));
        prop_assert!(found.phase_margin.is_none_or(|m| m >= phase_margin));
        prop_assert!(found.max_sensitivity.is_some_and(|peak| peak <= max_sensitivity * (1.0 + 1e-8)));
    }
}
