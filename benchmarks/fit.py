"""The whole-record fit beside SciPy's `least_squares`, and the cost of `identify` by length."""

import numpy as np
from scipy import linalg, optimize, signal

from benchmarks import harness
from benchmarks.harness import Row, best_times
from margintune._core import fit
from margintune.identify import identify
from margintune.identify.signals import signals
from margintune.pid import PID
from margintune.plant import Plant
from tests.support.records import closed_loop

PLANT = Plant([2.4, 0.12], np.poly([-1 / 1.5, -1 / 6.5, -1 / 180]) * 1.5 * 6.5 * 180, 0.8)
INTERVAL = 0.2
# Gain, zero, three lags and delay.
STARTS = [(0.1, 10.0, 1.0, 10.0, 100.0, 0.5), (0.2, 40.0, 3.0, 5.0, 300.0, 1.5)]


def record(length, load=0.0):
    """A Peltier stage under PI whose setpoint follows a square wave."""
    setpoint = np.where((np.arange(length) + 350) % 400 < 200, 1.0, 0.0)
    noise = 0.02 * np.random.default_rng(0).standard_normal(length)
    return closed_loop(PLANT, PID(100.0, 20.0), INTERVAL, setpoint, noise, load)


def parts(gain, zero, first, second, third, delay):
    den = np.convolve(np.convolve([first, 1.0], [second, 1.0]), [third, 1.0])
    return [gain * zero, gain], den, delay


def ours(data):
    return fit.fit_from(signals(data), [parts(*start) for start in STARTS])[1]


def scipy_fit(data):
    """The same model: three poles, a zero, a fractional delay, offset, drift and initial state."""
    moves, ramp = data.output - data.output[0], np.linspace(0.0, 1.0, len(data))

    def residual(parameters):
        num, den, delay = parts(*parameters[:6])
        whole, share = divmod(abs(delay) / INTERVAL, 1.0)
        system = np.eye(4, k=1)
        system[2] = [*(-den[:0:-1] / den[0]), 1.0 / den[0]]
        step = linalg.expm(system * INTERVAL)
        new = linalg.expm(system * INTERVAL * (1.0 - share))[:3, 3]
        carry, old, reading = step[:3, :3], step[:3, 3] - new, np.array([num[1], num[0], 0.0])
        powers = np.array([reading, reading @ carry, reading @ carry @ carry])
        poles = np.poly(carry)
        tops = [np.convolve(poles, powers @ column)[:3] for column in (new, old)]
        top = np.r_[0.0, tops[0], 0.0] + np.r_[0.0, 0.0, tops[1]]
        delayed = np.r_[np.zeros(int(whole)), moves][: len(moves)]
        state = np.r_[np.convolve(poles, powers @ parameters[8:])[:3], 0.0]
        response, _ = signal.lfilter(top, poles, delayed, zi=state)
        return response + parameters[6] + parameters[7] * ramp - data.pv

    # Levenberg-Marquardt is SciPy's fastest method here. The tolerance is that of the core.
    options = {"method": "lm", "x_scale": "jac", "ftol": 0.05 / len(data)}
    fits = [optimize.least_squares(residual, [*start, *[0.0] * 5], **options) for start in STARTS]
    return float(np.sqrt(2.0 * min(found.cost for found in fits) / len(data)))


def measure():
    records = {length: record(length) for length in (500, 5_000, 50_000, 500_000)}
    for length in (5_000, 50_000):
        data = records[length]
        if not ours(data) < 1.001 * scipy_fit(data):
            raise AssertionError("the core stopped at a worse fit than SciPy")
        times = best_times(lambda d=data: ours(d), lambda d=data: scipy_fit(d), rounds=3)
        peer = "SciPy least_squares with lfilter, same model and starts"
        yield Row(f"Whole-record fit, {length:,} samples", *times, peer, faster=10.0)
    for length, data in records.items():
        (time,) = best_times(lambda d=data: identify(d), rounds=2)
        yield Row(f"`identify` (every order, noise model, intervals), {length:,} samples", time)
    for length in (5_000, 50_000):
        share = np.arange(length) / length
        data = record(length, -40.0 * ((share > 0.62) & (share < 0.62 + 100 / length)))
        if not identify(data).disturbances:
            raise AssertionError("the load was not found")
        (time,) = best_times(lambda d=data: identify(d), rounds=2)
        yield Row(f"`identify` through a load, {length:,} samples", time)


if __name__ == "__main__":
    harness.main(measure)
