"""A record laid out for fitting its controller."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from margintune._core import statistics
from margintune.record import Record, Signal

_FEWEST_SAMPLES, _MOST_SAMPLES = 24, 8192
# A measurement that takes fewer values shows next to nothing of what the controller saw.
_FEWEST_LEVELS = 4
# Up to this many periods without a sample are bridged by a straight line.
_LONGEST_BRIDGE = 4
# Products of larger signals and gains would overflow.
LARGEST_VALUE = 1e30


@dataclass(frozen=True, slots=True, eq=False)
class Signals:
    """Signals at even steps, with marks on what a linear controller does not explain."""

    period: float
    setpoint: Signal
    pv: Signal
    output: Signal
    measured: NDArray[np.bool_]  # false for a lost sample
    # Counts saturated samples and gaps, across which the integral's state is unknown.
    breaks: NDArray[np.intp]
    output_resolution: float
    pv_resolution: float
    pv_noise: float
    rounding: float  # roughly what either resolution amounts to in the output

    @classmethod
    def of(cls, record: Record) -> Self | None:
        """The record's liveliest stretch, or None if it cannot tell anything of a controller."""
        if record.setpoint is None or len(record) < _FEWEST_SAMPLES:
            return None
        whole = (record.time, record.setpoint, record.pv, record.output)
        if not all(np.abs(signal).max() < LARGEST_VALUE for signal in whole):
            return None
        part = _liveliest(record.output)
        time, setpoint, pv, output = (signal[part] for signal in whole)
        intervals = np.diff(time)
        usual = statistics.median(intervals)
        if usual < 1.0 / LARGEST_VALUE or len(np.unique(pv)) < _FEWEST_LEVELS:
            return None
        steps = np.clip(np.rint(intervals / usual), 1, _LONGEST_BRIDGE + 1).astype(np.intp)
        # Late arrivals look like lost samples, but the early ones that follow make up for them.
        if np.count_nonzero(intervals < 0.5 * usual) > 0.3 * np.count_nonzero(steps > 1):
            steps[steps <= 2] = 1
        bridged = steps <= _LONGEST_BRIDGE
        index = np.concatenate([[0], np.cumsum(steps)])
        grid = np.arange(index[-1] + 1)

        saturated = (output == output.min()) | (output == output.max())
        unknown = ~bridged | ((steps > 1) & (np.diff(setpoint) != 0.0))
        broken, measured = np.zeros((2, len(grid)), bool)
        broken[index[1:]] = saturated[1:] | saturated[:-1] | unknown
        measured[index] = True
        output_resolution, pv_resolution = statistics.resolution(output), statistics.resolution(pv)
        rough_gain = float(np.ptp(output) / max(np.ptp(setpoint - pv), 1.0 / LARGEST_VALUE))
        return cls(
            period=float(intervals[bridged].sum() / steps[bridged].sum()),
            setpoint=np.interp(grid, index, setpoint - setpoint[0]),
            pv=np.interp(grid, index, pv - setpoint[0]),
            output=np.interp(grid, index, output),
            measured=measured,
            breaks=np.cumsum(broken),
            output_resolution=output_resolution,
            pv_resolution=pv_resolution,
            pv_noise=statistics.scatter(pv),
            rounding=max(output_resolution, rough_gain * pv_resolution),
        )

    @property
    def pv_scatter(self) -> float:
        """The standard deviation that the measurement's noise, or else its steps, give."""
        return max(self.pv_noise, self.pv_resolution / math.sqrt(12.0))

    def starts(self, span: int, marks: NDArray[np.bool_], memory: int) -> NDArray[np.intp]:
        """The samples from which `span` steps, and one more on either side, have no break and none
        of `marks`. Nor have the `memory` samples before them."""
        breaks = self.breaks + np.cumsum(marks)
        earlier = breaks.take(np.arange(len(breaks)) - memory, mode="clip")
        whole = earlier[: -span - 2] == breaks[span + 2 :]
        whole[:memory] = False
        found = np.flatnonzero(whole & self.measured[1 : -span - 1] & self.measured[span + 1 : -1])
        return found + 1


def _liveliest(output: Signal) -> slice:
    """The stretch of limited length with the most movement away from the output's limits."""
    if len(output) <= _MOST_SAMPLES:
        return slice(None)
    inside = (output > output.min()) & (output < output.max())
    span = _MOST_SAMPLES // 64
    moves = (output[span:] - output[:-span]) ** 2 * (inside[span:] & inside[:-span])
    total, length = np.cumsum(moves), _MOST_SAMPLES - span
    start = int(np.argmax(total[length:] - total[:-length]))
    return slice(start, start + _MOST_SAMPLES)
