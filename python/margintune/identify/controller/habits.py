"""Between a `ControllerLaw` and the structure that is fitted, and the habits in words."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from msgspec.structs import replace

from margintune._core import statistics
from margintune.identify.controller.filters import low_pass
from margintune.identify.controller.regression import (
    Structure,
    changes_of,
    least_squares,
)
from margintune.identify.controller.signals import Signals
from margintune.law import ControllerLaw
from margintune.pid import PID
from margintune.record import Record, Signal

_RESET_SAMPLES, _RESET_WITHIN = 3, 12  # that show no integral in a row, so soon after a step
_RESET_STEPS = 20  # of the setpoint; the first so many decide
_LEFT_OF_INTEGRAL = 0.2  # a share
_BEYOND_KICK = 1.5  # a setpoint weight can take the whole proportional kick away, and no more
_TELLING = 0.5  # of the kick; a smaller integral shows nothing
_BEYOND_NOISE = 8.0  # times the integral's usual unexplained change


def structure_of(law: ControllerLaw, period: float) -> Structure:
    """The law as it looks from samples `period` apart, but for the derivative's filter."""
    runs = law.output_average + law.pv_average - 2.0
    return Structure(
        shift=law.output_late,
        smoothing=law.output_filter + law.pv_filter,
        average=1.0 + runs * law.period(period) / period,
        ramp=law.setpoint_ramp or 0.0,
        setpoint_lag=law.setpoint_filter,
        dead_band=law.dead_band,
        reset=law.integral_reset,
    )


def law_of(found: Structure, declared: ControllerLaw, signals: Signals, pid: PID) -> ControllerLaw:
    """`declared`, but for what was found to be otherwise."""
    period, expected = signals.period, structure_of(declared, signals.period)
    law = replace(
        declared,
        output_late=found.shift,
        setpoint_ramp=found.ramp or None,
        setpoint_filter=found.setpoint_lag,
        dead_band=found.dead_band,
    )
    if (found.average, found.smoothing) == (expected.average, expected.smoothing):
        return law
    count = 1.0 + (found.average - 1.0) * period / declared.period(period)
    if _filters_setpoint_too(found, signals, pid):
        law = replace(law, output_average=count, output_filter=found.smoothing)
        return replace(law, pv_average=1.0, pv_filter=0.0)
    law = replace(law, pv_average=count, pv_filter=found.smoothing)
    return replace(law, output_average=1.0, output_filter=0.0)


def _filters_setpoint_too(structure: Structure, signals: Signals, pid: PID) -> bool:
    """Only a filter on the output also delays the setpoint. The margins are the same."""
    terms = changes_of(signals, structure)
    left = terms[3] - np.array([pid.kc, pid.ki, pid.kd]) @ terms[:3]
    plain, filtered = least_squares(terms[[4, 8]], left)
    return bool(abs(filtered) > abs(plain))


def undeclared(law: ControllerLaw, declared: ControllerLaw) -> Iterator[str]:
    """A sentence for each habit that the record shows, with the key that declares it."""
    late = "after" if law.output_late > 0 else "before"
    phrases = {
        "output_late": f"shows its output {abs(law.output_late)} sample {late} the measurement",
        "output_average": f"averages its output over {law.output_average:.3g} runs",
        "output_filter": f"filters its output over {law.output_filter:.3g} s",
        "pv_average": f"averages its measurement over {law.pv_average:.3g} runs",
        "pv_filter": f"filters its measurement over {law.pv_filter:.3g} s",
        "setpoint_ramp": f"ramps its setpoint by {law.setpoint_ramp or 0.0:.3g} a second",
        "setpoint_filter": f"filters its setpoint over {law.setpoint_filter:.3g} s",
        "dead_band": f"has a dead band of {law.dead_band:.3g}, and the margins hold outside it",
        "integral_reset": "zeroes its integral at each change of the setpoint",
        "run_period": "runs more often than it reports",
    }
    for key, phrase in phrases.items():
        if (value := getattr(law, key)) == getattr(declared, key):
            continue
        if value == getattr(ControllerLaw(), key):
            yield f"The record does not show the declared form.{key}, so it is not allowed for."
        else:
            yield f"The controller {phrase}. The model allows for that (form.{key})."


def implied_integral(record: Record, pid: PID) -> tuple[Signal, Signal]:
    """What the P and D terms leave of the output, and what the errors have added to that."""
    assert record.setpoint is not None
    period = statistics.usual_interval(record.time) if len(record) > 1 else 1.0
    error, pv = record.setpoint - record.pv, record.pv
    slope = low_pass(np.diff(pv, prepend=pv[0]), pid.tf, period) / period
    return record.output - pid.kc * error + pid.kd * slope, pid.ki * period * np.cumsum(error)


def least_real_change(integral: Signal, added: Signal) -> float:
    """A change of an `implied_integral` that noise does not explain."""
    return _BEYOND_NOISE * statistics.median(np.abs(np.diff(integral - added)))


def resets_integral(record: Record, pid: PID) -> bool:
    """Whether the output was left with nothing but its P and D terms by a step of the setpoint."""
    if record.setpoint is None or not pid.ti or len(record) <= 2 * _RESET_SAMPLES:
        return False
    setpoint, output = record.setpoint, record.output
    integral, added = implied_integral(record, pid)
    is_free = np.append(True, np.diff(output) != 0.0)  # an output at its limit repeats itself
    is_free[:-1] &= is_free[1:]
    noise = least_real_change(integral, added)
    # A setpoint that is followed late makes the integral seem larger than it is, for a while.
    usual = max(abs(statistics.median(each)) for each in (integral[:_RESET_WITHIN], integral))
    verdicts = []
    steps = np.append(np.flatnonzero(np.diff(setpoint)) + 1, len(record))
    for step, following in pairwise(steps[: _RESET_STEPS + 1]):
        earlier = np.flatnonzero(is_free[:step])[-_RESET_SAMPLES:]
        after = slice(step, min(step + _RESET_WITHIN, following))
        if len(earlier) < _RESET_SAMPLES or is_free[after].sum() <= _RESET_SAMPLES:
            continue
        before = statistics.median(integral[earlier] - added[earlier]) + added[step - 1]
        # While the output was at a limit, the integral may or may not have gone on.
        unknown = abs(added[step - 1] - added[earlier[-1]]) / _TELLING
        kick = pid.kc * (setpoint[step] - setpoint[step - 1])
        least = noise + unknown + abs(kick) * (_BEYOND_KICK if kick * before > 0.0 else _TELLING)
        if min(abs(before), usual) > least:
            left = integral[after] - (added[after] - added[step - 1])
            gone = is_free[after] & (np.abs(left) < _LEFT_OF_INTEGRAL * abs(before))
            in_a_row = np.convolve(gone, np.ones(_RESET_SAMPLES), "valid")
            verdicts.append(in_a_row.max() == _RESET_SAMPLES)
    return 2 * sum(verdicts) > len(verdicts)
