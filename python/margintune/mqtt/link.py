"""The gateway's connection: dials for ever, makes sure that we are alone and can hear, subscribes.

    down ──accepted──▶ claiming ──our claim came back, nobody beat it──▶ subscribing ──▶ up

A service that loses the claim has published nothing but the claim, and leaves without a will.
"""

import logging
import math
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from enum import Enum, auto
from functools import partial
from typing import Protocol

import msgspec

from margintune.config.broker import BrokerConfig
from margintune.errors import MargintuneError
from margintune.mqtt.claim import new_claim, read_claim
from margintune.mqtt.client import Will, explain_denial, explain_hangup, in_packets
from margintune.mqtt.connection import Connection
from margintune.mqtt.reactor import Reactor
from margintune.mqtt.request_feed import Recipient, RequestFeed
from margintune.mqtt.session import missing_feature
from margintune.mqtt.topics import OFFLINE, ONLINE, Topics

_log = logging.getLogger(__name__)

_FIRST_REDIAL, _LONGEST_REDIAL = 0.4, 3.0  # seconds
# How long a rival gets to answer our claim. The long wait is for a start that finds `online`.
_SHORT_WAIT, _LONG_WAIT = 0.15, 2.0
_PATIENCE = 3  # keepalives: for an answer, and of silence before we test our hearing


class Listener(Recipient, Protocol):
    """What a `Link` tells its gateway."""

    def link_changed(self, up: bool) -> None: ...

    def message(self, topic: str, payload: bytes, retained: bool, now: float) -> None: ...

    def subscription_refused(self, topic: str) -> None: ...

    def rival_met(self, host: str, *, we_won: bool) -> None: ...


class _Phase(Enum):
    DOWN = auto()
    CLAIMING = auto()
    SUBSCRIBING = auto()
    UP = auto()


