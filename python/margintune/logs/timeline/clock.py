"""Finds a table's time column, and reads it in seconds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from margintune.errors import InvalidInput
from margintune.logs.cells import dates, syntax
from margintune.logs.cells.dates import DAY, HOUR, Stamps
from margintune.logs.cells.numbers import NumberReader
from margintune.logs.cells.table import Column
from margintune.logs.columns.names import SECONDS_IN
from margintune.logs.options import LogOptions
from margintune.logs.wording import quoted
from margintune.record import Signal

TIME_UNITS = ("ns", "us", "ms", "s", "min", "h", "d")

_LAST_FIELDS = {"mm:ss": 1.0, "hh:mm": 60.0}
_UNIX_SECONDS = (9e8, 4.2e9)  # 1998 to 2103
_SPREADSHEET_DAYS = (30_000.0, 75_000.0)  # 1982 to 2105
# Bare times this far apart are often milliseconds: the first is worth a note, the second a stop.
_ODD_STEP, _SUSPECT_STEP = 10.0, 100.0
_ONE_WAY = 0.9  # the share of a time column's steps that go in one direction
_FEWEST_UNNAMED = 20  # rows that must rise before a column without a name is taken for time


@dataclass(frozen=True, eq=False)
class Clock:
    """A table's times in seconds, and how they were read."""

    seconds: Signal  # of each row; NaN where unreadable
    description: str
    column: Column | None = None
    unit: float = 1.0  # seconds in one count of the column
    stamps: Stamps | None = None
    source: Column | None = None  # the column that set the order of the rows, if any did
    is_calendar: bool = False  # dates or Unix time, which never count down

    def mirrored(self) -> "Clock":
        """The clock that runs the other way, such as for a time that counts down."""
        if self.column is None:
            return replace(self, seconds=self.seconds[::-1])
        description = f"{self.description}, counting down"
        return replace(
            self, seconds=-self.seconds, description=description, unit=-self.unit, stamps=None
        )


def _mostly(column: Column, test: Callable[[str], bool]) -> bool:
    return 2 * sum(map(test, column.sample)) > len(column.sample)


def holds_stamps(column: Column) -> bool:
    return _mostly(column, syntax.is_stamp)


def _steps(values: Signal) -> Signal:
    steps = np.diff(values[~np.isnan(values)])
    return steps[np.flatnonzero(steps)]


def runs_one_way(values: Signal) -> bool:
    steps = _steps(values)
    rising = int(np.count_nonzero(steps > 0.0))
    return len(steps) > 0 and max(rising, len(steps) - rising) >= _ONE_WAY * len(steps) - 0.5


def time_columns(columns: Sequence[Column], numbers: NumberReader) -> list[Column]:
    """The columns that may hold the time, the most telling first."""
    ranks = {}
    for column in columns:
        heading = column.heading
        if holds_stamps(column):
            ranks[column] = 4 if heading.counts_down else 1
        elif heading.names_time and _mostly(column, syntax.is_number):
            # A capital T is as often a temperature.
            steady = runs_one_way(numbers(column).values)
            if steady or (heading.key != "t" and heading.role is None and numbers(column).varies):
                named = 0 if heading.time_unit in SECONDS_IN else 3 if heading.name == "T" else 2
                ranks[column] = 5 if not steady else 4 if heading.counts_down else named
    if not ranks and not columns[0].heading.text and _is_unnamed_time(numbers(columns[0]).known):
        return [columns[0]]
    return sorted(ranks, key=ranks.__getitem__)


def _is_unnamed_time(values: Signal) -> bool:
    steps = np.diff(values)
    if len(steps) < _FEWEST_UNNAMED or np.all(np.abs(steps) == 1.0):  # it may only count the rows
        return False
    usual = np.median(steps)
    return bool(np.mean(np.abs(steps - usual) < 0.2 * abs(usual)) > _ONE_WAY)


def read_clock(
    column: Column,
    columns: Sequence[Column],
    numbers: NumberReader,
    options: LogOptions,
    notes: list[str],
) -> Clock:
    if options.time_unit is not None and options.time_unit not in SECONDS_IN:
        raise InvalidInput(f"--time-unit must be one of {', '.join(TIME_UNITS)}")
    if _mostly(column, syntax.is_date):
        column = next(filter(holds_stamps, columns), column)
    if holds_stamps(column):
        return _read_stamped(column, columns, options, notes)
    read = numbers(column)
    if not len(read.known):
        example = f", such as {quoted(column.sample[0])}" if column.sample else ""
        raise InvalidInput(
            f"The cells of {column} are not times that can be read{example}. "
            "Name another column with --time, or give the seconds between rows with --dt"
        )
    written = options.time_unit or read.unit.casefold() or column.heading.time_unit
    unit = SECONDS_IN.get(written) or _unstated_unit(column, written, read.known, notes)
    name = next(name for name in TIME_UNITS if SECONDS_IN[name] == unit)
    # Dividing keeps 300 ms at exactly 0.3 s.
    seconds = read.values * unit if unit >= 1.0 else read.values / round(1.0 / unit)
    is_unix = _UNIX_SECONDS[0] < abs(read.known[0]) * unit < _UNIX_SECONDS[1]
    is_days = unit == DAY and _SPREADSHEET_DAYS[0] < read.known[0] < _SPREADSHEET_DAYS[1]
    return Clock(
        seconds, f"{column}, in {name}", column, unit, None, column, bool(is_unix or is_days)
    )


