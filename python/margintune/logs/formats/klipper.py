"""The files of Klipper, the 3D printer firmware: klippy.log, and the heater's calibration file."""

import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from margintune.errors import InvalidInput
from margintune.logs.cells.table import Table, TableBuilder
from margintune.logs.columns.names import Heading, Role
from margintune.logs.options import NO_COLUMN, LogOptions
from margintune.logs.timeline.align import align
from margintune.logs.timeline.order import Track, in_order
from margintune.logs.wording import Lines, at_lines, counted, listed, quoted
from margintune.reasons import Reason
from margintune.record import Signal

# Seconds. `Stats` lines come every second, but only while the printer is busy or hot.
_LONGEST_PAUSE = 30.0
_FIELDS: dict[Role, str] = {"setpoint": "target", "pv": "temp", "output": "pwm"}

_NUMBER = r"(-?\d{1,12}(?:\.\d+)?)"
_STATS = re.compile(rf"Stats {_NUMBER}: ")
_LOG_MARK = re.compile(rb"Stats \d+(?:\.\d+)?: [^\n]{0,4000}?(?:gcodein=|: target=\S+ temp=)")
_START_MARK = re.compile(rb"Start printer at \w{3} \w{3} ")
_DEVICE = re.compile(rf": (?:target={_NUMBER} temp={_NUMBER} pwm={_NUMBER}|temp={_NUMBER})")
_START = "Start printer at "
_SHUTDOWN = re.compile(r"Transition to shutdown state|MCU '[^']*' shutdown: ")
_SWITCH = re.compile(rf"\s*pwm:\s+{_NUMBER}\s+{_NUMBER}\s*")
_READING = re.compile(rf"\s*{_NUMBER}\s+{_NUMBER}\s*")
_DEVICE_NAME = re.compile(
    r"(?:(?:heater_generic|temperature_sensor) +)?(.*?)(?:[.: ]+(?:target|temp|pwm))?"
)


def is_log(content: bytes) -> bool:
    """The whole file is searched, because thousands of lines of configuration come first."""
    if b"\0" in content[:8]:  # UTF-16 or UTF-32
        content = content.replace(b"\0", b"")
    return bool(_LOG_MARK.search(content) or _START_MARK.search(content))


def is_calibration(head: Sequence[str]) -> bool:
    lines = list(filter(str.strip, head))
    known = sum(bool(_SWITCH.fullmatch(line) or _READING.fullmatch(line)) for line in lines)
    return any(map(_SWITCH.fullmatch, lines)) and 2 * known > len(lines)


@dataclass(frozen=True, eq=False)
class _Run:
    """Lines without a restart or a pause. Each device has rows of line, time and its values."""

    heaters: defaultdict[str, "array[float]"] = field(
        default_factory=lambda: defaultdict(lambda: array("d"))
    )
    sensors: defaultdict[str, "array[float]"] = field(
        default_factory=lambda: defaultdict(lambda: array("d"))
    )

    def track(self, name: str) -> Track:
        """A heater goes before a sensor of the same name."""
        roles = tuple(_FIELDS) if name in self.heaters else ("pv",)
        rows = self.heaters.get(name) or self.sensors.get(name) or ()
        lines, time, *values = np.array(rows).reshape(-1, 2 + len(roles)).T
        track = Track(lines.astype(np.int64), time, dict(zip(roles, values, strict=True)))
        # Until a sensor's first reading, its temperature is written as 0.0.
        return track.take(np.logical_or.accumulate(track.values["pv"] != 0.0))

    def moves(self, heater: str) -> bool:
        return heater in self.heaters and bool(np.diff(self.track(heater).values["output"]).any())


def read_log(lines: Iterable[tuple[int, str]], options: LogOptions, notes: list[str]) -> Table:
    """One heater's target, temperature and power, in the run that says most about it."""
    runs = _runs(lines, notes)
    heater, sensor = _choose(runs, options)
    active = [run for run in runs if run.moves(heater) and len(run.track(sensor).time)]
    if not active:
        raise InvalidInput(f"The power of {quoted(heater)} never changes in this Klipper log")
    run = max(active, key=lambda run: float(np.var(pv := run.track(sensor).values["pv"])) * len(pv))
    track, measured = run.track(heater), run.track(sensor)
    track = track.take(np.isin(track.lines, measured.lines))
    track.values["pv"] = measured.values["pv"][np.isin(measured.lines, track.lines)]
    if sensor != heater or options.setpoint == NO_COLUMN:
        del track.values["setpoint"]
    if len(runs) > 1:
        others = [_span(other.track(heater).lines) for other in active if other is not run]
        notes.append(
            f"Restarts and pauses divide the log into {len(runs):,} runs. Read lines "
            f"{_span(run.track(heater).lines)}, where {quoted(heater)} moves most."
            + (f" --lines selects another: {listed(others)}." if others else "")
        )
    return _table(track, {"setpoint": f"{heater}.", "pv": f"{sensor}.", "output": f"{heater}."})


def _span(lines: Lines) -> str:
    return f"{lines[0]}-{lines[-1]}"


