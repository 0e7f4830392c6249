"""Sampled loops and their true margins, from SciPy alone: the yardstick for margintune's numerics.

A plant is anything with `num`, `den` and `delay`; a PID anything with `kc`, `ti`, `td` and `tf`.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, signal

from margintune.pid import PID
from margintune.plant import Plant
from margintune.stability import Margins

# The share of the newest error in each step of the integral.
INTEGRATION = {"backward": 1.0, "trapezoid": 0.5, "forward": 0.0}


def discretise(plant, h):
    """x' = a x + old u[k − lag − 1] + new u[k − lag] and y = c x + d u[k − lag − 1], exactly."""
    lead = len(np.trim_zeros(plant.den, "f")) - len(np.trim_zeros(plant.num, "f"))
    num = np.trim_zeros(np.array(plant.num, float), "f")
    den = np.trim_zeros(np.array(plant.den, float), "f")
    # Time is counted in samples, which keeps the companion form well scaled.
    num, den = num * h ** np.arange(lead, len(den)), den * h ** np.arange(len(den))
    f, g, c, d = signal.tf2ss(num / num[0], den)
    size = len(f)
    if len(den) == 1:
        f = f - 1.0  # SciPy gives a pure gain an idle state, which must not count as an integrator

    def passage(share):
        whole = linalg.expm(np.block([[f, g], [np.zeros((1, size + 1))]]) * share)
        return whole[:size, :size], whole[:size, size]

    lag = math.floor(plant.delay / h + 1e-9)
    a, both = passage(1.0)
    _, new = passage(1.0 - max(plant.delay / h - lag, 0.0))
    return a, both - new, new, c[0] * num[0], d.item() * num[0], lag


class SampledPlant:
    """A plant whose input is held for `h` seconds. It starts at rest at (`output`, `level`)."""

    def __init__(self, plant, h, level=0.0, output=0.0):
        a, old, new, c, d, lag = discretise(plant, h)
        step = np.column_stack([a, old, new])
        reading = c @ step
        reading[-1] += d
        self._matrix = np.vstack([step, reading])
        self._state = np.zeros(len(a) + 2)
        self._pending = deque([0.0] * lag)
        self._acting = 0.0
        self._level, self._output = level, output
        self.h = h
        self.pv = level

    def step(self, output):
        """Hold `output` for one sample, and return the next measurement."""
        self._pending.append(output - self._output)
        state = self._state
        state[-2] = self._acting
        state[-1] = self._acting = self._pending.popleft()
        state[:-1] = self._matrix.dot(state)
        self.pv = self._level + state.item(-2)
        return self.pv


class SampledPID:
    """A PID with output limits, anti-windup and a backward-difference derivative.

    It starts at `output`. `derivative_on` is "measurement" or "error".
    """

    def __init__(
        self,
        pid,
        h,
        output=0.0,
        limits=(-math.inf, math.inf),
        integration="backward",
        derivative_on="measurement",
    ):
        self.pid, self.h, self.limits = pid, h, limits
        self.output = self._integral = output
        self._newest = INTEGRATION[integration]
        self._on_error = derivative_on == "error"
        self._error = self._derivative = 0.0
        self._differenced = None

    def step(self, setpoint, pv):
        """The output for this measurement."""
        pid, h = self.pid, self.h
        error = setpoint - pv
        differenced = error if self._on_error else -pv
        if self._differenced is not None:
            rise = pid.kc * pid.td * (differenced - self._differenced)
            self._derivative = (pid.tf * self._derivative + rise) / (pid.tf + h)
        mean_error = self._newest * error + (1.0 - self._newest) * self._error
        growth = pid.kc * h / pid.ti * mean_error if pid.ti else 0.0
        wanted = pid.kc * error + self._integral + growth + self._derivative
        self.output = min(max(wanted, self.limits[0]), self.limits[1])
        if (wanted - self.output) * growth <= 0.0:
            self._integral += growth
        self._error, self._differenced = error, differenced
        return self.output

    def retune(self, pid):
        """Change the gains without a bump in the output."""
        self._integral += (self.pid.kc - pid.kc) * self._error + self._derivative
        self._derivative = 0.0
        self.pid = pid


def sampled_response(plant, h):
    """The function from frequency (rad/s) to the response between samples of input and output."""
    a, old, new, c, d, lag = discretise(plant, h)

    def response(frequency):
        z = np.exp(1j * h * np.asarray(frequency))[..., None]
        states = np.linalg.solve(z[..., None] * np.eye(len(a)) - a, (new + old / z)[..., None])
        return (states[..., 0] @ c + d / z[..., 0]) * z[..., 0] ** -lag

    return response


