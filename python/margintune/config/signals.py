"""The tables `signals` and `hold`: where a rig's values are found, and what they mean."""

from typing import Literal

import msgspec

from margintune import checks
from margintune.config.names import check_topic
from margintune.config.paths import parse_path
from margintune.errors import InvalidInput

Word = str | int | bool

LOOP_SIGNALS = ("sp", "pv", "out")
GAIN_NAMES = ("kc", "kp", "pb", "ti", "ki", "td", "kd", "tf")

# °C = (reading − zero) / degrees, as (degrees, zero).
_UNITS = {"C": (1.0, 0.0), "F": (1.8, 32.0), "K": (1.0, 273.15)}


class Place(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A `topic` without a `path` carries a bare value."""

    topic: str | None = None
    path: str | None = None
    where: dict[str, Word] = {}  # only records that have these values at these paths
    metric: str | None = None  # Sparkplug's name for it

    def __post_init__(self) -> None:
        check_topic("topic", self.topic)
        if self.path is not None:
            parse_path("path", self.path)
        for path in self.where:
            parse_path("where", path)
        if self.where and self.path is None:
            raise InvalidInput("where needs path")
        if self.metric == "":
            raise InvalidInput("metric is empty")


class Number(Place, frozen=True, kw_only=True):
    """The value is scale × reading + offset."""

    scale: float = 1.0
    offset: float = 0.0
    on_change: bool | None = None  # it is published only when it changes

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1e-12 <= abs(self.scale) <= 1e12:
            raise InvalidInput(f"scale must be from 1e-12 to 1e12 in size, not {self.scale:g}")

    @property
    def slope(self) -> float:
        """The change of the value for one unit of the reading."""
        return self.scale

    def value(self, reading: float) -> float:
        return self.scale * reading + self.offset

    def reading(self, value: float) -> float:
        return (value - self.offset) / self.scale


class Temperature(Number, frozen=True, kw_only=True):
    """With a `unit`, the value is then converted to °C."""

    unit: Literal["C", "F", "K", "°C", "°F"] | None = None

    @property
    def degrees_per_kelvin(self) -> float:
        return self._conversion[0]

    @property
    def slope(self) -> float:
        return self.scale / self.degrees_per_kelvin

    def value(self, reading: float) -> float:
        degrees, zero = self._conversion
        return (super().value(reading) - zero) / degrees

    def reading(self, value: float) -> float:
        degrees, zero = self._conversion
        return super().reading(value * degrees + zero)

    @property
    def _conversion(self) -> tuple[float, float]:
        return _UNITS[(self.unit or "C")[-1]]


class Time(Place, frozen=True, kw_only=True):
    """Where a sample's time is found, and in which format."""

    format: Literal["s", "ms", "us", "ns", "iso"] = "s"


class Mode(Place, frozen=True, kw_only=True):
    """Where the controller's mode is found, and its words for automatic."""

    auto: tuple[Word, ...] = ("auto",)  # any other value means manual

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.auto:
            raise InvalidInput("auto must list the values that mean automatic control")


class Signals(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `signals` table: where each of the rig's values is found."""

    sp: Temperature = msgspec.field(default_factory=Temperature)
    pv: Temperature = msgspec.field(default_factory=Temperature)
    out: Number = msgspec.field(default_factory=Number)
    time: Time | None = None
    mode: Mode | None = None
    uptime: Number | None = None  # seconds since the rig started
    kc: Number | None = None
    kp: Number | None = None
    pb: Number | None = None
    ti: Number | None = None
    ki: Number | None = None
    td: Number | None = None
    kd: Number | None = None
    tf: Number | None = None
    batch: str | None = None  # the path of a list of records
    align_within: float | None = None  # seconds by which one sample's readings may differ

    def __post_init__(self) -> None:
        if self.batch is not None:
            parse_path("batch", self.batch)
        if self.align_within is not None:
            checks.above("align_within", self.align_within)
        if (self.sp.unit is None) != (self.pv.unit is None):
            raise InvalidInput("sp and pv need a unit both, or neither")

    def listed(self) -> dict[str, Place]:
        names = (*LOOP_SIGNALS, "time", "mode", "uptime", *GAIN_NAMES)
        return {name: place for name in names if (place := getattr(self, name)) is not None}


class Hold(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Silence means no change. Times are seconds."""

    period: float  # between held samples
    limit: float = 600.0  # after this much silence, the rig counts as gone

    def __post_init__(self) -> None:
        checks.at_least("period", self.period, 0.01)
        checks.above("limit", self.limit, self.period)
