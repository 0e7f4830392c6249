"""Live retunes of controllers that are no textbook PID, judged on the true plant. Numbers follow
the field cases. `make field-cases` runs each over many seeds."""

import os

import numpy as np
import pytest

from margintune.analysis import measurement
from margintune.gainforms import preset_form
from margintune.identify.controller import search
from margintune.loop import actions
from margintune.loop.gains import transfer, verdict
from margintune.pid import PID
from tests.field import firmware, rigs
from tests.field.rigs import FULL, PLANTS, FieldRig
from tests.field.scoring import (
    LEFT_WORSE,
    NEEDLESS_REFUSAL,
    RIGHT,
    RIGHT_REFUSAL,
    WRONG_NUMBERS,
    judge,
)
from tests.support.scipy_loop import SampledPlant, true_margins

pytestmark = pytest.mark.parametrize("seed", range(*map(int, os.getenv("SEEDS", "1").split())))
BLOCK_GAINS = PID.from_parallel(10.0, 0.05)
HOT_END_GAINS = {0.3: PID.from_parallel(22.2, 1.08, 114.0), 0.6: PID.from_parallel(5.0, 0.025)}


@pytest.fixture
def law(monkeypatch):
    """Names a firmware with other figures than the scoreboard's."""

    def register(base, **figures):
        monkeypatch.setitem(rigs.LAWS, "case", (type("Case", (base,), figures), {}))
        return "case"

    return register


def retuned(seed, pid=BLOCK_GAINS, kind=FieldRig, **traits):
    made = []
    score = judge(seed, lambda: made.append(kind(seed, pid, vary=0.0, **traits)) or made[-1])
    return score, made[0]


def verified(seed, *arguments, **traits):
    score, rig = retuned(seed, *arguments, **traits)
    assert score.outcome == RIGHT, score
    assert score.message.startswith("Verified")
    return rig


def hot_end(period):
    return {
        "pid": HOT_END_GAINS[period],
        "thermal": PLANTS["hot end"]._replace(period=period),
        "law": "runs as Klipper does",
    }


def largest_error(rig, since=0):
    return max(abs(pv - rig.thermal.setpoint) for _, _, pv, _ in rig.trace[since:])


@pytest.mark.parametrize(("count", "period"), [(5, 2.0), (10, 5.0)])
def test_36_an_averaged_output_is_found_and_allowed_for(seed, law, count, period):
    thermal = PLANTS["block"]._replace(period=period)
    rig = verified(seed, law=law(firmware.Esphome, count=count), thermal=thermal)
    assert rig.retained["model"].law.output_average == count


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("early", [False, True], ids=["at a report", "just after one"])
def test_37_a_controller_that_reports_one_run_in_ten_is_tuned(seed, law, declared, early):
    class Rig(FieldRig):
        """A command that answers a report is in force from the next run on."""

        def run_rig(self):
            if not early:
                return super().run_rig()
            reported, shown = None, getattr(self, "_held", self.setpoint)
            for tick in range(10):
                pv = self._read(self.plant.pv, 0.0)
                out = self.controller.step(self.setpoint if tick else shown, pv)
                reported = reported or (self.plant.pv, pv, out)
                self.plant.step(self._drive(out, 0.0))
            self._held, self.setpoint = self.setpoint, shown
            return reported

    thermal = PLANTS["block"]._replace(period=10.0)
    verified(
        seed, kind=Rig, law=law(firmware.Firmware, speed=10), thermal=thermal, declared=declared
    )


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("period", HOT_END_GAINS)
def test_38_a_summed_integral_is_changed_in_steps_there_and_back(seed, period, declared):
    made = FieldRig(seed, vary=0.0, declared=declared, **hot_end(period))
    old, rig = made.pid, made.run(made.warm_up)
    assert rig.ask("retune").status == "done"
    assert rig.pid != old
    assert rig.run(1000).ask("rollback").status == "done"
    assert rig.pid == old
    assert largest_error(rig.run(2000)) < 3.0 * rig.thermal.amplitude


def test_38_without_steps_the_hot_end_is_thrown_beyond_its_limits(seed, monkeypatch):
    monkeypatch.setattr(transfer, "_LOAD_PEAK", 0.0)
    assert retuned(seed, **hot_end(0.6))[0][2:4] == (LEFT_WORSE, "pv_limits crossed")


def test_38_gains_that_fail_their_verification_leave_in_steps_too(seed, monkeypatch):
    monkeypatch.setattr(verdict, "judge", lambda *_: (_ for _ in ()).throw(verdict.Refused("no")))
    rig = FieldRig(seed, vary=0.0, **hot_end(0.6))
    assert rig.run(rig.warm_up).ask("retune").status == "failed"
    assert rig.pid == HOT_END_GAINS[0.6]
    assert largest_error(rig.run(2000)) < 3.0 * rig.thermal.amplitude


@pytest.mark.parametrize(("declared", "writes"), [(False, 2), (True, 1)])
def test_a_controller_that_does_not_jump_needs_at_most_one_small_change_first(
    seed, declared, writes
):
    rig = verified(seed, PID(15.0, 600.0), declared=declared)
    assert len(rig.logged(actions.WriteGains)) == writes


def test_a_declared_setpoint_weight_of_zero_still_gets_a_small_change_first(seed):
    rig = FieldRig(seed, BLOCK_GAINS, vary=0.0)
    rig.declare(integral="output", setpoint_weight=0.0)
    assert rig.run(rig.warm_up).ask("retune").status == "done"
    assert rig.logged(actions.WriteGains)[0].pid.kc == pytest.approx(1.04 * BLOCK_GAINS.kc)


