"""The controller's response as measured, against the law that was declared or found.

It needs no list of habits: whatever else the controller does to a test's cycles shows here.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from margintune.identify.controller.regression import Structure, terms_of, usable_rows
from margintune.identify.controller.signals import Signals
from margintune.pid import PID

_BAND, _NOISE_BAND = 1.25, 2.5  # factors either side of a frequency
_FEWEST_BINS = 8  # that show the noise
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

    @classmethod
    def of(cls, signals: Signals, structure: Structure, pid: PID, integration: float) -> Self:
        whole, rows = terms_of(signals, structure), usable_rows(signals, structure, 1)
        terms = np.zeros((len(whole), whole.shape[1] - 1))
        terms[:, rows] = np.diff(whole, axis=1)[:, rows]
        per_sample = pid.ki * signals.period
        gains = np.array([pid.kc + per_sample * (integration - 0.5), pid.ki, pid.kd])
        left = terms[3] - gains @ terms[:3]
        left -= np.linalg.lstsq(terms[4:].T, left, rcond=None)[0] @ terms[4:]
        feedback = gains @ terms[:3]
        feedback[rows] -= per_sample * (whole[4, rows] + whole[4, rows + 1]) / 2.0
        feedback[rows] -= feedback[rows].mean()
        spectra = np.fft.rfft([feedback, left, np.diff(whole[4])])[:, 1:]
        return cls(math.tau * np.fft.rfftfreq(len(left), signals.period)[1:], *spectra)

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
        noise = np.median(np.abs(self.unexplained[around] - error * self.feedback[around]) ** 2)
        spread = (
            math.sqrt(noise / math.log(2.0)) * float(np.linalg.norm(instrument)) / abs(expected)
        )
        return (error, spread) if abs(error) > max(_STANDARD_ERRORS * spread, _NEGLIGIBLE) else None
