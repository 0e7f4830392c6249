import numpy as np
import pytest
from scipy import signal

from margintune.loop.monitor.health import HealthMonitor
from margintune.record import Sample
from tests.health.population import FAULTY, HEALTHY, population
from tests.support.shared import shared_file


def verdicts(pv, setpoint=None, monitor=None):
    monitor = monitor or HealthMonitor(None)
    setpoint = np.zeros(len(pv)) if setpoint is None else setpoint
    found = []
    for time, (wanted, value) in enumerate(zip(setpoint.tolist(), pv.tolist(), strict=True)):
        monitor.add(Sample(time, wanted, value, 0.0))
        found.append(monitor.oscillating)
    return np.array(found)


def wave(period, count):
    return np.cos(2 * np.pi * np.arange(count) / period)


def noise(count):
    return np.random.default_rng(1).normal(size=count)


def test_finds_oscillating_loops_and_leaves_healthy_ones_alone():
    outcomes = population(240)
    healthy = [outcome for outcome in outcomes if outcome.kind in HEALTHY]
    faulty = [outcome for outcome in outcomes if outcome.kind in FAULTY]
    assert np.mean([outcome.alarms.any() for outcome in healthy]) < 0.02
    found = [outcome for outcome in faulty if outcome.period is not None]
    assert len(found) >= 0.95 * len(faulty)
    assert np.mean([abs(o.period / o.true_period - 1) < 0.1 for o in found]) > 0.9
    assert np.median([abs(o.amplitude / o.true_amplitude - 1) for o in found]) < 0.05


@pytest.mark.parametrize("period", [2, 2.3, 3, 5, 8, 13, 50, 170, 2500])
def test_measures_a_wave_at_any_time_scale(period):
    count = int(max(8 * period, 100))
    monitor = HealthMonitor(None)
    verdicts(20 + 3 * wave(period, count) + 0.1 * noise(count), np.full(count, 20.0), monitor)
    health = monitor.report(False, 0, None)
    assert health.oscillation_period == pytest.approx(period, rel=0.03)
    assert health.oscillation_amplitude == pytest.approx(3, rel=0.1)
    assert [alarm.reason for alarm in health.alarms] == ["oscillation"]


def test_a_growing_wave_is_found_and_a_dying_one_is_not():
    cycles = np.arange(400) / 40
    assert verdicts(1.5**cycles * wave(40, 400))[-1]
    assert not verdicts(0.6**cycles * wave(40, 400) + 1e-3 * noise(400)).any()


def test_the_alarm_outlasts_a_disturbance_and_clears_once_the_loop_is_calm():
    pv = wave(40, 2000) + 0.05 * noise(2000)
    pv[500:540] += 5
    pv[1200:] = 0.05 * noise(800)
    found = verdicts(pv)
    assert np.count_nonzero(np.diff(found)) == 2
    assert found[250:1200].all()
    assert not found[1400:].any()


def test_following_a_periodic_setpoint_is_no_oscillation():
    setpoint = np.sign(wave(60, 3000))
    assert not verdicts(signal.lfilter([0.1], [1, -0.9], setpoint), setpoint).any()


def test_hunting_between_two_readings_is_no_oscillation():
    assert not verdicts(0.0625 * (wave(30, 3000) > 0)).any()


@pytest.mark.parametrize("poles", [[1], [1, -0.95], [1, -1], [1, -1.84, 0.862]])
def test_long_coloured_noise_raises_no_alarm(poles):
    assert not verdicts(signal.lfilter([1], poles, noise(50_000))).any()


def test_a_measured_loop_that_rings_after_steps_is_not_oscillating():
    rows = np.loadtxt(shared_file("logs/tec_chamber_pid_staircase.csv"), delimiter=",")
    assert not verdicts(rows[:, 1], rows[:, 0]).any()
