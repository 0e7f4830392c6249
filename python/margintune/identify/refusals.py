"""When a record holds too little for a model, and how to say so."""

import math

import numpy as np

from margintune._core import fit, statistics
from margintune.errors import Unidentifiable
from margintune.identify.signals import is_constant, moving_setpoint, signals
from margintune.reasons import Reason
from margintune.record import Record, Signal

FEWEST_SAMPLES = 30
# In noise variances: enough to fix the gain to a tenth.
_LEAST_EVIDENCE = 100.0
_AMPLE_EVIDENCE = 2.0 * _LEAST_EVIDENCE  # only parts that clearly disagree bring this below it
# In deviance. A search through a random walk finds up to about 45.
_LEAST_ADVANTAGE = 50.0
_FEWEST_LEVELS = 4
# With so few moves, a disturbance that happens to follow them cannot be told from a response.
_FEW_SWINGS = 3
_CLEAR_STEP = 3.3  # noise deviations; one reading in a thousand lies further out


def check_length(record: Record) -> None:
    signals(record)  # a malformed record is named first
    if len(record) < FEWEST_SAMPLES:
        raise Unidentifiable(
            f"the record has {len(record)} samples, and a fit needs at least {FEWEST_SAMPLES}",
            reason=Reason.TOO_SHORT,
        )


def check_record(record: Record) -> None:
    """Raises `Unidentifiable` for what can be seen without a fit."""
    arrays = _, output, pv = signals(record)
    if is_constant(output[:-1]):
        raise Unidentifiable(
            f"too little excitation: the output stays at {output[0]:g}. "
            "Record a change of it, with some samples from before the change"
        )
    if is_constant(pv):
        raise Unidentifiable(
            f"the measurement stays at {pv[0]:g} while the output moves: "
            "the sensor is stuck, or too coarse for so small a move",
            reason=Reason.STUCK_SENSOR,
        )
    _check_resolution(pv)
    _check_excitation(record, fit.excitation(arrays))


def _follows_a_setpoint(record: Record) -> bool:
    """Whether the setpoint moves enough to stand out: far, or often and clear of the noise."""
    setpoint = moving_setpoint(record)
    if setpoint is None:
        return False
    # Sorted by hand, since np.median and np.quantile import numpy.ma.
    with np.errstate(over="ignore", invalid="ignore"):
        levels, spikes = np.sort(record.pv), len(record) // 30
        spread = levels[-1 - spikes] - levels[spikes]
        noise = statistics.noise_level(signals(record)[2])
        clear_steps = np.count_nonzero(np.abs(np.diff(setpoint)) > _CLEAR_STEP * noise)
        return bool(np.ptp(setpoint) > (0.02 if clear_steps >= 4 else 0.5) * spread)


def _check_excitation(record: Record, kind: str) -> None:
    # The setpoint is read first, so that a malformed one is named before any refusal.
    if not _follows_a_setpoint(record) and kind == "feedback":
        hint = "" if record.setpoint is not None else ", or name the setpoint if it did move"
        raise Unidentifiable(
            "too little excitation: the output only answers the measurement, as in a loop at a "
            "constant setpoint, which shows the controller and not the plant. "
            f"Record a clear setpoint change{hint}",
            reason=Reason.CONSTANT_SETPOINT,
        )
    if kind == "lone_sine":
        raise Unidentifiable(
            "too little excitation: a steady sine or ramp shows the plant at one frequency only. "
            "Record its start from rest as well, or a step"
        )


def _check_resolution(pv: Signal) -> None:
    ordered = np.sort(pv)
    levels = ordered[np.r_[True, ordered[1:] != ordered[:-1]]]
    if len(levels) < _FEWEST_LEVELS:
        step = float(levels[1]) - float(levels[0])
        raise Unidentifiable(
            f"the measurement takes only {len(levels)} values, {step:.3g} apart: too little signal "
            f"for so coarse a sensor. It needs an amplitude of {3.0 * step:.3g} or more",
            reason=Reason.COARSE_SENSOR,
        )


def trusted(found: fit.Identification | None, duration: float) -> fit.Identification:
    """The fit, if it can be believed. Otherwise raises `Unidentifiable`."""
    if found is None:
        raise Unidentifiable(
            "no model can be fitted: between its gaps and spikes, the record has no stretch in "
            "which both the output and the measurement move"
        )
    is_repeated = found.swings > _FEW_SWINGS
    if is_repeated and found.evidence > _LEAST_EVIDENCE and found.gain_scatter > 0.5:
        raise _poor_fit(found)
    could_be_wander = found.advantage < _LEAST_ADVANTAGE and found.response < 8.0 * _wander(found)
    is_weak = not found.evidence / found.inflation >= _LEAST_EVIDENCE
    if is_weak and not could_be_wander and found.evidence >= _AMPLE_EVIDENCE:
        raise _poor_fit(found)  # there is signal enough, but the record's parts disagree
    if could_be_wander or is_weak:
        raise Unidentifiable(
            "too little excitation: the response to the output does not stand clear of noise and "
            "drift. Move the setpoint or the output further, or more often"
        )
    # The later a lone response comes, the more chances a disturbance had to supply it.
    needed = 12.0 if found.model[2] > 0.07 * duration else 4.0
    if not is_repeated and found.response < needed * _wander(found):
        raise Unidentifiable(
            "too little excitation: the output moves too seldom to tell its effect "
            f"({found.response:.2g} RMS) from the measurement's drift ({found.residual:.2g} RMS)"
        )
    if found.gain_scatter > 0.5 or (found.explained < 0.5 and found.response < _wander(found)):
        raise _poor_fit(found)
    return found


def _poor_fit(found: fit.Identification) -> Unidentifiable:
    return Unidentifiable(
        f"no linear model follows the record (residual {found.residual:.2g} RMS): "
        "the plant changed, is far from linear, or is driven by something else",
        reason=Reason.POOR_FIT,
    )


def _wander(found: fit.Identification) -> float:
    """The part of the residual that is not white noise."""
    return math.sqrt(max(found.residual - found.noise, 0.0)) * math.sqrt(
        found.residual + found.noise
    )