def test_39_an_integral_that_is_reset_is_named_at_the_first_steps(seed):
    score, rig = retuned(seed, None, plant="room", law="resets its integral")
    assert (score.outcome, score.cause) == (RIGHT_REFUSAL, "integral_reset")
    assert (moves := len(rig.logged(actions.SetSetpoint))) <= 4
    assert "margins" not in rig.retained
    assert rig.ask("retune").reason == "integral_reset"
    assert len(rig.logged(actions.SetSetpoint)) == moves


def test_39_a_declared_reset_is_refused_before_any_step(seed):
    score, rig = retuned(seed, law="resets its integral", declared=True)
    assert (score.cause, rig.commands) == ("integral_reset", [])


def test_40_an_unreported_setpoint_ramp_is_found(seed):
    rig = verified(seed, law="hides a setpoint ramp")
    assert rig.retained["model"].law.setpoint_ramp == pytest.approx(1.0 / 60.0, rel=0.02)


@pytest.mark.parametrize("amplitude", [1.1, 1.3, 1.5])
def test_40_the_ramp_is_found_whatever_share_of_the_step_it_is(seed, amplitude):
    thermal = PLANTS["bed"]._replace(period=1.5, amplitude=amplitude)
    rig = verified(seed, None, law="hides a setpoint ramp", thermal=thermal)
    assert rig.retained["model"].law.setpoint_ramp == pytest.approx(1.0 / 45.0, rel=0.02)


@pytest.fixture
def unlisted(law, monkeypatch):
    """A filter that the search is kept from finding stands for a habit that nobody has listed."""
    monkeypatch.setattr(search, "_MOST_HABITS", 0)
    return lambda kept: law(firmware.FiltersMeasurement, KEPT=kept)


def test_a_mild_unlisted_habit_widens_the_intervals_to_hold_the_truth(seed, unlisted, monkeypatch):
    thermal = PLANTS["block"]._replace(period=8.0)
    rig = verified(seed, law=unlisted(0.25), thermal=thermal)
    assert rig.retained["model"].law.pv_filter == 0.0
    monkeypatch.setattr(measurement, "law_errors", lambda *_: measurement.LawErrors())
    assert retuned(seed, law=unlisted(0.25), thermal=thermal)[0].outcome == WRONG_NUMBERS


def test_a_strong_unlisted_habit_is_blamed_and_gets_no_wrong_margins(seed, unlisted):
    score, _ = retuned(seed, law=unlisted(0.93))
    assert score.outcome == NEEDLESS_REFUSAL, score
    assert "controller" in score.message


class Tasmota(FieldRig):
    """xdrv_49_pid.ino and PID.cpp with a local sensor. Each report runs the PID on the reading
    before, and only the run a second later drives the heater. Reports have two decimals."""

    thermometer = False  # whether its field stands for the measurement, rather than PidPv

    def __init__(self, seed, pid, preset=True, **traits):
        super().__init__(seed, pid, thermal=PLANTS["block"]._replace(period=10.0), **traits)
        self.controller = firmware.ShiftsBand(pid, self.h, self.rest, self.limits)
        self.take_gains = self.controller.retune
        self.plant = SampledPlant(self.linear, 1.0, self.thermal.setpoint, self.rest)
        self._used = self._smooth = self.thermal.setpoint
        self._followed, self._acting = self.setpoint, self.rest
        if preset:
            law = preset_form("tasmota").law
            self.declare(**{key: getattr(law, key) for key in law.__struct_fields__})

    def _run_pid(self, setpoint, elapsed):
        pid, state = self.pid, self.controller
        rise = (self._used - self._smooth) / (int(max(pid.td / 3.0, elapsed)) // elapsed)
        self._smooth += rise
        proportional = pid.kc * (setpoint - self._used)
        if 0.0 < proportional + state.integral < FULL:
            state.integral += proportional * elapsed / pid.ti
        state.integral = min(max(state.integral, 0.0), FULL)
        return min(max(proportional + state.integral - pid.kd * rise / elapsed, 0.0), FULL)

    def run_rig(self):
        """From just after one report to the next."""
        self.plant.step(self._acting)
        self._acting = self._run_pid(self.setpoint, 1)
        for _ in range(9):
            self.plant.step(self._acting)
        shown, used = self._run_pid(self.setpoint, 9), self._used
        self._used = round(self._read(self.plant.pv, 0.0), 2)
        return (
            self.plant.pv,
            self._used if self.thermometer else used,
            FULL * round(shown / FULL, 2),
        )

    def truth(self, pid=None):
        pid = pid or self.pid
        first, second = (1.0 / (int(max(pid.td / 3.0, dt)) // dt) for dt in (1, 9))
        kept = (1.0 - first) * (1.0 - second)
        integral = np.convolve([1.0 + 1.0 / pid.ti, 9.0 / pid.ti - 1.0], [1.0, -kept])
        slope = pid.td * first * np.array([1.0, -2.0, 1.0])
        whole = (integral + slope, np.convolve([1.0, -1.0], [1.0, -kept]))
        plant = type(self.linear)(self.linear.num, self.linear.den, self.linear.delay + 1.0)
        return true_margins(plant, PID(pid.kc), self.h, filters=[whole])


@pytest.mark.parametrize("thermometer", [False, True], ids=["PidPv", "thermometer"])
@pytest.mark.parametrize("td", [0.0, 15.0])
def test_tasmota_gets_its_true_margins_and_a_new_band_without_a_bump(seed, td, thermometer):
    kind = type("Rig", (Tasmota,), {"thermometer": thermometer})
    score, rig = retuned(seed, PID(FULL / 20.0, 300.0, td, td / 3.0), kind)
    assert score.outcome == RIGHT, score
    assert largest_error(rig) < 3.0