def _unstated_unit(column: Column, written: str, values: Signal, notes: list[str]) -> float:
    steps = np.abs(_steps(values))
    step = float(np.median(steps)) if len(steps) else 1.0
    typical = float(np.median(values))
    question = f"Give the unit with --time-unit ({', '.join(TIME_UNITS)})"
    for name in ("s", "ms", "us", "ns"):
        if _UNIX_SECONDS[0] < typical * SECONDS_IN[name] < _UNIX_SECONDS[1]:
            if name != "s":
                notes.append(f"Read {column} as Unix time in {name}; --time-unit sets another.")
            return SECONDS_IN[name]
    if _SPREADSHEET_DAYS[0] < typical < _SPREADSHEET_DAYS[1] and step < 0.009:
        raise InvalidInput(
            f"The times in {column} look like a spreadsheet's day numbers. "
            "Give --time-unit d if they are, or --time-unit s"
        )
    last_digits = np.unique(values % 100.0)
    if len(last_digits) >= 10 and last_digits[-1] < 60.0 and np.ptp(values) > 200.0:
        raise InvalidInput(
            f"The times in {column} skip from 59 to 100, like a clock without colons. "
            "Give the seconds between rows with --dt, or --time-unit s if they are seconds"
        )
    if written:
        raise InvalidInput(f"The unit {quoted(written)} of {column} is not known. {question}")
    # The name `t` is that of the service's own exports, which are in seconds.
    if step >= _SUSPECT_STEP and column.heading.text != "t":
        raise InvalidInput(
            f"The times in {column} have no unit and rise by {step:g} a row, "
            f"so they may be milliseconds. {question}"
        )
    if step >= _ODD_STEP or not column.heading.text:
        notes.append(
            f"Read {column}, which rises by {step:g} a row, as seconds; "
            "--time-unit sets another unit."
        )
    return 1.0


def _read_stamped(
    column: Column, columns: Sequence[Column], options: LogOptions, notes: list[str]
) -> Clock:
    examples = list(filter(None, map(syntax.parse_stamp, column.sample)))
    has_dates = any(stamp["date"] for stamp in examples)
    last_field = SECONDS_IN.get(options.time_unit or "") or _LAST_FIELDS.get(column.heading.unit)
    if last_field is None and any(stamp["fraction"] and not stamp["third"] for stamp in examples):
        last_field = 1.0
    description = str(column)
    cells = iter(column)
    days = [other for other in columns if _mostly(other, syntax.is_date)]
    if days and not has_dates:
        day = min(days, key=lambda other: abs(columns.index(other) + 0.5 - columns.index(column)))
        description = f"{day} and {column}"
        cells = (
            f"{date.strip()} {time.strip()}" if time.strip() else ""
            for date, time in zip(day, column, strict=True)
        )
    stamps = dates.read_stamps(cells, options.date_order, last_field, notes)
    seconds = stamps.seconds if stamps.orders else _unwrapped(stamps, column, notes)
    return Clock(seconds, description, column, 1.0, stamps, column, bool(stamps.orders))


def _unwrapped(stamps: Stamps, column: Column, notes: list[str]) -> Signal:
    """Carries a clock without dates past midnight, or a clock without hours past the hour."""
    seconds, hourly = stamps.seconds, stamps.last_field == 1.0 and column.sample[0].count(":") == 1
    known = np.flatnonzero(~np.isnan(seconds))
    turn = HOUR if hourly else DAY
    steps = np.diff(seconds[known])
    wraps = np.where(np.abs(np.abs(steps) - turn) < 0.1 * turn, -np.sign(steps), 0.0)
    if not wraps.any():
        return seconds
    line = column.lines[known[1:][wraps != 0.0][0]]
    notes.append(f"The clock passes {'the hour' if hourly else 'midnight'} at line {line}.")
    unwrapped = seconds.copy()
    unwrapped[known[1:]] += turn * np.cumsum(wraps)
    return unwrapped
