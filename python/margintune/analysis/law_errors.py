"""What a record leaves open about the controller, as factors on the loop."""

import cmath
import math
from typing import NamedTuple

from margintune.identify.controller import ControllerCheck
from margintune.law import Factor
from margintune.stability import Margins

# Beyond this share of the response, an interval that held the error would say nothing.
_IRRECONCILABLE = 0.6
_STANDARD_ERRORS = 2.0
_NOTABLE_PHASE = 0.1  # radians at the phase crossover, for which the user is told of the timing


class LawErrors(NamedTuple):
    """The loop may be the model's, or that times any of `factors`."""

    factors: tuple[Factor, ...] = ()
    warnings: tuple[str, ...] = ()
    mismatch: str | None = None


def law_errors(check: ControllerCheck, margins: Margins, sample_time: float) -> LawErrors:
    """`margins` are those of the gains that ran. Their crossovers are the test's frequencies."""
    factors, warnings = [], []
    if doubt := check.timing.doubt * sample_time:
        factors += [Factor(delay=doubt), Factor(delay=-doubt)]
        if doubt * (margins.phase_crossover or 0.0) > _NOTABLE_PHASE:
            warnings.append(
                "The record does not show when the controller acts between its reports, so the "
                f"intervals allow for {doubt:.2g} s more or less delay. Report every run, and "
                "declare form.run_period."
            )
    unlisted = Factor()
    for frequency in (margins.phase_crossover, margins.gain_crossover):
        measured = check.response.error_at(frequency) if check.response and frequency else None
        if frequency is None or measured is None:
            continue
        error, spread = measured
        finding = (
            f"at a period of {math.tau / frequency:.3g} s, the controller answers with "
            f"{abs(1.0 + error):.0%} of the gain that its law gives, and "
            f"{math.degrees(cmath.phase(1.0 + error)):+.0f}° of phase"
        )
        if abs(error) - _STANDARD_ERRORS * spread > _IRRECONCILABLE:
            cause = "a habit that is not declared in form, such as a rate limit or a gain schedule"
            return LawErrors(mismatch=f"{finding}. Likely cause: {cause}")
        warnings.append(
            f"{finding[0].upper()}{finding[1:]}. The intervals are widened to hold that."
        )
        error *= min(1.0 + _STANDARD_ERRORS * spread / abs(error), _IRRECONCILABLE / abs(error))
        if frequency == margins.phase_crossover:
            unlisted = Factor((abs(1.0 + error),), delay=-cmath.phase(1.0 + error) / frequency)
        else:
            so_far = unlisted.num[0] * cmath.exp(-1j * frequency * unlisted.delay)
            unlisted *= _slow_error((1.0 + error) / so_far - 1.0, frequency)
    if unlisted != Factor():
        factors = [*factors, *(unlisted * each for each in factors or [Factor()])]
    return LawErrors(tuple(factors), tuple(warnings))


def _slow_error(error: complex, frequency: float) -> Factor:
    """1 + error at this frequency, and 1 far above and below it."""
    time, shape = 1.0 / frequency, error * (2.0 + 2.0j)
    lags = (time**3, 3.0 * time**2, 3.0 * time, 1.0)
    return Factor((lags[0], lags[1] + shape.imag * time**2, lags[2] + shape.real * time, 1.0), lags)
