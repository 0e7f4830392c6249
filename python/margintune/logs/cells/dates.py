"""Turns dates and clock times into seconds."""

import datetime
import math
import re
from array import array
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from margintune.errors import InvalidInput
from margintune.logs.cells import syntax
from margintune.logs.options import DateOrder
from margintune.logs.wording import listed, quoted
from margintune.record import Signal

HOUR, DAY = 3600.0, 86_400.0

_EPOCH = datetime.date(1970, 1, 1)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True, eq=False)
class Stamps:
    """A column of dates or clock times, in seconds."""

    seconds: Signal  # from 1970, or from midnight without dates; NaN where unreadable
    # The orders that the dates may be in, each with the days from its reading to the one used.
    orders: dict[DateOrder, float]
    offset: float  # seconds east of UTC, of the first stamp
    last_field: float  # seconds that the 34 counts in a bare 12:34


def read_stamps(
    cells: Iterable[str], order: DateOrder | None, last_field: float | None, notes: list[str]
) -> Stamps:
    """`last_field` is the seconds that the 34 counts in a bare 12:34, if that is known."""
    dates: dict[str | None, int] = {None: 0}
    date_of, clock = array("q"), array("d")
    zones: set[str] = set()
    first_offset = None
    for cell in map(str.strip, cells):
        match = syntax.parse_stamp(cell)
        if match is None:
            # Spreadsheets leave out a time of exactly midnight.
            midnight = syntax.is_date(cell)
            date_of.append(dates.setdefault(cell if midnight else None, len(dates)))
            clock.append(0.0 if midnight else math.nan)
            continue
        offset = utc_offset(match)
        if first_offset is None:
            first_offset = offset
        if match["zone"]:
            zones.add(match["zone"].upper().replace("Z", "UTC"))
        date_of.append(dates.setdefault(match["date"], len(dates)))
        clock.append(time_of_day(match, last_field) - offset)
    if len(zones) > 1:
        raise InvalidInput(
            f"The times change zone ({listed(sorted(zones))}): export them in UTC, "
            "or select one part with --lines"
        )
    seconds = np.array(clock)
    if len(dates) == 1:
        return Stamps(seconds, {}, first_offset or 0.0, last_field or 60.0)
    written = [date for date in dates if date is not None]
    orders = (order,) if order else _find_orders(written, notes)
    days = np.array([math.nan, *(day_number(date, orders[0]) for date in written)])
    shifts = {each: days[1] - day_number(written[0], each) for each in orders}
    return Stamps(days[np.array(date_of)] * DAY + seconds, shifts, first_offset or 0.0, 60.0)


def time_of_day(stamp: re.Match[str], last_field: float | None) -> float:
    first, second, third, fraction, half = stamp.group(
        "first", "second", "third", "fraction", "half"
    )
    part = float(f"0.{fraction}") if fraction else 0.0
    hours = int(first)
    if half:
        hours = hours % 12 + (12 if half in "pP" else 0)
    if third:
        return 3600.0 * hours + 60.0 * int(second) + int(third) + part
    if stamp["date"] or half:
        last_field = 60.0
    if last_field is None:
        raise InvalidInput(
            f"The time {quoted(stamp[0])} may be minutes:seconds or hours:minutes: "
            "give --time-unit s for the first, or --time-unit min for the second"
        )
    return last_field * (60.0 * hours + int(second) + part)


def utc_offset(stamp: re.Match[str]) -> float:
    if not (offset := stamp["offset"]):
        return 0.0
    minutes = int(offset[-2:]) if len(offset) > 3 else 0
    return (-60.0 if offset[0] == "-" else 60.0) * (60 * int(offset[1:3]) + minutes)


def day_number(date: str, order: DateOrder) -> float:
    """Days from 1970, or NaN if there is no such date."""
    fields = re.findall(r"\d+|[a-z]+", date.lower())
    if len(fields[0]) == 4 and fields[0].isdigit():
        order = "ymd"
    elif fields[0].isalpha():
        order = "mdy"
    elif fields[1].isalpha():
        order = "dmy"
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    try:
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        full_year = int(year) + (2000 if len(year) <= 2 else 0)
        return (datetime.date(full_year, number, int(day)) - _EPOCH).days
    except ValueError:
        return math.nan


def _find_orders(dates: list[str], notes: list[str]) -> tuple[DateOrder, ...]:
    """The orders that fit the dates. They all give the same time between any two rows."""
    readings = {order: np.array([day_number(date, order) for date in dates]) for order in _ORDERS}
    fewest = min(np.isnan(days).sum() for days in readings.values())
    valid = {
        order: days[~np.isnan(days)]
        for order, days in readings.items()
        if np.isnan(days).sum() == fewest
    }
    if len({tuple(np.diff(days)) for days in valid.values()}) == 1:
        return tuple(valid)
    daily = [order for order, days in valid.items() if np.all(np.diff(np.unique(days)) == 1)]
    if len(daily) != 1:
        raise InvalidInput(
            f"The dates {quoted(dates[0])} and {quoted(dates[1])} can be read in more than one "
            f"way: give --date-order {' or '.join(valid)}"
        )
    notes.append(
        f"Read dates such as {quoted(dates[0])} with the {_ORDER_NAMES[daily[0]]}, which makes "
        "the days follow each other; --date-order sets another order."
    )
    return (daily[0],)
