"""Collects the values that pass on a topic filter."""

import itertools
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from margintune.config.broker import BrokerConfig
from margintune.config.paths import JsonPath, show_path
from margintune.errors import InvalidInput
from margintune.mqtt.mapping import payloads
from margintune.mqtt.session import Session

_MOST_SOURCES, _MOST_LEAVES, _MOST_RECORDS = 2000, 200, 200
_LARGEST_PAYLOAD = 1 << 20  # bytes
_ENOUGH_MESSAGES = 50  # on each live topic
_LEAST_SECONDS = 3.0
_COMMAND_LEVELS = {"set", "cmd", "cmnd", "command", "NCMD", "DCMD"}
_NOT_RIGS = ("margintune/", "$SYS/", "tasmota/discovery/")


class Source(NamedTuple):
    """Where a value is found. For Sparkplug, `topic` is that of the birth."""

    topic: str
    path: JsonPath | None = None
    where: tuple[tuple[str, str], ...] = ()
    metric: str | None = None

    def __str__(self) -> str:
        inner = self.metric or show_path(self.path or ())
        return " ".join(filter(None, [self.topic, inner, *(f"{k}={v}" for k, v in self.where)]))


@dataclass
class Survey:
    """The values heard so far, by topic and path."""

    values: dict[Source, Any] = field(default_factory=dict)  # the latest of each
    fresh: dict[str, int] = field(default_factory=dict)  # messages by topic, but for retained ones
    batches: dict[str, str] = field(default_factory=dict)  # the path of a topic's list of records
    unborn: set[tuple[str, str]] = field(default_factory=set)  # Sparkplug groups and nodes

    def add(self, topic: str, payload: bytes, retained: bool) -> None:
        levels = topic.split("/")
        is_discovery = levels[0] == "homeassistant" and levels[-1] == "config"
        if topic.startswith(_NOT_RIGS) or is_discovery or not _COMMAND_LEVELS.isdisjoint(levels):
            return
        is_usable = topic.isprintable() and topic == topic.strip() and len(topic) < 250
        if not is_usable or len(payload) > _LARGEST_PAYLOAD or len(self.fresh) > _MOST_SOURCES:
            return
        self.fresh[topic] = self.fresh.get(topic, 0) + (not retained)
        if levels[0] == "spBv1.0" and len(levels) in (4, 5):
            self._add_sparkplug(levels, payload)
        else:
            self._add_records(topic, payload)

    def _add_records(self, topic: str, payload: bytes) -> None:
        try:
            records = payloads.records(payload)
        except InvalidInput:
            self._note(Source(topic), payloads.bare_value(payload))
            return
        if len(records) == 1 and (key := _batch_key(records[0])):
            self.batches[topic], records = show_path((key,)), records[0][key]
        for record in records[:_MOST_RECORDS]:
            where = _identity(record)
            for path, value in itertools.islice(payloads.leaves(record), _MOST_LEAVES):
                self._note(Source(topic, path, where), value)

    def _add_sparkplug(self, levels: list[str], payload: bytes) -> None:
        from margintune.mqtt.sparkplug import wire

        _, group, verb, node, *_ = levels
        if verb.endswith("DATA"):
            self.unborn.add((group, node))
        elif verb.endswith("BIRTH"):
            with suppress(InvalidInput):
                for metric in wire.decode(payload).metrics:
                    if metric.name:
                        source = Source("/".join(levels), metric=metric.name)
                        self._note(source, metric.value(metric.datatype))

    def _note(self, source: Source, value: object) -> None:
        is_plain = str(source).isprintable() and "\N{REPLACEMENT CHARACTER}" not in str(source)
        if source in self.values or (is_plain and len(self.values) < _MOST_SOURCES):
            self.values[source] = value


def listen(broker: BrokerConfig, topics: str, seconds: float, *, rebirth: bool) -> Survey:
    """Ends after `seconds`, at Ctrl-C, or when every live topic has repeated itself often."""
    survey, asked = Survey(), set[tuple[str, str]]()
    with Session(broker) as session, suppress(KeyboardInterrupt):
        session.subscribe(topics)
        started = time.monotonic()
        while (elapsed := time.monotonic() - started) < seconds:
            if (message := session.receive(min(seconds - elapsed, 0.2))) is not None:
                survey.add(message.topic, message.payload, message.retained)
            for group, node in survey.unborn - asked if rebirth else ():
                from margintune.mqtt.sparkplug import wire

                session.publish(f"spBv1.0/{group}/NCMD/{node}", wire.encode([wire.REBIRTH]))
                asked.add((group, node))
            least = min(filter(None, survey.fresh.values()), default=0)
            if elapsed > _LEAST_SECONDS and least >= _ENOUGH_MESSAGES:
                break
    return survey


def _batch_key(document: Any) -> str | None:
    """The key of a document's only content, if that is a list of records."""
    if isinstance(document, dict) and len(document) == 1:
        [(key, inner)] = document.items()
        if isinstance(inner, list) and inner and all(isinstance(item, dict) for item in inner):
            return str(key)
    return None


def _identity(record: Any) -> tuple[tuple[str, str], ...]:
    """What tells apart the records of one topic: Telegraf's name and tags, or a tag's name."""
    if not isinstance(record, dict) or not record.keys() & {"fields", "value"}:
        return ()
    keys = [(key,) for key in ("name", "tag", "id")]
    tags = record.get("tags")
    paths = [*keys, *(("tags", key) for key in (tags if isinstance(tags, dict) else ()))]
    found = ((path, payloads.find(record, path)) for path in paths if path != ("tags", "host"))
    return tuple((show_path(path), value) for path, value in found if isinstance(value, str))
