"""The structure and the gains that explain a controller's output best."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

from margintune.identify.controller.regression import EXACT, SPANS, Gains, Regression, Structure
from margintune.identify.controller.search import CLEARLY_BETTER, CLOSE_FIT, Misfit, search
from margintune.identify.controller.signals import Signals
from margintune.pid import PID

# Gains are never blamed for less than this share of the output's movement.
NEGLIGIBLE = 0.03
# Differences in kp, ki and kd that rounded gains and an uneven clock may cause.
_ALLOWED = (0.05, 0.1, 0.2)
# With more of the output's movement than this left over, a fit describes no PID.
_POOR_FIT = 0.35


class _Gain(NamedTuple):
    # The change whose effect on the output is as large as the whole residual. Errors in the
    # signals bias a regression however long the record, but by no more than about this.
    doubt: float
    error: float  # the standard error
    value: float


@dataclass(frozen=True, slots=True)
class Fit:
    """One structure's regressions, which use the first `terms` of P, I and D."""

    regressions: list[Regression]
    terms: int

    @property
    def structure(self) -> Structure:
        return self.regressions[0].structure

    @property
    def period(self) -> float:
        return self.regressions[0].signals.period

    @property
    def unexplained(self) -> float:
        """The residual over the output's movement, at the span where that is least."""
        return min(self.residual(each) / each.movement for each in self.regressions)

    def residual(self, regression: Regression) -> float:
        return regression.residual(regression.free(self.terms)[0])

    def follows_noise(self) -> bool:
        """Whether the output answers the very noise that the record's measurement shows."""
        first = self.regressions[0]
        return self.residual(first) < 0.3 * first.noise_response(first.free(self.terms)[0])

    def pid(self) -> PID | None:
        """The fitted gains, if the record fixes them. Each comes from the span that does best."""
        by_span = []
        for each in self.regressions:
            gains, reaches = each.free(self.terms)
            residual, averaging = each.residual(gains), math.sqrt(each.span / each.rows)
            doubts = [residual * reach for reach in reaches]
            by_span.append([_Gain(d, d * averaging, g) for d, g in zip(doubts, gains, strict=True)])
        kp, ki, kd = (min(candidates) for candidates in zip(*by_span, strict=True))
        opposed = ki.value * kp.value < 0.0
        if self.unexplained > _POOR_FIT or abs(kp.value) < 3.0 * kp.doubt:
            return None
        if opposed and abs(ki.value) > ki.doubt:
            return None
        ti = None if opposed or abs(ki.value) <= 3.0 * ki.error else kp.value / ki.value
        td = max(kd.value / kp.value, 0.0)
        return PID(kp.value, ti, td, self.structure.tf if td else 0.0)


def _slack(pid: PID, period: float, timing: float) -> Gains:
    """How far fitted gains may be from those of `pid`, and still pass for them.

    The rule of integration shifts the I term by half a period. A controller that runs more often
    than it reports may shift the others by `timing` periods.
    """
    gains, shifts = (pid.kc, pid.ki, pid.kd), (0.5 * pid.ki * period, 0.0, timing * pid.kc * period)
    return [a * abs(g) + abs(s) for a, g, s in zip(_ALLOWED, gains, shifts, strict=True)]


def passes_for(fitted: PID, pid: PID, period: float) -> bool:
    differences = (fitted.kc - pid.kc, fitted.ki - pid.ki, fitted.kd - pid.kd)
    return all(abs(d) <= s for d, s in zip(differences, _slack(pid, period, 1.0), strict=True))


def residual_under(regression: Regression, pid: PID, timing: float = 1.0) -> float:
    """The least residual of gains that pass for `pid`."""
    slack = _slack(pid, regression.signals.period, timing)
    return regression.residual(regression.near((pid.kc, pid.ki, pid.kd), slack))


def fit_both(signals: Signals, pid: PID, habits: Structure) -> tuple[Fit | None, Fit | None]:
    """The fit of gains like `pid`, and if that leaves doubt, the fit of any gains.

    Further habits are searched under free gains, as wrong ones would hide them or feign others.
    """
    fit = _fit_declared(signals, pid, habits)
    if fit is None or all(
        residual_under(r, pid) <= NEGLIGIBLE * r.movement for r in fit.regressions
    ):
        return fit, None
    free = fit_freely(signals, habits._replace(tf=pid.tf if pid.td else 0.0))
    if free and free.structure._replace(tf=0.0) != habits:
        fit = _fit_declared(signals, pid, free.structure) or fit
    return fit, free


def _fit_declared(signals: Signals, pid: PID, habits: Structure) -> Fit | None:
    first = habits._replace(tf=pid.tf if pid.td else 0.0)
    misfit = partial(residual_under, pid=pid, timing=0.0)
    structure = search(signals, first, misfit, has_filter=pid.td > 0.0, has_habits=False)
    if structure.tf > first.tf and _only_hides_rounding(signals, pid, first, structure):
        structure = first
    regressions = Regression.over(signals, structure, SPANS)
    return Fit(regressions, 3) if regressions else None


def _only_hides_rounding(signals: Signals, pid: PID, plain: Structure, filtered: Structure) -> bool:
    """Rounding that the controller did not see spoils a derivative, so any filter seems to help."""

    def residual_over_rounding(structure: Structure) -> float:
        quick = structure.kick(pid.kc, pid.kd, signals.period)
        rounding = 0.4 * signals.pv_resolution * quick  # RMS of a difference of two roundings
        found = Regression.over(signals, structure, [1])
        return residual_under(found[0], pid, 0.0) / rounding if found and rounding else math.inf

    return residual_over_rounding(plain) < 2.0 and residual_over_rounding(filtered) > 0.2


def fit_freely(signals: Signals, habits: Structure) -> Fit | None:
    """The PI that explains the output best, or a PID if that is clearly better. It has `habits`,
    or others if those leave too much unexplained."""
    fits: dict[int, Fit] = {}
    for has_habits, terms in product((False, True), (2, 3)):
        start = habits._replace(tf=0.0) if terms == 2 else habits
        structure = search(signals, start, _free_misfit(terms), terms == 3, has_habits)
        if not (regressions := Regression.over(signals, structure, SPANS)):
            return None
        fits[terms] = Fit(regressions, terms)
        first = regressions[0]
        if (
            _free_misfit(terms)(first)
            <= (2.0 * EXACT if terms == 2 else CLOSE_FIT) * first.movement
        ):
            break
    if 3 not in fits:
        return fits[2]
    plain, rich = (_free_misfit(terms)(_judge(fits[terms].regressions)) for terms in (2, 3))
    if fits[2].structure != habits._replace(tf=0.0) == fits[3].structure._replace(tf=0.0):
        return fits[2] if plain < CLEARLY_BETTER * rich else fits[3]  # a habit for a derivative
    return fits[3] if rich < CLEARLY_BETTER * plain else fits[2]


def _free_misfit(terms: int) -> Misfit:
    def misfit(regression: Regression) -> float:
        # In a closed loop the plant's inverse explains the output too, with terms of both signs.
        gains = regression.free(terms)[0]
        usable: Gains = [gain if gain * gains[0] > 0.0 else 0.0 for gain in gains]
        residual = regression.residual(usable)
        if residual < 0.1 * regression.noise_response(usable):
            return residual
        # Unless the controller saw the rounded values, no fit should beat their rounding.
        return max(residual, 0.3 * regression.signals.rounding)

    return misfit


def _judge(regressions: list[Regression]) -> Regression:
    """The span by which structures are compared: short, but past the worst of the noise."""
    return regressions[:2][-1]
