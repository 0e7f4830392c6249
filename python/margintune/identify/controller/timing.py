"""When a controller acts, relative to its reports.

One that runs more often than it reports moves its output between the samples, and takes a new
setpoint at some moment before the sample that shows it. The plant's fit cannot tell that from a
shorter delay, so it must come from the controller's own arithmetic.
"""

import math
from typing import NamedTuple

import numpy as np

from margintune._core import statistics
from margintune.identify.controller.fit import Fit
from margintune.identify.controller.regression import changes_of, least_squares, solve
from margintune.law import ControllerLaw
from margintune.pid import PID
from margintune.record import Signal

# How far the integration weights in use (0, ½ and 1) lie from the middle one.
_RULE_SPREAD = 0.5
# Over the integral of the noise in a period: what one that runs faster leaves unexplained.
_UNSEEN_NOISE = 0.7
_NONE_UNSEEN, _AS_UNSEEN = 0.3, (0.5, 2.0)  # shares of that
# Runs for each report where that is undeclared. Any true number from 2 up changes the loop's delay
# by at most an eighth of a sample.
_ASSUMED_RUNS, _RUNS_DOUBT = 4.0, 0.125
_STANDARD_ERRORS = 2.0


class Timing(NamedTuple):
    """Shares of a sample period, apart from `run_period`."""

    integration: float = 0.5  # as in `Sampling`
    run_period: float | None = None  # seconds, if it runs more often than it reports
    step_lead: float = 0.0  # by which a setpoint step acts sooner than the rest of the output
    doubt: float = 0.0  # by which the loop's delay may differ either way


def timing_of(fit: Fit, pid: PID, law: ControllerLaw) -> Timing:
    signals, structure, weight = fit.regressions[0].signals, fit.structure, _integration(fit, pid)
    period, is_faster = signals.period, law.period(signals.period) < signals.period
    if not is_faster and (law.run_period or law.acts_after):
        return Timing(weight)

    terms = changes_of(signals, structure)
    regressors = np.delete(terms, 3, axis=0).T
    solution = least_squares(regressors.T, terms[3])
    # Robust, as a limit that the record does not show spoils single rows.
    residual = statistics.deviation(terms[3] - regressors @ solution)
    noise = signals.pv_scatter
    unseen = _UNSEEN_NOISE * abs(pid.ki) * period * noise
    unseen_slope = _NONE_UNSEEN * abs(pid.kd) / (structure.tf + period) * noise
    floor = float(np.finfo(np.float32).eps * np.abs(signals.output).max())
    if not is_faster and residual < max(_NONE_UNSEEN * max(unseen, unseen_slope), floor):
        return Timing(weight)

    # The more runs a report stands for, the nearer their integral is to the trapezoid's.
    rounding = (
        signals.output_resolution + structure.kick(pid.kc, pid.kd, period) * signals.pv_resolution
    )
    if residual > _AS_UNSEEN[1] * unseen + rounding and pid.td:
        weight = 0.5  # a derivative that runs faster looks like another rule
    runs = period / law.period(period) if is_faster else _ASSUMED_RUNS
    most = (1.0 - 1.0 / runs) / 2.0 if is_faster else 0.5 - abs(weight - 0.5)
    # Only steps of the setpoint can come between the reports.
    has_steps = (np.abs(terms[4]) > 2.0 * np.abs(np.append(0.0, terms[4, :-1]))).any()
    low, high = _step_lead(terms, pid, period, most) if has_steps else (0.0, 0.0)
    kick = min(abs(float(solution[3:6].sum() + solution[7]) / pid.kc), 1.0) if pid.kc else 0.0
    is_unrounded = signals.output_resolution < residual
    as_unseen = is_unrounded and _AS_UNSEEN[0] * unseen < residual < _AS_UNSEEN[1] * unseen
    if not (is_faster or (most > _RUNS_DOUBT and (as_unseen or low * high > 0.0))):
        return Timing(weight, doubt=kick * max(-low, high))
    doubt = kick * (high - low) / 2.0 + (0.0 if is_faster else _RUNS_DOUBT)
    weight = min(max(0.5 + (weight - 0.5) * runs, 0.0), 1.0)
    return Timing(weight, period / runs, (low + high) / 2.0, doubt)


def _step_lead(terms: Signal, pid: PID, period: float, most: float) -> tuple[float, float]:
    """The range of `Timing.step_lead`. By the report, the integral has had that much more of the
    new setpoint, so a step moves the output by more than the same change of the measurement."""
    regressors, per_lead = terms[[0, 1, 2, 4] if pid.td else [0, 1, 4]].T, pid.ki * period
    solution = least_squares(regressors.T, terms[3])
    variance = float(np.mean((terms[3] - regressors @ solution) ** 2))
    inverse = solve(regressors.T @ regressors, np.eye(len(solution)))
    if not (per_lead and solution[0]):
        return -most, most
    scatter = math.sqrt(variance * abs(inverse[0, 0] + inverse[-1, -1] - 2.0 * inverse[0, -1]))
    # Noise that the controller did not see pulls a fitted gain towards 0.
    bias = variance * len(regressors) * inverse[0, 0] / abs(solution[0])
    lead = float(solution[-1] - solution[0]) / per_lead
    error = float(_STANDARD_ERRORS * scatter + bias) / abs(per_lead)
    low, high = max(lead - error, -most), min(lead + error, most)
    return (low, high) if low <= high else (-most, most)  # else a setpoint weight hides it


def _integration(fit: Fit, declared: PID) -> float:
    """The fit assumes the trapezoid, so another rule shows as ±ki·period/2 in its P gain."""
    per_weight = declared.ki * fit.period
    estimates = []
    for each in fit.regressions:
        size = math.sqrt(max(each.products[0, 0], 0.0))
        if per_weight * size != 0.0:
            slack = (abs(per_weight), 0.0, 0.2 * abs(declared.kd))
            gains = each.near((declared.kc, declared.ki, declared.kd), slack)
            doubt = each.residual(gains) / size
            # Noise in the measurement pulls a fitted gain towards 0, however long the record.
            error = doubt * (math.sqrt(each.span / each.rows) + doubt / (abs(declared.kc) + doubt))
            estimates.append((error / abs(per_weight), (gains[0] - declared.kc) / per_weight))
    error, offset = min(estimates, default=(0.0, 0.0))
    trusted = offset / (1.0 + (error / _RULE_SPREAD) * (error / _RULE_SPREAD))
    return round(0.5 + min(max(trusted, -0.5), 0.5), 2) if math.isfinite(trusted) else 0.5
