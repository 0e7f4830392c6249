"""A value that we command, and that an operator may change too.

Commands get lost, repeated and delayed. A channel repeats a command until the rig echoes it, and
tells the echo of one of our own commands from a change by someone else. Such a change stands.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")

# For how many samples after a command its value still counts as ours.
_UNANSWERED_FOR = 1000
_ANSWERED_FOR = 60
_IN_FLIGHT_FOR = 20  # also for the kept value, which an operator may well enter again

_REPEAT_SAMPLES, _REPEAT_SECONDS = 4, 0.25  # both double with each repeat
_LONGEST_BACKOFF = 16
ECHO_SAMPLES = 16  # a slow rig gets this many samples to answer, however long they take


@dataclass(slots=True)
class Sent(Generic[T]):
    """A command, and the count of samples at which it was last sent."""

    value: T
    sample: int
    answered: bool = False
    echo: T | None = None  # the value as the rig reported it, perhaps rounded


class Channel(ABC, Generic[T]):
    """What the rig shows, what we ask of it, and what must stand afterwards."""

    def __init__(self) -> None:
        self.seen: T | None = None
        self.commanded: T | None = None
        self.kept: T | None = None  # the operator's value, or the last good one
        self.pending = False  # the rig does not show the commanded value
        self._samples = 0
        self._sent: list[Sent[T]] = []
        self._unsent = False
        self._backoff = 1
        self._last_send = (0, -math.inf)
        self._asking_since: tuple[int, float] | None = None

    @abstractmethod
    def _shows(self, reported: T, commanded: T) -> bool:
        """Whether a rig that reports this has obeyed that."""

    def command(self, value: T, *, always: bool = False) -> None:
        """`always` sends the value even if the rig seems to hold it already."""
        if value != self.commanded:
            self.commanded, self._backoff = value, 1
            self._compare()
            self._unsent = always or self.pending or self._in_flight()

    def restart_timeout(self) -> None:
        self._asking_since = None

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
        self._sent.append(Sent(self.commanded, self._samples, not self._expects_echo(), echo))
        return self.commanded

    @property
    def settled(self) -> bool:
        """The rig shows the commanded value, and no other command of ours should still arrive."""
        return not (self.pending or self._unsent or self._in_flight())

    def overdue(self, now: float, timeout: float) -> bool:
        if self._asking_since is None or not self.pending:
            return False
        sample, time = self._asking_since
        return self._samples - sample >= ECHO_SAMPLES and now - time >= timeout

    def _expects_echo(self) -> bool:
        """Whether the command that is being sent may still change the report."""
        return self.pending

    def _adopt(self, kept: T, leftovers: Sequence[T]) -> None:
        self.kept = self.commanded = kept
        self._sent = [Sent(value, self._samples, answered=True) for value in (kept, *leftovers)]
        self._compare()

    def _concede(self, value: T) -> None:
        self.seen = self.kept = self.commanded = value
        self.pending = self._unsent = False
        self._backoff, self._asking_since = 1, None

    def _compare(self) -> None:
        seen, commanded = self.seen, self.commanded
        self.pending = commanded is not None and (
            seen is None
            or not (
                self._shows(seen, commanded)
                or any(sent.value == commanded and sent.echo == seen for sent in self._sent)
            )
        )
        if not self.pending:
            self._asking_since = None

    def _in_flight(self) -> bool:
        return any(sent.value != self.commanded and self._may_arrive(sent) for sent in self._sent)

    def _may_arrive(self, sent: Sent[T]) -> bool:
        return not sent.answered and self._samples - sent.sample < _IN_FLIGHT_FOR

    def _is_live(self, sent: Sent[T]) -> bool:
        age = self._samples - sent.sample
        if not sent.answered:
            return age < _UNANSWERED_FOR
        return age < (_IN_FLIGHT_FOR if sent.value == self.kept else _ANSWERED_FOR)
