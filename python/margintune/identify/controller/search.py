"""The habits under which a PID explains a controller's output best."""

import math
from collections.abc import Callable, Iterable
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from margintune.identify.controller.regression import EXACT, Regression, Structure
from margintune.identify.controller.signals import Signals
from margintune.law import MOST_LATE

Misfit = Callable[[Regression], float]

# Factors by which the residual must shrink: for the derivative's filter, and for each habit.
CLEARLY_BETTER, _HABIT = 0.5, 0.25
# Any filter lessens rounding that the controller did not see, so a coarse record must show more.
_SHIFT_IF_COARSE, _HABIT_IF_COARSE = 0.1, 0.02
_COARSE_LEVELS = 20.0  # sensor steps over the measurement's range
# With less than this share left over, a habit would only make up for the coarseness of the search.
CLOSE_FIT = 0.01
_PROMISING = 0.9  # a habit that leaves more of the residual is not pursued
_REFINEMENTS = (0.5, 0.2, 0.08, 0.03, 0.01, 0.003, 0.001)  # of a scan's spacing
_IDLE_REFINEMENTS = 3  # in a row that gain little: what is left is not from these habits
_MOVES = 4  # at most, of each of those sizes
_MOST_HABITS, _PURSUED = 3, 2
# A dead band could hide any other fault, so it holds at most such shares of the largest error and
# of the samples.
_WIDEST_BAND, _MOST_IN_BAND = 0.25, 0.75
_RAMP_POINTS = 6  # in an octave; a rate that is a tenth off explains no more than no ramp does
_MOST_STEPS = 200  # a setpoint that changes more often shows its own path

# Octaves from none, by field of `Structure`; for `shift`, samples. The others are as declared.
_Changes = dict[str, float]


class _Scale(NamedTuple):
    value: Callable[[float], float]
    octaves: int
    per_octave: int = 1  # points of a scan


def search(
    signals: Signals, first: Structure, misfit: Misfit, has_filter: bool, has_habits: bool
) -> Structure:
    """`first`, with each further habit that explains the output clearly better."""
    start = Regression.over(signals, first, [1])
    if not start or misfit(start[0]) <= 2.0 * EXACT * start[0].movement:
        return first
    space = _Space(signals, first, misfit, has_filter)
    plain = best = space.with_filter({})
    for _ in range(_MOST_HABITS if has_habits else 0):
        if space.cost(best) <= CLOSE_FIT * start[0].movement:
            break
        # Two habits together may explain what neither does alone, so a modest gain goes on.
        richer = space.with_habit(best)
        if not space.cost(richer) < _PROMISING * space.cost(best):
            break
        best = richer
    best = space.pruned(best)

    needed = _HABIT
    is_coarse = np.ptp(signals.pv) < _COARSE_LEVELS * signals.pv_resolution
    if is_coarse or space.cost(plain) <= 0.6 * signals.rounding:
        needed = _SHIFT_IF_COARSE if best.keys() <= {"shift", "tf"} else _HABIT_IF_COARSE
    return space.structure(best if space.cost(best) < needed * space.cost(plain) else plain)


