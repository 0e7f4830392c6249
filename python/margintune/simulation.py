"""A closed loop's responses to a step of the setpoint and to a step of the load."""

import math
from dataclasses import dataclass, replace

import numpy as np

from margintune import checks
from margintune._core import linear
from margintune.errors import InvalidInput, Refused
from margintune.pid import PID
from margintune.plant import Plant
from margintune.reasons import Reason
from margintune.record import Signal
from margintune.stability import OUT_OF_RANGE, Margins, Sampling, loop_response, sampled_margins

_MOST_POINTS = 2000
_MOST_SAMPLES = 400_000
# A continuous loop is run as a sampled one that turns this many radians in a sample.
_FINE_STEP = 0.004
# The movement in the last quarter of a settled response, as a share of its largest value.
_SETTLED = 1e-3


@dataclass(frozen=True, slots=True, eq=False)
class StepResponse:
    """The response to a unit step at time 0. The figures use every sample, the arrays fewer."""

    time: Signal
    pv: Signal
    output: Signal  # the controller's, without the load
    iae: float  # the integral of |setpoint − pv|
    total_variation: float  # the output's travel, with its first jump
    overshoot: float | None  # as a fraction of the final value; None for a load or without one
    peak: float  # the value of pv that is largest in magnitude


@dataclass(frozen=True, slots=True, eq=False)
class Steps:
    """The loop's answers to a unit step of the setpoint and to one of the load."""

    setpoint: StepResponse
    load: StepResponse  # the load enters at the plant's input


def simulate(
    plant: Plant,
    pid: PID,
    *,
    duration: float | None = None,
    sampling: Sampling | None = None,
    derivative_on_measurement: bool = False,
) -> Steps:
    """Both step responses, over `duration` seconds or until they have settled."""
    found = sampled_margins(plant, pid, sampling)
    if duration is None and not found.stable:
        raise Refused(
            f"the loop is unstable under {pid}, so it never settles", reason=Reason.UNSTABLE
        )
    final = _final_value(plant, pid) if found.stable else None
    span = _first_span(plant, found) if duration is None else checks.above("duration", duration)
    for _ in range(12):
        fine_plant, steps = _discretised(plant, pid, found, span, sampling)
        count = round(span / steps.period) + 1
        try:
            setpoint, load = (
                linear.simulate(fine_plant, pid, steps, count, is_load, derivative_on_measurement)
                for is_load in (False, True)
            )
        except OverflowError:
            raise InvalidInput(OUT_OF_RANGE) from None
        if not (len(setpoint[0]) and len(load[0])):
            raise InvalidInput(OUT_OF_RANGE)
        if duration is not None or (_has_settled(setpoint[0]) and _has_settled(load[0])):
            break
        span *= 2.0
    return Steps(
        _describe(*setpoint, steps.period, 1.0, final), _describe(*load, steps.period, 0.0, None)
    )


def _first_span(plant: Plant, found: Margins) -> float:
    frequency = found.gain_crossover or found.phase_crossover
    if frequency:
        return 8.0 / frequency + 4.0 * plant.delay
    lags = 1.0 / np.abs([root for root in np.roots(plant.den) if root])
    return 4.0 * (float(lags.sum()) + plant.delay) or 1.0


def _discretised(
    plant: Plant, pid: PID, found: Margins, span: float, sampling: Sampling | None
) -> tuple[Plant, Sampling]:
    if sampling is not None and span <= _MOST_SAMPLES * sampling.period:
        return plant, sampling
    rates = (found.gain_crossover, found.phase_crossover, pid.tf and 0.2 / pid.tf)
    fastest = max(rate or 0.0 for rate in rates)
    period = span / min(max(span * fastest / _FINE_STEP, 2 * _MOST_POINTS), _MOST_SAMPLES)
    # The hold delays by half a sample, which the plant's own delay makes room for.
    delay = plant.delay + ((sampling.period if sampling else 0.0) - period) / 2.0
    return replace(plant, delay=max(delay, 0.0)), Sampling(period)


def _final_value(plant: Plant, pid: PID) -> float:
    loop_gain = float(loop_response(plant, pid, None, 0.0)[0].real)
    return loop_gain / (1.0 + loop_gain) if math.isfinite(loop_gain) else 1.0


def _has_settled(pv: Signal) -> bool:
    return bool(np.ptp(pv[3 * len(pv) // 4 :]) <= _SETTLED * np.abs(pv).max())


def _describe(
    pv: Signal, output: Signal, period: float, setpoint: float, final: float | None
) -> StepResponse:
    error = np.abs(setpoint - pv)
    shown = np.arange(0, len(pv), math.ceil(len(pv) / (_MOST_POINTS + 1)))
    return StepResponse(
        time=shown.astype(np.float64) * period,
        pv=pv[shown],
        output=output[shown],
        iae=period * float(error.sum() - (error[0] + error[-1]) / 2.0),
        total_variation=float(np.abs(np.diff(output, prepend=0.0)).sum()),
        overshoot=max(float((pv / final).max()) - 1.0, 0.0) if final else None,
        peak=float(pv[np.abs(pv).argmax()]),
    )
