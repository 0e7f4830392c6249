"""Seeded loops, healthy and oscillating, simulated with SciPy.

`python -m tests.health.population [COUNT [FIRST_SEED]]` prints the figures of docs/health.md.
"""

import math
import sys
from typing import NamedTuple

import numpy as np
from scipy import signal

from margintune.loop.monitor.health import HealthMonitor
from margintune.pid import PID
from margintune.plant import Plant
from margintune.record import Sample
from tests.support.scipy_loop import SampledPID, SampledPlant, true_margins

HEALTHY = ("noise", "load_noise", "load_steps", "setpoint_steps", "coarse_sensor", "spikes")
FAULTY = ("high_gain", "high_integral", "on_off", "stiction", "periodic_load", "two_faults")
LIMITS = (-1.0, 1.0)
CYCLES = 60  # the length of a run, in periods of the gain crossover


class Outcome(NamedTuple):
    kind: str
    alarms: np.ndarray  # the monitor's verdict at each sample
    period: float | None  # its last figures
    amplitude: float | None
    true_period: float | None  # the peak of the error's spectrum over the last third of the run
    true_amplitude: float | None

    @property
    def cycles_to_alarm(self):
        return np.argmax(self.alarms) / self.true_period


def _tuned_loop(rng):
    """A plant with its time in samples, and a SIMC PI with Ms between about 1.3 and 2."""
    delay = math.exp(rng.uniform(math.log(1.0), math.log(12.0)))
    lag = delay * math.exp(rng.uniform(math.log(0.5), math.log(30.0)))
    second = rng.uniform(0.05, 0.5) * min(lag, 2.0 * delay)
    gain = rng.choice([-1.0, 1.0]) * rng.uniform(5.0, 40.0)
    integrates = rng.random() < 0.15
    den = np.polymul([lag, 0.0 if integrates else 1.0], [second, 1.0])
    reach = (delay + second + 0.5) * (1.0 + rng.uniform(0.7, 2.5))
    ti = 4.0 * reach if integrates else min(lag + second / 2.0, 4.0 * reach)
    return Plant([gain], den.tolist(), delay), PID(lag / gain / reach, ti), reach


def _steps(rng, count, gap, size):
    starts = rng.random(count) < 1.0 / gap
    return rng.normal(0.0, size, count + 1)[np.cumsum(starts)]


def _coloured(rng, count, memory):
    pole = math.exp(-1.0 / memory)
    return signal.lfilter([math.sqrt(1.0 - pole * pole)], [1.0, -pole], rng.normal(size=count))


def _with_integral_at_limit(plant, pid):
    while true_margins(plant, pid, 1.0).stable:
        pid = PID(pid.kc, pid.ti / 1.6)
    return PID(pid.kc, pid.ti / 1.1)


def simulate(kind, seed):
    """Setpoint, measurement and output of one loop."""
    rng = np.random.default_rng(seed)
    plant, pid, reach = _tuned_loop(rng)
    count = int(CYCLES * 2.0 * math.pi * reach)
    unit = 0.05 / abs(pid.kc)  # an error that moves the output by 2.5 % of its range
    noise = rng.normal(0.0, rng.uniform(0.02, 0.15) * unit, count)
    load = 0.002 * _coloured(rng, count, 20.0 * reach) + np.linspace(0.0, 0.02, count)
    setpoint, resolution, friction = np.zeros(count), 0.01 * unit, 0.0

    if kind in ("load_noise", "two_faults"):
        load += 0.015 * _coloured(rng, count, rng.uniform(0.3, 10.0) * reach)
    if kind in ("high_gain", "two_faults"):
        pid = PID(pid.kc * true_margins(plant, pid, 1.0).gain_margin * rng.uniform(1.05, 2), pid.ti)
    if kind == "high_integral":
        pid = _with_integral_at_limit(plant, pid)
    elif kind == "on_off":
        pid = PID(1e3 * pid.kc)
    elif kind in ("stiction", "two_faults"):
        friction = rng.uniform(0.05, 0.15)
        load += friction * rng.uniform(0.3, 0.7)
    elif kind == "periodic_load":
        period = 2.0 * math.pi * reach * rng.uniform(0.7, 4.0)
        load += rng.uniform(0.08, 0.3) * np.sin(2.0 * math.pi * np.arange(count) / period)
    elif kind == "load_steps":
        load += _steps(rng, count, 30.0 * reach, 0.1)
    elif kind == "setpoint_steps":
        square = np.sign(np.sin(np.arange(count) / reach / rng.uniform(1.0, 8.0)))
        setpoint = unit * (square if rng.random() < 0.5 else _steps(rng, count, 30.0 * reach, 2.0))
    elif kind == "coarse_sensor":
        resolution = rng.uniform(0.3, 1.5) * unit
        setpoint += rng.uniform(0.0, resolution)
    elif kind == "spikes":
        noise += (rng.random(count) < 0.01) * rng.normal(0.0, 5.0 * unit, count)

    process, controller = SampledPlant(plant, 1.0), SampledPID(pid, 1.0, limits=LIMITS)
    rows, valve = [], 0.0
    for wanted, error, push in zip(setpoint.tolist(), noise.tolist(), load.tolist(), strict=True):
        pv = resolution * round((process.pv + error) / resolution)
        output = controller.step(wanted, pv)
        if abs(output - valve) > friction:
            valve = output
        process.step(valve + push)
        rows.append((wanted, pv, output))
    return np.array(rows)


def strongest_wave(error):
    """The period and amplitude at the peak of a periodogram."""
    frequencies, power = signal.periodogram(
        error, window="hann", nfft=16 * len(error), detrend="linear", scaling="spectrum"
    )
    peak = np.argmax(power)
    return 1.0 / frequencies[peak], math.sqrt(2.0 * power[peak])


def watch(kind, seed):
    rows = simulate(kind, seed)
    monitor, alarms = HealthMonitor(LIMITS), []
    for time, row in enumerate(rows.tolist()):
        monitor.add(Sample(time, *row))
        alarms.append(monitor.oscillating)
    health = monitor.report(False, 0, None)
    error = (rows[:, 0] - rows[:, 1])[-len(rows) // 3 :]
    truth = strongest_wave(error) if kind in FAULTY else (None, None)
    figures = health.oscillation_period, health.oscillation_amplitude
    return Outcome(kind, np.array(alarms), *figures, *truth)


def population(count, first_seed=0):
    kinds = HEALTHY + FAULTY
    return [watch(kinds[seed % len(kinds)], seed) for seed in range(first_seed, first_seed + count)]


def _print_figures(outcomes):
    for kind in HEALTHY + FAULTY:
        group = [outcome for outcome in outcomes if outcome.kind == kind]
        ever, at_end = (
            sum(o.alarms[s].any() for o in group) for s in (slice(None), slice(-1, None))
        )
        print(f"{kind:<16}{len(group):>5} loops, alarm at any time {ever}, at the end {at_end}")
    found = [outcome for outcome in outcomes if outcome.kind in FAULTY and outcome.period]
    figures = {
        "period error, %": [100.0 * abs(o.period / o.true_period - 1.0) for o in found],
        "amplitude error, %": [100.0 * abs(o.amplitude / o.true_amplitude - 1.0) for o in found],
        "cycles to the alarm": [o.cycles_to_alarm for o in found],
    }
    for name, values in figures.items():
        print(f"{name}: median {np.median(values):.2g}, 90 % below {np.quantile(values, 0.9):.2g}")


if __name__ == "__main__":
    _print_figures(population(*map(int, sys.argv[1:] or [240])))
