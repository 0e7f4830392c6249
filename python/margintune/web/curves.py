"""What a model predicts under the active and the proposed gains, as curves to plot."""

from dataclasses import asdict, dataclass, replace

import numpy as np
from numpy.typing import NDArray

from margintune.messages import ModelMessage, Proposal
from margintune.pid import PID
from margintune.plant import Plant
from margintune.record import Signal
from margintune.stability import Margins, loop_response, sampled_margins
from margintune.web.steps import ModelledLoop, step_curves

_FREQUENCIES = 500
_BELOW, _ABOVE = 15.0, 4.0  # how far the plots reach past the crossovers


@dataclass(frozen=True, slots=True)
class Point:
    """A measured point, at the frequency with this index."""

    index: int
    gain: float
    phase: float


@dataclass(frozen=True, slots=True)
class Curve:
    """The open loop under one set of gains, or the plant alone where no gains are known."""

    role: str  # "active", "proposed" or "plant"
    gain: Signal  # dB
    phase: Signal  # degrees, unwrapped
    measured: list[Point]
    stable: bool | None = None
    setpoint_step: Signal | None = None  # as a share of the step
    load_step: Signal | None = None


@dataclass(frozen=True, slots=True)
class Curves:
    """The frequency and step responses of each set of gains, on shared axes."""

    frequency: Signal
    time: Signal | None
    loops: list[Curve]
    step: float | None = None  # of the setpoint; None for a small one


def predict_curves(
    model: ModelMessage, active: PID | None, proposal: Proposal | None, step: float | None = None
) -> Curves:
    """A proposal that was judged on another step is drawn on that one, like its figures."""
    if proposal and proposal.response:
        step = proposal.response.step
    bare, loop = Plant(model.num, model.den, model.delay), ModelledLoop(model)
    offered = {"active": active, "proposed": proposal.pid if proposal else None}
    steps = step_curves(model, offered, step)
    if steps is None:
        frequency = _frequencies(model, [])
        curve = _frequency_curve("plant", bare.response(frequency), frequency, bare, model)
        return Curves(frequency, None, [curve])

    plant, sampling = loop.plant, loop.sampling
    pids = {role: loop.acting(pid) for role, pid in offered.items() if pid and pid.kc}
    frequency = _frequencies(model, [sampled_margins(plant, p, sampling) for p in pids.values()])
    loops = []
    for each in steps.loops:
        response = loop_response(plant, pids[each.role], sampling, frequency)
        curve = _frequency_curve(each.role, response, frequency, bare, model)
        loops.append(replace(curve, **asdict(each)))
    return Curves(frequency, steps.time, loops, step)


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
    role: str,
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
