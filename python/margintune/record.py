"""A loop's signals: one sample, and a stretch of them."""

from dataclasses import dataclass

import msgspec
import numpy as np
from numpy.typing import NDArray

from margintune.pid import PID

Signal = NDArray[np.float64]


class Sample(msgspec.Struct, gc=False):
    """One reading, all finite. `out` was computed from this `pv` and is held until the next."""

    t: float
    sp: float
    pv: float
    out: float
    gains: PID | None = None  # None when the rig does not report them
    manual: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class Record:
    """Finite signals of equal length. `time` rises strictly and may be uneven."""

    time: Signal
    pv: Signal
    output: Signal
    setpoint: Signal | None = None

    def __len__(self) -> int:
        return len(self.time)

    def since(self, first: int) -> "Record":
        """The samples from this index on."""
        setpoint = None if self.setpoint is None else self.setpoint[first:]
        return Record(self.time[first:], self.pv[first:], self.output[first:], setpoint)
