"""The readings that must not set a plot's axis: spikes, and the bursts that the fit left out."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from margintune._core import statistics
from margintune.messages import Disturbance
from margintune.record import Signal

# As a share of the reading. A steady signal that moves only for moments does not show its sensor's
# step, so its smallest move is taken for one, up to this. A larger move may be the spike itself.
_COARSEST_STEP = 0.01


def bad_readings(
    time: Signal, pv: Signal, disturbances: Iterable[Disturbance]
) -> NDArray[np.bool_]:
    """True for each spike and each reading of a burst. A load's readings are real."""
    bad = np.zeros(len(pv), dtype=np.bool_)
    for stretch in disturbances:
        if stretch.kind == "bad_readings":
            bad |= (stretch.start <= time) & (time <= stretch.end)
    others = pv[~bad]
    bad[~bad] = statistics.without_spikes(others, _noise(others)) != others
    return bad


def _noise(pv: Signal) -> float:
    """At least the sensor's step, since a flicker of the last digit is no spike."""
    unseen_step = min(statistics.resolution(pv), _COARSEST_STEP * abs(statistics.median(pv)))
    return max(statistics.noise_level(pv), statistics.sensor_step(pv), unseen_step)
