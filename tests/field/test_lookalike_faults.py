"""Live retunes of rigs whose faults mimic one another, judged on the true plant."""

import pytest

from tests.field.rigs import FieldRig
from tests.field.scoring import ON_TARGET, RIGHT, judge
from tests.support.judging import shortfall


def outcome(seed, **traits):
    return judge(seed, lambda: FieldRig(seed, **traits)).outcome


def test_a_verification_that_begins_unsettled_still_finds_where_a_curved_actuator_rests():
    assert outcome(1553, plant="Peltier", actuator="curved") == RIGHT


def test_a_smooth_curve_is_not_taken_for_a_corner():
    assert outcome(963, plant="floor", actuator="curved") == RIGHT


@pytest.mark.parametrize(("seed", "load"), [(873, "none"), (1473, "daily")])
def test_pulses_that_cool_at_half_strength_leave_the_margins_of_the_heating_side(seed, load):
    assert outcome(seed, plant="Peltier", actuator="time-proportioning", load=load) == RIGHT


def test_the_full_scale_of_pulses_is_not_traded_for_the_plants_lags():
    assert outcome(3951, plant="hot end", actuator="time-proportioning") == RIGHT


@pytest.mark.parametrize(("seed", "plant"), [(2860, "block"), (2591, "floor")])
def test_a_cycle_as_slow_as_the_test_is_not_taken_for_loads_or_a_resonance(seed, plant):
    assert outcome(seed, plant=plant, load="periodic") == RIGHT


def test_a_design_that_narrowly_misses_its_target_does_not_replace_gains_that_met_it():
    """Spikes, a curved actuator and a load spoil this rig's first model."""
    rig = FieldRig(300765, plant="Peltier", sensor="spikes", actuator="curved", load="step")
    rig.run(rig.warm_up).ask("retune")
    assert shortfall(rig.truth()) <= ON_TARGET


def test_a_setpoint_that_is_followed_late_is_not_taken_for_a_reset_integral():
    assert outcome(161, plant="Peltier", law="hides a setpoint lag") == RIGHT
