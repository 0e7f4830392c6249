"""A model against what the closed loop visibly did.

The fit explains the measurement from the output, and the large moves decide it. Whether the loop
settled, and how it rang at rest, is separate evidence.
"""

import cmath
import math

import numpy as np

from margintune.analysis.transients import Transient, transients
from margintune.errors import Unidentifiable
from margintune.identify import disturbances
from margintune.identify.estimate import Estimate
from margintune.identify.parts import widened
from margintune.identify.sampling import tail_count
from margintune.law import Factor
from margintune.pid import PID
from margintune.plant import Plant
from margintune.reasons import Reason
from margintune.record import Record
from margintune.stability import Sampling, margins_of_each, ultimate

# Distances between the loop gain that a ringing shows and the model's, as |ln| of their ratio.
_AGREES = 0.15  # a few noisy swings are no more exact than this
IRRECONCILABLE = 0.9  # a factor of 2.5, or 50°
_DYING = 0.15  # ln of the ratio of successive swings; a periodic load does not die away
_SAME_PERIOD = 0.1  # a share


def validated(
    estimate: Estimate, record: Record, pid: PID, sampling: Sampling, others: Factor
) -> Estimate:
    """With plausible plants that cover the ringing seen under `pid`, which ran throughout
    `record`. `others` is the rest of the loop. Raises `Unidentifiable` if the model cannot be
    true."""
    critical = ultimate(others.times(estimate.plant), sampling)
    if critical is None or not critical[1] or not pid.kc:
        return estimate
    period = math.tau / critical[1]
    seen = list(transients(record, period))
    if any(each.has_settled(period) for each in seen):
        _check_stable(estimate, pid, sampling, others)
    errors = [pair for each in seen if (pair := _error(each, estimate, pid, sampling, others))]
    if not errors:
        return estimate
    pole, error = max(errors, key=lambda pair: abs(pair[1]))
    shown = f"rings every {math.tau / pole.imag:.3g} s"
    if abs(error) > IRRECONCILABLE:
        raise _contradicted(f"{shown} under {pid}, which the best model cannot do")
    delay = -error.imag / pole.imag
    gain = math.exp(error.real + pole.real * delay)
    finding = (
        f"The loop {shown}, as if the plant had {gain:.0%} of the model's gain and "
        f"{abs(delay):.2g} s {'more' if delay > 0.0 else 'less'} delay."
    )
    return widened(estimate, gain, delay, finding)


def _check_stable(estimate: Estimate, pid: PID, sampling: Sampling, others: Factor) -> None:
    plants = [others.times(plant) for plant in (estimate.plant, *estimate.plausible)]
    if margins_of_each(plants[:1], pid, sampling)[0].stable:
        return
    stable = sum(found.stable for found in margins_of_each(plants, pid, sampling))
    if stable <= tail_count(len(plants)):
        raise _contradicted(f"settles under {pid}, with which the best model is unstable")


def _error(
    transient: Transient, estimate: Estimate, pid: PID, sampling: Sampling, others: Factor
) -> tuple[complex, complex] | None:
    """A pole s that the model lacks, and the logarithm of the factor that makes L(s) = -1."""
    pole = transient.pole()
    if pole is None:
        return None
    period = math.tau / pole.imag
    if any(
        abs((each.period or 0.0) / period - 1.0) < _SAME_PERIOD for each in estimate.disturbances
    ):
        return None
    slope = disturbances.slope_at(estimate.actuator, transient.output)
    loop = slope * _open_loop(others.times(estimate.plant), pid, sampling, pole)
    if not loop or not cmath.isfinite(loop):
        return None
    error = -cmath.log(-loop)
    is_dying = -pole.real * period / 2.0 > _DYING
    is_the_loops = is_dying or abs(error) <= IRRECONCILABLE
    return (pole, error) if is_the_loops and abs(error) > _AGREES else None


def _open_loop(plant: Plant, pid: PID, sampling: Sampling, s: complex) -> complex:
    """Off the imaginary axis, and without the aliases of sampling."""
    with np.errstate(all="ignore"):
        difference = (1.0 - np.exp(-s * sampling.period)) / sampling.period
        integral = 1.0 / difference - (1.0 - sampling.integration) * sampling.period
        controller = pid.kc + pid.ki * integral + pid.kd * difference / (1.0 + pid.tf * difference)
        rational = np.polyval(plant.num, s) / np.polyval(plant.den, s)
        return complex(controller * difference / s * rational * np.exp(-s * plant.delay))


def _contradicted(how: str) -> Unidentifiable:
    return Unidentifiable(
        f"the record contradicts its model: the loop {how}. The plant is far from linear, or a "
        "load has spoilt the fit. Record small setpoint steps where the loop rests",
        reason=Reason.POOR_FIT,
    )
