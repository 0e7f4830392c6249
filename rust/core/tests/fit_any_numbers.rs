//! No record makes the fit panic, hang, or return a number that is not finite.

mod common;

use margintune_core::fit::{self, Model, Signals};
use proptest::prelude::*;

fn size() -> impl Strategy<Value = f64> {
    prop_oneof![6 => Just(1.0), 2 => (-12..12).prop_map(|e| 10f64.powi(e)), 1 => (-320..308).prop_map(|e| 10f64.powi(e))]
}

/// Runs of repeated values, a few of them of any size.
fn signal(length: usize) -> impl Strategy<Value = Vec<f64>> {
    let value = prop_oneof![60 => -1.0..1.0, 20 => Just(0.0), 1 => size()];
    (prop::collection::vec(value, length), 1..40usize, size()).prop_map(
        move |(values, hold, size)| (0..length).map(|k| values[k / hold] * size).collect(),
    )
}

fn times(length: usize) -> impl Strategy<Value = Vec<f64>> {
    let usual =
        prop_oneof![200 => Just(1.0), 20 => 0.01..5.0, 1 => (-9..12).prop_map(|e| 10f64.powi(e))];
    let intervals = prop_oneof![
        Just(vec![1.0; length]),
        prop::collection::vec(usual, length)
    ];
    (intervals, size()).prop_map(|(intervals, size)| {
        let mut now = 0.0;
        let advance = |interval: &f64| {
            now += interval;
            now * size
        };
        intervals.iter().map(advance).collect()
    })
}

/// Time, input and a measurement that is any mix of a lag's response and something unrelated.
fn record() -> impl Strategy<Value = [Vec<f64>; 3]> {
    let length = prop_oneof![2..40usize, 40..400usize, 1200..1500usize];
    let parts = |length| {
        (
            times(length),
            signal(length),
            signal(length),
            0.0..1.01,
            prop_oneof![Just(0.0), size()],
        )
    };
    length
        .prop_flat_map(parts)
        .prop_map(|(time, input, unrelated, pole, share)| {
            let mut state = 0.0;
            let respond = |(u, other): (&f64, &f64)| {
                let reading = state + share * other;
                state = pole * state + u;
                reading
            };
            let measured = input.iter().zip(&unrelated).map(respond).collect();
            [time, input, measured]
        })
}

fn is_finite(model: &Model) -> bool {
    model.delay >= 0.0
        && model
            .num
            .iter()
            .chain(&model.den)
            .chain([&model.delay])
            .all(|c| c.is_finite())
}

proptest! {
    #![proptest_config(ProptestConfig { max_shrink_iters: 0, ..common::seeded(150) })]

    #[test]
    fn fit_survives_any_record([time, input, measured] in record(), delay in size(), lag in size()) {
        let signals = Signals::new(&time, &input, &measured);
        prop_assume!(signals.is_ok());
        let signals = signals.unwrap();
        fit::excitation(signals);
        for point in fit::points(signals, &input, None) {
            prop_assert!(point.response.is_finite());
        }
        for den in [vec![lag, 1.0], vec![lag, -1.0], vec![lag, 1.0, delay, 0.0]] {
            let trace = fit::trace(signals, &Model { num: vec![1.0], den, delay }, &Default::default());
            prop_assert!(trace.is_none_or(|trace| trace.len() == time.len()));
        }
        prop_assert!(fit::constrained_fopdt(signals, lag, delay.into()).is_none_or(|model| is_finite(&model)));
        if let Some(found) = fit::identify(signals, None) {
            prop_assert_eq!(found.plausible.len(), 200);
            prop_assert!(found.plausible.iter().chain([&found.model]).all(is_finite));
            prop_assert!(found.residual.is_finite());
        }
    }
}
