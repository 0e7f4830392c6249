import math

import msgspec
import numpy as np
import pytest
from scipy import signal

from margintune.loop.monitor.health import HealthMonitor
from margintune.pid import PID
from margintune.record import Sample


class Feed:
    """A monitor that takes a sample every half second."""

    def __init__(self, limits=(0.0, 100.0)):
        self.monitor = HealthMonitor(limits)
        self.time = 0.0

    def __call__(self, pv, out=50.0, sp=0.0, stale=False, **extra):
        for row in np.column_stack(np.broadcast_arrays(sp, pv, out)).tolist():
            self.time += 0.5
            self.monitor.add(Sample(self.time, *row, **extra))
        return self.monitor.report(stale, 0, None)


def reasons(health):
    return [alarm.reason for alarm in health.alarms]


def noise(count, seed=1):
    return np.random.default_rng(seed).normal(size=count)


def test_figures_are_null_until_enough_samples_have_come():
    health = Feed()(noise(10))
    assert (health.error_rms, health.noise, health.saturated_share) == (None, None, None)
    assert not health.alarms


def test_figures_agree_with_their_definitions():
    pv, out = 0.3 + 0.2 * noise(900), np.clip(90 + 10 * noise(900, 2), 0, 100)
    health = Feed()(pv, out)
    assert health.error_rms == pytest.approx(np.sqrt(np.mean(pv**2)), rel=0.01)
    assert health.saturated_share == pytest.approx(np.mean(out == 100), abs=0.01)
    assert health.actuator_travel == pytest.approx(np.abs(np.diff(out)).mean() / 0.5, rel=0.01)
    assert health.harris_index is None


def test_noise_is_told_from_motion_and_from_spikes():
    pv = 5 * np.sin(np.arange(3000) / 200) + 0.1 * noise(3000)
    assert Feed()(pv).noise == pytest.approx(0.1, rel=0.07)
    pv[100::500] += 30
    assert Feed()(pv).noise == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize("delay", [0, 3, 8, 25])
@pytest.mark.parametrize("pole", [0.0, 0.6, 0.9])
def test_harris_index_of_a_first_order_disturbance(pole, delay):
    """The first d + 1 terms of the response pole**k hold 1 − pole**(2d + 2) of its variance."""
    indices = []
    for seed in range(5):
        feed = Feed()
        feed.monitor.set_delay(0.5 * delay)
        indices.append(feed(signal.lfilter([1], [1, -pole], noise(4000, seed))).harris_index)
    assert np.mean(indices) == pytest.approx(1 - pole ** (2 * delay + 2), abs=0.06)


def test_harris_index_is_one_under_minimum_variance_control_and_falls_with_an_offset():
    error = signal.lfilter([1, 0.9, 0.7, 0.4], [1], noise(2000))
    for offset, expected in [(0.0, 1.0), (error.std(), 0.5)]:
        feed = Feed()
        feed.monitor.set_delay(1.5)
        assert feed(error + offset).harris_index == pytest.approx(expected, abs=0.08)


def test_saturation_has_hysteresis():
    feed = Feed()

    def share(tenths):
        out = np.where(np.arange(4000) % 100 < 10 * tenths, 100.0, 99.0)
        return reasons(feed(noise(4000), out))

    assert [share(tenths) for tenths in (4, 6, 4, 2)] == [[], ["saturated"], ["saturated"], []]


def test_chatter_has_hysteresis():
    feed = Feed()

    def travel(step):
        return reasons(feed(noise(4000), 50.0 + step * (np.arange(4000) % 2)))

    alarm = ["actuator_chatter"]
    assert [travel(step) for step in (4, 6, 4, 2)] == [[], alarm, alarm, []]


def test_a_noisy_sensor_that_freezes_is_stuck_until_it_moves_again():
    feed = Feed()
    assert not feed(noise(300)).stuck
    assert not feed(np.full(20, 0.3)).stuck
    health = feed(np.full(40, 0.3))
    assert (health.stuck, reasons(health)) == (True, ["stuck_sensor"])
    assert feed([0.4]).stuck
    assert not feed(noise(5)).stuck


def test_a_quiet_sensor_is_stuck_only_when_it_ignores_the_output():
    assert not Feed()(np.full(2000, 25.0), sp=25.0).stuck
    assert not Feed()(np.full(2000, 25.0), sp=30.0).stuck
    assert Feed()(np.full(400, 25.0), np.linspace(20, 90, 400), sp=30.0).stuck


def test_dead_time_is_not_taken_for_a_stuck_sensor():
    pv, out = np.full(400, 25.0), np.linspace(20, 90, 400)
    assert not Feed()(pv, out, sp=30.0, gains=PID(1, 300)).stuck
    feed = Feed()
    feed.monitor.set_delay(200)
    assert not feed(pv, out, sp=30.0).stuck


def test_stale_data_clears_after_a_few_samples_and_gives_advice():
    feed = Feed()
    (alarm,) = feed(noise(50), stale=True).alarms
    assert alarm.reason == "stale_data"
    assert "publishes" in alarm.advice
    assert reasons(feed([0.1])) == ["stale_data"]
    assert reasons(feed(noise(3))) == []


def test_manual_mode_and_a_restart_forget_the_past():
    wave = np.sin(np.arange(600) / 5)
    feed = Feed()
    assert feed(wave).oscillating
    assert not feed(wave, manual=True).oscillating
    assert feed(wave).oscillating
    feed.monitor.restart()
    assert feed([0.0]).error_rms is None


def test_a_jump_of_the_rigs_clock_does_not_spoil_the_period():
    wave = np.sin(2 * np.pi * np.arange(900) / 30)
    for jump in (-1e4, 1e4):
        feed = Feed()
        feed(wave[:840])
        feed.time += jump
        assert feed(wave[840:]).oscillation_period == pytest.approx(15, rel=0.1)


def test_extreme_values_give_finite_figures():
    feed = Feed()
    feed.monitor.set_delay(1.0)
    health = feed(np.tile([1e300, -1e150, 0.0, 1e-300, 1e154], 200), np.tile([1e308, -1e308], 500))
    figures = [value for value in msgspec.structs.astuple(health) if isinstance(value, float)]
    assert figures
    assert all(map(math.isfinite, figures))
