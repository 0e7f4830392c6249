"""One connection to the broker, served by the reactor. It is never reopened.

Whatever was not sent when it ends dies with it, in paho and in the kernel alike. That is why no
stale command can reach a rig after a reconnect.
"""

import socket
import ssl
import struct
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo

from margintune.config.broker import BrokerConfig
from margintune.mqtt.client import Will, explain_failure, explain_hangup, explain_refusal, prepare
from margintune.mqtt.packets import PacketReader, join, plain_message, plain_publish
from margintune.mqtt.reactor import Reactor

MessageHandler = Callable[[str, bytes, bool, float], None]  # topic, payload, retained, now

_BYTES_PER_TURN = 1 << 14  # a whole TLS record, so that none stays where polling cannot see it
_SILENCE_ALLOWED = 1.5  # keepalives, by the MQTT standard
_DENIAL_SECONDS = 1.0  # a broker that hangs up on a forbidden topic does so in one round trip
_TOPICS_NAMED = 3
_QUICK_ACK: int | None = getattr(socket, "TCP_QUICKACK", None)


class _FedClient(Client):
    """Reads the packets that it is handed, and not the socket."""

    _fed = b""

    def feed(self, packet: bytes) -> None:
        self._fed = packet
        self.loop_read()

    def _sock_recv(self, bufsize: int) -> bytes:
        if not self._fed:
            raise BlockingIOError
        data, self._fed = self._fed[:bufsize], self._fed[bufsize:]
        return data


