"""Drafts a loop's table from what a survey heard."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from margintune.commissioning import roles
from margintune.commissioning.survey import Source, Survey
from margintune.config.paths import show_path
from margintune.config.signals import LOOP_SIGNALS
from margintune.errors import InvalidInput
from margintune.gainforms.form import NAMES
from margintune.mqtt.mapping.values import number, seconds

Table = dict[str, Any]
Values = Mapping[Source, Any]

_MOST_LOOPS = 50
_TIME_KEYS = {"t", "time", "timestamp", "ts", "millis", "uptime"}
_TOPIC_FILLERS = {"data", "state", "sensor", "tele", "telemetry", "status", "json"}
_ESPHOME_MODES = ["heat", "cool", "heat_cool", "auto"]
# A time since 1970 above this size is in that unit.
_EPOCH_UNITS = ((1e17, "ns"), (1e14, "us"), (1e11, "ms"))


@dataclass
class Draft:
    """A suggested `[loops.NAME]` table, with what is unused and what is missing."""

    name: str
    keys: Table = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # what the user must look at
    unused: dict[Source, Any] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)


def example(name: str) -> Draft:
    base = f"rig/{name}"
    topics = {"data": "data", "setpoint": "set/setpoint", "gains": "set/gains"}
    return Draft(name, {f"{key}_topic": f"{base}/{leaf}" for key, leaf in topics.items()})


def drafts(survey: Survey) -> list[Draft]:
    """A loop for each topic that carries all of one; else one loop from all that was heard."""
    by_topic: dict[str, dict[Source, Any]] = {}
    for source, value in survey.values.items():
        by_topic.setdefault(source.topic, {})[source] = value
    whole = [each for each in by_topic.values() if roles.assign(each).keys() >= {*LOOP_SIGNALS}]
    births = [each for topic, each in by_topic.items() if next(iter(each)).metric]
    if not whole and births:
        whole = [max(births, key=lambda each: len(roles.assign(each)))]
    found = [_draft(survey, values) for values in whole[:_MOST_LOOPS] or [survey.values]]
    for index, draft in enumerate(found):
        if any(draft.name == earlier.name for earlier in found[:index]):
            draft.name += f"-{index + 1}"
    return found


def _draft(survey: Survey, values: Values) -> Draft:
    candidates = roles.assign(values)
    kind = roles.gain_kind(candidates)
    names = [*LOOP_SIGNALS, *((*NAMES[kind], "tf") if kind else ())]
    chosen = {name: candidates[name][0] for name in names if name in candidates}
    main = chosen.get("pv") or next(iter(values))
    draft = Draft(_loop_name(main), missing=[name for name in LOOP_SIGNALS if name not in chosen])
    draft.unused = {key: value for key, value in values.items() if key not in chosen.values()}
    for name in chosen:
        if len(candidates[name]) > 1:
            draft.notes.append(
                f"{name} could also be {', or '.join(map(str, candidates[name][1:4]))}"
            )
    signals = draft.tables["signals"] = {name: _place(chosen[name], main) for name in chosen}
    for name in draft.missing:
        signals[name] = {"metric" if main.metric else "topic": f"FILL-IN-{name}"}
        draft.notes.append(f"No value has a usual name for {name}: fill in signals.{name}")
    if kind not in (None, "ideal"):
        draft.tables["form"] = {"kind": kind}
    if main.metric:
        _sparkplug(draft, main)
        return draft
    if main.path is not None:
        draft.keys["data_topic"] = main.topic
        _time(draft, values, main)
        if main.topic in survey.batches:
            signals["batch"] = survey.batches[main.topic]
    if chosen.get("out", main).path == ("PID", "PidPower"):
        _tasmota(draft, values, main)
    elif main.path is None and main.topic.endswith("/state"):
        _esphome(draft, values, chosen)
    else:
        _plain(draft, main)
    for name in ("pv", "out"):
        if name in chosen and not survey.fresh[chosen[name].topic]:
            draft.notes.append(f"{name} came only as a retained message, which is never a sample")
    return draft


def _loop_name(main: Source) -> str:
    levels = main.topic.split("/")
    if main.path is None and not main.metric:
        levels = levels[:1] if levels[-1] == "state" else levels[:-1]
    telling = [level for level in levels if level.lower() not in _TOPIC_FILLERS]
    name = re.sub(r"[^A-Za-z0-9_]+", "-", telling[-1] if telling else "").strip("-")
    return name[:56] or "loop"


def _place(source: Source, main: Source) -> Table:
    if source.metric:
        return {"metric": source.metric}
    place: Table = {} if source.path and source.topic == main.topic else {"topic": source.topic}
    if source.path:
        place["path"] = show_path(source.path)
    return place | {"where": dict(source.where)} if source.where else place


def _time(draft: Draft, values: Values, main: Source) -> None:
    for source, value in values.items():
        is_beside = (source.topic, source.where) == (main.topic, main.where)
        if not (is_beside and source.path and str(source.path[-1]).lower() in _TIME_KEYS):
            continue
        format = "iso"
        if roles.is_number(value):
            size = number(value, float("inf"))
            usual = "ms" if source.path[-1] == "millis" else "s"
            format = next((unit for least, unit in _EPOCH_UNITS if size > least), usual)
        try:
            seconds(value, format)
        except InvalidInput:
            continue
        draft.tables["signals"]["time"] = {"path": show_path(source.path), "format": format}
        draft.unused.pop(source, None)
        return


def _plain(draft: Draft, main: Source) -> None:
    signals = draft.tables["signals"]
    if signals.get("time") == {"path": "t", "format": "s"}:
        del signals["time"]
    if "form" not in draft.tables and all(signals[name] == {"path": name} for name in signals):
        del draft.tables["signals"]
        draft.unused.clear()
    if "signals" not in draft.tables and main.topic.endswith("/data"):
        base = main.topic.removesuffix("/data")
        draft.keys |= {"setpoint_topic": f"{base}/set/setpoint", "gains_topic": f"{base}/set/gains"}
        draft.notes.append("setpoint_topic and gains_topic are guesses: listening cannot show them")
    else:
        draft.notes.append("For a test, add setpoint_topic; to write gains, add gains_topic too")


def _tasmota(draft: Draft, values: Values, main: Source) -> None:
    signals = draft.tables["signals"]
    if main.path != ("PID", "PidPv"):
        draft.notes.append("pv should be PID.PidPv: the thermometer's is a report ahead of the PID")
    if values.get(Source(main.topic, ("TempUnit",))) == "F":
        signals["sp"]["unit"] = signals["pv"]["unit"] = "F"
    if Source(main.topic, ("PID", "PidAuto")) in values:
        signals["mode"] = {"path": "PID.PidAuto", "auto": [1]}
    form = draft.tables["form"] = {"preset": "tasmota"}
    smoothing = values.get(Source(main.topic, ("PID", "PidDSmooth")), 3)
    if roles.is_number(smoothing) and (factor := number(smoothing, float("inf"))) != 3.0:
        draft.tables["form"] = form | {"filter_ratio": 1.0 / factor if factor > 0.01 else 0.0}
    draft.keys["output_limits"] = [0.0, 1.0]
    levels = main.topic.split("/")[:-1]
    signals["uptime"] = {"topic": "/".join([*levels, "STATE"]), "path": "UptimeSec"}
    if "tele" in levels:
        base = "/".join("cmnd" if level == "tele" else level for level in levels)
        draft.keys["setpoint_topic"] = f"{base}/PidSp"
        gains = {name: {"topic": f"{base}/Pid{name.title()}"} for name in NAMES["band"]}
        draft.tables["commands"] = {"setpoint_decimals": 2, **gains}


def _esphome(draft: Draft, values: Values, chosen: Mapping[str, Source]) -> None:
    def command_topic(source: Source) -> str:
        return source.topic.removesuffix("state") + "command"

    def twin(name: str, platform: str) -> Source | None:
        source = Source(re.sub("/(number|sensor)/", f"/{platform}/", chosen[name].topic))
        return source if source in values and f"/{platform}/" in source.topic else None

    signals = draft.tables["signals"]
    if "kp" in chosen or "/climate/" in chosen.get("sp", Source("")).topic:
        draft.tables["form"] = {"preset": "esphome", "full_output": 100.0}
        draft.notes.append("full_output = 100 is for a pid sensor, which is in percent")
    gains = [name for name in chosen if name not in LOOP_SIGNALS]
    # A sensor shows the gain in force. A number shows what it was given, to six decimals.
    signals |= {name: {"topic": read.topic} for name in gains if (read := twin(name, "sensor"))}
    numbers = {name: source for name in gains if (source := twin(name, "number"))}
    if "sp" in chosen:
        draft.keys["setpoint_topic"] = command_topic(chosen["sp"])
        draft.tables["commands"] = {"setpoint_decimals": 1}
        mode = Source(chosen["sp"].topic.replace("/target_temperature/", "/mode/"))
        if draft.unused.pop(mode, None):
            signals["mode"] = {"topic": mode.topic, "auto": _ESPHOME_MODES}
        uptime = Source(chosen["sp"].topic.partition("/climate/")[0] + "/sensor/uptime/state")
        if draft.unused.pop(uptime, None) is not None:
            signals["uptime"] = {"topic": uptime.topic}
    if "sp" in chosen and gains and len(numbers) == len(gains):
        draft.tables["commands"] |= {
            name: {"topic": command_topic(source)} for name, source in numbers.items()
        }
    else:
        draft.notes.append("To write gains, give each a number component and a topic in commands")


def _sparkplug(draft: Draft, main: Source) -> None:
    _, group, _, node, *device = main.topic.split("/")
    named = {"group": group, "node": node} | ({"device": device[0]} if device else {})
    draft.tables = {"sparkplug": named} | draft.tables
    draft.notes.append(
        "If the node is silent while nothing changes, add hold = { period = SECONDS }"
    )