class Link:
    """Keeps one gateway connected and subscribed."""

    def __init__(
        self,
        reactor: Reactor,
        broker: BrokerConfig,
        topics: Topics,
        subscriptions: Sequence[str],
        listener: Listener,
    ) -> None:
        self.connection: Connection | None = None
        self.problem: str | None = None  # why the link is down
        self._reactor, self._broker, self._topics = reactor, broker, topics
        self._subscriptions, self._listener = subscriptions, listener
        self._own_topics = {topics.status: self._on_status, topics.instance: self._on_claim}
        self._patience = _PATIENCE * broker.keepalive
        self._claim = new_claim()
        self._phase = _Phase.DOWN
        self._requests: RequestFeed | None = None
        self._has_served = self._leaving = False
        self._redial_at, self._redial_delay = 0.0, _FIRST_REDIAL
        self._claim_wait = _SHORT_WAIT
        self._claim_won_at = self._echo_due = self._subscriptions_due = math.inf
        self._status_due = math.inf
        self._last_heard = 0.0

    @property
    def up(self) -> bool:
        return self._phase is _Phase.UP

    def send(self, topic: str, payload: bytes) -> None:
        """Now or never."""
        if self.connection is not None and self._phase is _Phase.UP:
            self.connection.send(topic, payload)

    def tend(self, now: float) -> None:
        """Due on every tick."""
        if self.connection is None:
            if now >= self._redial_at and not self._leaving:
                self._dial()
            return
        self.connection.tend(now)
        if self._requests is not None:
            self._requests.tend(now)
        if now > self._status_due:
            self._status_due = math.inf
            _log.warning("The broker is in use, but %s", _explain_deafness(self._topics.status))
        requests_stuck = self._requests is not None and self._requests.waited(now) > self._patience
        if now > self._echo_due:
            self.connection.fail(_explain_deafness(self._topics.instance))
        elif now > self._subscriptions_due or requests_stuck:
            self.connection.fail("it does not answer our subscriptions")
        elif now >= self._claim_won_at and not self._leaving:
            self._subscribe(self.connection, now)
        elif self.up and now - self._last_heard > self._patience and self._echo_due == math.inf:
            self._announce()

    def leave(self) -> None:
        """Stop claiming the gateway. Commands still go out."""
        self._leaving = True

    def _dial(self) -> None:
        self.connection = Connection(
            self._reactor,
            self._broker,
            Will(self._topics.status, OFFLINE, retain=True),
            on_open=self._on_open,
            on_end=self._on_end,
            on_message=self._on_message,
        )

    def _on_open(self) -> None:
        assert self.connection is not None
        self._phase, self._claim_wait = _Phase.CLAIMING, _SHORT_WAIT
        self._subscriptions_due = time.monotonic() + self._patience
        filters = [(self._topics.status, 1), (self._topics.instance, 0)]
        self.connection.subscribe(filters, self._on_own_topics)

    def _on_own_topics(self, granted: list[bool]) -> None:
        if self.connection is not None and granted[1:] == [False]:
            self.connection.fail(explain_denial(self._topics.instance))
        else:
            self._announce()

    def _announce(self) -> None:
        """Publish our claim. Hearing it come back proves that we are not deaf."""
        if self.connection is not None:
            self.connection.publish(
                self._topics.instance, msgspec.json.encode(self._claim), retain=False
            )
            self._echo_due = min(self._echo_due, time.monotonic() + self._patience)
            if self._phase is _Phase.CLAIMING:
                self._subscriptions_due = math.inf

    def _on_claim(self, payload: bytes, retained: bool, now: float) -> None:
        claim = None if retained else read_claim(payload)
        if claim is None:
            return
        if claim.id == self._claim.id:
            self._echo_due = math.inf
            if self._phase is _Phase.CLAIMING:
                self._claim_won_at = min(self._claim_won_at, now + self._claim_wait)
        elif self._leaving:
            return
        elif claim.beats(self._claim):
            self.leave()
            self._listener.rival_met(claim.host, we_won=False)
        else:
            self._announce()
            self._listener.rival_met(claim.host, we_won=True)

    def _on_status(self, payload: bytes, retained: bool, now: float) -> None:
        if retained and self._requests is not None:
            self._requests.status_found()
        if payload == ONLINE:
            self._status_due = math.inf
            if not self._has_served:
                self._claim_wait = _LONG_WAIT
        elif self.up:
            self._say_online()  # the will of an earlier connection has fired late

    def _subscribe(self, connection: Connection, now: float) -> None:
        self._phase, self._claim_won_at = _Phase.SUBSCRIBING, math.inf
        self._subscriptions_due = now + self._patience
        self._claim = msgspec.structs.replace(self._claim, serving=True)
        self._announce()
        for topics in in_packets(self._subscriptions):
            connection.subscribe([(topic, 0) for topic in topics], partial(self._check, topics))
        self._requests = RequestFeed(connection, self._topics, self._listener)
        self._requests.subscribe(self._on_subscribed)

    def _check(self, topics: Sequence[str], granted: list[bool]) -> None:
        for topic, allowed in zip(topics, granted, strict=False):
            if not allowed:
                self._listener.subscription_refused(topic)

    def _on_subscribed(self) -> None:
        self._subscriptions_due = math.inf
        if self._leaving:
            return
        _log.info("Online at %s", self._broker.url)
        self._phase, self._has_served, self.problem = _Phase.UP, True, None
        self._redial_delay = _FIRST_REDIAL
        self._listener.link_changed(True)
        self._say_online()

    def _say_online(self) -> None:
        if self.connection is not None and not self._leaving:
            self.connection.publish(self._topics.status, ONLINE, retain=True)
            self._status_due = time.monotonic() + self._patience

    def _on_message(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        self._last_heard = now
        if topic in self._own_topics:
            self._own_topics[topic](payload, retained, now)
        elif self._requests is not None and not self._requests.take(topic, payload, retained):
            self._listener.message(topic, payload, retained, now)

    def _on_end(self, cause: str) -> None:
        had_subscribed = self._requests is not None
        self.connection = self._requests = None
        self._phase = _Phase.DOWN
        self._claim = msgspec.structs.replace(self._claim, serving=False)
        self._claim_won_at = self._echo_due = self._subscriptions_due = math.inf
        self._status_due = self._redial_at = math.inf
        if cause == explain_hangup(self._broker):
            threading.Thread(target=self._diagnose, args=[cause], name="dial", daemon=True).start()
        else:
            self._retry(cause)
        if had_subscribed:
            self._listener.link_changed(False)

    def _diagnose(self, cause: str) -> None:
        """On a passing thread: was it our will that the broker hung up on?"""
        try:
            with suppress(MargintuneError):
                cause = missing_feature(self._broker, self._topics) or (
                    f"it hung up; if that goes on, its ACL may forbid {self._topics.status}"
                )
        finally:
            self._reactor.post(partial(self._retry, cause))

    def _retry(self, cause: str) -> None:
        if cause != self.problem:
            _log.warning("Cannot use the broker at %s: %s. Retrying", self._broker.url, cause)
        self.problem = cause
        self._redial_at = time.monotonic() + self._redial_delay
        self._redial_delay = min(1.5 * self._redial_delay, _LONGEST_REDIAL)


def _explain_deafness(topic: str) -> str:
    return f"it does not pass on our messages; its ACL must let us read and write {topic}"
