"""Whether a signal follows a setpoint."""

from dataclasses import dataclass

import numpy as np

from margintune.record import Signal

_MOST_SAMPLES = 5_000  # evenly picked, which is plenty for a median
# A signal tracks a moving setpoint if its median distance is below the first share of the
# setpoint's range. Its correlation and its deviation over the setpoint's must exceed the second,
# which a sensor that merely lies near one of the levels cannot achieve.
_CLOSE, _TRAVELS = 0.15, 0.5
# A signal sits at a setpoint that lies between these quantiles of its later half, or within this
# share of its range, which leaves room for the offset of a proportional controller.
_CENTRAL, _OFFSET = (0.05, 0.95), 0.1


@dataclass(frozen=True)
class Following:
    """How a signal lies to the setpoint."""

    gap: float  # the median distance
    tracks: bool  # it goes where a moving setpoint goes
    sits: bool  # it ends up at the setpoint, or cycles around it

    @property
    def follows(self) -> bool:
        return self.tracks or self.sits


def following(setpoint: Signal, signal: Signal) -> Following:
    """Both have the same rows, with NaN where they lack a value."""
    known = np.flatnonzero(~np.isnan(setpoint + signal))
    known = known[:: len(known) // _MOST_SAMPLES + 1]
    if len(known) < 2:
        return Following(np.inf, False, False)
    setpoint, signal = setpoint[known], signal[known]
    error = signal - setpoint
    tracks = (
        np.median(np.abs(error)) < _CLOSE * np.ptp(setpoint)
        and np.std(signal) > _TRAVELS * np.std(setpoint)
        and np.corrcoef(setpoint, signal)[0, 1] > _TRAVELS
    )
    if setpoint.any():  # a setpoint of 0 between others often means "off"
        error = error[setpoint != 0.0]
    later = error[len(error) // 2 :]
    low, high = np.quantile(later, _CENTRAL)
    sits = low < 0.0 < high or np.median(np.abs(later)) < _OFFSET * np.ptp(signal)
    return Following(float(np.median(np.abs(error))), bool(tracks), bool(sits))
