"""What a user sees of a loop: their setpoint step, a load step, and the noise on the output."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
import numpy as np

from margintune._core import response
from margintune.errors import InvalidInput
from margintune.law import ControllerLaw
from margintune.pid import PID
from margintune.plant import Plant
from margintune.record import Signal
from margintune.stability import OUT_OF_RANGE, Sampling

Limits = tuple[float, float]
_UNLIMITED = (-math.inf, math.inf)


class StepFigures(msgspec.Struct, frozen=True, kw_only=True):
    """A stable loop's predicted behaviour. A time is `None` where the loop does not get there."""

    overshoot: float  # percent of the step
    settling_time: float | None  # seconds to stay within 2 % of the step
    load_peak: float  # the largest error after a load step of one unit of output
    load_recovery: float | None  # seconds to stay within a tenth of that peak
    output_noise: float | None  # its standard deviation at rest, where the sensor's is known
    step: float | None = None  # None for a small one
    saturates: bool = False  # the step takes the output to a limit


class Setting(NamedTuple):
    """A step as the core takes it. Outputs count from that before the step."""

    step: float
    output_limits: Limits
    integral_limits: Limits
    anti_windup: str
    setpoint_weight: float
    feed_forward: float
    derivative_on_error: bool
    setpoint_filter: float
    setpoint_ramp: float
    dead_band: float


@dataclass(frozen=True, slots=True)
class Conditions:
    """What decides a response besides plant and gains. The law's lags belong in the plant."""

    law: ControllerLaw = field(default_factory=ControllerLaw)
    output: float = 0.0  # at rest at the present setpoint
    output_limits: Limits | None = None
    noise: float | None = None  # the standard deviation of the measurement's

    def setting(self, plant: Plant, step: float | None) -> Setting:
        """For a step that ends at the present setpoint. A small one is taken as linear."""
        law, limits = self.law, (step and self.output_limits) or _UNLIMITED
        needed = (step or 0.0) * plant.den[-1] / plant.num[-1] if plant.num[-1] else 0.0
        before = min(max(self.output - needed, limits[0]), limits[1])
        low, high = (step and law.integral_limits) or limits
        return Setting(
            step=step or 1.0,
            output_limits=(limits[0] - before, limits[1] - before),
            integral_limits=(min(low - before, 0.0), max(high - before, 0.0)),
            anti_windup=law.anti_windup or "clamp",  # the worst of the usual kinds
            setpoint_weight=1.0 if law.setpoint_weight is None else law.setpoint_weight,
            feed_forward=law.feed_forward,
            derivative_on_error=law.derivative_on == "error",
            setpoint_filter=law.setpoint_filter,
            setpoint_ramp=(step and law.setpoint_ramp) or math.inf,
            dead_band=law.dead_band if step else 0.0,
        )


class Prediction(NamedTuple):
    """A `StepFigures` with its curves: the measurement's change after each step, at the times."""

    response: StepFigures
    setpoint: tuple[Signal, Signal]
    load: tuple[Signal, Signal]


def predict_steps(
    plant: Plant,
    pid: PID,
    sampling: Sampling | None = None,
    conditions: Conditions | None = None,
    step: float | None = None,
) -> Prediction | None:
    """None for a loop that is unstable or open."""
    conditions = conditions or Conditions()
    try:
        found = response.predict(plant, pid, sampling, conditions.setting(plant, step))
    except OverflowError:
        raise InvalidInput(OUT_OF_RANGE) from None
    if found is None or not pid.kc:
        return None
    (overshoot, settling_time, load_peak, load_recovery, noise_gain), setpoint, load = found
    noise = None if conditions.noise is None or sampling is None else conditions.noise * noise_gain
    figures = StepFigures(
        overshoot=100.0 * overshoot,
        settling_time=settling_time,
        load_peak=load_peak,
        load_recovery=load_recovery,
        output_noise=noise,
        step=step,
        saturates=setpoint[2],
    )
    curves = [(period * np.arange(len(pv), dtype=float), pv) for period, pv, _ in (setpoint, load)]
    return Prediction(figures, curves[0], curves[1])


def predict_response(
    plant: Plant,
    pid: PID,
    sampling: Sampling | None = None,
    conditions: Conditions | None = None,
    step: float | None = None,
) -> StepFigures | None:
    """The figures of `predict_steps`."""
    found = predict_steps(plant, pid, sampling, conditions, step)
    return found.response if found else None


def predict_overshoot(
    plant: Plant, pid: PID, sampling: Sampling | None, conditions: Conditions, step: float | None
) -> float:
    """That figure alone, which is much quicker. Infinite for a loop that is unstable."""
    try:
        return 100.0 * response.overshoot(plant, pid, sampling, conditions.setting(plant, step))
    except OverflowError:
        raise InvalidInput(OUT_OF_RANGE) from None


class _Figure(NamedTuple):
    name: str
    unit: str
    # A figure is worse beyond this factor and this difference, which a user would notice.
    factor: float
    difference: float = 0.0


FIGURES = {
    "overshoot": _Figure("overshoot", " %", 1.2, 3.0),
    "settling_time": _Figure("settling time", " s", 1.5),
    "load_peak": _Figure("load peak", "", 1.1),
    "load_recovery": _Figure("load recovery", " s", 1.5),
    "output_noise": _Figure("output noise", "", 1.5),
}


def what_gets_worse(old: StepFigures | None, new: StepFigures | None) -> str | None:
    """A list in words, if anything does."""
    worse = []
    for key, (name, unit, factor, difference) in FIGURES.items() if old and new else ():
        before, after = getattr(old, key), getattr(new, key)
        if None not in (before, after) and after > max(factor * before, before + difference):
            before, after = (float(f"{value:.2g}") for value in (round(before, 9), after))
            worse.append(f"{name} from {before:g} to {after:g}{unit}")
    return ", ".join(worse) or None
