"""Passes on the requests that were not published as retained.

MQTT 3.1.1 flags a retained message only when a subscription finds it, not when it arrives live.
So each request waits one round trip while we subscribe again: if it comes a second time, flagged,
it was retained. (MQTT 5 can keep the flag, but doubles paho's time for every sample.)
"""

import logging
import time
from collections.abc import Callable

from margintune.messages import LARGEST_REQUEST
from margintune.mqtt.connection import Connection
from margintune.mqtt.topics import Topics, split

_log = logging.getLogger(__name__)


class RequestFeed:
    """Lives as long as one connection. `deliver` gets the loop's name and the payload."""

    def __init__(
        self, connection: Connection, topics: Topics, deliver: Callable[[str, bytes], object]
    ) -> None:
        self._connection, self._topics, self._deliver = connection, topics, deliver
        self._filter = topics.of("+", "request")
        self._held: list[tuple[str, bytes]] = []
        self._retained: dict[str, int] = {}  # the hash of the latest seen, by loop
        self._checking_since: float | None = None

    def subscribe(self, then: Callable[[], None]) -> None:
        def check(granted: list[bool]) -> None:
            if all(granted):
                then()
            else:
                self._connection.fail(f"it refused a subscription to {self._filter}")

        self._connection.subscribe([(self._filter, 1)], check)

    def waited(self, now: float) -> float:
        """Seconds for which requests have been waiting for the broker."""
        return 0.0 if self._checking_since is None else now - self._checking_since

    def take(self, topic: str, payload: bytes, retained: bool) -> bool:
        """False if this is not a request."""
        parts = split(topic) if topic.endswith("/request") else None
        if parts is None or parts[0] != self._topics.gateway or (loop := parts[1]) is None:
            return False
        if not retained and len(payload) > LARGEST_REQUEST:
            self._deliver(loop, payload)  # it will be refused, and many such would fill the memory
        elif not retained:
            self._retained.pop(loop, None)
            self._held.append((loop, payload))
            if self._checking_since is None:
                self._check()
        elif self._retained.get(loop) != hash(payload):
            self._retained[loop] = hash(payload)
            _log.warning("Ignored a retained request on %.200s", topic)
        return True

    def _check(self) -> None:
        self._checking_since = time.monotonic()
        count = len(self._held)
        # Retained messages may follow the answer to their subscription, but precede the next one's.
        self._connection.subscribe([(self._filter, 1)], lambda _: None)
        self._connection.subscribe([(self._topics.instance, 0)], lambda _: self._release(count))

    def _release(self, count: int) -> None:
        checked, self._held = self._held[:count], self._held[count:]
        self._checking_since = None
        if self._held:
            self._check()
        for loop, payload in checked:
            if self._retained.get(loop) != hash(payload):
                self._deliver(loop, payload)
