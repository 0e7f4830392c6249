"""What a rig's samples tell of its restarts.

A rig's uptime, or a clock that starts with the rig, shows a restart for certain, even one that
nobody watched. Without either there is only the silence, which an outage would cause too.
"""

import enum
import math

from margintune.loop.events import SampleWithUptime
from margintune.loop.memory import Uptime
from margintune.loop.tasks import Port
from margintune.record import Sample

_CALENDAR = 1e9  # seconds, the year 2001; a later time is a date and not an uptime
_ARRIVAL = 5.0  # seconds; a time this near to our own clock is only the time of arrival
_SLOWEST_CLOCK = 0.99  # against ours; a ceramic resonator is off by 0.5 %
_UPTIME_SLACK = 10.0  # seconds by which a reading may be late
# A silence is this many of the longest recent steps, and the seconds that a start takes at least.
_SILENT_STEPS, _LEAST_START = 1.5, 2.0
_STEP_MEMORY = 0.98  # each sample's share of the longest step so far; half is gone after 35
_JITTER = 0.1  # share of the longest step; a step this near to it tells nothing new


class Sign(enum.IntEnum):
    """The evidence of a restart, from the weakest."""

    NONE = 0
    UNWATCHED = 1  # we could not hear the rig for a while
    SILENCE = 2  # the rig fell silent while we listened
    CERTAIN = 3


class Restarts:
    """Owns the rig's latest uptime. `declared` says that it comes as a signal of its own."""

    def __init__(self, port: Port, declared: bool, known: Uptime | None) -> None:
        self.fresh = False  # the latest sample told the uptime
        self._port, self._declared = port, declared
        self._seconds = known.seconds if known else None
        self._read_at = known.time if known else 0.0
        self._time = -math.inf
        self._longest_step = 0.0
        self._unwatched = True
        self._interrupted = True  # since the latest reading of the uptime

    @property
    def uptime(self) -> Uptime | None:
        return None if self._seconds is None else Uptime(self._seconds, self._read_at)

    def lose_sight(self) -> None:
        self._unwatched = True

    def passes(self, sample: Sample) -> bool:
        """Take a sample if it is on time and tells nothing else: the quick way, for nearly all."""
        time, longest = sample.t, self._longest_step
        if self._unwatched or abs(time - self._time - longest) > _JITTER * longest:
            return False
        if self._declared:
            self.fresh = False
            if type(sample) is not Sample:
                return False
        elif self.fresh:
            self._seconds, self._read_at = time, self._port.unix_time
        elif self._uptime_of(sample) is not None:
            return False
        self._time = time
        return True

    def observe(self, sample: Sample) -> tuple[Sign, bool]:
        """What this sample suggests, and whether it shows that there was no restart."""
        sign = self._sign_of_time(sample.t)
        self._interrupted |= sign is not Sign.NONE
        seconds, last = self._uptime_of(sample), self._seconds
        self.fresh = seconds is not None
        if seconds is None:
            return sign, False
        elapsed = self._port.unix_time - self._read_at if self._interrupted else 0.0
        self._seconds, self._read_at, self._interrupted = seconds, self._port.unix_time, False
        if last is None:
            return sign, False
        if seconds < last or seconds < _SLOWEST_CLOCK * (last + elapsed) - _UPTIME_SLACK:
            return Sign.CERTAIN, False
        return Sign.NONE, True

    def _sign_of_time(self, time: float) -> Sign:
        step = time - self._time
        unwatched, longest = self._unwatched, self._longest_step
        self._time, self._unwatched = time, False
        if step < 0.0:
            # A date also steps back when summer time ends.
            return Sign.CERTAIN if time < _CALENDAR else Sign.SILENCE
        if unwatched:
            return Sign.UNWATCHED
        # One long silence must not hide the next.
        self._longest_step = max(min(step, 2.0 * longest or step), _STEP_MEMORY * longest)
        silent = longest and step > _SILENT_STEPS * longest + _LEAST_START
        return Sign.SILENCE if silent else Sign.NONE

    def _uptime_of(self, sample: Sample) -> float | None:
        if self._declared:
            return sample.uptime if isinstance(sample, SampleWithUptime) else None
        is_own = 0.0 <= sample.t < _CALENDAR and abs(sample.t - self._port.now) > _ARRIVAL
        return sample.t if is_own else None
