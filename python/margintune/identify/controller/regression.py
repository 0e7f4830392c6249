"""How well the terms of a PID explain the changes of the output.

Changes over a few samples need no initial state, and start afresh after saturation. The setpoint
has terms of its own, so that weights on it, and the moment at which it is reported, do not matter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from margintune.identify.controller.filters import advanced, averaged, low_pass, ramped
from margintune.identify.controller.signals import Signals
from margintune.record import Signal

# Short spans suit exact data; long ones average out rounding and show a slow integral.
SPANS = (1, 4, 16, 64, 256)
# A residual below this share of the output's movement is the rounding of numbers.
EXACT = 1e-4
_FEWEST_ROWS = 16
_RIDGE = 1e-11
_BOUNDS = np.array(list(product((-1, 0, 1), repeat=3)))

Gains = Sequence[float]  # kp, ki, kd, with a trapezoidal integral


class Structure(NamedTuple):
    """What a controller has besides its gains. Times are seconds."""

    tf: float = 0.0
    shift: int = 0  # samples by which the output is reported late
    smoothing: float = 0.0  # a filter on the output, or an unreported one on the measurement
    average: float = 1.0  # samples; likewise
    ramp: float = 0.0  # the setpoint's greatest speed, in units a second; 0 for none
    setpoint_lag: float = 0.0
    dead_band: float = 0.0  # of the error, either way
    reset: bool = False  # changes of the setpoint are left out

    def kick(self, kp: float, kd: float, period: float) -> float:
        """The output's first answer to a unit jump of what the controller sees."""
        return abs(kp) + abs(kd) / (self.tf + period)

    def followed(self, setpoint: Signal, period: float) -> Signal:
        return low_pass(ramped(setpoint, self.ramp * period), self.setpoint_lag, period)

    def filtered(self, signal: Signal, period: float) -> Signal:
        return averaged(low_pass(signal, self.smoothing, period), self.average)


@dataclass(frozen=True, slots=True, eq=False)
class Regression:
    """The least-squares problem for one structure and one span."""

    signals: Signals
    structure: Structure
    span: int
    rows: int
    # Mean products of the P, I and D terms and the output, without what the setpoint explains.
    products: Signal

    @classmethod
    def over(cls, signals: Signals, structure: Structure, spans: Sequence[int]) -> list[Self]:
        """One for each span that has enough samples away from the output's limits."""
        terms, found = terms_of(signals, structure), []
        for span in spans:
            starts = usable_rows(signals, structure, span)
            if len(starts) >= _FEWEST_ROWS + 2 * span:
                changes = terms.take(starts + span, axis=1) - terms.take(starts, axis=1)
                rows, products = _trimmed_products(changes, signals.rounding)
                found.append(cls(signals, structure, span, rows, products))
        return [regression for regression in found if regression.movement > 0.0]

    @property
    def movement(self) -> float:
        """The RMS change of the output that feedback has to explain."""
        return math.sqrt(max(self.products[3, 3], 0.0))

    def residual(self, gains: Gains) -> float:
        """RMS, and never less than the rounding of the output would leave."""
        weights = np.array([*gains, -1.0])
        left = math.sqrt(max(weights @ self.products @ weights, 0.0))
        return max(left, 0.4 * self.signals.output_resolution, EXACT * self.movement)

    def noise_response(self, gains: Gains) -> float:
        """The residual that these gains would leave if the controller saw other noise."""
        (kp, ki, kd), period = gains, self.signals.period
        quick = self.structure.kick(kp, kd, period)
        quick *= period / (period + self.structure.smoothing) / self.structure.average
        slow = ki * period * math.sqrt(self.span)
        return self.signals.pv_noise * math.hypot(math.sqrt(2.0) * quick, slow)

    def free(self, terms: int) -> tuple[Gains, Gains]:
        """The best first `terms` gains, and the change in each that moves the output by 1 RMS."""
        right = np.column_stack([np.eye(terms), self.products[:terms, 3]])
        solved, unused = solve(self.products[:terms, :terms], right), [0.0] * (3 - terms)
        return solved[:, -1].tolist() + unused, np.sqrt(np.abs(solved.diagonal())).tolist() + unused

    def near(self, centre: Gains, slack: Gains) -> Gains:
        """The best gains within `slack` of `centre`: each is free or at one of its bounds."""
        square, limits = self.products[:3, :3], np.array(slack)
        pull = self.products[:3, 3] - square @ centre
        systems = np.where(_BOUNDS[:, :, None] == 0, _damped(square), np.eye(3))
        right = np.where(_BOUNDS == 0, pull, _BOUNDS * limits)
        offsets = np.linalg.solve(systems, right[:, :, None])[:, :, 0].clip(-limits, limits)
        costs = ((offsets @ square - 2.0 * pull) * offsets).sum(axis=1)
        return [float(gain) for gain in offsets[costs.argmin()] + centre]