class _Space:
    """The structures that differ from a first one, and their costs."""

    def __init__(
        self, signals: Signals, first: Structure, misfit: Misfit, has_filter: bool
    ) -> None:
        self._signals, self._first, self._misfit = signals, first, misfit
        self._has_filter, self._scales = has_filter, _scales(signals)
        self._costs: dict[Structure, float] = {}

    def structure(self, changes: _Changes) -> Structure:
        values: dict[str, Any] = {
            name: self._scales[name].value(max(at, 0.0)) if name in self._scales else int(at)
            for name, at in changes.items()
        }
        return self._first._replace(**values)

    def cost(self, changes: _Changes) -> float:
        if (structure := self.structure(changes)) not in self._costs:
            signals = self._signals
            found = Regression.over(signals, structure, [4]) or Regression.over(
                signals, structure, [1]
            )
            self._costs[structure] = self._misfit(found[0]) if found else math.inf
        return self._costs[structure]

    def with_filter(self, changes: _Changes) -> _Changes:
        if not self._has_filter:
            return changes
        other = self._refined(self._scanned(changes, "tf"))
        return other if self.cost(other) < CLEARLY_BETTER * self.cost(changes) else changes

    def with_habit(self, changes: _Changes) -> _Changes:
        # A filter in the loop and the derivative's can stand in for each other: try both starts.
        starts = [changes, *([_without(changes, "tf")] if "tf" in changes else [])]
        shift = changes.get("shift", self._first.shift)
        shifts = [{"shift": late} for late in (shift + 1, shift - 1) if abs(late) <= MOST_LATE]
        new = [name for name in self._scales if name not in (*changes, "tf")]
        hopeful = []
        for start in starts:
            found = [start | each for each in shifts]
            found += [self._scanned(start, name, first=1) for name in new]
            if "smoothing" in new:
                found.append(self._scanned(found[0], "smoothing", first=1))
            found = [each for each in found if self.cost(each) < _PROMISING * self.cost(start)]
            hopeful += sorted(found, key=self.cost)[:_PURSUED]
        return self._best([changes, *(self.with_filter(self._refined(each)) for each in hopeful)])

    def pruned(self, changes: _Changes) -> _Changes:
        """Without what only made up for a habit that was found later."""
        for name in list(changes):
            fewer = self._refined(_without(changes, name))
            if CLEARLY_BETTER * self.cost(fewer) < self.cost(changes):
                changes = fewer
        return changes

    def _best(self, candidates: Iterable[_Changes]) -> _Changes:
        return min(candidates, key=self.cost)

    def _scanned(self, changes: _Changes, name: str, first: int = 0) -> _Changes:
        _, octaves, count = self._scales[name]
        return self._best(changes | {name: k / count} for k in range(first, octaves * count))

    def _refined(self, changes: _Changes) -> _Changes:
        """A pattern search. Lags trade against each other, so pairs move in opposite ways too."""
        names = [name for name in changes if name in self._scales]
        spacing = {name: 1.0 / self._scales[name].per_octave for name in names}
        directions = [{name: way * spacing[name]} for name in names for way in (1.0, -1.0)]
        directions += [{a: spacing[a], b: -spacing[b]} for a, b in permutations(names, 2)]
        idle = 0
        for step in _REFINEMENTS:
            start = self.cost(changes)
            for _ in range(_MOVES):
                moved = [
                    changes | {name: changes[name] + step * way for name, way in each.items()}
                    for each in directions
                ]
                changes, before = self._best([changes, *moved]), changes
                if changes is before:
                    break
            idle = idle + 1 if self.cost(changes) > _PROMISING * start else 0
            if idle == _IDLE_REFINEMENTS:
                break
        if "average" in changes:
            whole = changes | {"average": math.log2(round(self.structure(changes).average))}
            return changes if self.cost(changes) < CLEARLY_BETTER * self.cost(whole) else whole
        return changes


def _without(changes: _Changes, name: str) -> _Changes:
    return {key: at for key, at in changes.items() if key != name}


def _scales(signals: Signals) -> dict[str, _Scale]:
    period, octaves = signals.period, int(math.log2(len(signals.pv))) - 2
    moves = np.abs(np.diff(signals.setpoint))
    errors = np.sort(np.abs(signals.setpoint - signals.pv))
    widest = float(min(_WIDEST_BAND * errors[-1], errors[int(_MOST_IN_BAND * len(errors))]))
    time = _Scale(lambda k: period * (2.0**k - 1.0), octaves)
    scales = {
        "tf": time,
        "smoothing": time,
        "average": _Scale(lambda k: round(2.0**k, 6), min(octaves, 7)),
        "dead_band": _Scale(lambda k: widest * min(k / 10.0, 1.0) ** 2, 11),
    }
    if 0 < np.count_nonzero(moves) <= _MOST_STEPS:
        fastest = float(moves.max()) / period
        scales["setpoint_lag"] = time
        scales["ramp"] = _Scale(lambda k: fastest / 2.0**k if k else 0.0, octaves + 2, _RAMP_POINTS)
    return scales
