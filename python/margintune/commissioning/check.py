"""Listens to the rigs of a configuration."""

import time
from collections.abc import Mapping
from contextlib import suppress

from margintune.commissioning.examination import Examination, Findings
from margintune.config import LoopConfig
from margintune.config.broker import BrokerConfig
from margintune.mqtt.session import Session

USUAL_SECONDS, SILENT_SECONDS = 45.0, 15.0

_TICK_SECONDS = 0.2


def examine(
    broker: BrokerConfig, loops: Mapping[str, LoopConfig], seconds: float | None, *, rebirth: bool
) -> dict[str, Findings]:
    """Ends when every loop has a verdict, after `seconds`, or at Ctrl-C.

    Nothing is published, except Sparkplug's request for a birth if `rebirth` allows it.
    """
    examinations = {name: Examination(loop) for name, loop in loops.items()}
    routes: dict[str, list[Examination]] = {}
    for each in examinations.values():
        for topic in each.codec.topics:
            routes.setdefault(topic, []).append(each)
    with Session(broker) as session, suppress(KeyboardInterrupt):
        session.subscribe(*routes)
        started = next_tick = time.monotonic()
        while True:
            message = session.receive(next_tick - time.monotonic())
            now = time.monotonic()
            if message is not None:
                wildcard = message.topic.rpartition("/")[0] + "/+"
                for each in routes.get(message.topic) or routes.get(wildcard) or []:
                    each.receive(message.topic, message.payload, message.retained, now)
            if now < next_tick:
                continue
            for each in examinations.values():
                for request in each.poll(now):
                    if rebirth:
                        session.publish(*request)
            if all(_is_done(each, now, now - started, seconds) for each in examinations.values()):
                break
            next_tick = time.monotonic() + _TICK_SECONDS
    return {name: each.findings(time.monotonic()) for name, each in examinations.items()}


def _is_done(examination: Examination, now: float, elapsed: float, seconds: float | None) -> bool:
    usual = USUAL_SECONDS if examination.has_heard else SILENT_SECONDS
    return elapsed >= (seconds or usual) or examination.is_conclusive(now)
