"""Puts rows in the order of time, with one row for each time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from margintune.errors import InvalidInput
from margintune.logs.wording import Lines, Mask, at_lines, counted
from margintune.record import Signal

_NEARBY = 5.0  # usual intervals by which a row may be late and still be sorted in
_OFTEN = 0.05  # the share of repeated times from which the clock, not the logger, is suspected


@dataclass(frozen=True, eq=False)
class Track:
    """Signals that share their rows. A value is NaN where it is marked bad or is unreadable."""

    lines: Lines
    time: Signal
    values: dict[str, Signal]

    def take(self, rows: Mask | NDArray[np.intp] | slice) -> "Track":
        values = {name: signal[rows] for name, signal in self.values.items()}
        return Track(self.lines[rows], self.time[rows], values)

    def at(self, time: Signal) -> "Track":
        return Track(self.lines, time, self.values)


def usual_interval(time: Signal) -> float:
    steps = np.abs(np.diff(time))
    return float(np.median(steps[steps > 0.0])) if steps.any() else 0.0


def runs_backward(time: Signal) -> bool:
    steps = np.diff(time)
    return bool(np.count_nonzero(steps < 0.0) > np.count_nonzero(steps > 0.0))


def in_order(track: Track, notes: list[str]) -> Track:
    if runs_backward(track.time):
        notes.append("The newest row comes first, so the log was read from its end.")
        track = track.take(slice(None, None, -1))
    if np.any(np.diff(track.time) < 0.0):
        track = _sorted(_without_strays(track, notes), notes)
    if np.any(np.diff(track.time) == 0.0):
        track = _without_repeats(track, notes)
    return track


def _without_strays(track: Track, notes: list[str]) -> Track:
    time, reach = track.time, _NEARBY * usual_interval(track.time)
    before, middle, after = time[:-2], time[1:-1], time[2:]
    stray = np.zeros(len(time), bool)
    stray[1:-1] = (np.abs(after - before) <= reach) & (np.abs(middle - before) > 2.0 * reach)
    # A logger that is stopped may leave a cut time in its last row.
    stray[-1] = time[-1] < time[-2] - reach and not stray[-2]
    if stray.any():
        notes.append(
            f"Skipped {at_lines(track.lines[stray])}, whose time is far from its neighbours'."
        )
    return track.take(~stray)


def _sorted(track: Track, notes: list[str]) -> Track:
    lateness = np.maximum.accumulate(track.time) - track.time
    jumps = np.flatnonzero(lateness > _NEARBY * usual_interval(track.time))
    if len(jumps):
        line = track.lines[jumps[0]]
        raise InvalidInput(
            f"Time goes back by {lateness[jumps[0]]:g} s at line {line}, as after a restart or a "
            f"change of the clock. Select one part with --lines, such as --lines 1-{line - 1}, "
            "or give --dt if the rows are evenly spaced"
        )
    if lateness.any():
        notes.append(f"Sorted {at_lines(track.lines[lateness > 0.0])} into the order of time.")
    return track.take(np.argsort(track.time, kind="stable"))


def _without_repeats(track: Track, notes: list[str]) -> Track:
    repeats = np.diff(track.time) == 0.0
    where = at_lines(track.lines[1:][repeats])
    last_of_time = np.append(~repeats, True)
    if repeats.all():
        raise InvalidInput(
            "Every row has the same time: name another column with --time, "
            "or give the seconds between rows with --dt"
        )
    if not any(np.nan_to_num(np.diff(values))[repeats].any() for values in track.values.values()):
        notes.append(f"Skipped a copy of the row before at {where}.")
        return track.take(last_of_time)
    if repeats.mean() >= _OFTEN and (time := _spread(track.time)) is not None:
        notes.append(
            f"The clock is too coarse to tell {counted(int(repeats.sum()), 'row')} from the row "
            f"before, so rows were spaced evenly, about {usual_interval(time):.4g} s apart."
        )
        return track.at(time)
    if repeats[0]:
        # Step tests often log the state before the step and the step itself at time zero.
        notes.append(
            f"The first two rows share a time, so line {track.lines[0]} was put one sample earlier."
        )
        time = np.append(track.time[0] - usual_interval(track.time), track.time[1:])
        track, last_of_time[0], repeats[0] = track.at(time), True, False
    if repeats.any():
        where = at_lines(track.lines[1:][repeats])
        notes.append(f"The time repeats at {where}; the last row of each time was kept.")
    return track.take(last_of_time)


def _spread(time: Signal) -> Signal | None:
    """The times before a coarse clock rounded them, if the rows look evenly sampled."""
    ticks, starts, counts = np.unique(time, return_index=True, return_counts=True)
    tick = usual_interval(ticks)
    rows = np.arange(len(time), dtype=np.float64)
    if len(ticks) > 2:
        # The clock has just turned at the first row of each tick but the first.
        slope, origin = np.polyfit(starts[1:], ticks[1:] - ticks[0], 1)
        even: Signal = ticks[0] + origin + slope * rows
        if np.ptp(even - time) <= 1.1 * tick:
            return even
    if np.median(counts) < 2:
        return None
    # The first and the last tick may be only partly filled.
    slots = np.maximum(counts, np.where(np.isin(ticks, ticks[[0, -1]]), np.median(counts), 0))
    place = rows - np.repeat(starts, counts)
    place[: counts[0]] += slots[0] - counts[0]
    lengths = np.minimum(np.diff(ticks, append=np.inf), tick)
    spread: Signal = time + place * np.repeat(lengths / slots, counts)
    return spread
