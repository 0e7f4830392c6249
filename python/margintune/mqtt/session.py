"""One connection for a command that ends. It never reconnects, so nothing is sent late."""

import queue
import threading
from collections.abc import Callable
from typing import Any, Self

from paho.mqtt.client import MQTTMessage, topic_matches_sub

from margintune.config.broker import BrokerConfig
from margintune.mqtt.client import (
    BrokerError,
    Received,
    Will,
    explain_denial,
    explain_failure,
    explain_hangup,
    explain_refusal,
    highest_qos,
    in_packets,
    make_client,
)
from margintune.mqtt.topics import Topics

__all__ = ["BrokerError", "Received", "Session", "denied_subscription", "missing_feature"]

_ANSWER_SECONDS = 15.0


class Session:
    """A context manager. Every method raises `BrokerError` once the connection is lost."""

    def __init__(self, broker: BrokerConfig, will: Will | None = None) -> None:
        self._broker = broker
        self._filters: list[str] = []
        self._inbox: queue.SimpleQueue[Received | None] = queue.SimpleQueue()
        self._changed = threading.Condition()
        self._accepted = False
        self._failure: str | None = None
        self._answers: dict[int, list[Any]] = {}  # reason codes by message id
        self._client = make_client(broker)
        if will is not None:
            self._client.will_set(*will)
        self._client.on_connect = self._on_connect
        self._client.on_disconnect = self._on_disconnect
        self._client.on_subscribe = lambda _, __, mid, codes, ___: self._on_answer(mid, codes)
        self._client.on_publish = lambda _, __, mid, code, ___: self._on_answer(mid, [code])
        self._client.on_message = self._on_message

    def __enter__(self) -> Self:
        try:
            self._client.reconnect()
        except OSError as error:
            raise self._error(explain_failure(error)) from None
        self._client.loop_start()
        try:
            self._wait(lambda: self._accepted)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self._client.disconnect()
        self._client.loop_stop()
        # The callbacks hold us in a cycle, which would keep paho's wake-up sockets open.
        del self._client

    def subscribe(self, *filters: str, qos: int = 1) -> None:
        """Returns once the broker has confirmed."""
        if denied := self.try_subscribing(*filters, qos=qos):
            raise self._error(explain_denial(denied[0]))

    def try_subscribing(self, *filters: str, qos: int = 1) -> list[str]:
        """Returns the filters that the broker refused."""
        self._filters += filters
        denied: list[str] = []
        for group in in_packets(filters):
            codes = self._answer(self._client.subscribe([(topic, qos) for topic in group])[1])
            denied += (topic for topic, code in zip(group, codes, strict=False) if code.is_failure)
        return denied

    def publish(self, topic: str, payload: bytes | str, *, retain: bool = False) -> None:
        """Returns once the broker has the message, or at QoS 0 once it is sent."""
        self._answer(self._client.publish(topic, payload, highest_qos(topic), retain).mid)

    def receive(self, timeout: float) -> Received | None:
        """The next message, or None if none comes within `timeout` seconds."""
        try:
            message = self._inbox.get(timeout=max(timeout, 0.0))
        except queue.Empty:
            return None
        if message is None:
            self._inbox.put(None)
            raise self._error(self._failure)
        return message

    def _answer(self, mid: int | None) -> list[Any]:
        self._wait(lambda: mid in self._answers)
        return self._answers.pop(mid or 0)

    def _wait(self, done: Callable[[], bool]) -> None:
        with self._changed:
            self._changed.wait_for(lambda: done() or self._failure, _ANSWER_SECONDS)
            if not done():
                raise self._error(self._failure or "it does not answer")

    def _error(self, cause: str | None) -> BrokerError:
        return BrokerError(f"Cannot use the broker at {self._broker.url}: {cause}")

    def _on_connect(self, client: object, data: object, flags: object, code: Any, _: Any) -> None:
        with self._changed:
            if code.is_failure:
                self._failure = explain_refusal(code)
            else:
                self._accepted = True
            self._changed.notify_all()

    def _on_disconnect(self, client: Any, *details: object) -> None:
        client.disconnect()  # or paho would dial again
        with self._changed:
            lost = "the connection was lost" if self._accepted else explain_hangup(self._broker)
            self._failure = self._failure or lost
            self._changed.notify_all()
        self._inbox.put(None)

    def _on_answer(self, mid: int, codes: list[Any]) -> None:
        with self._changed:
            self._answers[mid] = codes
            self._changed.notify_all()

    def _on_message(self, client: object, data: object, message: MQTTMessage) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError:
            return
        # amqtt sends retained messages that nobody asked for.
        if not message.retain or any(topic_matches_sub(each, topic) for each in self._filters):
            self._inbox.put(Received(topic, bytes(message.payload), bool(message.retain)))


def missing_feature(broker: BrokerConfig, topics: Topics) -> str | None:
    """What the broker lacks, in words. Raises `BrokerError` if it takes no connection at all.

    MQTT 3.1.1 has no code for a missing feature: a broker just hangs up on a will that needs one.
    """
    with Session(broker):
        pass
    # Each will is withdrawn. Were one to fire, an empty payload on this topic means nothing.
    for qos, retain, lack in (
        (0, False, f"it takes no last will; its ACL must let this user write {topics.instance}"),
        (1, False, "it does not offer QoS 1, which the service needs"),
        (1, True, "it does not offer retained messages, which the service needs"),
    ):
        try:
            with Session(broker, Will(topics.instance, b"", qos, retain)):
                pass
        except BrokerError:
            with Session(broker):  # the broker may simply have gone
                return lack
    return None


def denied_subscription(broker: BrokerConfig, topics: Topics) -> str | None:
    """Which of the service's own topics the broker openly refuses, in words."""
    with Session(broker) as session:
        denied = session.try_subscribing(topics.instance, topics.of("+", "request"))
    return explain_denial(denied[0]) if denied else None
