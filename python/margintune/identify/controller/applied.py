"""A record as the plant saw it, from the record as the controller reports it."""

from dataclasses import replace

import numpy as np

from margintune._core import statistics
from margintune.identify.controller.filters import advanced, low_pass, ramped
from margintune.law import ControllerLaw
from margintune.pid import PID
from margintune.record import Record, Signal


def as_acted(
    record: Record,
    law: ControllerLaw,
    pid: PID | None,
    since: int = 0,
    limits: tuple[float, float] | None = None,
) -> Record:
    """For `acts_after`: with the output of the run that acted. `pid` ran from `since` on."""
    if not (law.acts_after and pid) or record.setpoint is None or len(record) - since < 2:
        return record
    period = statistics.usual_interval(record.time)
    if (waited := period - law.acts_after) <= 0.0:
        return record
    pv, output = advanced(record.pv, -law.output_late)[since:], record.output.copy()
    output[since:] -= pid.ki * waited * (record.setpoint[since:] - pv)
    if pid.td:
        acting, (acts, reported) = law.acting(pid, period), law.derivative_shares(pid, period)
        slope = low_pass(np.diff(pv, prepend=pv[0]), acting.tf, period) / period
        share = reported * (1.0 - acts) / waited * law.acts_after / acts
        output[since:] -= (1.0 - share) * acting.kd * slope
    low, high = limits or (-np.inf, np.inf)
    is_free = (record.output > low) & (record.output < high)
    return replace(record, output=np.where(is_free, np.clip(output, low, high), record.output))


def as_applied(record: Record, law: ControllerLaw, step_lead: float = 0.0) -> Record:
    """With the setpoint that the controller follows, and in each row the output's mean until the
    next. `step_lead` is as in `Timing`."""
    if len(record) < 2:
        return record
    period, setpoint = statistics.usual_interval(record.time), record.setpoint
    if setpoint is not None:
        setpoint = ramped(setpoint, (law.setpoint_ramp or 0.0) * period)
        setpoint = low_pass(setpoint, law.setpoint_filter, period)
    output = advanced(record.output, law.output_late)
    if share := (1.0 - law.period(period) / period) / 2.0:
        changes = np.diff(output, append=output[-1])
        kicks = 0.0 if setpoint is None else _kicks(changes, setpoint)
        lead = min(max(step_lead, -share), share)
        output = np.clip(output + share * changes + lead * kicks, output.min(), output.max())
    return Record(record.time, record.pv, output, setpoint)


def _kicks(changes: Signal, setpoint: Signal) -> Signal:
    """The part of each change of the output that a step of the setpoint caused."""
    moves = np.diff(setpoint, append=setpoint[-1])
    is_step = np.abs(moves) > 2.0 * np.abs(advanced(moves, -1))
    return np.where(is_step, changes - advanced(changes, -1), 0.0)
