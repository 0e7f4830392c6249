"""Turns the raw values that a codec has found into samples."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

from msgspec.structs import asdict

from margintune.config import LoopConfig
from margintune.config.signals import GAIN_NAMES, LOOP_SIGNALS, Mode, Number, Place, Time
from margintune.errors import InvalidInput
from margintune.loop.events import SampleWithUptime
from margintune.mqtt.mapping import values
from margintune.mqtt.mapping.align import Aligner, Habits, Row, Values
from margintune.mqtt.mapping.echo import GainEcho
from margintune.mqtt.mapping.payloads import ABSENT
from margintune.record import Sample

Raw = tuple[float | None, Mapping[str, object]]  # the rig's time, and values by signal


class Assembler:
    """One bad value costs only its own sample: `problem` keeps the cause until it is raised."""

    def __init__(self, loop: LoopConfig, places: Mapping[str, Place], *, stamped: bool) -> None:
        self.echo = GainEcho(loop.rig_form)
        self.problem: str | None = None
        self._places = places
        # The uptime comes at its own rate, and no sample waits for it.
        self._aligned = {name: place for name, place in places.items() if name != "uptime"}
        self._required = [name for name in loop.places() if name in self._aligned]
        self._output_limits = loop.output_limits or (-math.inf, math.inf)
        self._gain_names = loop.rig_form.names
        self._habits = _habits(loop, self._aligned, stamped)
        self.reset()

    def reset(self) -> None:
        self._aligner = Aligner(self._aligned, self._habits)
        self._uptime: float | None = None  # until a sample has taken it
        self._last_time: float | None = None

    @property
    def on_change(self) -> Collection[str]:
        return self._habits.on_change

    @property
    def unheard(self) -> set[str]:
        return set(self._aligner.unheard).intersection(self._required)

    @property
    def missing(self) -> list[str]:
        unheard = self.unheard
        return [self.describe(name) for name in self._required if name in unheard]

    def describe(self, name: str) -> str:
        return describe(name, self._places[name])

    def seed(self, raw: Mapping[str, object]) -> None:
        readings = self._convert(raw)
        readings.pop("uptime", None)
        self._aligner.seed(readings)

    def stop_holding(self) -> None:
        self._aligner.stop_holding()

    def add(self, records: Sequence[Raw], now: float) -> list[Sample]:
        readings = [(stamp, self._convert(raw)) for stamp, raw in records]
        readings.sort(key=lambda reading: reading[0] or 0.0)
        if "uptime" in self._places:
            for _, reading in readings:
                self._uptime = reading.pop("uptime", self._uptime)
            readings = [reading for reading in readings if reading[1]]
        return self._samples(self._aligner.add(readings, now)) if readings else []

    def poll(self, now: float) -> list[Sample]:
        return self._samples(self._aligner.poll(now))

    def complain(self, problem: str | None) -> None:
        self.problem = self.problem or problem

    def raise_problem(self) -> None:
        if (problem := self.problem) is not None:
            self.problem = None
            raise InvalidInput(problem)

    def _convert(self, raw: Mapping[str, object]) -> dict[str, float | None]:
        converted: dict[str, float | None] = {}
        for name, found in raw.items():
            try:
                converted[name] = _value(name, self._places[name], found)
            except InvalidInput as error:
                converted[name] = None
                self.complain(f"{self.describe(name)} {error}")
        return converted

    def _samples(self, rows: Iterable[Row]) -> list[Sample]:
        samples = []
        for time, row in rows:
            try:
                if row.get("pv", 0.0) is not None:  # a failed reading has been reported
                    samples.append(self._sample(time, row))
            except InvalidInput as error:
                self.complain(str(error))
        if self._aligner.problem is not None:
            self.complain(self._aligner.problem)
            self._aligner.problem = None
        return samples

    def _sample(self, time: float, row: Values) -> Sample:
        good = {name: value for name, value in row.items() if value is not None}
        for name in (*self._required, *row):
            if name not in good:
                cause = "has no usable value" if name in row else "has not been heard yet"
                raise InvalidInput(f"{self.describe(name)} {cause}")
        if "time" in good:
            time, last, self._last_time = good["time"], self._last_time, good["time"]
            if time == last:
                raise InvalidInput(f"{self.describe('time')} must advance with every pv")
        gains = {name: good[name] for name in self._gain_names if name in good}
        pid = self.echo.pid(gains) if self._gain_names[0] in gains else None
        # Some rigs report the PID's result before its clamp. The plant gets what comes after.
        low, high = self._output_limits
        out = min(max(good["out"], low), high)
        sample = Sample(time, good["sp"], good["pv"], out, pid, not good.get("mode", 1.0))
        uptime, self._uptime = self._uptime, None
        return sample if uptime is None else SampleWithUptime(**asdict(sample), uptime=uptime)


def describe(name: str, place: Place) -> str:
    if place.metric is not None:
        return f"{name} (the metric {place.metric})"
    return f"{name} ({place.path} on {place.topic})" if place.path else f"{name} ({place.topic})"


def _value(name: str, place: Place, raw: object) -> float:
    if raw is ABSENT:
        raise InvalidInput("is missing")
    if isinstance(place, Mode):
        return float(values.word(raw) in map(values.word, place.auto))
    if isinstance(place, Time):
        return values.seconds(raw, place.format)
    assert isinstance(place, Number)
    if raw is None and name == "ti" and place.metric is None:
        return 0.0  # JSON's way to say "no integral"
    return values.number(place.value(values.number(raw)))


def _habits(loop: LoopConfig, places: Mapping[str, Place], stamped: bool) -> Habits:
    declared = {name: getattr(place, "on_change", None) for name, place in places.items()}
    by_exception = loop.hold is not None or loop.sparkplug is not None
    defaults = {"pv": by_exception, "out": by_exception, "time": False}
    if loop.sparkplug is not None:
        defaults = dict.fromkeys((*LOOP_SIGNALS, *GAIN_NAMES, "mode"), True)
    habit = {name: defaults.get(name) if said is None else said for name, said in declared.items()}
    return Habits(
        periodic=[name for name in habit if habit[name] is False and name != "pv"],
        on_change=[name for name in habit if habit[name]],
        stamped=stamped,
        widest_window=loop.signals.align_within,
        hold=loop.hold,
    )
