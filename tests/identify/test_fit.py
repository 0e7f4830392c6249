"""Plants of every kind, from records with every kind of flaw. SciPy simulates them all."""

import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from margintune.identify import fitted_trace, identify
from margintune.pid import PID
from margintune.plant import Plant
from margintune.record import Record
from tests.support.records import (
    binary_sequence,
    closed_loop,
    gaussian,
    on_off,
    open_loop,
    relay_test,
    square_wave,
    step,
    thinned,
)
from tests.support.scipy_loop import sampled_response

P0, C0 = Plant([20.0], [60.0, 1.0], 5.0), PID(0.3, 40.0)
PELTIER = Plant([2.4, 0.12], np.convolve([1.5, 1.0], np.convolve([6.5, 1.0], [180.0, 1.0])), 0.8)
HEATER = Plant([0.7], np.convolve([150.0, 1.0], [18.0, 1.0]), 4.0)
UNSTABLE = Plant([1.0], [5.0, -1.0], 1.0)


def errors(estimate, truth, frequency):
    """The logarithm of the ratio to the true sampled response: of the best plant, then the rest."""
    true, *found = (
        sampled_response(plant, estimate.sample_time)(frequency)
        for plant in (truth, estimate.plant, *estimate.plausible[:100])
    )
    best, *plausible = np.log(np.array(found) / true)
    return best, np.array(plausible)


def assert_finds(truth, record, frequency, within):
    """Near the ultimate `frequency`, the fit is close and its plausible plants admit the error."""
    estimate = identify(record)
    best, plausible = errors(estimate, truth, frequency)
    assert abs(best) < within
    assert abs(best) < 3.0 * np.std(plausible) < 6.0 * within
    return estimate


def short_test(**options):
    return relay_test(P0, C0, 0.5, 0, cycles=(3, 1.5), **options)


def test_a_clean_step_gives_the_plant_itself():
    estimate = identify(open_loop(Plant([20.0], [60.0, 1.0], 5.03), 0.1, step(4000, 100)))
    assert (*estimate.plant.num, *estimate.plant.den) == pytest.approx((20.0, 60.0, 1.0), rel=1e-3)
    assert estimate.plant.delay == pytest.approx(5.03, abs=0.005)
    assert estimate.sample_time == pytest.approx(0.1)
    assert estimate.warnings == ()


@pytest.mark.parametrize(
    ("plant", "h", "hold", "frequency"),
    [
        pytest.param(PELTIER, 0.5, 40, 0.7, id="fast and slow modes"),
        pytest.param(Plant([9.0], [1.0, 2.0, 10.0, 9.0], 0.05), 0.05, 20, 3.0, id="resonant"),
        pytest.param(Plant([-2.0, 1.0], [1.0, 3.0, 3.0, 1.0]), 0.1, 30, 0.8, id="inverse response"),
        pytest.param(Plant([0.05], [8.0, 1.0, 0.0], 1.0), 0.5, 30, 0.3, id="integrating"),
        pytest.param(Plant([1.0], [3.0, 1.0], 90.0), 1.0, 10, 0.034, id="long delay"),
        pytest.param(Plant([-3.0], [8.0, 6.0, 1.0], 0.7), 0.2, 25, 1.0, id="negative gain"),
    ],
)
def test_the_order_comes_from_the_data(plant, h, hold, frequency):
    clean = open_loop(plant, h, binary_sequence(1500, hold))
    record = replace(clean, pv=clean.pv + gaussian(1500, 0.03 * np.std(np.diff(clean.pv))))
    found = assert_finds(plant, record, frequency, 0.02).plant
    assert (len(found.num), len(found.den)) == (len(plant.num), len(plant.den))
    assert (found.den[-1] == 0.0) == (plant.den[-1] == 0.0)