def usable_rows(signals: Signals, structure: Structure, span: int) -> NDArray[np.intp]:
    """The samples from which the controller was linear for `span` steps."""
    marks = np.zeros(len(signals.pv), bool)
    if structure.reset:
        marks[1:] |= np.diff(signals.setpoint) != 0.0
    # An average remembers a limit for its whole length.
    return signals.starts(span, marks, math.ceil(structure.average) - 1)


def changes_of(signals: Signals, structure: Structure) -> Signal:
    """The changes of `terms_of` over each usable step."""
    return np.diff(terms_of(signals, structure), axis=1)[:, usable_rows(signals, structure, 1)]


def terms_of(signals: Signals, structure: Structure) -> Signal:
    """Rows: the P, I and D terms, the output, and the terms of the setpoint."""
    period = signals.period
    setpoint = structure.followed(signals.setpoint, period)
    pv, late = (structure.filtered(signal, period) for signal in (signals.pv, setpoint))
    error = setpoint - pv

    def derivative(signal: Signal) -> Signal:
        return low_pass(signal - advanced(signal, -1), structure.tf, period) / period

    rows = [-pv, period * (np.cumsum(error) - error / 2.0), -derivative(pv)]
    rows += [advanced(signals.output, structure.shift), setpoint]
    rows += [advanced(setpoint, 1), advanced(setpoint, -1), derivative(setpoint), late]
    if structure.average > 1.0 or structure.smoothing:
        rows += [np.cumsum(setpoint - late), derivative(late)]
    if structure.dead_band:
        # Within the band each term may have another gain, and beyond it an offset.
        inside = np.abs(setpoint - signals.pv) < structure.dead_band
        within, beyond = inside * (setpoint - signals.pv), ~inside * np.sign(setpoint - signals.pv)
        changes = [within, beyond, np.cumsum(within), np.cumsum(beyond), inside * rows[2]]
        rows += [structure.filtered(change, period) for change in np.array(changes)]
    return np.array(rows)


def _damped(products: Signal) -> Signal:
    """Invertible even where terms repeat each other or are zero."""
    return products + np.diag(_RIDGE * np.abs(products.diagonal()) + 1e-150)


def solve(products: Signal, right: Signal) -> Signal:
    return np.asarray(np.linalg.solve(_damped(products), right), np.float64)


def least_squares(terms: Signal, signal: Signal) -> Signal:
    """The weights of the rows of `terms`. numpy's own would cost a megabyte of LAPACK."""
    return solve(terms @ terms.T, terms @ signal)


def _trimmed_products(changes: Signal, rounding: float) -> tuple[int, Signal]:
    """Leaves out the changes that no gains explain, such as those of a hidden limit."""
    for _ in range(6):
        rows = changes.shape[1]
        products = changes @ changes.T / rows
        # The output's row of the inverse holds the weights that cancel it best.
        weights = solve(products, np.eye(len(products))[3])
        left = np.abs(weights / weights[3] @ changes)
        usual = max(math.sqrt(left @ left / rows), rounding, EXACT * math.sqrt(products[3, 3]))
        fitting = left <= 3.5 * usual
        if fitting.all() or np.count_nonzero(fitting) < _FEWEST_ROWS:
            break
        changes = changes[:, fitting]
    shared = products[:4, 4:]
    return rows, products[:4, :4] - shared @ solve(products[4:, 4:], shared.T)
