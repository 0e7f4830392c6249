"""A small sample of `make field`, and checks that its judge can fail."""

from dataclasses import replace

import numpy as np
import pytest

from margintune.analysis import measurement, proposal
from margintune.loop.gains import verdict
from margintune.pid import PID
from tests.field import scoring
from tests.field.__main__ import report
from tests.field.rigs import LAWS, PLANTS, FieldRig
from tests.field.scoring import LEFT_WORSE, RIGHT, RIGHT_REFUSAL, WRONG_NUMBERS
from tests.support.scipy_loop import SampledPlant


def judged(**traits):
    return scoring.judge(0, lambda: FieldRig(0, **traits))


def test_a_sample_of_the_field_leaves_every_setpoint_restored():
    scores = [scoring.score(seed) for seed in range(24)]
    assert "setpoint not restored" not in {each.cause for each in scores}
    assert sum(each.outcome == RIGHT for each in scores) >= 8
    assert "| All | 24 |" in report(scores)


@pytest.mark.parametrize("plant", PLANTS)
def test_a_plain_rig_is_retuned(plant):
    assert judged(plant=plant).outcome == RIGHT


def test_a_rig_that_cannot_be_tuned_is_rightly_refused():
    assert judged(start="manual").outcome == RIGHT_REFUSAL


@pytest.mark.parametrize(
    ("factor", "harm"), [(2.0, "further from the target"), (0.2, "higher load peak")]
)
def test_the_judge_sees_bad_gains(monkeypatch, factor, harm):
    def scaled(*arguments):
        tuning = design(*arguments)
        pid = PID(factor * tuning.pid.kc, tuning.pid.ti / min(factor, 1.0))
        return replace(tuning, pid=pid)

    design = proposal._robust_design
    monkeypatch.setattr(proposal, "_robust_design", scaled)
    monkeypatch.setattr(proposal, "_is_no_gain", lambda *_: False)
    monkeypatch.setattr(verdict, "keeps_new", lambda *_: True)
    assert judged()[2:4] == (LEFT_WORSE, harm)


def test_the_judge_sees_a_wrong_interval(monkeypatch):
    monkeypatch.setattr(measurement, "margin_intervals", lambda *_: ((40.0, 41.0), (60.0, 61.0)))
    assert judged()[2:4] == (WRONG_NUMBERS, "gain margin")


def test_the_judge_sees_a_setpoint_that_is_not_restored():
    def sticky():
        rig = FieldRig(0)
        rig.take_setpoint = lambda value: value != 50.0 and rig.path.take(value)
        return rig

    assert scoring.judge(0, sticky)[2:4] == (LEFT_WORSE, "setpoint not restored")


@pytest.mark.parametrize("law", LAWS)
def test_the_true_gain_margin_is_where_the_simulated_loop_turns_unstable(law):
    rig = FieldRig(0, law=law, start="sound PID")

    def grows(share):
        pid = replace(rig.pid, kc=share * rig.truth().gain_margin * rig.pid.kc)
        plant, controller = (
            SampledPlant(rig.linear, rig.tick),
            rig.law(pid, rig.tick, 0.0, (-np.inf, np.inf)),
        )
        steps = int(40.0 * rig.ultimate_period / rig.tick)
        load = 1e6  # so that a dead band hardly counts
        pv = np.abs([plant.step(controller.step(0.0, plant.pv) + load) for _ in range(steps)])
        return pv[-steps // 4 :].max() > pv[steps // 2 : -steps // 4].max()

    assert (grows(0.98), grows(1.02)) == (False, True)
