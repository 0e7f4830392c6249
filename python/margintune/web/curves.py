"""What a model predicts under the active and the proposed gains, as curves to plot."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from margintune.errors import Refused
from margintune.law import Factor
from margintune.messages import ModelMessage, Proposal
from margintune.pid import PID
from margintune.plant import Plant
from margintune.record import Signal
from margintune.simulation import StepResponse, simulate
from margintune.stability import Margins, Sampling, loop_response, sampled_margins

Role = Literal["active", "proposed", "plant"]

_FREQUENCIES, _TIMES = 500, 600
_BELOW, _ABOVE = 15.0, 4.0  # how far the plots reach past the crossovers
_SETTLED = 0.02  # of a response's largest distance from its final value
_RUNAWAY = 3.0  # an unstable loop's curves end where its setpoint step is this far out


@dataclass(frozen=True, slots=True)
class Point:
    """A measured point, at the frequency with this index."""

    index: int
    gain: float
    phase: float


@dataclass(frozen=True, slots=True)
class Curve:
    """The open loop under one set of gains, or the plant alone where no gains are known."""

    role: Role
    gain: Signal  # dB
    phase: Signal  # degrees, unwrapped
    measured: list[Point]
    stable: bool | None = None
    setpoint_step: Signal | None = None
    load_step: Signal | None = None


@dataclass(frozen=True, slots=True)
class Curves:
    """The frequency and step responses of each set of gains, on shared axes."""

    frequency: Signal
    time: Signal | None
    loops: list[Curve]


def predict_curves(model: ModelMessage, active: PID | None, proposal: Proposal | None) -> Curves:
    bare = Plant(model.num, model.den, model.delay)
    plant = (model.law.filters(model.sample_time) * Factor(delay=model.lag)).times(bare)
    sampling = Sampling(model.law.period(model.sample_time), model.integration)
    proposed = proposal.pid if proposal else None
    offered: dict[Role, PID | None] = {"active": active, "proposed": proposed}
    pids = {
        role: model.law.acting(pid, model.sample_time)
        for role, pid in offered.items()
        if pid is not None and pid.kc != 0.0
    }
    margins = {role: sampled_margins(plant, pid, sampling) for role, pid in pids.items()}
    frequency = _frequencies(model, list(margins.values()))
    if not pids:
        curve = _frequency_curve("plant", bare.response(frequency), frequency, bare, model)
        return Curves(frequency, None, [curve])

    lengths = [_telling_duration(plant, pids[role], sampling, margins[role]) for role in pids]
    # A sluggish or ringing loop must not squeeze the other into a corner.
    duration = min(max(lengths), 4.0 * min(lengths))
    time = np.linspace(0.0, duration, _TIMES)
    loops = []
    for role, pid in pids.items():
        response = loop_response(plant, pid, sampling, frequency)
        curve = _frequency_curve(role, response, frequency, bare, model)
        setpoint, load = _steps(plant, pid, sampling, time, margins[role].stable)
        loops.append(
            replace(curve, stable=margins[role].stable, setpoint_step=setpoint, load_step=load)
        )
    return Curves(frequency, time, loops)


def _frequencies(model: ModelMessage, loops: list[Margins]) -> Signal:
    """Around the crossovers and the measured points, which are among them, up to Nyquist's."""
    nyquist = np.pi / model.sample_time
    measured = [point.frequency for point in model.points if 0.0 < point.frequency < nyquist]
    crossovers = [w for loop in loops for w in (loop.gain_crossover, loop.phase_crossover) if w]
    if not crossovers:
        crossovers = [abs(pole) for pole in np.roots(model.den) if pole] or [nyquist / _ABOVE]
    # At Nyquist's frequency itself, a sampled loop's gain can be zero.
    high = min(max(_ABOVE * max(crossovers), 1.2 * max(measured, default=0.0)), 0.98 * nyquist)
    low = min(min(*crossovers, high) / _BELOW, min(measured, default=high) / 1.2)
    return np.union1d(np.geomspace(low, high, _FREQUENCIES), measured)


def _frequency_curve(
    role: Role,
    response: NDArray[np.complex128],
    frequency: Signal,
    plant: Plant,
    model: ModelMessage,
) -> Curve:
    gain = 20.0 * np.log10(np.abs(response).clip(min=1e-300))
    # Without the delay, the phase moves slowly enough to be unwrapped on any grid.
    lag = model.delay * frequency
    phase = np.degrees(np.unwrap(np.angle(response * np.exp(1j * lag))) - lag)
    phase -= 360.0 * np.ceil((phase[0] - 45.0) / 360.0)
    measured = []
    for point in model.points:
        for index in np.flatnonzero(
            (frequency == point.frequency) & (point.magnitude > 0.0)
        ).tolist():
            # The points are the plant's. They lie as far from the loop as from the model.
            value = point.magnitude * np.exp(1j * np.radians(point.phase))
            ratio = value / plant.response(point.frequency)
            point_gain = gain[index] + 20.0 * np.log10(abs(ratio))
            measured.append(Point(index, point_gain, phase[index] + np.degrees(np.angle(ratio))))
    return Curve(role, gain, phase, measured)


def _telling_duration(plant: Plant, pid: PID, sampling: Sampling, margins: Margins) -> float:
    """Until the loop has nearly settled, or for a few swings if it never does."""
    shortest = 20.0 * sampling.period + 2.0 * plant.delay
    with suppress(Refused):
        steps = simulate(plant, pid, sampling=sampling)
        return max(1.2 * _settling_time(steps.setpoint), 1.2 * _settling_time(steps.load), shortest)
    return max(30.0 / margins.gain_crossover if margins.gain_crossover else 0.0, shortest)


def _settling_time(step: StepResponse) -> float:
    distance = np.abs(step.pv - step.pv[-1])
    return float(step.time[distance >= _SETTLED * distance.max()][-1])


def _steps(
    plant: Plant, pid: PID, sampling: Sampling, time: Signal, stable: bool
) -> tuple[Signal, Signal]:
    steps = simulate(plant, pid, duration=time[-1], sampling=sampling)
    setpoint, load = (np.interp(time, step.time, step.pv) for step in (steps.setpoint, steps.load))
    if not stable:
        lost = np.logical_or.accumulate(~(np.abs(setpoint - 1.0) < _RUNAWAY))
        setpoint[lost] = load[lost] = np.nan
    return setpoint, load
