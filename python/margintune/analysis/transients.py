"""What a closed loop does when it is left alone, read from the record without any model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from margintune._core import statistics
from margintune.record import Record, Signal

_SMOOTHING = 0.1  # of a period; a linear filter changes neither a ringing's period nor its decay
# A swing counts beyond so many deviations of the smoothed noise, and so many sensor steps.
_SWING_NOISE, _SWING_STEPS = 10.0, 3.0
_FEWEST_SWINGS, _MOST_SWINGS = 4, 10  # half-cycles of one ringing
# How far the half-cycles of one pole pair differ: a share of their length, and in log size.
_UNEVEN_LENGTH, _UNEVEN_SIZE = 0.2, 0.2
_CLIPPED_SAMPLES = 3  # an extreme of the output that is reached so often is its limit
_SETTLED_PERIODS = 5.0  # after so long, an unstable loop swings or has run away
_SETTLED_SHARE = 0.25  # of the setpoint's move


@dataclass(frozen=True, slots=True)
class Transient:
    """A stretch at one setpoint, with the output off its limits."""

    time: Signal
    error: Signal  # smoothed
    output: float  # its mean
    move: float  # of the setpoint, before the stretch
    least_swing: float

    def has_settled(self, period: float) -> bool:
        """Whether the loop followed the move and came to rest, which only a stable one does."""
        later = self.error[len(self.error) // 2 :]
        return (
            self.time[-1] - self.time[0] > _SETTLED_PERIODS * period
            and float(np.abs(later).max()) < _SETTLED_SHARE * abs(self.move)
            and len(_turns(later, self.least_swing)) < _FEWEST_SWINGS - 1
        )

    def pole(self) -> complex | None:
        """The closed loop's pole in rad/s, if the error rings regularly."""
        turns = _turns(self.error, self.least_swing)[: _MOST_SWINGS + 1]
        sizes, times = [], []
        for first, last in pairwise(turns):
            swing = self.error[first : last + 1]
            share = (swing - swing[0]) / (swing[-1] - swing[0])
            sizes.append(math.log(abs(swing[-1] - swing[0])))
            # Half way up is sharper in time than a peak.
            times.append(float(self.time[first + np.count_nonzero(share < 0.5)]))
        for count in range(len(sizes), _FEWEST_SWINGS - 1, -1):
            index = np.arange(count)
            half_period = np.polyfit(index, times[:count], 1)[0]
            line = np.polyfit(index, sizes[:count], 1)
            if (
                np.abs(np.diff(times[:count]) / half_period - 1.0).max() < _UNEVEN_LENGTH
                and np.abs(np.polyval(line, index) - sizes[:count]).max() < _UNEVEN_SIZE
            ):
                return complex(line[0], math.pi) / float(half_period)
        return None


def transients(record: Record, period: float) -> Iterator[Transient]:
    """Those that last two periods or more. `period` is about the loop's ultimate one."""
    setpoint, time, output = record.setpoint, record.time, record.output
    if setpoint is None or len(record) < 2:
        return
    clipped = np.zeros(len(record), bool)
    for at_limit in (output == output.min(), output == output.max()):
        clipped |= at_limit & (np.count_nonzero(at_limit) >= _CLIPPED_SAMPLES)
    width = max(round(_SMOOTHING * period / statistics.usual_interval(time)), 1)
    noise = statistics.noise_level(record.pv)
    pv = statistics.without_spikes(record.pv, statistics.scatter(record.pv))
    least = max(_SWING_NOISE * noise / math.sqrt(width), _SWING_STEPS * statistics.resolution(pv))

    edges = np.r_[0, np.flatnonzero(np.diff(setpoint)) + 1, len(record)]
    is_long = time[edges[1:] - 1] - time[edges[:-1]] > 2.0 * period
    for start, end in zip(edges[:-1][is_long], edges[1:][is_long], strict=True):
        move = float(setpoint[start] - setpoint[max(start - 1, 0)])
        first = start + np.flatnonzero(np.r_[True, clipped[start:end]])[-1]
        if end - first > 2 * width:
            sums = np.cumsum(np.r_[0.0, pv[first:end] - setpoint[start]])
            error = (sums[width:] - sums[:-width]) / width
            mean = float(output[first:end].mean())
            yield Transient(time[first:end][: len(error)], error, mean, move, least)


def _turns(signal: Signal, least: float) -> list[int]:
    """Where the signal turns back by more than `least`. Its start is no turn."""
    turns, direction, extreme = [], 0.0, 0
    values = signal.tolist()
    for index, value in enumerate(values):
        change = value - values[extreme]
        if change * direction > 0.0:
            extreme = index
        elif abs(change) > least:
            turns.append(extreme)
            direction, extreme = change, index
    return turns[1:]