def _runs(lines: Iterable[tuple[int, str]], notes: list[str]) -> list[_Run]:
    runs: list[_Run] = []
    dead: list[int] = []
    last, shut_down = -np.inf, False
    for number, line in lines:
        if (stats := _STATS.search(line)) is None:
            if _START in line:
                last, shut_down = -np.inf, False
            shut_down = shut_down or _SHUTDOWN.search(line) is not None
            continue
        time = float(stats[1])
        if shut_down and time >= last:
            dead.append(number)
            continue
        if not 0.0 <= time - last <= _LONGEST_PAUSE:
            runs.append(_Run())
        last, shut_down = time, False
        for device in _DEVICE.finditer(line, stats.end()):
            name = line[line.rfind(" ", 0, device.start()) + 1 : device.start()]
            rows = (runs[-1].sensors if device[4] else runs[-1].heaters)[name]
            rows.extend([number, time, *map(float, filter(None, device.groups()))])
    if dead:
        notes.append(
            f"Skipped {counted(len(dead), 'sample')} after a shutdown, from line {dead[0]}: "
            "the heaters are off then, whatever power the log shows."
        )
    return runs


def _choose(runs: list[_Run], options: LogOptions) -> tuple[str, str]:
    """The heater, and the device whose temperature is the measurement."""
    heaters = list(dict.fromkeys(name for run in runs for name in run.heaters))
    devices = list(dict.fromkeys([*heaters, *(name for run in runs for name in run.sensors)]))
    if not heaters:
        raise InvalidInput(
            "This Klipper log has no `Stats` line with a heater. Klipper writes them only while "
            "the printer is busy or hot: heat it, and save the log again"
        )
    sensor = _named("--pv", options.pv, devices)
    target = None if options.setpoint == NO_COLUMN else options.setpoint
    heater = (
        _named("--output", options.output, heaters)
        or (sensor if sensor in heaters else None)
        or _named("--setpoint", target, heaters)
    )
    if heater is None:
        moving = [name for name in heaters if any(run.moves(name) for run in runs)]
        if not moving:
            raise InvalidInput(f"No heater's power changes in this Klipper log: {_names(heaters)}")
        if len(moving) > 1:
            raise InvalidInput(
                f"Several heaters move in this Klipper log. Choose one with "
                f"{'--output' if sensor else '--pv'}: {_names(moving)}",
                reason=Reason.UNCLEAR_COLUMNS,
            )
        heater = moving[0]
    return heater, sensor or heater


def _named(flag: str, wanted: str | None, names: list[str]) -> str | None:
    """A device by its name in the log or the configuration, or by that of one of its values."""
    if wanted is None:
        return None
    folded = wanted.strip().casefold()
    short = _DEVICE_NAME.fullmatch(folded)
    for spelling in (folded, short and short[1]):
        if found := [name for name in names if name.casefold() == spelling]:
            return found[0]
    raise InvalidInput(f"{flag} {quoted(wanted)} is not among this Klipper log's {_names(names)}")


def _names(names: list[str]) -> str:
    return listed([quoted(name) for name in names])


def read_calibration(lines: Iterable[tuple[int, str]], notes: list[str]) -> Table:
    """The file lists each switch of the power, and then each reading, with their times."""
    switches: list[tuple[float, ...]] = []
    readings: list[tuple[float, ...]] = []
    skipped = []
    for number, line in lines:
        if found := _READING.fullmatch(line) or _SWITCH.fullmatch(line):
            rows = switches if found.re is _SWITCH else readings
            rows.append((number, float(found[1]), float(found[2])))
        elif line.strip():
            skipped.append(number)
    if skipped:
        notes.append(f"Skipped {at_lines(skipped)}, neither a switch nor a reading.")
    if not switches or len(readings) < 2:
        raise InvalidInput(
            "A Klipper calibration file needs its `pwm:` lines and the readings after them. "
            "--from and --to select a stretch of it"
        )
    # The power is 0 until the first switch.
    switches.insert(0, (0, min(row[1] for row in (*switches, *readings)) - _LONGEST_PAUSE, 0.0))
    tracks = [_track(readings, "pv", notes), _track(switches, "output", notes)]
    track = align(tracks, [])
    return _table(track.take(np.argsort(track.lines, kind="stable")), {})


def _track(rows: list[tuple[float, ...]], role: Role, notes: list[str]) -> Track:
    columns: Signal = np.array(rows).T
    return in_order(Track(columns[0].astype(np.int64), columns[1], {role: columns[2]}), notes)


def _table(track: Track, prefixes: dict[Role, str]) -> Table:
    roles = [role for role in _FIELDS if role in track.values]
    builder = TableBuilder()
    rows = np.column_stack([track.time, *(track.values[role] for role in roles)])
    for line, row in zip(track.lines.tolist(), rows, strict=True):
        builder.add(line, list(map(repr, row.tolist())))
    names = [prefixes.get(role, "") + _FIELDS[role] for role in roles]
    table = builder.finish([Heading("time", "time", "s"), *(Heading(name, name) for name in names)])
    return replace(table, roles=dict(zip(roles, table.columns[1:], strict=True)))
