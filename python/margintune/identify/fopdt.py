"""A first-order model with dead time: a summary for people and for the classic rules."""

import numpy as np

from margintune._core import fit
from margintune.identify.signals import moving_setpoint, signals
from margintune.identify.trace import fitted_trace
from margintune.messages import Fopdt
from margintune.plant import Plant
from margintune.record import Record

# The paper's fit takes the delay to first order only, and is dropped where that shows.
_TOLERATED_MISFIT = 1.1
_TOLERATED_GAIN = 1.25  # times the full model's static gain


def constrained_fopdt(record: Record, frequency: float, response: complex) -> Fopdt | None:
    """The fit of Acioli Júnior and Barros, held to the plant's `response` at `frequency` (rad/s).

    None if the record gives no positive lag.
    """
    parts = fit.constrained_fopdt(signals(record), frequency, response)
    return None if parts is None else _fopdt(Plant(*parts))


def summary(record: Record, plant: Plant, found: fit.Identification) -> Fopdt | None:
    """The plant itself if it has one pole. Otherwise the paper's fit at the slowest cycle of a
    setpoint test, which is near the gain crossover, or else the first-order least-squares fit."""
    if len(plant.den) == 2 or plant.den[-1] < 0.0:
        return _fopdt(plant)
    plain = None if found.first_order is None else _fopdt(Plant(*found.first_order))
    cycles = [point.frequency for point in found.points if point.harmonic == 1]
    # The paper's fit knows no disturbance, and only a linear actuator.
    allowances = (found.loads, found.bad_readings, found.cycles, found.actuator)
    is_plain = not (any(allowances) or found.time_proportioning)
    if cycles and is_plain and moving_setpoint(record) is not None:
        held = constrained_fopdt(record, cycles[0], complex(plant.response(cycles[0])))
        if held and (
            not plain or _misfit(record, held) < _TOLERATED_MISFIT * _misfit(record, plain)
        ):
            return held
    return _within_static_gain(plain, plant) if plain and found.static_gain_known else plain


def _within_static_gain(model: Fopdt, plant: Plant) -> Fopdt:
    """On a single rise, one lag trades its gain against the drift, and only gain/lag is sound."""
    if len(plant.num) > 1:
        return model  # a zero can lift the response above its final value
    excess = model.gain * plant.den[-1] / plant.num[0]
    if excess <= _TOLERATED_GAIN:
        return model
    return Fopdt(model.gain / excess, model.tau / excess, model.delay)


def _fopdt(plant: Plant) -> Fopdt | None:
    if plant.den[-1] <= 0.0:
        return None
    return Fopdt(plant.num[0] / plant.den[1], plant.den[0] / plant.den[1], plant.delay)


def _misfit(record: Record, model: Fopdt) -> float:
    errors = record.pv - fitted_trace(record, Plant.fopdt(model.gain, model.tau, model.delay))
    errors = np.abs(errors[~np.isnan(errors)])
    return float(errors.mean()) if errors.size else np.inf