@pytest.mark.parametrize("h", [0.1, 0.02])
def test_a_plant_that_only_its_controller_holds(h):
    length = round(150 / h)
    setpoint, noise = square_wave(length, length // 5, 50), gaussian(length, 0.02)
    estimate = assert_finds(
        UNSTABLE, closed_loop(UNSTABLE, PID(2.5, 10.0), h, setpoint, noise), 1.4, 0.02
    )
    assert np.roots(estimate.plant.den).real.max() == pytest.approx(0.2, rel=0.03)
    assert any("unstable" in warning for warning in estimate.warnings)
    assert estimate.residual == pytest.approx(0.02, rel=0.15)


@pytest.mark.parametrize(
    ("setpoint", "outputs"), [(32.0, (0.3, 0.7)), (24.0, (0.0, 1.0))], ids=["even", "lopsided"]
)
def test_on_off_control_with_hysteresis_gives_the_true_ultimate_gain(setpoint, outputs):
    noise = gaussian(5000, 0.02)
    record = on_off(P0, 0.1, noise, setpoint=setpoint, band=0.25, outputs=outputs, ambient=22.0)
    response = identify(record).plant.response(math.tau / 19.37)
    assert -1.0 / response == pytest.approx(0.9746, rel=0.015)


def test_spikes_that_the_controller_sees_are_left_out():
    def spiking(pv, random):
        return pv + random.choice([-6.0, 0.0, 6.0], p=[0.01, 0.98, 0.01])

    record = relay_test(P0, C0, 0.1, 0, sensor=spiking, limits=(-1.0, 1.0))
    estimate = assert_finds(P0, record, 0.3, 0.01)
    assert any("spikes" in warning for warning in estimate.warnings)
    assert estimate.residual < 0.025


def test_spikes_of_any_size_in_the_log_are_left_out():
    record = short_test()
    spikes = np.zeros(len(record))
    spikes[::37] = np.resize([-9999.0, 0.3, 1e30, -0.5], len(spikes[::37]))
    assert_finds(P0, replace(record, pv=record.pv + spikes), 0.3, 0.015)


def test_a_cooler_mirrors_a_heater():
    record = short_test()
    heater, cooler = identify(record), identify(replace(record, output=-record.output))
    assert cooler.plant.response(0.3) == pytest.approx(-heater.plant.response(0.3), rel=1e-6)
    assert cooler.fopdt.gain == pytest.approx(-20.0, rel=0.05)
    assert all(plant.num[-1] < 0.0 for plant in cooler.plausible)


@pytest.mark.parametrize(("quantum", "within"), [(0.0625, 0.02), (0.33, 0.08)])
def test_a_coarse_sensor_without_noise_raises_no_false_alarm(quantum, within):
    record = short_test(noise=0.0, drift=0.0, sensor=lambda pv, _: quantum * round(pv / quantum))
    warnings = " ".join(assert_finds(P0, record, 0.3, within).warnings)
    assert "spikes" not in warnings
    assert "disagree" not in warnings


def test_a_swing_smaller_than_the_sensors_step_is_not_taken_for_gain():
    output = np.r_[
        20.0 * square_wave(1500, 500, 100), np.zeros(900), 10.0 * square_wave(2000, 30, 0)
    ]
    clean = open_loop(HEATER, 1.0, output, gaussian(4400, 0.02), level=0.16)
    estimate = identify(replace(clean, pv=0.32 * np.round(clean.pv / 0.32)))
    gain_errors = errors(estimate, HEATER, math.tau / 30.0)[1].real
    assert gain_errors.min() < 0.0 < gain_errors.max()


def test_saturation():
    assert_finds(P0, short_test(limits=(-0.2, 0.3)), 0.3, 0.015)


@pytest.mark.parametrize("share", [0.1, 0.3])
def test_lost_samples(share):
    record = short_test()
    kept = np.random.default_rng(0).random(len(record)) > share
    assert assert_finds(P0, thinned(record, kept), 0.3, 0.04).sample_time == pytest.approx(0.5)


def test_a_log_that_only_has_a_row_when_something_changed():
    record = open_loop(P0, 0.5, binary_sequence(3000, 60), gaussian(3000, 0.02))
    kept = (np.diff(record.output, prepend=0.0) != 0.0) | (gaussian(3000, 1.0, seed=1) > 0.0)
    assert_finds(P0, thinned(record, kept), 0.3, 0.01)


def test_a_gap_that_hides_several_switches():
    record = relay_test(P0, C0, 0.5, 0)
    assert_finds(P0, thinned(record, np.r_[:110, 400 : len(record)]), 0.3, 0.015)


def test_jittering_timestamps_from_any_origin():
    record = short_test()
    time = 1.7e9 + record.time + np.random.default_rng(0).uniform(-0.15, 0.15, len(record))
    assert_finds(P0, replace(record, time=time), 0.3, 0.02)


def test_a_record_that_begins_in_full_swing():
    plant = Plant([1.0], [3.0, 1.0], 40.0)
    record = open_loop(plant, 1.0, binary_sequence(900, 10), gaussian(900, 0.05))
    assert_finds(plant, thinned(record, slice(300, None)), 0.07, 0.02)


@pytest.mark.parametrize("seed", range(5))
def test_a_step_without_a_baseline_is_taken_to_start_at_rest(seed):
    noise = gaussian(600, 0.05, seed=seed) + gaussian(600, 0.2, 0.99, seed)
    estimate = assert_finds(HEATER, open_loop(HEATER, 1.0, 50.0 * step(600, 1), noise), 0.01, 0.1)
    assert estimate.fopdt.gain == pytest.approx(0.7, rel=0.05)
    assert any("at rest" in warning for warning in estimate.warnings)


def test_a_step_under_drift_keeps_its_gain():
    disturbance = gaussian(500, 0.1) + np.arange(500) / 150.0
    estimate = assert_finds(P0, open_loop(P0, 1.0, step(500, 60), disturbance), 0.3, 0.1)
    assert (estimate.fopdt.gain, estimate.fopdt.tau) == pytest.approx((20.0, 60.0), rel=0.03)


def test_a_short_record_of_a_slow_plant_says_what_is_unknown():
    slow = Plant([1000.0], [5000.0, 1.0], 2.0)
    estimate = assert_finds(
        slow, relay_test(slow, PID(0.8, 20.0), 0.2, 0, cycles=(3, 1.5)), 0.7, 0.02
    )
    assert any("static gain" in warning for warning in estimate.warnings)
    assert all(plant.den[-1] >= 0.0 < plant.num[-1] for plant in estimate.plausible)


@pytest.mark.parametrize(
    "record",
    [
        closed_loop(P0, C0, 0.5, step(600, 60), gaussian(600, 0.02)),
        replace(closed_loop(P0, C0, 0.5, step(600, 60), gaussian(600, 0.02)), setpoint=None),
        closed_loop(P0, C0, 0.5, step(600, 2), gaussian(600, 0.02)),
        closed_loop(P0, C0, 0.5, np.full(700, 12.0), gaussian(700, 0.02), limits=(0.0, 1.0)),
        closed_loop(
            P0, C0, 0.5, square_wave(1500, 500, 100), gaussian(1500, 0.02), 0.05 * step(1500, 700)
        ),
        closed_loop(P0, PID(0.79, 40.0), 0.5, 0.08 * square_wave(600, 42, 50), gaussian(600, 0.01)),
        closed_loop(
            P0,
            C0,
            1.0,
            square_wave(40_000, 16_000, 3000),
            gaussian(40_000, 0.02),
            gaussian(40_000, 0.03, 0.999),
        ),
    ],
    ids=[
        "one step",
        "setpoint not logged",
        "no baseline",
        "saturated start-up",
        "load step",
        "nearly unstable",
        "rare steps under a wandering load",
    ],
)
def test_logs_of_a_closed_loop(record):
    assert_finds(P0, record, 0.3, 0.06)


def test_a_long_periodic_record_is_not_aliased():
    length = 200_000
    record = closed_loop(P0, C0, 1.0, square_wave(length, 1000, 250), gaussian(length, 0.02))
    assert assert_finds(P0, record, 0.3, 0.01).residual == pytest.approx(0.02, rel=0.02)


def test_a_long_oversampled_step():
    record = open_loop(HEATER, 0.005, 50.0 * step(200_000, 9000), gaussian(200_000, 0.1))
    assert_finds(HEATER, record, 0.12, 0.03)


def test_a_gain_that_changes_widens_the_intervals():
    output = binary_sequence(2000, 30)
    steady = open_loop(P0, 1.0, output, gaussian(2000, 0.05))
    changed = open_loop(P0, 1.0, output * (0.8 + 0.4 * step(2000, 1000)), gaussian(2000, 0.05))
    estimate = identify(replace(changed, output=output))
    assert any("gain differs" in warning for warning in estimate.warnings)
    assert np.std(errors(estimate, P0, 0.3)[1]) > 5.0 * np.std(errors(identify(steady), P0, 0.3)[1])


@pytest.mark.parametrize(("seconds", "size"), [(1e-6, 1e-30), (1e5, 1e30)])
def test_units_do_not_matter(seconds, size):
    record = short_test()
    scaled = Record(
        record.time * seconds,
        (record.pv + 300.0) * size,
        record.output / size,
        record.setpoint * size,
    )
    expected = identify(record).plant.response(0.3) * size * size
    assert identify(scaled).plant.response(0.3 / seconds) == pytest.approx(
        expected, rel=1e-3, abs=0.0
    )


def test_the_same_record_gives_the_same_answer():
    record = short_test()
    estimate = identify(record)
    assert estimate == identify(record)
    assert len(set(estimate.plausible)) == 200


def test_the_fit_loads_neither_scipy_nor_numpys_generators():
    script = """if True:
        import sys, numpy as np
        loaded = set(sys.modules)
        from margintune.identify import identify
        from margintune.record import Record
        time = np.arange(400.0)
        pv, output = -np.expm1(-np.maximum(time - 55.0, 0.0) / 40.0), 1.0 * (time >= 50.0)
        identify(Record(time, pv, output, output))
        print(*(set(sys.modules) - loaded) & {"scipy", "numpy.random", "numpy.ma"})
    """
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.split() == []


def test_the_trace_is_the_measurement_without_its_noise():
    clean = open_loop(PELTIER, 0.5, 40.0 * binary_sequence(1500, 40), np.arange(1500) / 900.0)
    clean = thinned(clean, np.r_[300:700, 900:1500])
    noisy = replace(clean, pv=clean.pv + gaussian(1000, 0.05) + 9.0 * (np.arange(1000) == 200))
    trace = fitted_trace(noisy, PELTIER)
    assert np.flatnonzero(np.isnan(trace)).tolist() == [0, 1, 2, 400, 401, 402]
    assert np.nanmax(np.abs(trace - clean.pv)) < 0.06


def test_there_is_no_trace_of_a_plant_that_no_fit_gives():
    assert np.all(np.isnan(fitted_trace(short_test(), Plant([1.0], np.poly([-1.0] * 5)))))


def test_a_short_load_is_found_in_a_record_of_hundreds_of_periods():
    plant = Plant([2.4, 0.12], np.convolve(np.convolve([1.5, 1], [6.5, 1]), [180, 1]), 0.8)
    index = np.arange(50_000)
    setpoint, load = (index + 350) % 400 < 200, -40.0 * (abs(index - 31_050) < 50)
    noise = 0.02 * np.random.default_rng(0).standard_normal(len(index))
    found = identify(closed_loop(plant, PID(100.0, 20.0), 0.2, setpoint, noise, load))
    assert [each.start < 6210.0 < each.end for each in found.disturbances] == [True]
    assert (found.actuator, found.plant.delay) == ((), pytest.approx(0.8, rel=0.05))
