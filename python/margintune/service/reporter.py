"""Where one loop's messages go: the broker, the history, the log and the web page.

A request is on disk before anyone hears that it was accepted or has ended, so a crash cannot leave
a client waiting. Messages that follow such a response wait with it, to keep their order. A disk
that hangs holds them back only for a while.
"""

import logging
import time
from collections import Counter, deque
from typing import NamedTuple

from margintune.messages import EventMessage, Message, Request, Response, StateMessage
from margintune.mqtt.outbox import Outbox
from margintune.mqtt.reactor import Reactor
from margintune.reasons import Reason
from margintune.service.admission import RateLimit
from margintune.store.rows import Answer
from margintune.store.writer import Writer

_log = logging.getLogger(__name__)

_RECENT = 50
_LONGEST_HOLD = 10.0  # seconds; an SD card may pause for several


class _Held(NamedTuple):
    """A response that waits for the disk, and the messages that came after it."""

    until: float
    messages: list[Message]


class Reporter:
    """Publishes, stores and logs one loop's messages, in order."""

    def __init__(self, loop: str, reactor: Reactor, outbox: Outbox, writer: Writer) -> None:
        self.recent: deque[EventMessage | Response] = deque(maxlen=_RECENT)
        self.responses: Counter[str] = Counter()  # by status
        self._loop, self._reactor, self._outbox, self._writer = loop, reactor, outbox, writer
        self._refusals = RateLimit()
        self._held: deque[_Held] = deque()
        self._actions: dict[str | None, str] = {}  # of the running requests, by id
        self._step: tuple[str, str] | None = None  # the latest state, and its message
        self._progress: StateMessage | None = None  # within that step; it waits for a tick

    @property
    def holding(self) -> bool:
        return bool(self._held)

    def publish(self, message: Message) -> None:
        if isinstance(message, StateMessage):
            step, self._step = self._step, (message.state, message.message)
            # Progress comes with a relay switch, and would compete with it for the broker.
            self._progress = message if step == self._step else None
            if self._progress is not None:
                return
        elif isinstance(message, EventMessage):
            _log.info("%s: %s: %s", self._loop, message.reason, message.message)
        self._enqueue(message)

    def tick(self, now: float) -> None:
        while self._held and now >= self._held[0].until:
            self._release(self._held[0])
        if self._progress is not None:
            self._enqueue(self._progress)
            self._progress = None

    def event(self, reason: Reason, message: str) -> None:
        self.publish(EventMessage(reason=reason, message=message, time=time.time()))

    def respond(self, response: Response, request: Request | None = None) -> None:
        self.responses[response.status] += 1
        refused = response.status == "refused"
        if refused and not self._refusals.allows(time.monotonic()):
            # A flood reaches neither the disk nor the log.
            self._outbox.publish_if_able(self._loop, response)
            return
        self._log(response, request)
        answer = Answer(
            time=time.time(),
            request_id=response.id,
            status=response.status,
            reason=response.reason,
            message=response.message,
            request=request,
        )
        self._writer.add(self._loop, answer, urgent=False)
        if refused:
            self.publish(response)
        else:
            self._held.append(held := _Held(time.monotonic() + _LONGEST_HOLD, [response]))
            self._writer.flush(lambda _: self._reactor.post(lambda: self._release(held)))

    def _enqueue(self, message: Message) -> None:
        if self._held:
            self._held[-1].messages.append(message)
        else:
            self._send(message)

    def _release(self, last: _Held) -> None:
        """Send this one and all before it, unless that has been done."""
        while any(held is last for held in self._held):
            for message in self._held.popleft().messages:
                self._send(message)

    def _send(self, message: Message) -> None:
        if isinstance(message, EventMessage | Response):
            self.recent.append(message)
        self._outbox.publish(self._loop, message)

    def _log(self, response: Response, request: Request | None) -> None:
        action: str = "request" if request is None else request.action
        if response.status == "accepted":
            self._actions[response.id] = action
        elif response.status != "refused":
            action = self._actions.pop(response.id, action)
        subject = " ".join(filter(None, [action, response.id]))
        details = ": ".join(filter(None, [response.status, response.reason, response.message]))
        level = logging.WARNING if response.status == "failed" else logging.INFO
        _log.log(level, "%s: %s %s", self._loop, subject, details)
