"""Passes on the requests that were not published as retained.

MQTT 3.1.1 flags a retained message only when a subscription finds it, not when it arrives live.
So each request waits one round trip while we subscribe again: if it comes a second time, flagged,
it was retained. (MQTT 5 can keep the flag, but doubles paho's time for every sample.)

No answer says that all retained messages have been sent. Our own retained status does: it is asked
for last in the same SUBSCRIBE, so it queues behind them.
"""

import logging
import math
import time
from collections.abc import Callable
from typing import NamedTuple, Protocol

from margintune.messages import LARGEST_REQUEST
from margintune.mqtt.client import explain_denial
from margintune.mqtt.connection import Connection
from margintune.mqtt.topics import Topics, split

_log = logging.getLogger(__name__)

# After the SUBACK, for a broker that has not kept our status. Retained messages take milliseconds.
_STATUS_SECONDS = 1.0
_EMPTY = hash(b"")


class Recipient(Protocol):
    """Where requests go."""

    def request(self, loop: str, payload: bytes) -> object: ...

    def request_in_doubt(self, loop: str, payload: bytes) -> None:
        """A later message replaced whatever the broker had retained of this one."""


class _Held(NamedTuple):
    loop: str
    digest: int
    payload: bytes | None  # None: it has been passed on


class RequestFeed:
    """Lives as long as one connection."""

    def __init__(self, connection: Connection, topics: Topics, recipient: Recipient) -> None:
        self._connection, self._topics, self._recipient = connection, topics, recipient
        self._filter = topics.of("+", "request")
        self._held: list[_Held] = []
        self._found: dict[str, int] = {}  # the digest that this check found retained, by loop
        self._logged: dict[str, int] = {}
        self._checked = 0  # how many of the held requests the running check covers
        self._checking_since = 0.0
        self._answered_at = math.inf
        self._has_status = False

    def subscribe(self, then: Callable[[], None]) -> None:
        def check(granted: list[bool]) -> None:
            if all(granted):
                then()
            else:
                self._connection.fail(explain_denial(self._filter))

        self._connection.subscribe([(self._filter, 1)], check)

    def waited(self, now: float) -> float:
        """Seconds for which requests have been waiting for the broker."""
        return now - self._checking_since if self._checked else 0.0

    def take(self, topic: str, payload: bytes, retained: bool) -> bool:
        """False if this is not a request."""
        parts = split(topic) if topic.endswith("/request") else None
        if parts is None or parts[0] != self._topics.gateway or (loop := parts[1]) is None:
            return False
        digest = hash(payload)
        if retained:
            self._found[loop] = digest
            if self._logged.get(loop) != digest:
                self._logged[loop] = digest
                _log.warning("Ignored a retained request on %.200s", topic)
            return True
        if len(payload) > LARGEST_REQUEST:  # it will be refused, and many would fill the memory
            self._recipient.request(loop, payload)
            self._held.append(_Held(loop, digest, None))
        else:
            self._held.append(_Held(loop, digest, payload))
        if not self._checked:
            self._check()
        return True

    def status_found(self) -> None:
        """A subscription has found our retained status."""
        self._has_status = True
        self.tend(time.monotonic())

    def tend(self, now: float) -> None:
        if now >= self._answered_at + (0.0 if self._has_status else _STATUS_SECONDS):
            self._release()

    def _check(self) -> None:
        self._checked, self._checking_since = len(self._held), time.monotonic()
        self._found, self._has_status = {}, False
        self._connection.subscribe([(self._filter, 1), (self._topics.status, 1)], self._on_answer)

    def _on_answer(self, granted: list[bool]) -> None:
        self._answered_at = time.monotonic()
        self.tend(self._answered_at)

    def _release(self) -> None:
        held, count, found = self._held, self._checked, self._found
        self._held, self._checked, self._answered_at = held[count:], 0, math.inf
        if self._held:
            self._check()
        # A retained message replaces the one before it, and an empty one erases it.
        replaced_at = {
            loop: index
            for index, (loop, digest, _) in enumerate(held)
            if digest in (found.get(loop), _EMPTY)
        }
        for index, (loop, digest, payload) in enumerate(held[:count]):
            if payload is None or digest == found.get(loop):
                continue
            if index < replaced_at.get(loop, 0):
                self._recipient.request_in_doubt(loop, payload)
            else:
                self._recipient.request(loop, payload)
