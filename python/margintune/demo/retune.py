"""One retune of the demo's rig, asked for and followed over MQTT as any client would."""

import time
from typing import Literal

import msgspec

from margintune.demo.lab import Lab
from margintune.errors import MargintuneError, Refused
from margintune.messages import MarginsMessage, Message, Request, StateMessage
from margintune.mqtt.remote import Listener, RemoteLoop
from margintune.mqtt.session import Session
from margintune.pid import PID
from margintune.reasons import Reason
from margintune.rig import LOOPS
from margintune.stability import Margins

LOOP = LOOPS[0]

_REQUEST = Request(id="demo", action="retune")
_START_SECONDS = 120.0


class Snapshot(msgspec.Struct, frozen=True):
    """The rig's gains, with their margins as the service measured them and as they are."""

    pid: PID
    margins: MarginsMessage
    true_margins: Margins


class Result(msgspec.Struct, frozen=True, kw_only=True):
    """The demo's retune, as `--json` prints it."""

    status: Literal["done"] = "done"
    message: str
    broker: str
    loop: str = LOOP
    seconds: float
    rig_seconds: float
    before: Snapshot
    after: Snapshot


def retune(lab: Lab, listener: Listener) -> Result:
    """`listener` hears all that the loop publishes meanwhile."""
    measured: list[MarginsMessage] = []

    def hear(message: Message) -> None:
        if isinstance(message, MarginsMessage):
            measured.append(message)
        listener(message)

    controller = lab.rig.controllers[LOOP]
    old_pid, old_truth = controller.pid, lab.rig.true_margins(LOOP)
    _wait_until_idle(lab)
    started, rig_started = time.monotonic(), lab.rig.time
    with Session(lab.config.broker) as session:
        remote = RemoteLoop(session, lab.config.gateway, LOOP, hear)
        remote.send(_REQUEST)
        response = remote.wait(_REQUEST.id)
    if response.status != "done":
        raise Refused(response.message, reason=Reason(response.reason or Reason.ERROR))
    return Result(
        message=response.message,
        broker=lab.broker.name,
        seconds=round(time.monotonic() - started, 1),
        rig_seconds=lab.rig.time - rig_started,
        before=Snapshot(old_pid, measured[0], old_truth),
        after=Snapshot(controller.pid, measured[-1], lab.rig.true_margins(LOOP)),
    )


def _wait_until_idle(lab: Lab) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while True:
        state = lab.service.retained(LOOP).get(StateMessage.topic)
        if isinstance(state, StateMessage) and state.state == "idle":
            return
        if time.monotonic() > deadline:
            raise MargintuneError("The service gets no samples from the rig", reason=Reason.WAITING)
        time.sleep(0.02)
