"""Overshoot and load peaks after live retunes, judged on the true plant. Numbers follow the field
cases. `make field-cases` runs each over many seeds."""

import os

import pytest

from margintune.pid import PID
from margintune.target import LoopTarget
from tests.field import firmware, rigs
from tests.field.rigs import PLANTS, FieldRig
from tests.field.steps import true_overshoot
from tests.support.judging import shortfall

pytestmark = pytest.mark.parametrize("seed", range(*map(int, os.getenv("SEEDS", "1").split())))
BLOCK_GAINS, BED_GAINS = PID.from_parallel(10.0, 0.05), PID.from_parallel(54.0, 0.77, 948.0, 1.0)


def rig_for(seed, pid=BLOCK_GAINS, target=None, **traits):
    settings = {"target": LoopTarget(**target or {}), "pv_limits": None}
    rig = FieldRig(seed, pid, vary=0.0, settings=settings, **traits)
    return rig.run(rig.warm_up)


def test_43_a_larger_overshoot_is_predicted_and_said(seed):
    rig = rig_for(seed, target={"step": 20.0})
    assert "overshoot from" in rig.ask("evaluate").message
    gains = rig.retained["gains"]
    old, new = (true_overshoot(rig, pid, 20.0) for pid in (rig.pid, gains.proposal.pid))
    assert new > old + 10.0
    assert gains.active_response.overshoot == pytest.approx(old, abs=3.0)
    assert gains.proposal.response.overshoot == pytest.approx(new, abs=3.0)
    assert any("anti-windup is unknown" in warning for warning in gains.proposal.warnings)
    assert "Worse than before: overshoot" in rig.ask("apply").message
    assert rig.retained["gains"].active_response.overshoot == pytest.approx(new, abs=3.0)


def test_43_a_limit_on_overshoot_is_kept(seed):
    rig = rig_for(seed)
    assert rig.ask("retune", target={"step": 20.0, "max_overshoot": 5.0}).status == "done"
    assert 1.0 < true_overshoot(rig, rig.pid, 20.0) <= 7.0
    assert shortfall(rig.truth()) <= 1.05


def test_44_a_pid_on_target_is_replaced_only_by_a_better_pid(seed):
    rig = rig_for(seed, BED_GAINS, thermal=PLANTS["bed"]._replace(period=0.3))
    assert rig.ask("retune").status == "done"
    assert rig.pid.td
    assert rig.load_peak(rig.pid) <= 1.15 * rig.load_peak(BED_GAINS)
    assert rig.ask("retune", target={"controller": "pi"}).status == "done"
    assert not rig.pid.td


def test_a_pid_is_designed_for_a_filter_that_the_rig_fixes(seed):
    rig = rig_for(seed, PID(20.0, 300.0, 10.0, 15.0))
    rig.declare(filter_time=15.0)
    assert rig.run(500).ask("retune").status == "done"
    assert rig.pid.tf == 15.0
    assert shortfall(rig.truth()) <= 1.05


def test_a_rig_that_has_a_setpoint_weight_is_proposed_one(seed):
    rig = rig_for(seed, target={"max_overshoot": 2.0})
    rig.declare(setpoint_weight=1.0)
    rig.run(500).ask("evaluate")
    assert 0.0 < rig.retained["gains"].proposal.setpoint_weight < 1.0


class NeverStops(firmware.Firmware):
    def step(self, setpoint, pv):
        integral = self.integral + self.pid.ki * self.h * (setpoint - pv)
        self.integral, self.output = (
            integral,
            self._clamped(self.pid.kc * (setpoint - pv) + integral),
        )
        return self.output


@pytest.mark.parametrize(
    ("law", "kind"),
    [(firmware.Firmware, "clamp"), (firmware.Klipper, "conditional"), (NeverStops, "none")],
)
def test_the_anti_windup_is_learnt_from_an_operators_large_step(seed, monkeypatch, law, kind):
    monkeypatch.setitem(rigs.LAWS, "case", (law, {}))
    rig = rig_for(seed, PID(15.0, 170.0), law="case")
    rig.take_setpoint(80.0)
    rig.run(3000).take_setpoint(50.0)
    assert rig.run(3000).ask("evaluate").status == "done"
    assert rig.retained["model"].law.anti_windup == kind


def test_a_step_that_the_output_cannot_make_is_named(seed):
    rig = rig_for(seed, target={"step": 500.0})
    rig.ask("evaluate")
    assert "out of reach" in rig.retained["gains"].proposal.warnings[-1]
