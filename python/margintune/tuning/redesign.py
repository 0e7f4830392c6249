"""Moves a PI controller towards a gain margin, round by round, from its measured margins.

Acioli Júnior and Barros's closed-loop evaluation and PI redesign, sections 4.1 to 4.3.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from margintune import checks
from margintune.errors import Infeasible, InvalidInput
from margintune.messages import Candidate, Fopdt, MarginsMessage
from margintune.pid import PID
from margintune.plant import Plant
from margintune.stability import Margins, margins
from margintune.target import Target
from margintune.tuning.classic import imc_pi
from margintune.tuning.reduction import fopdt
from margintune.tuning.result import Tuning, judge, weaknesses

ROUND_LIMIT = 5

_GAIN_MARGIN_TOLERANCE = 0.1  # a share, either way
_PHASE_MARGIN_TOLERANCE = 5.0  # degrees, downwards


class Evaluation(NamedTuple):
    """What the relay tests tell about the loop in force. None stands for infinite."""

    gain_margin: float | None
    phase_margin: float | None
    gain_crossover: float | None


@dataclass(frozen=True, slots=True)
class Choice:
    """The three candidates, each None if it has no solution, and the mixture of step 5."""

    imc: PID | None
    for_gain_margin: PID | None
    for_phase_margin: PID | None
    chosen: PID


_Measured = Evaluation | Margins | MarginsMessage


def wanted_phase_margin(gain_margin: float) -> float:
    """The phase margin that an IMC design has with this gain margin (23)."""
    return 90.0 * (1.0 - 1.0 / checks.above("gain_margin", gain_margin, 1.0))


def near_target(found: Margins | MarginsMessage, target: Target) -> bool:
    """Whether to stop. A surplus of phase margin is accepted, as in the paper's example."""
    if not found.stable or found.gain_margin is None:
        return False
    least = wanted_phase_margin(target.gain_margin) - _PHASE_MARGIN_TOLERANCE
    return abs(found.gain_margin / target.gain_margin - 1.0) <= _GAIN_MARGIN_TOLERANCE and (
        found.phase_margin is None or found.phase_margin >= least
    )


def check_start(current: PID) -> None:
    if current.td or not current.kc:
        raise InvalidInput(f"redesign starts from a P or PI controller, not from {current}")


def choose(current: PID, measured: _Measured, model: Fopdt | None, gain_margin: float) -> Choice:
    """Steps 4 and 5 for a wanted gain margin. Nothing here is checked for stability."""
    check_start(current)
    phase_margin = wanted_phase_margin(gain_margin)
    usable = model is not None and model.tau > 0.0 and model.delay > 0.0
    imc = imc_pi(model, gain_margin) if model is not None and usable else None
    for_gain = None
    if measured.gain_margin is not None:
        for_gain = PID(current.kc * measured.gain_margin / gain_margin, current.ti)
    for_phase = _for_phase_margin(current, measured, phase_margin)

    sign = math.copysign(1.0, current.kc)
    kc = _smaller_move(
        abs(current.kc),
        [sign * pid.kc for pid in (imc, for_gain) if pid is not None and sign * pid.kc > 0.0],
        up=measured.gain_margin is None or measured.gain_margin > gain_margin,
    )
    ti = _smaller_move(
        current.ti or math.inf,
        [pid.ti for pid in (imc, for_phase) if pid is not None and pid.ti is not None],
        up=measured.phase_margin is not None and measured.phase_margin < phase_margin,
    )
    return Choice(imc, for_gain, for_phase, PID(sign * kc, None if ti == math.inf else ti))


def one_round(
    plant: Plant,
    current: PID,
    target: Target,
    measured: Margins | MarginsMessage | None = None,
    model: Fopdt | None = None,
) -> Tuning:
    """One redesign, with every candidate and the result checked on `plant`.

    By default the margins in force are those on `plant`, and `model` comes from the half rule.
    """
    measured = measured or margins(plant, current)
    if not measured.stable:
        raise Infeasible(f"redesign starts from a stable loop, and with {current} it is unstable")
    choice = choose(current, measured, model or _model(plant), target.gain_margin)
    named = {
        "imc": choice.imc,
        "gain margin": choice.for_gain_margin,
        "phase margin": choice.for_phase_margin,
    }
    candidates = tuple(
        Candidate(name, pid, margins(plant, pid) if pid else None) for name, pid in named.items()
    )
    mixture = Candidate("step 5", choice.chosen, margins(plant, choice.chosen))
    best = mixture
    # Kc and Ti come from different designs, and together they can be worse than either.
    if mixture.margins is None or not mixture.margins.stable or weaknesses(mixture.margins):
        best = min(
            (mixture, *candidates), key=lambda candidate: _distance(candidate.margins, target)
        )
    warnings = []
    if best is not mixture:
        warnings.append(
            f"step 5 chose {choice.chosen}, which is unstable or has poor margins: "
            f"the {best.name} candidate replaces it"
        )
    return judge(plant, best.pid or choice.chosen, "redesign", warnings, candidates)


def design(plant: Plant, target: Target, current: PID) -> Tuning:
    """Repeat rounds on the model until the margins are near the target, or keep the best round."""
    rounds = []
    for _ in range(ROUND_LIMIT):
        result = one_round(plant, current, target)
        if near_target(result.margins, target):
            return result
        rounds.append(result)
        current = result.pid
    result = min(rounds, key=lambda done: _distance(done.margins, target))
    warning = (
        f"after {ROUND_LIMIT} rounds the margins are still not near {target.gain_margin:g} "
        f"and {wanted_phase_margin(target.gain_margin):.3g}°"
    )
    return replace(result, warnings=(*result.warnings, warning))


def _model(plant: Plant) -> Fopdt | None:
    try:
        return fopdt(plant)
    except Infeasible:
        return None


def _for_phase_margin(current: PID, measured: _Measured, wanted: float) -> PID | None:
    """Turn the controller's phase at the gain crossover and keep its gain there (26), (27)."""
    frequency = measured.gain_crossover
    if measured.phase_margin is None or not frequency:
        return None
    lead = math.atan(frequency * (current.ti or math.inf))
    angle = lead + math.radians(wanted - measured.phase_margin)
    if not 0.0 < angle < math.pi / 2.0:
        return None
    return PID(current.kc * math.sin(angle) / math.sin(lead), math.tan(angle) / frequency)


def _smaller_move(value: float, offers: list[float], *, up: bool) -> float:
    if up:
        return min((offer for offer in offers if offer > value), default=value)
    return max((offer for offer in offers if offer < value), default=value)


def _distance(found: Margins | None, target: Target) -> tuple[float, float]:
    """How far a loop falls short of the wanted margins, and then how far it exceeds them."""
    if found is None or not found.stable:
        return math.inf, math.inf
    shares = [
        (found.gain_margin or math.inf) / target.gain_margin,
        abs(found.phase_margin or math.inf) / wanted_phase_margin(target.gain_margin),
    ]
    return max(1.0 - _GAIN_MARGIN_TOLERANCE - min(shares), 0.0), max(shares)
