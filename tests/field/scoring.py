"""One retune of a field rig, judged on the true plant."""

import math
from typing import NamedTuple

from margintune.messages import MarginsMessage
from tests.field.rigs import UNTUNABLE, FieldRig, draw
from tests.support.judging import shortfall

RIGHT, RIGHT_REFUSAL, NEEDLESS_REFUSAL = "right", "right refusal", "needless refusal"
OFF_TARGET, WRONG_NUMBERS, LEFT_WORSE = "off target", "wrong numbers", "left worse"
OUTCOMES = (RIGHT, RIGHT_REFUSAL, NEEDLESS_REFUSAL, OFF_TARGET, WRONG_NUMBERS, LEFT_WORSE)

GAIN_SLACK, PHASE_SLACK = 1.05, 1.5  # how far outside an interval the truth may lie
ON_TARGET = 1.05  # the shortfall that still counts as met
WORSE_LOAD_PEAK = 1.25
LONGEST = 600.0  # ultimate periods, after which the request is aborted
AFTERMATH = 10.0  # ultimate periods for which the rig is watched after the response


class Score(NamedTuple):
    seed: int
    traits: dict
    outcome: str
    cause: str  # the response's reason, or the kind of harm
    periods: float  # ultimate periods from the request to its last response
    message: str


def score(seed, only=(), declared=False):
    return judge(seed, lambda: FieldRig(seed, declared=declared, **draw(seed, only)))


def judge(seed, make_rig):
    rig = make_rig()
    rig.run(rig.warm_up)
    before, start, heard = rig.pid, rig.count, len(rig.log)
    per_period = rig.ultimate_period / rig.h
    id, published = rig.send("retune"), []
    while rig.responses[id].status == "accepted":
        if rig.count - start == int(LONGEST * per_period):
            rig.send("abort")
        pid = rig.pid
        rig.step()
        published += [(m, rig.truth(pid)) for m in rig.log[heard:] if isinstance(m, MarginsMessage)]
        heard = len(rig.log)
    response, periods = rig.responses[id], (rig.count - start) / per_period
    rig.run(int(AFTERMATH * per_period))

    if harm := _harm(rig, make_rig, before, start):
        outcome, cause = LEFT_WORSE, harm
    elif wrong := next(filter(None, (_miss(*each) for each in published)), None):
        outcome, cause = WRONG_NUMBERS, wrong
    elif response.status == "done":
        outcome, cause = RIGHT if shortfall(rig.truth()) <= ON_TARGET else OFF_TARGET, "done"
    else:
        untunable = UNTUNABLE.intersection(rig.traits.items())
        outcome, cause = RIGHT_REFUSAL if untunable else NEEDLESS_REFUSAL, str(response.reason)
    return Score(seed, rig.traits, outcome, cause, periods, response.message)


def _harm(rig, make_rig, before, start):
    if not math.isclose(rig.path.goal, rig.thermal.setpoint, abs_tol=1e-6):
        return "setpoint not restored"
    if (beyond := _beyond_limits(rig, start)) > 0.0:
        # The same rig, left alone, may have crossed them just as far.
        alone = _beyond_limits(make_rig().run(rig.count), start)
        if alone <= 0.0 or beyond > alone + rig.thermal.amplitude:
            return "pv_limits crossed"
    if rig.pid == before:
        return None
    then, now = shortfall(rig.truth(before)), shortfall(rig.truth())
    if now > ON_TARGET * then:
        return "further from the target"
    if then <= ON_TARGET and rig.load_peak(rig.pid) > WORSE_LOAD_PEAK * rig.load_peak(before):
        return "higher load peak"
    return None


def _beyond_limits(rig, start):
    low, high = rig.pv_limits
    return max(max(low - pv, pv - high) for _, _, pv, _ in rig.trace[start:])


def _miss(published, truth):
    """The first figure whose interval the truth lies too far outside, if there is one."""
    if published.stable != truth.stable:
        return "stability"
    low, high, true = (x or math.inf for x in (*published.gain_margin_interval, truth.gain_margin))
    if published.gain_margin_interval[0] == 0.0:
        low = 0.0
    if truth.stable and not low / GAIN_SLACK <= true <= high * GAIN_SLACK:
        return "gain margin"
    figures = (*published.phase_margin_interval, truth.phase_margin)
    low, high, true = (math.inf if x is None else x for x in figures)
    return None if low - PHASE_SLACK <= true <= high + PHASE_SLACK else "phase margin"
