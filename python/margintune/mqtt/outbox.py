"""What the loops publish. It outlasts a connection, unlike commands to a rig."""

from collections import deque
from collections.abc import Iterable

import msgspec
from paho.mqtt.client import MQTTMessageInfo

from margintune.messages import Message
from margintune.mqtt.connection import Connection
from margintune.mqtt.topics import Topics

_MOST_WAITING = 1000  # events and responses, while the broker is away

_encode = msgspec.json.Encoder(enc_hook=float).encode  # the hook is for numpy's scalars


class Outbox:
    """Holds the retained messages, and the others while the broker is away."""

    def __init__(self, topics: Topics, loops: Iterable[str]) -> None:
        self.retained: dict[str, dict[str, Message]] = {loop: {} for loop in loops}
        self._topics = topics
        self._connection: Connection | None = None
        self._waiting: deque[tuple[str, bytes]] = deque(maxlen=_MOST_WAITING)
        self._unconfirmed: deque[tuple[MQTTMessageInfo, str, bytes]] = deque()

    def publish(self, loop: str, message: Message) -> None:
        topic, payload = self._topics.of(loop, message.topic), _encode(message)
        if not message.retained:
            self._publish_once(topic, payload)
            return
        self.retained[loop][message.topic] = message
        if self._connection is not None:
            self._connection.publish(topic, payload, retain=True)

    def publish_if_able(self, loop: str, message: Message) -> None:
        """For answers to a flood, which must not queue ahead of what matters."""
        if self._connection is not None:
            self._connection.offer(self._topics.of(loop, message.topic), _encode(message))

    def republish(self) -> None:
        for loop, messages in self.retained.items():
            # State comes last, so that whoever waits for it finds the others in place.
            for message in sorted(messages.values(), key=lambda each: each.topic == "state"):
                self.publish(loop, message)

    def attach(self, connection: Connection) -> None:
        self._connection = connection
        self.republish()
        for _ in range(len(self._waiting)):
            self._publish_once(*self._waiting.popleft())

    def detach(self) -> None:
        self._connection = None
        lost = [(topic, data) for sent, topic, data in self._unconfirmed if not sent.is_published()]
        self._waiting = deque([*lost, *self._waiting], maxlen=_MOST_WAITING)
        self._unconfirmed.clear()

    def _publish_once(self, topic: str, payload: bytes) -> None:
        while self._unconfirmed and self._unconfirmed[0][0].is_published():
            self._unconfirmed.popleft()
        connection = self._connection
        sent = None if connection is None else connection.publish(topic, payload, retain=False)
        if sent is None:
            self._waiting.append((topic, payload))
        else:
            self._unconfirmed.append((sent, topic, payload))
