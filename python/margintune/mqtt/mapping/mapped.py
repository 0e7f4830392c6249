"""The codec for a rig with a `signals` table: any topics, paths and rates."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from margintune.config import LoopConfig
from margintune.config.names import nearest
from margintune.config.paths import JsonPath, parse_path, show_path
from margintune.config.signals import Place, Time
from margintune.errors import InvalidInput
from margintune.mqtt.codec import Command
from margintune.mqtt.mapping import payloads, values
from margintune.mqtt.mapping.assemble import Assembler, Raw, describe
from margintune.mqtt.mapping.outgoing import Commander
from margintune.mqtt.mapping.payloads import ABSENT, find
from margintune.record import Sample

_MOST_SUGGESTED = 200  # paths to search for the nearest name


class _Field(NamedTuple):
    name: str
    path: JsonPath | None
    where: list[tuple[JsonPath, str]]
    required: bool

    @classmethod
    def of(cls, name: str, place: Place, *, required: bool) -> "_Field":
        path = None if place.path is None else parse_path("path", place.path)
        where = [(parse_path("where", at), values.word(word)) for at, word in place.where.items()]
        return cls(name, path, where, required)

    def concerns(self, record: Any) -> bool:
        found = ((find(record, path), word) for path, word in self.where)
        return all(isinstance(x, str | int | float) and values.word(x) == word for x, word in found)


class MappedCodec:
    """Joins a rig's separately published values into samples."""

    def __init__(self, loop: LoopConfig) -> None:
        required = loop.places()
        places = required | loop.optional_places()
        # The time is a stamp on each record, unless it comes on a topic of its own.
        time = places.get("time")
        self._time: Time | None = None
        if isinstance(time, Time) and time.path and time.topic == places["pv"].topic:
            self._time, self._time_path = time, parse_path("path", time.path)
            del places["time"]
        self._comes_in_pairs = False
        self._needs_time = self._time is not None and "time" in required
        self._fields: dict[str, list[_Field]] = {}
        for name, place in places.items():
            field = _Field.of(name, place, required=name in required)
            self._fields.setdefault(place.topic or "", []).append(field)
        batch = loop.signals.batch
        self._batch = None if batch is None else parse_path("batch", batch)
        self._assembler = Assembler(loop, places, stamped=self._time is not None)
        commander = Commander(loop, self._assembler.echo)
        self.topics = list(self._fields)
        self.reset = self._assembler.reset
        self.setpoint_command = commander.setpoint_command
        self.gains_commands = commander.gains_commands

    @property
    def missing(self) -> Sequence[str]:
        return self._assembler.missing

    def read(self, topic: str, payload: bytes, retained: bool, now: float) -> Sequence[Sample]:
        fields, assembler = self._fields.get(topic), self._assembler
        if fields is None:
            return ()
        try:
            records = self._records(fields, payload, now)
        except InvalidInput as error:
            if retained:
                return ()
            if any(field.name == "pv" for field in fields):
                assembler.stop_holding()
            raise InvalidInput(f"{topic}: {error}") from None
        if retained:
            for _, raw in records:
                assembler.seed(raw)
            assembler.problem = None
            return ()
        samples = assembler.add(records, now)
        if not samples:
            assembler.raise_problem()
        return samples

    def poll(self, now: float) -> tuple[Sequence[Sample], Sequence[Command]]:
        samples = self._assembler.poll(now)
        if not samples:
            self._assembler.raise_problem()
        return samples, ()

    def _records(self, fields: Sequence[_Field], payload: bytes, now: float) -> list[Raw]:
        if fields[0].path is None:
            return [(None, {fields[0].name: payloads.bare_value(payload)})]
        records = payloads.records(payload, self._batch)
        found = [(record, raw) for record in records if (raw := _pick(fields, record))]
        present = {name for _, raw in found for name in raw}
        if not any(field.required and field.name in present for field in fields):
            if absence := _absence(fields, records):
                raise InvalidInput(absence)
        elif unheard := self._assembler.unheard - present:
            self._assembler.complain(_absence((f for f in fields if f.name in unheard), records))
        for _, raw in found:
            self._mark_lost_partner(raw)
        stamped: list[Raw] = [(self._stamp(record, raw), raw) for record, raw in found]
        if sum(stamp is None and "pv" in raw for stamp, raw in stamped) > 1:
            raise InvalidInput("a batch needs a time on each record: set signals.time")
        if self._time is None or self._needs_time:
            return stamped
        return [(now if stamp is None else stamp, raw) for stamp, raw in stamped]

    def _mark_lost_partner(self, raw: dict[str, object]) -> None:
        """Where pv and out come as a pair, one without the other is a failed reading."""
        if "pv" in raw and "out" in raw:
            self._comes_in_pairs = True
        elif self._comes_in_pairs and ("pv" in raw or "out" in raw):
            lost = "out" if "pv" in raw else "pv"
            if lost not in self._assembler.on_change:
                raw[lost] = ABSENT

    def _stamp(self, record: Any, raw: Mapping[str, object]) -> float | None:
        if self._time is None:
            return None
        found = find(record, self._time_path)
        try:
            if found is not ABSENT and found is not None:
                return values.seconds(found, self._time.format)
            if self._needs_time and "pv" in raw:
                raise InvalidInput("is missing")
        except InvalidInput as error:
            raise InvalidInput(f"{describe('time', self._time)} {error}") from None
        return None


def _pick(fields: Sequence[_Field], record: Any) -> dict[str, object]:
    raw = {}
    for field in fields:
        found = find(record, field.path or ())
        is_left_out = found is ABSENT or (
            found is None and not field.required and field.name != "ti"
        )
        if not is_left_out and field.concerns(record):
            raw[field.name] = found
    return raw


def _absence(fields: Iterable[_Field], records: Sequence[Any]) -> str | None:
    """Names the first field that these records should hold, unless `where` says otherwise."""
    for field, record in itertools.product(fields, records):
        if field.required and field.concerns(record):
            leaves = itertools.islice(payloads.leaves(record), _MOST_SUGGESTED)
            wanted = show_path(field.path or ())
            close = nearest(wanted, (show_path(path)[:100] for path, _ in leaves))
            hint = f". Did you mean {close!r}?" if close else ""
            return f"{field.name} is missing: the payload has no {wanted}{hint}"
    return None
