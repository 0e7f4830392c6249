"""Guesses from its name which signal a value is."""

import re
from collections.abc import Mapping
from itertools import pairwise, takewhile
from typing import Any

from margintune.commissioning.survey import Source
from margintune.errors import InvalidInput
from margintune.gainforms.form import NAMES, Kind
from margintune.mqtt.mapping.values import number

# Usual names, the most telling first. A value takes the first role that it has a name of.
_NAMES = {
    "kc": "kc",
    "kp": "kp",
    "pb": "pb proportionalband",
    "ti": "ti integraltime",
    "ki": "ki",
    "td": "td derivativetime",
    "kd": "kd",
    "tf": "tf",
    "sp": "sp setpoint target sv reference soll sollwert",
    "pv": "pv processvalue measurement measured actual input ist istwert",
    "out": "out output cv mv op pidpower result duty pwm drive",
}
# These count only if a value has none of the names above.
_VAGUE_NAMES = {"pv": "temperature temp", "out": "power heater heat valve", "kc": "gain"}
_FILLERS = {"state", "value", "val", "fields", "v"}


def words(source: Source) -> list[str]:
    """The words of the most specific name that a source has, and each pair joined."""
    steps = [step for step in source.path or () if isinstance(step, str)]
    names = [*source.topic.split("/"), *(value for _, value in source.where[:1]), *steps]
    names += (source.metric or "").split("/")
    name = next((name for name in reversed(names) if name and name.lower() not in _FILLERS), "")
    parts = [part.lower() for part in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    return parts + [one + two for one, two in pairwise(parts)]


def is_number(value: object) -> bool:
    try:
        number(value, float("inf"))
    except (InvalidInput, OverflowError):
        return False
    return True


def assign(values: Mapping[Source, Any]) -> dict[str, list[Source]]:
    """The candidates for each signal, the likeliest first."""
    ranked: dict[str, list[tuple[int, Source]]] = {}
    for source, value in values.items():
        if (found := _role(source)) and (is_number(value) or value is None):
            ranked.setdefault(found[0], []).append((found[1], source))
    # Where several devices are heard, keep to the one with the likeliest output.
    home = min(ranked["out"], key=lambda each: each[0])[1].topic if "out" in ranked else ""

    def order(each: tuple[int, Source]) -> tuple[bool, int, int]:
        levels = zip(home.split("/"), each[1].topic.split("/"), strict=False)
        shared = len(list(takewhile(lambda pair: pair[0] == pair[1], levels)))
        return shared == 0, each[0], -shared

    return {role: [each[1] for each in sorted(found, key=order)] for role, found in ranked.items()}


def gain_kind(roles: Mapping[str, object]) -> Kind | None:
    """The form whose proportional and integral values are both there."""
    return next((kind for kind, (p, i, _) in NAMES.items() if p in roles and i in roles), None)


def _role(source: Source) -> tuple[str, int] | None:
    own = words(source)
    for penalty, table in ((0, _NAMES), (100, _VAGUE_NAMES)):
        for role, names in table.items():
            for rank, name in enumerate(names.split()):
                if name in own:
                    return role, penalty + rank
    return None
