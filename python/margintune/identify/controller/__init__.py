"""What a record says about the controller: its gains and habits, and whether the declared ones
are true."""

import math
from dataclasses import dataclass, field, replace

import msgspec

from margintune.identify.controller.causes import likely_cause
from margintune.identify.controller.fit import (
    NEGLIGIBLE,
    Fit,
    fit_both,
    fit_freely,
    passes_for,
    residual_under,
)
from margintune.identify.controller.habits import law_of, resets_integral, structure_of
from margintune.identify.controller.regression import SPANS, Regression
from margintune.identify.controller.response import MeasuredResponse
from margintune.identify.controller.signals import LARGEST_VALUE, Signals
from margintune.identify.controller.timing import Timing, timing_of
from margintune.law import MOST_LATE, ControllerLaw
from margintune.pid import PID
from margintune.record import Record

_CERTAIN = 4.0  # standard errors


@dataclass(frozen=True, slots=True)
class ControllerCheck:
    """The verdict on a controller. Where the record cannot tell, what was declared stands."""

    pid: PID | None  # the declared gains, else those estimated
    running: PID | None  # what really runs: `pid`, but for a mismatch or an undeclared filter
    mismatch: str | None = None  # why the output does not follow from the declared gains
    law: ControllerLaw = field(default_factory=ControllerLaw)
    timing: Timing = field(default_factory=Timing)
    response: MeasuredResponse | None = None  # against `running` and `law`


def check_controller(
    record: Record, declared: PID | None, law: ControllerLaw | None = None
) -> ControllerCheck:
    """Fit a PID from setpoint and measurement to output, and compare it with what is declared."""
    law, signals = law or ControllerLaw(), Signals.of(record)
    untested = ControllerCheck(declared, declared, law=law)
    if signals is None:
        return untested
    if declared is None:
        free = fit_freely(signals, structure_of(law, signals.period))
        if free is None or (estimated := free.pid()) is None:
            return untested
        return _with_habits(ControllerCheck(estimated, estimated, law=law), free, estimated)
    complaint = f"the output does not follow from the declared gains ({declared})"
    if max(map(abs, declared.parallel())) > LARGEST_VALUE:
        return replace(untested, mismatch=f"{complaint}, which are absurdly large")
    if resets_integral(record, declared):
        law = msgspec.structs.replace(law, integral_reset=True)
        untested = replace(untested, law=law)
    habits, pid = structure_of(law, signals.period), law.acting(declared, signals.period)
    fit, free = fit_both(signals, pid, habits)
    if fit is None:
        return untested
    if free and _excess(fit, pid, free) > 1.0 >= _excess(free, pid, free):
        fit = free
    elif free and _excess(fit, pid, free) > 1.0:
        estimated = free.pid()
        if estimated and passes_for(estimated, pid, free.period):
            return _with_habits(untested, free, pid)
        acts = f", but acts like {estimated}" if estimated else ""
        cause = likely_cause(declared, estimated, free.period, lambda p: _excess(free, p, free))
        mismatch = f"{complaint}{acts}. Likely cause: {cause}"
        check = ControllerCheck(declared, estimated or declared, mismatch, law)
        return _with_habits(check, free, estimated) if estimated else check
    if free and _is_no_pid(fit, pid, free):
        cause = "manual mode, a feedforward term, or a signal of another loop"
        return replace(untested, mismatch=f"{complaint}, or from any PID. Likely cause: {cause}")
    if not declared.td or fit.structure.tf == pid.tf:
        return _with_habits(untested, fit, pid)
    tf = max(fit.structure.tf - law.derivative_lag(signals.period), 0.0)
    check = replace(untested, running=replace(declared, tf=tf))
    return _with_habits(check, fit, replace(pid, tf=fit.structure.tf))


def _with_habits(check: ControllerCheck, fit: Fit, pid: PID) -> ControllerCheck:
    """`pid` is the textbook PID that explains the output in the structure of `fit`."""
    signals, structure = fit.regressions[0].signals, fit.structure
    # A coarse output hides a late report from the search, but not from the test's own cycles.
    delay, error = MeasuredResponse.of(signals, structure, pid, 0.5).delay()
    shift = structure.shift + round(delay / signals.period)
    if shift != structure.shift and abs(shift) <= MOST_LATE and abs(delay) > _CERTAIN * error:
        structure = structure._replace(shift=shift)
        fit = Fit(Regression.over(signals, structure, SPANS), fit.terms)

    law = law_of(structure, check.law, signals, pid)
    timing = timing_of(fit, pid, law)
    if timing.run_period and law.run_period is None:
        faster = msgspec.structs.replace(check.law, run_period=timing.run_period)
        law = law_of(structure, faster, signals, pid)
    weight = 0.5 + (timing.integration - 0.5) * law.period(signals.period) / signals.period
    response = MeasuredResponse.of(signals, structure, pid, weight)
    return replace(check, law=law, timing=timing, response=response)


def _excess(fit: Fit, pid: PID, free: Fit) -> float:
    """The residual of `pid` in the structure of `fit`, over what an honest rig could leave."""
    gains, is_exact = (pid.kc, pid.ki, pid.kd), free.follows_noise()
    least = {each.span: free.residual(each) for each in free.regressions}

    def excess(each: Regression) -> float:
        best, unseen = least.get(each.span, math.inf), each.noise_response(gains)
        if is_exact:
            # A controller that runs more often than it reports still integrates other noise.
            unseen = min(each.noise_response((0.0, pid.ki, 0.0)), 4.0 * best)
        # The output's own rounding favours no gains over others, so it needs less room.
        room = 1.6 if best < 0.6 * each.signals.output_resolution else 2.5
        allowed = max(room * best, 1.5 * unseen)
        return residual_under(each, pid) / max(allowed, NEGLIGIBLE * each.movement)

    return max(map(excess, fit.regressions))


def _is_no_pid(fit: Fit, declared: PID, free: Fit) -> bool:
    """Whether most of the output is unexplained, and by more than unreported noise could cause."""
    # A filter that the rig does not report may let through up to about 20 times the P gain.
    noise_gain = abs(declared.kc) * (20.0 if declared.td else 1.0)
    first = fit.regressions[0]
    unseen = noise_gain * first.signals.pv_noise + first.signals.output_resolution
    return free.unexplained > 0.7 and all(
        residual_under(each, declared) > 3.0 * unseen for each in fit.regressions[-2:]
    )
