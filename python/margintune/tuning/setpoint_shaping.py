"""The setpoint weight or ramp under which faster gains would meet a limit on overshoot."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import msgspec

from margintune.pid import PID
from margintune.plant import Plant
from margintune.response import Conditions, predict_overshoot
from margintune.stability import Sampling
from margintune.target import Target

_WORTH_SAYING = 1.3  # the ratio of integral gains
_WEIGHTS = (0.8, 0.7, 0.6, 0.5, 0.4, 0.2, 0.0)
_RAMP_TIMES = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)  # for the whole step, in integral times


class Shaping(NamedTuple):
    """`weight` is set only for a controller that is known to have one."""

    advice: str
    weight: float | None = None


def shaping(
    plant: Plant,
    held: PID,
    free: PID,
    target: Target,
    sampling: Sampling | None,
    conditions: Conditions,
) -> Shaping | None:
    """`held` keeps to the limit on overshoot, and `free` is the design without it."""
    law, limit, step = conditions.law, target.max_overshoot, target.step
    if limit is None or not free.ti or abs(free.ki) < _WORTH_SAYING * abs(held.ki):
        return None

    def first_within(key: str, values: Iterable[float]) -> float | None:
        for value in values:
            shaped = replace(conditions, law=msgspec.structs.replace(law, **{key: value}))
            if predict_overshoot(plant, free, sampling, shaped, step) <= limit:
                return value
        return None

    cost = f"max_overshoot costs {1.0 - held.ki / free.ki:.0%} of the integral gain"
    if (weight := first_within("setpoint_weight", _WEIGHTS)) is not None:
        has_weight = law.setpoint_weight is not None
        how = "set it in the controller" if has_weight else "if the controller has one, set it"
        return Shaping(
            f"{cost}. With a setpoint weight of {weight:g}, {free} would meet it too: {how}, "
            "declare it in form.setpoint_weight, and tune again",
            weight if has_weight else None,
        )
    rates = (float(f"{abs(step or 0.0) / (times * free.ti):.2g}") for times in _RAMP_TIMES)
    if step and (rate := first_within("setpoint_ramp", rates)) is not None:
        return Shaping(
            f"{cost}. If the setpoint ramped by at most {rate:g} a second, {free} would meet it "
            "too: set that in the controller, declare it in form.setpoint_ramp, and tune again"
        )
    return Shaping(cost)
