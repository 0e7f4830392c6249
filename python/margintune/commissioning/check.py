"""Listens to the rigs of a configuration."""

import time
from collections.abc import Mapping
from contextlib import suppress

from margintune.commissioning.examination import Examination, Findings
from margintune.config import Config, LoopConfig
from margintune.config.broker import BrokerConfig
from margintune.mqtt.session import Session, denied_subscription, missing_feature
from margintune.mqtt.topics import Topics
from margintune.reasons import Reason

USUAL_SECONDS, SILENT_SECONDS = 45.0, 15.0

_TICK_SECONDS = 0.2


def examine(
    config: Config, loops: Mapping[str, LoopConfig], seconds: float | None, *, rebirth: bool
) -> dict[str, Findings]:
    """Ends when every loop has a verdict, after `seconds`, or at Ctrl-C.

    Nothing is published, except Sparkplug's request for a birth if `rebirth` allows it.
    """
    broker, topics = config.broker, Topics(config.gateway)
    lack = missing_feature(broker, topics) or denied_subscription(broker, topics)
    examinations = {name: Examination(loop) for name, loop in loops.items()}
    routes: dict[str, list[Examination]] = {}
    for each in examinations.values():
        for topic in each.codec.topics:
            routes.setdefault(topic, []).append(each)
    with Session(broker) as session, suppress(KeyboardInterrupt):
        session.subscribe(*routes, qos=0)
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
    findings = {name: each.findings(time.monotonic()) for name, each in examinations.items()}
    for name, found in findings.items():
        found.notes += _access_notes(broker, loops[name], examinations[name])
        if lack is not None:
            found.ready, found.reason = False, Reason.BROKER_UNAVAILABLE
            found.message = f"The service cannot use this broker: {lack}"
    return findings


def _access_notes(broker: BrokerConfig, loop: LoopConfig, examination: Examination) -> list[str]:
    """What an ACL may hide: most brokers drop a forbidden message without a word."""
    notes = []
    if not examination.has_heard:
        read = ", ".join(examination.codec.topics)
        notes.append(f"If the rig does send, the broker's ACL may keep this user from {read}")
    written = dict.fromkeys(topic for topic, _ in loop.destinations().values())
    if written and (broker.username or broker.cert_file):
        notes.append(
            f"Writing was not tried: the broker's ACL must let this user write {', '.join(written)}"
        )
    return notes


def _is_done(examination: Examination, now: float, elapsed: float, seconds: float | None) -> bool:
    usual = USUAL_SECONDS if examination.has_heard else SILENT_SECONDS
    return elapsed >= (seconds or usual) or examination.is_conclusive(now)
