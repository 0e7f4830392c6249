"""What a broker retains about gateways and their loops."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import msgspec

from margintune.messages import (
    EventMessage,
    GainsMessage,
    HealthMessage,
    MarginsMessage,
    Message,
    ModelMessage,
    Response,
    StateMessage,
)
from margintune.mqtt.session import Received, Session
from margintune.mqtt.topics import ONLINE, Topics, split

# `unreachable`: its bridge is down, so what this broker holds may be old.
Status = Literal["online", "offline", "unreachable"]

_TYPES: dict[str, type[Message]] = {
    kind.topic: kind
    for kind in (
        StateMessage,
        MarginsMessage,
        ModelMessage,
        GainsMessage,
        HealthMessage,
        EventMessage,
        Response,
    )
}
_QUIET_SECONDS = 0.1
_LONGEST_OVERRUN = 1.0  # seconds, for a fleet that talks faster than we read


@dataclass
class GatewayNews:
    """One gateway's status, and its loops' retained messages."""

    online: bool = False
    cut_off: bool = False
    loops: dict[str, dict[str, Message]] = field(default_factory=dict)  # by name, then by topic

    @property
    def status(self) -> Status:
        return "unreachable" if self.cut_off else "online" if self.online else "offline"


class Fleet:
    """Payloads that are not ours are passed over: anyone may have published them."""

    def __init__(self) -> None:
        self.gateways: dict[str, GatewayNews] = {}

    def note(self, received: Received) -> Message | None:
        """Returns the message if it is a loop's."""
        if not received.payload or (parts := split(received.topic)) is None:
            return None
        gateway, loop, leaf = parts
        if received.topic == Topics(gateway).status:
            self._news(gateway).online = received.payload == ONLINE
        elif received.topic == Topics(gateway).uplink:
            self._news(gateway).cut_off = received.payload == b"0"
        elif loop is not None and (message := _decode(leaf, received.payload)) is not None:
            if message.retained:
                self._news(gateway).loops.setdefault(loop, {})[leaf] = message
            return message
        return None

    def _news(self, gateway: str) -> GatewayNews:
        return self.gateways.setdefault(gateway, GatewayNews())


def survey(session: Session, gateway: str, loop: str, leaves: Sequence[str]) -> Fleet:
    """Subscribe, and read what is retained. `gateway` and `loop` may be `+`."""
    topics, fleet = Topics(gateway), Fleet()
    # Retained messages precede the answer to the next subscription. That holds at QoS 0 only.
    for topic in [*(topics.of(loop, leaf) for leaf in leaves), topics.uplink, topics.status]:
        session.subscribe(topic, qos=0)
    session.subscribe(topics.status, qos=0)
    # Not every broker keeps that order, so wait until no more retained messages come.
    deadline = time.monotonic() + _QUIET_SECONDS
    while received := session.receive(deadline - time.monotonic()):
        fleet.note(received)
        if received.retained:
            deadline = time.monotonic() + _QUIET_SECONDS
        elif time.monotonic() > deadline + _LONGEST_OVERRUN:
            break
    return fleet


def _decode(leaf: str, payload: bytes) -> Message | None:
    try:
        return msgspec.json.decode(payload, type=_TYPES[leaf])
    except (KeyError, msgspec.MsgspecError, UnicodeError, RecursionError):
        return None
