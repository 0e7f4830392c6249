"""Puts a loop's samples in order, keeps the recent ones, and knows when they have stopped."""

import math
from array import array

import numpy as np

from margintune.errors import Refused
from margintune.reasons import Reason
from margintune.record import Record, Sample

HISTORY = 1024  # samples; up to twice as many are held

_GAP = 12.0  # sample periods without a sample that break a record
_BACKWARD_RUN = 5  # this many samples in a row from the past mean that the clock was set back
_WARM = 8  # samples before the period can be trusted
_LEAST_PATIENCE = 5.0  # seconds
_PAUSE = 1.0  # seconds; a rig that regularly pauses for longer earns more patience
_PAUSES_WAITED = 4.0  # of that length
_PERIOD_WEIGHT = 0.1  # of the newest interval, in the running means
_JUMP_WAIT = 0.25  # samples that come within this share of a gap's usual wait were never missing
_FIELDS = 4


class Recorder:
    """A growing record of samples, at 32 bytes each."""

    def __init__(self) -> None:
        self._values = array("d")

    def __len__(self) -> int:
        return len(self._values) // _FIELDS

    def add(self, sample: Sample) -> None:
        self._values.extend((sample.t, sample.sp, sample.pv, sample.out))

    def keep_last(self, count: int) -> None:
        del self._values[: max(len(self._values) - count * _FIELDS, 0)]

    def tail(self, count: int) -> "Recorder":
        copy = Recorder()
        copy._values = self._values[max(len(self._values) - count * _FIELDS, 0) :]
        return copy

    def record(self) -> Record:
        """A copy, which other threads may read."""
        time, setpoint, pv, output = np.array(self._values).reshape(-1, _FIELDS).T.copy()
        return Record(time, pv, output, setpoint)


class Samples:
    """Owns the recent samples, the sample period, and the count of rejected payloads."""

    def __init__(self, stale_after: float | None, hold_limit: float | None = None) -> None:
        self.history = Recorder()  # without a break
        self.latest: Sample | None = None
        self.period = 0.0  # seconds of the rig's time
        self.fault: Refused | None = None  # the break just before the latest sample
        self.rejected = 0
        self.uniform = 0  # the latest samples of the history that share one set of gains
        self._rejection: tuple[float, str] = (-math.inf, "")
        self._stale_after, self._hold_limit = stale_after, hold_limit
        self._time = -math.inf
        self._held = 0
        self._backward, self._backward_time = 0, -math.inf
        self._arrival = -math.inf
        self._arrival_period = 0.0
        self._pauses = (0.0, 0.0)
        self._pause_end = -math.inf

    def accept(self, sample: Sample, now: float) -> bool:
        """False for a sample that is repeated or late."""
        step, wait = sample.t - self._time, now - self._arrival
        self.fault = None
        if step <= 0.0 and not self._clock_was_set_back(sample.t):
            self.reject("The time stamps repeat or run backwards", now)
            return False
        if 0.0 < step <= _GAP * self.period:
            self.period += _PERIOD_WEIGHT * (step - self.period)
            self._arrival_period += _PERIOD_WEIGHT * (wait - self._arrival_period)
        elif self.latest is not None:
            self._resume(step, wait)
        if _PAUSE < wait < math.inf:
            self._pauses, self._pause_end = (self._pauses[1], wait), now
        self.latest, self._time, self._arrival, self._backward = sample, sample.t, now, 0
        self.history.add(sample)
        self._held += 1
        self.uniform += 1
        if self._held >= 2 * HISTORY:
            self._keep(HISTORY)
        return True

    def reject(self, why: str, now: float) -> None:
        self.rejected += 1
        self._rejection = (now, why)

    def mark_controller_change(self, *, since_latest: bool) -> None:
        """Earlier samples ran under other gains or in manual, and perhaps the latest too."""
        self.uniform = min(self.uniform, int(since_latest))

    def stale(self, now: float) -> bool:
        return now - self._arrival > self._patience()

    def explain_silence(self) -> str:
        when, why = self._rejection
        if when > self._arrival:
            return f"No usable data. The last payload was rejected: {why}"
        if self.latest is None:
            return "No sample has arrived yet"
        slow = "; if it is just slow, set stale_after" if self._hold_limit is None else ""
        return f"No sample has arrived for {self._patience():.3g} s. {self._hold_advice()}{slow}"

    def _hold_advice(self) -> str:
        if self._hold_limit is None:
            return "If the rig publishes only on a change, add a `hold` table to the loop"
        return (
            f"The rig's values are held through {self._hold_limit:g} s of silence at most, and "
            "not past a failed reading or a lost connection. If it can be quiet for longer, "
            "raise hold.limit"
        )

    def _patience(self) -> float:
        if self._stale_after is not None:
            return self._stale_after
        cadence = min(self._pauses)
        regular = self._arrival - self._pause_end <= 2.0 * cadence
        return max(_LEAST_PATIENCE, _PAUSES_WAITED * cadence if regular else 0.0)

    def _clock_was_set_back(self, time: float) -> bool:
        rising = self._backward_time < time < self._time
        self._backward, self._backward_time = self._backward + 1 if rising else 1, time
        return self._backward >= _BACKWARD_RUN

    def _resume(self, step: float, wait: float) -> None:
        """Start the history again: nothing may be fitted across a break."""
        if self._held < _WARM:
            if step > 0.0:
                first = self.period == 0.0
                self.period, self._arrival_period = step, wait
                if first:
                    return
        elif step < 0.0 or wait * self.period < _JUMP_WAIT * step * self._arrival_period:
            self.fault = Refused(f"The rig's time jumped by {step:+.4g} s", reason=Reason.TIME_JUMP)
        else:
            message = f"{step:.3g} s of samples are missing. {self._hold_advice()}"
            self.fault = Refused(message, reason=Reason.DATA_GAP)
        self._keep(0)

    def _keep(self, count: int) -> None:
        self.history.keep_last(count)
        self._held, self.uniform = count, min(self.uniform, count)