class Connection:
    """Dials on a passing thread. Callbacks come from the reactor, never from inside a method.

    `on_end` comes once, with the cause, unless `close` or `drop` came first.
    """

    def __init__(
        self,
        reactor: Reactor,
        broker: BrokerConfig,
        will: Will,
        *,
        on_open: Callable[[], None],
        on_end: Callable[[str], None],
        on_message: MessageHandler = lambda *_: None,
    ) -> None:
        self.ended = False
        self._reactor, self._broker = reactor, broker
        self._on_open, self._on_end, self._on_message = on_open, on_end, on_message
        self._client: _FedClient | None = None
        self._socket: Any = None
        self._descriptor = -1
        self._accepted = self._dismissed = self._backlogged = False
        self._stalled_at = float("inf")
        self._first_used: dict[str, float] = {}  # when we first published on each topic
        self._reader = PacketReader()
        self._arrived: deque[Callable[[], None]] = deque()
        self._subscribing: dict[int | None, Callable[[list[bool]], None]] = {}
        threading.Thread(target=self._dial, args=[will], name="dial", daemon=True).start()

    @property
    def open(self) -> bool:
        return self._accepted and not self.ended

    def send(self, topic: str, payload: bytes) -> None:
        """A command: at QoS 0, now or never. Through paho it would take twice as long."""
        if self._client is None or self._backlogged:
            return
        self._first_used.setdefault(topic, time.monotonic())
        packet = plain_publish(topic, payload)
        with suppress(OSError):
            if self._socket.send(packet) == len(packet):
                return
        self.fail("it takes no more messages")  # the rest of this one must not follow later

    def offer(self, topic: str, payload: bytes) -> None:
        """At QoS 0, unless the connection is congested."""
        if self._client is not None and not self._backlogged:
            self._client.publish(topic, payload)
            self._watch_writes()

    def publish(self, topic: str, payload: bytes, *, retain: bool) -> MQTTMessageInfo | None:
        """At QoS 1. None if the connection has ended."""
        if self._client is None:
            return None
        self._first_used.setdefault(topic, time.monotonic())
        receipt = self._client.publish(topic, payload, 1, retain)
        if receipt.rc:
            self.fail("it takes no more messages")
            return None
        self._watch_writes()
        return receipt

    def subscribe(
        self, filters: Sequence[tuple[str, int]], then: Callable[[list[bool]], None]
    ) -> None:
        """Each filter comes with its QoS. `then` learns which ones were granted."""
        if self._client is not None:
            self._subscribing[self._client.subscribe(list(filters))[1]] = then
            self._watch_writes()

    def unsubscribe(self, filter: str) -> None:
        if self._client is not None:
            self._client.unsubscribe(filter)
            self._watch_writes()

    def tend(self, now: float) -> None:
        """Keeps the connection alive. Due several times a second."""
        if self._client is not None and not self._has_stalled(now):
            self._stalled_at = now + _SILENCE_ALLOWED * self._broker.keepalive
            self._client.loop_misc()
            self._watch_writes()

    def close(self) -> None:
        """Say goodbye, so that the will does not fire. `ended` turns true when that is done."""
        self._dismissed = True
        # Before the broker's answer is read, closing would reset the connection and fire the will.
        if self._client is not None and self._accepted:
            self._discard_on_close(False)
            self._client.disconnect()
            self._watch_writes()

    def drop(self) -> None:
        """Hang up, so that the will fires."""
        self._dismissed = True
        self.fail("dropped")

    def fail(self, cause: str) -> None:
        """Hang up, and tell `on_end` why."""
        if self.ended:
            return
        self.ended = True
        self._reactor.forget(self._descriptor)
        if self._client is not None:
            self._client.on_socket_close = None
            self._client = None
            self._socket.close()
        self._reactor.post(lambda: self._dismissed or self._on_end(cause))

    def _dial(self, will: Will) -> None:
        try:
            client = prepare(_FedClient, self._broker)
            client.will_set(*will)
            client.reconnect()
        except Exception as error:
            self._reactor.post(partial(self.fail, explain_failure(error)))
        else:
            self._reactor.post(partial(self._adopt, client))

    def _adopt(self, client: _FedClient) -> None:
        self._socket = client.socket()
        if self._socket is None:
            self.fail(explain_hangup(self._broker))
            return
        if self.ended:
            self._socket.close()
            return
        self._client, self._descriptor = client, self._socket.fileno()
        self._discard_on_close(True)
        arrive = self._arrived.append
        client.on_message = lambda _, __, message: arrive(
            partial(self._on_answered_message, message)
        )
        client.on_connect = self._on_connect
        client.on_subscribe = lambda _, __, mid, codes, ___: arrive(
            partial(self._on_subscribed, mid, [not code.is_failure for code in codes])
        )
        client.on_socket_close = self._on_socket_close
        self._reactor.watch(self._descriptor, self._serve)
        self.tend(time.monotonic())

    def _serve(self) -> None:
        if (client := self._client) is None:
            return
        try:
            data = self._socket.recv(_BYTES_PER_TURN)
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            pass
        except OSError:
            self._on_socket_close()
        else:
            self._take(data, client)
        if self.ended:
            return
        if self._backlogged:
            client.loop_write()
        self._watch_writes()
        if _QUICK_ACK is not None and not self.ended:
            # A broker without TCP_NODELAY holds its next message until we acknowledge this one.
            self._socket.setsockopt(socket.IPPROTO_TCP, _QUICK_ACK, 1)

    def _take(self, data: bytes, client: _FedClient) -> None:
        try:
            packets = self._reader.feed(data)
        except ValueError as error:
            self.fail(f"it sent what is not MQTT ({error})")
            return
        if not data:
            self._on_socket_close()
        for first, body in packets:
            now = time.monotonic()
            if self._has_stalled(now):
                return
            if message := plain_message(first, body):
                self._on_message(*message, now)
            else:
                self._pass_to_paho(join(first, body), client)

    def _pass_to_paho(self, packet: bytes, client: _FedClient) -> None:
        try:
            client.feed(packet)
        except Exception as error:
            self.fail(f"it sent what is not MQTT ({error!r})")
        # Inside paho's callbacks nothing is sent at once, and an exception would upset it.
        while self._arrived and not self.ended:
            self._arrived.popleft()()

    def _has_stalled(self, now: float) -> bool:
        """After a freeze, what waits in the socket is old, and the broker has given us up."""
        if now > self._stalled_at:
            self.fail("this process stood still for longer than the keepalive")
        return self.ended

    def _watch_writes(self) -> None:
        if self._client is not None and self._client.want_write() != self._backlogged:
            self._backlogged = not self._backlogged
            self._reactor.watch(self._descriptor, self._serve, write=self._backlogged)

    def _discard_on_close(self, discard: bool) -> None:
        # Otherwise the kernel goes on sending after a close, or after the process has died.
        with suppress(OSError):
            linger = struct.pack("ii", discard, 0)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)

    def _on_connect(self, client: object, data: object, flags: object, code: Any, _: Any) -> None:
        if code.is_failure:
            self.fail(explain_refusal(code))
        else:
            self._accepted = True
            self._arrived.append(self.close if self._dismissed else self._on_open)

    def _on_answered_message(self, message: MQTTMessage) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError:
            return
        self._on_message(topic, bytes(message.payload), message.retain, time.monotonic())

    def _on_subscribed(self, mid: int, granted: list[bool]) -> None:
        if then := self._subscribing.pop(mid, None):
            then(granted)

    def _on_socket_close(self, *details: object) -> None:
        self.fail(self._explain_loss() if self._accepted else explain_hangup(self._broker))

    def _explain_loss(self) -> str:
        since = time.monotonic() - _DENIAL_SECONDS
        if not (new := [topic for topic, first in self._first_used.items() if first > since]):
            return "the connection was lost"
        names = ", ".join(new[:_TOPICS_NAMED]) + (" and others" if new[_TOPICS_NAMED:] else "")
        return f"the connection was lost on first writing to {names}; its ACL may forbid that"
