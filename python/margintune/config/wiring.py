"""Checks that a loop's topics, signals, commands and form fit together."""

from typing import TYPE_CHECKING

from margintune.config.names import check_topic
from margintune.config.signals import GAIN_NAMES, Place
from margintune.errors import InvalidInput

if TYPE_CHECKING:
    from margintune.config.loop import LoopConfig


def check_wiring(loop: "LoopConfig") -> None:
    for key in ("data_topic", "setpoint_topic", "gains_topic"):
        check_topic(key, getattr(loop, key))
    if loop.sparkplug is None:
        _check_topics(loop)
    else:
        _check_metrics(loop)
    _check_gain_names(loop)
    _check_authority(loop)
    _check_full_output(loop)


def _check_topics(loop: "LoopConfig") -> None:
    places = loop.places()
    for name, place in places.items():
        if place.metric is not None:
            raise InvalidInput(f"signals.{name}.metric needs a sparkplug table")
        if place.topic is None:
            raise InvalidInput(f"data_topic is missing, and signals.{name} has no topic")
        for other in places:
            if other != name and _overlap(place, places[other]):
                raise InvalidInput(f"signals.{name} and signals.{other} are read from one place")
    for name, each in loop.commands.each_gain().items():
        if each.topic is None or each.metric is not None:
            raise InvalidInput(f"commands.{name} needs a topic, and no metric")
        if loop.gains_topic is not None:
            raise InvalidInput(f"commands.{name} and gains_topic exclude each other")
    has_own_clock = "time" in places and places["time"].topic != places["pv"].topic
    if loop.hold is not None and (has_own_clock or loop.signals.batch is not None):
        raise InvalidInput("hold cannot be used with batches, or with a time on its own topic")
    if loop.commands.setpoint_metric is not None:
        raise InvalidInput("commands.setpoint_metric needs a sparkplug table")
    if loop.commands.gains_template is not None and loop.gains_topic is None:
        raise InvalidInput("commands.gains_template needs gains_topic")
    _check_destinations(loop, {place.topic for place in places.values()})


def _check_destinations(loop: "LoopConfig", heard: set[str | None]) -> None:
    seen: dict[object, str] = {}
    for key, destination in (loop.destinations() | loop.save_destination()).items():
        if destination[0] in heard:
            raise InvalidInput(
                f"{key} is also a topic that is read: "
                "our own command would pass for the rig's answer"
            )
        if seen.setdefault(destination, key) != key:
            raise InvalidInput(f"{key} and {seen[destination]} write to the same place")


def _check_metrics(loop: "LoopConfig") -> None:
    commands, signals = loop.commands, loop.signals
    unused = {
        "data_topic": loop.data_topic,
        "setpoint_topic": loop.setpoint_topic,
        "gains_topic": loop.gains_topic,
        "signals.time": signals.time,
        "signals.batch": signals.batch,
        "commands.gains_template": commands.gains_template,
        "commands.save_topic": commands.save_topic,
        "commands.setpoint_template": commands.setpoint_template != "$value",
    }
    for name, place in signals.listed().items():
        unused[f"signals.{name}.topic"], unused[f"signals.{name}.path"] = (
            place.topic,
            place.path,
        )
    for name, each in commands.each_gain().items():
        unused[f"commands.{name}.topic"] = each.topic
        unused[f"commands.{name}.template"] = each.template != "$value"
    for key, value in unused.items():
        if value:
            raise InvalidInput(f"{key} has no use with sparkplug, which goes by metric")
    _check_destinations(loop, set())


def _check_gain_names(loop: "LoopConfig") -> None:
    read = frozenset(GAIN_NAMES).intersection(loop.signals.listed())
    written = loop.written_gains()
    names = loop.form.names
    tables = {"signals": read, "commands": written, "rig_gains": loop.rig_gains or {}}
    for table, used in tables.items():
        for name in sorted(set(used).difference(names)):
            raise InvalidInput(
                f"{table} uses {name}, but the form has {', '.join(names)}: "
                "set form.preset or form.kind to match the controller"
            )
        if used and names[0] not in used:
            raise InvalidInput(f"{table} needs {names[0]} beside the other gains")
    if read and names[1] in written - read:
        raise InvalidInput(f"signals.{names[1]} is missing: the rig's echo must show it")
    for name in sorted(read - written if written else ()):
        raise InvalidInput(f"commands must write {name}, because signals reads it")


def _check_authority(loop: "LoopConfig") -> None:
    if loop.authority != "observe" and not (loop.setpoint_topic or loop.sparkplug):
        raise InvalidInput(f'setpoint_topic is needed for authority = "{loop.authority}"')
    if loop.authority == "tune" and not loop.written_gains():
        wanted = "signals for the gains are" if loop.sparkplug else "gains_topic is"
        raise InvalidInput(f'{wanted} needed for authority = "tune"')


def _check_full_output(loop: "LoopConfig") -> None:
    largest = max(map(abs, loop.output_limits or [0.0]))
    if loop.form.needs_full_output and largest > loop.form.full_output:
        raise InvalidInput(
            f"form.full_output is {loop.form.full_output:g}, but output_limits reach "
            f"{largest:g}: set it to the value of out at full drive"
        )


def _overlap(one: Place, other: Place) -> bool:
    if one.topic != other.topic:
        return False
    return None in (one.path, other.path) or (one.path, one.where) == (other.path, other.where)
