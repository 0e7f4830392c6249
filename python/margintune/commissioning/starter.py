"""Writes a commented configuration."""

import json
import re
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec

from margintune.commissioning.drafts import Draft
from margintune.config.broker import BrokerConfig
from margintune.mqtt.mapping.values import shown

_MOST_UNUSED = 25
_WIDTH = 98

_HEAD = """\
# Try this file against the live rig with `margintune check`, which writes nothing to it.
gateway = {gateway}  # results appear under margintune/<gateway>/
data_dir = "state"  # the history, beside this file

[broker]
{broker}"""

_LOGIN = """\
# username = "margintune"
# password_file = "mqtt-password"
"""

_REMARKS = {
    "data_topic": "where the rig publishes",
    "setpoint_topic": "where it takes a setpoint",
    "gains_topic": "where it takes gains",
    "signals": "Where each value is found.",
    "form": "How the controller understands its gains.",
    "commands": "How it takes a setpoint and gains.",
    "sparkplug": "The edge node or device.",
}

_SAFETY = """\
# "observe" only listens, "experiment" may move the setpoint, "tune" may also write gains.
authority = "observe"
# Set these for your rig before you raise the authority.
# amplitude = 1.0  # the largest setpoint excursion of a test
# pv_limits = [5.0, 60.0]  # a test stops before the measurement leaves this range
"""

_OUTPUT_LIMITS = "# output_limits = [-100.0, 100.0]  # where the actuator saturates\n"

_DEFAULT_PAYLOAD = """\
# The rig publishes one message for each sample; t and the gains are optional:
#   {"t": 12.5, "sp": 25.0, "pv": 24.98, "out": 18.2, "kc": 5.0, "ti": 120.0, "td": 0.0}
# For any other payload, `margintune init --listen FILTER` suggests a mapping.
"""

_TARGET = """
# What a retune aims for. The margins are the defaults.
[loops.{name}.target]
max_overshoot = 10  # percent of a setpoint step
# step = 20.0  # your usual step, so that saturation is allowed for
# gain_margin = 3.0
# phase_margin = 50.0
# max_sensitivity = 1.6
# controller = "pi"  # without it, a PID stays a PID
"""

_TAIL = """
# The status page, which needs the extra margintune[web].
# [web]
# port = 8080
"""


def starter(gateway: str, broker: BrokerConfig, drafts: Sequence[Draft]) -> str:
    defaults = BrokerConfig()
    settings = {
        key: str(value.absolute()) if isinstance(value, Path) else value
        for key, value in msgspec.structs.asdict(broker).items()
        if key == "url" or value != getattr(defaults, key)
    }
    lines = "".join(f"{key} = {_toml(value)}\n" for key, value in settings.items())
    head = _HEAD.format(gateway=_toml(gateway), broker=lines + ("" if broker.username else _LOGIN))
    return "".join([head, *(part for draft in drafts for part in _loop(draft)), _TAIL])


def _loop(draft: Draft) -> Iterator[str]:
    yield f"\n[loops.{draft.name}]\n"
    if not draft.tables:
        yield _DEFAULT_PAYLOAD
    for note in draft.notes:
        yield from (f"# {line}\n" for line in textwrap.wrap(f"{note}.", _WIDTH))
    for key, value in draft.keys.items():
        remark = f"  # {_REMARKS[key]}" if key in _REMARKS else ""
        yield f"{key} = {_toml(value)}{remark}\n"
    yield _SAFETY
    if "output_limits" not in draft.keys:
        yield _OUTPUT_LIMITS
    for name, table in draft.tables.items():
        yield f"\n# {_REMARKS[name]}\n[loops.{draft.name}.{name}]\n"
        yield from (f"{key} = {_toml(value)}\n" for key, value in table.items())
    if draft.unused:
        yield "\n# Also heard:\n"
        for source, value in list(draft.unused.items())[:_MOST_UNUSED]:
            yield f"#   {source}: {shown(value)}\n"
        if len(draft.unused) > _MOST_UNUSED:
            yield f"#   and {len(draft.unused) - _MOST_UNUSED} more\n"
    yield _TARGET.format(name=draft.name)


def _toml(value: object) -> str:
    if isinstance(value, dict):
        keys = (key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _toml(key) for key in value)
        pairs = (f"{key} = {_toml(item)}" for key, item in zip(keys, value.values(), strict=True))
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False)
