"""Approximate margins of an integrator with delay, in closed form (Hu, Xiao and Li, 2011).

The phase margin and the gain crossover are exact. The phase crossover solves a transcendental
equation, so it and the gain margin are approximations. `NormalForm.margins` is exact.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass

from margintune.errors import Refused
from margintune.reasons import Reason
from margintune.tuning.iptd import NormalForm

# A formula for β, and the range of β in which it holds.
_Branch = tuple[Callable[[], float], float, float]


@dataclass(frozen=True, slots=True)
class ApproximateMargins:
    """Margins by the paper's `equation`, with the delay as the unit of time."""

    gain_margin: float
    phase_margin: float
    gain_crossover: float
    phase_crossover: float
    equation: int


def approximate_margins(form: NormalForm, *, simpler: bool = False) -> ApproximateMargins:
    """By (12) for PI, (24) for PD and (36) for PID; with `simpler`, by (69) for PID."""
    try:
        if form.k2 is None:
            return _without_integral(form.k1, form.k3)
        return _with_integral(form.k1, form.k2, form.k3, simpler)
    except (ValueError, ArithmeticError):  # the root of a negative number: a crossover is missing
        raise Refused(
            f"the closed forms do not hold for {form}: the loop lacks a gain or phase crossover",
            reason=Reason.NO_CLOSED_FORM,
        ) from None


def _without_integral(k1: float, k3: float) -> ApproximateMargins:
    """(19), (20) and (24), multiplied through by Td so that they hold for Td = 0 too."""
    slope = math.pi / 4.0
    gain_crossover = k1 / math.sqrt(1.0 - (k1 * k3) ** 2)
    if k3 * (math.pi / 2.0 + slope) >= 1.0:
        phase_crossover = math.pi / 2.0 * (1.0 + math.sqrt(1.0 - 4.0 * slope / k3 / math.pi**2))
    else:
        phase_crossover = math.pi / 2.0 / (1.0 - slope * k3)
    return ApproximateMargins(
        phase_crossover / (k1 * math.hypot(1.0, k3 * phase_crossover)),
        90.0 + math.degrees(math.atan(k3 * gain_crossover) - gain_crossover),
        gain_crossover,
        phase_crossover,
        equation=24,
    )


def _with_integral(k1: float, k2: float, k3: float, simpler: bool) -> ApproximateMargins:
    """(32) and (35), which for Td = 0 are (9) and (10)."""
    k, gamma, theta = k3 / k2, k1 * k2, 1.0 / k2
    root = math.sqrt(1.0 - 4.0 * k + 4.0 / gamma**2)
    alpha = gamma * math.sqrt((1.0 - 2.0 * k + root) / (2.0 * (1.0 - (gamma * k) ** 2)))
    beta = _pid_beta(theta, k, simpler) if k else _pi_beta(theta)
    return ApproximateMargins(
        beta**2 / (gamma * math.hypot(1.0 - k * beta**2, beta)),
        math.degrees(math.atan2(alpha, 1.0 - k * alpha**2) - alpha * theta),
        alpha * theta,
        beta * theta,
        equation=(69 if simpler else 36) if k else 12,
    )


def _pi_beta(theta: float) -> float:
    """(12)"""
    if theta <= 0.582:
        return _near_right_angle(theta, 0.0, 0.917)
    return math.sqrt(math.sqrt(120.0 / theta - 95.0) - 5.0) / (2.0 * theta)


def _pid_beta(theta: float, k: float, simpler: bool) -> float:
    """(36) or (69): the first branch whose result lies in its own range."""
    right_angle = 1.0 / math.sqrt(k)
    low = (math.sqrt(1.0 + 9.0 * k) - 1.0) / (3.0 * k)
    high = math.sqrt(10.0 / k) if simpler else (math.sqrt(1.0 + 4.0 * k) + 1.0) / (2.0 * k)
    tangent = high / (k * high**2 - 1.0)
    last = _far_quadratic if simpler else _far_cubic
    branches: list[_Branch] = [
        (lambda: _small_angle(theta, k), 0.0, low),
        (lambda: _near_right_angle(theta, k, _chord(1.0 / 1.5)), low, right_angle),
        (lambda: _near_right_angle(theta, k, _chord(1.0 / tangent)), right_angle, high),
        (lambda: last(theta, k, _chord(tangent)), high, math.inf),
    ]
    # The ranges leave narrow gaps. There, the result that misses its range least is taken.
    results = []
    for formula, least, most in branches:
        try:
            beta = formula()
        except (ValueError, ZeroDivisionError):
            continue
        if beta > 0.0:
            results.append((max(least / beta, beta / most, 1.0), beta))
    return min(results, key=lambda result: result[0])[1]


def _chord(x: float) -> float:
    """λ(x), the slope of the arctangent's chord from 0 to x (47)."""
    return math.atan(x) / x


def _small_angle(theta: float, k: float) -> float:
    root = math.sqrt((1.0 / k + 3.0 / theta**2) ** 2 - 12.0 / (k * theta**3))
    return math.sqrt((1.0 / k - 3.0 / theta**2 + root) / 2.0)


def _near_right_angle(theta: float, k: float, chord: float) -> float:
    rest = theta - chord * k
    return math.pi / (4.0 * rest) * (1.0 + math.sqrt(1.0 - 16.0 * chord * rest / math.pi**2))


def _far_quadratic(theta: float, k: float, chord: float) -> float:
    return math.pi / (2.0 * theta) * (1.0 + math.sqrt(1.0 - 4.0 * chord * theta / k / math.pi**2))


def _far_cubic(theta: float, k: float, chord: float) -> float:
    """The largest root of (61), by (38) and (39)."""
    a2, a1, a0 = -math.pi / theta, (chord - theta) / (k * theta), math.pi / (k * theta)
    q, r = (3.0 * a1 - a2**2) / 9.0, (9.0 * a2 * a1 - 27.0 * a0 - 2.0 * a2**3) / 54.0
    d = q**3 + r**2
    if d >= 0.0:
        return math.cbrt(r + math.sqrt(d)) + math.cbrt(r - math.sqrt(d)) - a2 / 3.0
    return 2.0 * math.sqrt(-q) * math.cos(cmath.phase(r + cmath.sqrt(d)) / 3.0) - a2 / 3.0
