"""The controller's response as measured, against the law that was declared or found.

It needs no list of habits: whatever else the controller does to a test's cycles shows here.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from margintune._core import statistics
from margintune.identify.controller.regression import (
    Structure,
    least_squares,
    terms_of,
    usable_rows,
)
from margintune.identify.controller.signals import Signals
from margintune.pid import PID

_BAND, _NOISE_BAND = 1.25, 2.5  # factors either side of a frequency
_FEWEST_BINS = 8  # that show the noise
_ABOVE_NOISE, _FEWEST_LINES = 3.0, 4  # bins so many times above the noise fix a delay
_STANDARD_ERRORS = 3.5
_NEGLIGIBLE = 0.02  # a share of the response: under the accuracy that a test aims at


@dataclass(frozen=True, slots=True, eq=False)
class MeasuredResponse:
    """Spectra of the changes of three signals."""

    frequencies: NDArray[np.float64]  # rad/s
    feedback: NDArray[np.complex128]  # what the law makes of the measurement
    unexplained: NDArray[np.complex128]  # the rest of the output
    # Neither loads nor noise follow the setpoint, so what is coherent with it is unbiased.
    setpoint: NDArray[np.complex128]
    is_signal: NDArray[np.bool_]  # where the measurement stands above its noise

    @classmethod
    def of(cls, signals: Signals, structure: Structure, pid: PID, integration: float) -> Self:
        whole, rows = terms_of(signals, structure), usable_rows(signals, structure, 1)
        terms = np.zeros((len(whole), whole.shape[1] - 1))
        terms[:, rows] = np.diff(whole, axis=1)[:, rows]
        per_sample = pid.ki * signals.period
        gains = np.array([pid.kc + per_sample * (integration - 0.5), pid.ki, pid.kd])
        left = terms[3] - gains @ terms[:3]
        left -= least_squares(terms[4:], left) @ terms[4:]
        feedback = gains @ terms[:3]
        feedback[rows] -= per_sample * (whole[4, rows] + whole[4, rows + 1]) / 2.0
        feedback[rows] -= feedback[rows].mean()
        spectra = np.fft.rfft([feedback, left, np.diff(whole[4]), terms[0]])[:, 1:]
        angles = math.tau * np.fft.rfftfreq(len(left))[1:]
        noise = signals.pv_scatter
        floor = 2.0 * np.sin(angles / 2.0) * noise * math.sqrt(len(rows))
        is_signal = np.abs(spectra[3]) > _ABOVE_NOISE * floor
        return cls(angles / signals.period, spectra[0], spectra[1], spectra[2], is_signal)

    @property
    def misfit(self) -> float:
        """The unexplained share of the output, where the measurement has signal."""
        left, whole = (np.linalg.norm(x[self.is_signal]) for x in (self.unexplained, self.feedback))
        return float(left / whole) if whole else math.inf

    def delay(self) -> tuple[float, float]:
        """Seconds by which the controller answers later than its law, and the standard error."""
        slope = (-1j * self.frequencies * self.feedback)[self.is_signal]
        if not (energy := float(np.vdot(slope, slope).real)):
            return 0.0, math.inf
        unexplained = self.unexplained[self.is_signal]
        delay = float(np.vdot(slope, unexplained).real) / energy
        # Each bin's own residual stands for its noise, and the others' median for a few bins'.
        left = np.abs(unexplained - delay * slope) ** 2
        variance = np.abs(slope) ** 2 @ np.maximum(left, statistics.median(left)) / 2.0
        return delay, math.inf if len(left) < _FEWEST_LINES else math.sqrt(variance) / energy

    def error_at(self, frequency: float) -> tuple[complex, float] | None:
        """The measured response over the law's, less 1, and how far that may be off. None where
        the two agree as far as the record can tell."""
        distance = np.abs(np.log(self.frequencies / frequency))
        near = distance <= max(math.log(_BAND), distance.min())
        around = distance <= max(math.log(_NOISE_BAND), np.sort(distance)[:_FEWEST_BINS][-1])
        instrument = self.setpoint[near].conj()
        expected = complex(self.feedback[near] @ instrument)
        if not expected:
            return None
        error = complex(self.unexplained[near] @ instrument) / expected
        noise = statistics.median(
            np.abs(self.unexplained[around] - error * self.feedback[around]) ** 2
        )
        spread = (
            math.sqrt(noise / math.log(2.0)) * float(np.linalg.norm(instrument)) / abs(expected)
        )
        return (error, spread) if abs(error) > max(_STANDARD_ERRORS * spread, _NEGLIGIBLE) else None