def _controller(pid, h, integration, filters):
    """Numerator and denominator in z."""
    newest = INTEGRATION[integration]
    num, den = np.array([1.0]), np.array([1.0])
    terms = []
    if pid.ti:
        terms.append(([newest * h / pid.ti, (1.0 - newest) * h / pid.ti], [1.0, -1.0]))
    if pid.td:
        terms.append(([pid.td, -pid.td], [pid.tf + h, -pid.tf]))
    for top, bottom in terms:
        num, den = np.convolve(num, bottom) + np.convolve(den, top), np.convolve(den, bottom)
    for top, bottom in filters:
        num, den = np.convolve(num, top), np.convolve(den, bottom)
    return pid.kc * num, den


def is_stable(plant, pid, h, integration="backward", filters=()):
    """Whether every eigenvalue of the sampled closed loop lies inside the unit circle."""
    a, old, new, c, d, lag = discretise(plant, h)
    num, den = _controller(pid, h, integration, filters)
    num, den = num / den[0], den / den[0]
    # The state is the plant's, the controller's, and the outputs of the last lag + 1 samples.
    plant_size, own = len(a), len(den) - 1
    state = np.eye(plant_size + own + lag + 1)
    x, w, past = np.split(state, [plant_size, plant_size + own])
    error = -(c @ x + d * past[-1])
    w = np.vstack([w, 0.0 * error])
    outputs = np.vstack([num[0] * error + w[0], past])
    closed = np.vstack(
        [
            a @ x + np.outer(new, outputs[-2]) + np.outer(old, outputs[-1]),
            w[1:] + np.outer(num[1:], error) - np.outer(den[1:], outputs[0]),
            outputs[:-1],
        ]
    )
    return bool(np.abs(np.linalg.eigvals(closed)).max() < 1.0)


def true_margins(plant, pid, h, integration="backward", filters=()):
    """The margins of the sampled loop, by a dense sweep up to the Nyquist frequency.

    `filters` are in series with the PID: each a numerator and a denominator in z, of one length.
    """
    held = sampled_response(plant, h)
    num, den = _controller(pid, h, integration, filters)

    def loop(frequency):
        z = np.exp(1j * h * frequency)
        return held(frequency) * np.polyval(num, z) / np.polyval(den, z)

    steps = np.linspace(0.05, 1.0, 200 + 8 * int(plant.delay / h))
    sweep = np.concatenate([np.geomspace(1e-6, 0.05, 700, endpoint=False), steps]) * np.pi / h
    values = loop(sweep)

    def crossings(measure):
        changes = np.flatnonzero(np.diff(np.sign(measure(values[:-1]))))
        return [
            optimize.brentq(lambda w: measure(loop(w)), sweep[k], sweep[k + 1], xtol=1e-13 / h)
            for k in changes
        ]

    phases = [(np.angle(-loop(w), deg=True), w) for w in crossings(lambda v: np.abs(v) - 1.0)]
    on_axis = [(loop(w).real, w) for w in [*crossings(np.imag), sweep[-1]]]
    factors = [(-1.0 / real, w) for real, w in on_axis if real < 0.0]
    phase_margin, gain_crossover = min(phases, key=lambda p: abs(p[0]), default=(None, None))
    gain_margin, phase_crossover = min((f for f in factors if f[0] > 1.0), default=(None, None))
    stable = is_stable(plant, pid, h, integration, filters)
    figures = {
        "gain_margin": gain_margin,
        "gain_margin_lower": max((f for f, _ in factors if f < 1.0), default=None),
        "delay_margin": min((np.radians(p % 360.0) / w for p, w in phases), default=None),
        "max_sensitivity": 1.0 / np.abs(1.0 + values).min(),
    }
    figures = {name: value if stable else None for name, value in figures.items()}
    figures |= {
        "phase_margin": phase_margin,
        "gain_crossover": gain_crossover,
        "phase_crossover": phase_crossover,
    }
    return Margins(stable, **{k: None if v is None else float(v) for k, v in figures.items()})


class BatchCase(NamedTuple):
    name: str
    plant: Plant
    pid: PID
    h: float


def batch_case(row):
    """A row of the batch, detuned to 0.8 of the best Kc and 1.2 of its Ti, with 40 samples to the
    period of the phase crossover."""
    best = row["best_pi"]
    return BatchCase(
        row["name"],
        Plant(row["num"], row["den"], row["delay"]),
        PID(0.8 * best["kc"], 1.2 * best["ti"]),
        2.0 * math.pi / row["margins"]["phase_crossover"] / 40.0,
    )
