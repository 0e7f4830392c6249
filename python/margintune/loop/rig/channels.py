"""The two things that we command, and who changed them last.

Commands get lost, repeated and delayed, and an operator writes to the same rig. A channel repeats
a command until the rig echoes it, and tells the echo of one of our own commands from a change by
someone else. Such a change always stands.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from margintune.pid import PID

T = TypeVar("T")

# For how many samples after a command its value still counts as ours.
_UNANSWERED_FOR = 1000
_ANSWERED_FOR = 60
_IN_FLIGHT_FOR = 20  # also for the kept value, which an operator may well enter again

_REPEAT_SAMPLES, _REPEAT_SECONDS = 4, 0.25  # both double with each repeat
_LONGEST_BACKOFF = 16
_ECHO_SAMPLES = 16  # a slow rig gets this many samples to answer, however long they take


@dataclass(slots=True)
class _Sent(Generic[T]):
    value: T
    sample: int
    answered: bool = False
    echo: T | None = None  # the value as the rig reported it, perhaps rounded


class Channel(ABC, Generic[T]):
    """One commanded value: what the rig shows, what we ask of it, and what must stand after."""

    def __init__(self) -> None:
        self.seen: T | None = None
        self.kept: T | None = None  # the operator's value, or the last good one
        self.commanded: T | None = None
        self.pending = False  # the rig does not show the commanded value
        self.echoes = 0
        self._samples = 0
        self._sent: list[_Sent[T]] = []
        self._unsent = False
        self._backoff = 1
        self._last_send = (0, -math.inf)
        self._asking_since: tuple[int, float] | None = None

    @abstractmethod
    def _matches(self, reported: T, commanded: T) -> bool: ...

    @abstractmethod
    def _on_the_way(self, value: T) -> bool:
        """Whether this value may come from one of our commands, taken in part."""

    def observe(self, value: T) -> bool:
        """Take the rig's report. True if someone else has changed the value."""
        self._samples += 1
        if value == self.seen:
            return False
        self._sent = [sent for sent in self._sent if self._is_live(sent)]
        ours = [s for s in self._sent if value == s.echo or self._matches(value, s.value)]
        if ours:
            ours[-1].answered, ours[-1].echo = True, value
            self.echoes += 1
            self._asking_since = None
        elif not (self.pending and self._on_the_way(value)):
            first = self.kept is None
            self._concede(value)
            return not first
        self.seen = value
        self._compare()
        return False

    def command(self, value: T, *, always: bool = False) -> None:
        """`always` sends the value even if the rig seems to hold it already."""
        if value != self.commanded:
            self.commanded, self._backoff = value, 1
            self._compare()
            self._unsent = always or self.pending or self._in_flight()

    def restart_timeout(self) -> None:
        self._asking_since = None

    def adopt(self, kept: T, leftovers: Sequence[T]) -> None:
        """Take over from a process that died, and may have left one of these values."""
        self.kept = self.commanded = kept
        self._sent = [_Sent(value, self._samples, answered=True) for value in (kept, *leftovers)]
        self._compare()

    def due(self, now: float) -> T | None:
        """The value to send now, if any. The caller must send it."""
        sample, time = self._last_send
        repeat = (
            self.pending
            and self._samples - sample >= _REPEAT_SAMPLES * self._backoff
            and now - time >= _REPEAT_SECONDS * self._backoff
        )
        if self.commanded is None or not (self._unsent or repeat):
            return None
        if not self._unsent:
            self._backoff = min(2 * self._backoff, _LONGEST_BACKOFF)
        self._unsent, self._last_send = False, (self._samples, now)
        if self.pending and self._asking_since is None:
            self._asking_since = self._last_send
        echo = next((sent.echo for sent in self._sent if sent.value == self.commanded), None)
        self._sent = [sent for sent in self._sent if sent.value != self.commanded]
        self._sent.append(_Sent(self.commanded, self._samples, not self.pending, echo))
        return self.commanded

    @property
    def settled(self) -> bool:
        """The rig shows the commanded value, and no other command of ours should still arrive."""
        return not (self.pending or self._unsent or self._in_flight())

    def overdue(self, now: float, timeout: float) -> bool:
        if self._asking_since is None or not self.pending:
            return False
        sample, time = self._asking_since
        return self._samples - sample >= _ECHO_SAMPLES and now - time >= timeout

    def _concede(self, value: T) -> None:
        self.seen = self.kept = self.commanded = value
        self.pending = self._unsent = False
        self._backoff, self._asking_since = 1, None

    def _compare(self) -> None:
        seen, commanded = self.seen, self.commanded
        self.pending = commanded is not None and (
            seen is None
            or not (
                self._matches(seen, commanded)
                or any(sent.value == commanded and sent.echo == seen for sent in self._sent)
            )
        )
        if not self.pending:
            self._asking_since = None

    def _in_flight(self) -> bool:
        return any(
            not sent.answered
            and sent.value != self.commanded
            and self._samples - sent.sample < _IN_FLIGHT_FOR
            for sent in self._sent
        )

    def _is_live(self, sent: _Sent[T]) -> bool:
        age = self._samples - sent.sample
        if not sent.answered:
            return age < _UNANSWERED_FOR
        return age < (_IN_FLIGHT_FOR if sent.value == self.kept else _ANSWERED_FOR)


