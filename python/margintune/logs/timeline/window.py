"""The stretch of a log that --from and --to select."""

import math
import re

import numpy as np

from margintune.errors import InvalidInput
from margintune.logs.cells import dates, syntax
from margintune.logs.cells.dates import DAY, HOUR, Stamps
from margintune.logs.columns.names import SECONDS_IN
from margintune.logs.options import LogOptions
from margintune.logs.timeline.clock import Clock
from margintune.logs.wording import Mask, quoted
from margintune.record import Signal

_AMOUNT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]*)")
_SLACK = 1e-6  # seconds, for rounding


def select(time: Signal, clock: Clock, options: LogOptions) -> Mask:
    """Which of these rising times lie in the stretch, both ends included."""
    first, last = float(np.nanmin(clock.seconds)), float(np.nanmax(clock.seconds))
    start, end = -math.inf, math.inf
    if options.start is not None:
        start = _moment("--from", options.start, clock, first, last)
    if options.end is not None:
        end = _moment("--to", options.end, clock, first, last)
    if start >= end:
        raise InvalidInput("--from must be earlier than --to")
    inside = (time >= start - _SLACK) & (time <= end + _SLACK)
    if not inside.any():
        span = f"lasts {last - first:g} s"
        if column := clock.column:
            ends = np.nanargmin(clock.seconds), np.nanargmax(clock.seconds)
            span = "runs from " + " to ".join(quoted(column.cell(int(index))) for index in ends)
        raise InvalidInput(f"--from and --to select no sample: the log {span}")
    return inside


def _moment(flag: str, text: str, clock: Clock, first: float, last: float) -> float:
    text = text.strip()
    if (amount := _AMOUNT.fullmatch(text.lower())) and amount[2] in ("", *SECONDS_IN):
        if amount[2] or clock.stamps:
            return first + float(amount[1]) * SECONDS_IN[amount[2] or "s"]
        return float(amount[1]) * clock.unit
    stamp = syntax.parse_stamp(f"{text} 0:00" if syntax.is_date(text) else text)
    if stamp is None or clock.stamps is None:
        also = ", or a time as the log writes it" if clock.stamps else ""
        raise InvalidInput(
            f"{flag} {quoted(text)} must be a number or a time from the start such as 10min{also}"
        )
    moments = _readings(stamp, clock.stamps, first)
    inside = {moment for moment in moments if first <= moment <= last}
    if len(inside) > 1:
        raise InvalidInput(
            f"{flag} {quoted(text)} fits more than one moment of the log: give a date such as "
            "2024-03-01 with it, or a time from the start such as 30h"
        )
    if not moments:
        raise InvalidInput(f"{flag} {quoted(text)} is not a date that this log can have")
    return min(moments, key=lambda moment: max(first - moment, moment - last))


def _readings(stamp: re.Match[str], stamps: Stamps, first: float) -> list[float]:
    """Every moment near the log that the stamp may mean."""
    zoned = stamp["offset"] or stamp["zone"]
    time = dates.time_of_day(stamp, stamps.last_field)
    time -= dates.utc_offset(stamp) if zoned else stamps.offset
    if stamp["date"]:
        moments = [
            (dates.day_number(stamp["date"], order) + shift) * DAY + time
            for order, shift in stamps.orders.items()
        ]
        return [moment for moment in moments if not math.isnan(moment)]
    turn = HOUR if stamps.last_field == 1.0 and not stamp["third"] else DAY
    return [(math.floor(first / turn) + later) * turn + time for later in range(-1, 3)]
