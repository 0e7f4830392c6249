"""What a column's name says: its unit, and the part that it plays in a loop."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

Role = Literal["setpoint", "pv", "output"]


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


SECONDS_IN = {
    name: seconds
    for seconds, names in {
        1e-9: "ns nanos nanoseconds",
        1e-6: "us μs usec micros microseconds",
        1e-3: "ms msec msecs millis millisecond milliseconds millisekunden",
        1.0: "s sec secs second seconds sek sekunden seg segundos secondes",
        60.0: "m min mins minute minutes minuten minutos",
        3600.0: "h hr hrs hour hours std stunden horas heures",
        86400.0: "d day days tage",
    }.items()
    for name in names.split()
}
_TEMPERATURE_SCALES = {
    name: scale
    for scale, names in {
        "°C": "c °c oc degc celsius",
        "°F": "f °f of degf fahrenheit",
        "K": "k kelvin",
    }.items()
    for name in names.split()
}
_OTHER_UNITS = _words("% percent pct v mv a ma w kw bar pa kpa psi rpm hz mm counts")

_TIME = _words(
    "time timestamp datetime date stamp ts elapsed uptime runtime timeleft epoch unix utc clock "
    "changed zeit zeitstempel uhrzeit datum tiempo fecha hora temps heure tempo tijd время 时间"
)
_COUNTDOWN = _words(
    "left timeleft remaining remain countdown eta restzeit verbleibend restant restante"
)
_SETPOINT = _words(
    "sp setpoint setpt set target ref reference referencia sv wsp tsp tset tref desired "
    "soll sollwert solltemperatur consigne consigna уставка 设定值"
)
_PV = _words("pv measurement measured meas actual feedback ist istwert isttemperatur mesure")
_TEMPERATURE = _words("temp temperature temperatur temperatura température температура 温度")
_QUANTITY = _words("sensor level flow pressure speed velocity position rpm ph process")
_OUTPUT = _words("out output ouput outp op co mv stellgrösse stellgroesse stellwert stellgrad")
_ACTUATOR = _words(
    "pwm duty heater heat heating cooler power q valve drive control cv effort actuator relay "
    "command cmd manipulated leistung heizung ausgang sortie salida"
)
_BYSTANDER = _words(
    "ambient amb tamb room outside outdoor heatsink sink umgebung error err deviation limit alarm "
    "mode kp ki kd kc ti td tf term integral derivative proportional quality status"
)
# Letters that mean something only as the whole name.
_SYMBOLS: dict[str, Role] = {"r": "setpoint", "w": "setpoint", "y": "pv", "u": "output"}
_ROLE_WORDS = _SETPOINT | _PV | _TEMPERATURE | _OUTPUT | _ACTUATOR | {"point", "t", "value"}

_BRACKETED = re.compile(r"(.*?)\s*[(\[{]\s*(?:in )?([^()\[\]{}]*?)\s*[)\]}]")
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|[\s_/,.-]+|(?=[%°]))([^\s_/,.-]+)")
_WORD = re.compile(r"[^\W\d_]+|\d+")

SURE, LIKELY = 2, 1


def is_unit(text: str) -> bool:
    unit = _plain(text).strip("()[] ").replace(" ", "").casefold()
    return unit in SECONDS_IN or unit in _TEMPERATURE_SCALES or unit in _OTHER_UNITS


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip()


@dataclass(frozen=True)
class Heading:
    """A column's header, split into its name and its unit."""

    text: str = ""  # as in the file
    name: str = ""  # without the unit
    unit: str = ""  # in lower case

    @classmethod
    def parse(cls, text: str, unit_below: str = "") -> "Heading":
        name, unit = _plain(text), _plain(unit_below).strip("()[]- ")
        if found := _BRACKETED.fullmatch(name):
            name, unit = found[1] or found[2], found[2]
        # In a tag such as TIC101.MV the ending is the manipulated variable, not millivolts.
        elif (found := _SUFFIXED.fullmatch(name)) and found[2] not in ("MV", "mv"):
            name, unit = (found[1], unit or found[2]) if is_unit(found[2]) else (name, unit)
        return cls(text.strip(), name, unit.replace(" ", "").casefold())

    @cached_property
    def words(self) -> tuple[str, ...]:
        return tuple(_WORD.findall(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name).casefold()))

    @property
    def key(self) -> str:
        return "".join(self.words)

    @property
    def loop_words(self) -> set[str]:
        """The words that tell one loop's columns from another's, such as the 1 in T1 and Q1."""
        return set(self.words) - _ROLE_WORDS

    @property
    def temperature_scale(self) -> str | None:
        return _TEMPERATURE_SCALES.get(self.unit)

    @property
    def time_unit(self) -> str:
        """The unit, which may also be a word of the name, as in `millis` or `elapsedMinutes`."""
        spelt = (word for word in self.words if word in SECONDS_IN and len(word) > 1)
        return self.unit or next(spelt, "")

    @property
    def names_time(self) -> bool:
        if not _TIME.isdisjoint(self.words) or self.key == "t":
            return True
        if self.counts_down:
            alone = self.key in _COUNTDOWN - {"left"} and not self.unit
            return alone or self.time_unit in SECONDS_IN.keys() - {"m"}
        return self.key not in ("m", "d", "h") and self.key in SECONDS_IN

    @property
    def counts_down(self) -> bool:
        """Whether the name, if it is that of a time, means the time that is left."""
        return not _COUNTDOWN.isdisjoint(self.words)

    @property
    def is_bystander(self) -> bool:
        """Whether the name belongs to something that is often logged beside a loop's signals."""
        return not _BYSTANDER.isdisjoint(self.words)

    @cached_property
    def role(self) -> tuple[Role, int] | None:
        """The part that the name suggests, and how surely."""
        words = set(self.words)
        letters = [word for word in self.words if not word.isdigit()]
        if not letters or (self.is_bystander and letters[-1] not in ("pv", "sp", "op")):
            return None
        if len(letters) == 1 and letters[0] in _SYMBOLS:
            return _SYMBOLS[letters[0]], SURE
        if words & _SETPOINT:
            return "setpoint", SURE
        if words & _PV or self.key in ("processvalue", "processvariable"):
            return "pv", LIKELY if words & (_OUTPUT | _ACTUATOR) else SURE
        if self.temperature_scale or (letters[0] == "t" and self.unit != "%"):
            return "pv", LIKELY
        if letters[-1] in _OUTPUT:
            return "output", LIKELY if words & _TEMPERATURE else SURE
        if letters[-1] == "cv":
            return "output", LIKELY
        if words & _TEMPERATURE and self.unit != "%":
            return "pv", LIKELY
        if words & (_OUTPUT | _ACTUATOR):
            return "output", LIKELY
        return ("pv", LIKELY) if words & _QUANTITY else None

    @property
    def is_familiar(self) -> bool:
        return self.role is not None or self.names_time or self.key in ("input", "tag", "value")