class SetpointChannel(Channel[float]):
    """Allows for rigs that round a setpoint, or ramp to it."""

    def __init__(self, amplitude: float) -> None:
        super().__init__()
        self._amplitude = amplitude
        self._grain = math.inf  # the finest decimal that the rig has echoed
        self._ramps = False
        self._doubt: float | None = None  # one step of a ramp, or an operator's value

    def observe(self, value: float) -> bool:
        if value == self.seen and self._doubt is None:
            self._samples += 1
            return False
        if (doubt := self._doubt) is not None:
            self._doubt = None
            self._ramps = value != doubt and self._between(value)
            if not self._ramps:
                self._concede(doubt)
                super().observe(value)
                return True
        for sent in self._sent:
            if sent.value != self.kept and math.isclose(value, sent.value, rel_tol=1e-7):
                decimals = len(repr(sent.value).partition(".")[2].rstrip("0"))
                self._grain = min(self._grain, 10.0**-decimals)
        return super().observe(value)

    def due(self, now: float) -> float | None:
        return super().due(now) if self._doubt is None else None

    def _matches(self, reported: float, commanded: float) -> bool:
        precision = 1e-4 * self._amplitude + 2e-7 * abs(commanded)  # 32-bit floats
        rounding = 0.0
        if self.kept is not None and any(
            s.value == commanded and not s.answered for s in self._sent
        ):
            rounding = min(0.15 * abs(commanded - self.kept), self._grain / 2.0)
        return abs(reported - commanded) <= max(precision, rounding)

    def _on_the_way(self, value: float) -> bool:
        if self._ramps:
            ends = [sent.value for sent in self._sent]
            ends += [end for end in (self.seen, self.kept) if end is not None]
            return min(ends) <= value <= max(ends)
        if not self._between(value):
            return False
        self._doubt = value
        return True

    def _between(self, value: float) -> bool:
        if self.seen is None or self.commanded is None or self._matches(value, self.commanded):
            return False
        return min(self.seen, self.commanded) < value < max(self.seen, self.commanded)


class GainsChannel(Channel[PID]):
    """Allows for rigs that take gains one at a time, leave out the filter, or report nothing."""

    def __init__(self, assumed: PID | None) -> None:
        super().__init__()
        self.seen = self.kept = self.commanded = assumed
        self.reported = False

    @property
    def unverified(self) -> bool:
        """Gains of ours are commanded that are not committed."""
        return self.commanded != self.kept

    def observe_report(self, report: PID | None) -> bool:
        if report is not None:
            self.reported = True
            return self.observe(
                self._with_filter(report) if report.td and not report.tf else report
            )
        self._samples += 1
        if self.pending and not self.reported and self._asking_since is not None:
            # Only the verification can tell whether a silent rig has obeyed.
            waited = self._samples - self._asking_since[0] >= _ECHO_SAMPLES
            if waited and self.commanded is not None:
                self.observe(self.commanded)
        return False

    def adopt(self, kept: PID, leftovers: Sequence[PID]) -> None:
        self.seen = leftovers[-1]  # the worst case, until the rig reports
        super().adopt(kept, leftovers)

    def assume(self, pid: PID) -> None:
        """Take estimated gains for a rig that reports none, or leaves out the filter."""
        self._concede(pid)

    def commit(self) -> None:
        self.kept = self.commanded = self.seen

    def _with_filter(self, report: PID) -> PID:
        for known in (self.seen, self.commanded, self.kept, *(sent.value for sent in self._sent)):
            if known is not None and same_gains(report, known):
                return replace(report, tf=known.tf)
        return report

    def _matches(self, reported: PID, commanded: PID) -> bool:
        return same_gains(reported, commanded)

    def _on_the_way(self, value: PID) -> bool:
        known = [sent.value for sent in self._sent] + [p for p in (self.kept, self.seen) if p]
        for form in (_ideal, _parallel):
            columns = zip(form(value), *map(form, known), strict=True)
            if all(any(_close(term, other) for other in others) for term, *others in columns):
                return True
        # A rig that clamps or rounds one term still takes another as it was sent.
        if self.commanded is None or self.kept is None or self._samples - self._last_send[0] > 20:
            return False
        terms = zip(*((*_ideal(p), p.ki) for p in (value, self.commanded, self.kept)), strict=True)
        return any(_close(got, new, 0.002) and not _close(new, old) for got, new, old in terms)


def same_gains(one: PID, other: PID, tolerance: float = 0.02) -> bool:
    """Equal but for a rig's rounding. The filter is left out, as few rigs report it."""
    return all(_close(a, b, tolerance) for a, b in zip(_ideal(one), _ideal(other), strict=True))


def _close(one: float, other: float, tolerance: float = 0.02) -> bool:
    return math.isclose(one, other, rel_tol=tolerance)


def _ideal(pid: PID) -> tuple[float, float, float]:
    return pid.kc, pid.ti or 0.0, pid.td


def _parallel(pid: PID) -> tuple[float, float, float]:
    return pid.kc, pid.ki, pid.kd
