import re
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from margintune.identify.controller import check_controller
from margintune.law import ControllerLaw
from margintune.pid import PID
from margintune.plant import Plant
from margintune.record import Record
from tests.support.quirky_rig import square_wave_record
from tests.support.scipy_loop import INTEGRATION

PLANT, PERIOD = Plant([2.0], [600.0, 70.0, 1.0], 4.0), 2.0
PI, FULL = PID(1.5, 50.0), PID(3.0, 32.0, 8.0, 1.5)

QUIRKS = {
    "plain": {},
    "no noise": {"noise": 0.0},
    "anti-windup": {"limit": 2.5},
    "windup": {"limit": 2.5, "windup": True},
    "rounded output": {"output_step": 0.1},
    "rounded measurement": {"pv_step": 0.05},
    "lost samples": {"lost": 0.15},
    "decimated": {"decimation": 5},
    "arrival times": {"jitter": 0.9},
    "derivative on error": {"derivative_on": "error"},
    "setpoint weight": {"setpoint_weight": 0.3},
    "setpoint reported early": {"setpoint_early": 1},
    "forward Euler": {"integration": "forward"},
    "several": {"limit": 3.0, "output_step": 0.02, "lost": 0.03, "setpoint_weight": 0.5},
}


def habits_of(law):
    usual = msgspec.structs.asdict(ControllerLaw())
    return {key: getattr(law, key) for key in usual if getattr(law, key) != usual[key]}


def record_of(pid, **quirks):
    return square_wave_record(PLANT, pid, PERIOD, **quirks)


@pytest.mark.parametrize("pid", [PI, FULL], ids=["pi", "pid"])
@pytest.mark.parametrize("quirk", QUIRKS)
def test_an_honest_rig_passes_and_wrong_units_do_not(pid, quirk):
    record = record_of(pid, **QUIRKS[quirk])
    check = check_controller(record, pid)
    assert (check.pid, check.mismatch) == (pid, None)
    assert set(habits_of(check.law)) <= ({"run_period"} if quirk == "decimated" else set())
    in_minutes = PID(pid.kc, pid.ti / 60.0, pid.td / 60.0, pid.tf)
    assert "in minutes, but" in check_controller(record, in_minutes).mismatch


@pytest.mark.parametrize("quirk", QUIRKS)
def test_undeclared_gains_are_estimated(quirk):
    found = check_controller(record_of(PI, **QUIRKS[quirk]), None).pid
    assert (found.kc, found.ki, found.td) == pytest.approx((PI.kc, PI.ki, 0.0), rel=0.05)


@pytest.mark.parametrize("pid", [FULL, PID(2.0), PID(2.0, None, 6.0, 1.0)])
def test_the_structure_is_estimated_too(pid):
    found = check_controller(record_of(pid, integration="trapezoid"), None).pid
    assert found.parallel() == pytest.approx(pid.parallel(), rel=0.03, abs=1e-4)


@pytest.mark.parametrize(
    ("declared", "cause"),
    [
        (PID(-3.0, 32.0, 8.0), "sign"),
        (PID(3.0, 32.0 * 60, 8.0 * 60), "in seconds, but"),
        (PID(3.0, 32_000.0, 8000.0), "milliseconds"),
        (PID(1.5, 16.0, 16.0), "series form"),
        (PID(3.0, 3.0 / 32.0, 24.0), "parallel form"),
        (PID(3.0, 60.0 / 32.0, 8.0 / 60.0), "repeats per minute"),
        (PID(100.0 / 3.0, 32.0, 8.0), "proportional band"),
        (PID(3.0, 16.0, 4.0), "count samples"),
        (PID(0.03, 32.0, 8.0), "factor of 100, as between percent"),
        (PID(-3.0 / 2.55, 32.0, 8.0), "sign .* and the scale .* 2.55"),
        (PID(12.0, 32.0, 8.0), "scale .* factor of 0.25"),
        (PID(1.0, 200.0), "other gains"),
    ],
)
def test_the_likely_cause_is_named(declared, cause):
    check = check_controller(record_of(FULL, integration="trapezoid"), declared)
    assert re.search(cause, check.mismatch)
    assert check.pid == declared
    assert check.running.parallel() == pytest.approx(FULL.parallel(), rel=0.03)


@pytest.mark.parametrize("rule", INTEGRATION)
@pytest.mark.parametrize("quirks", [{}, {"noise": 0.0}, {"output_step": 0.01}, {"lost": 0.1}])
def test_the_integration_rule_is_read_from_the_data(rule, quirks):
    check = check_controller(record_of(PI, integration=rule, **quirks), PI)
    assert check.timing.integration == pytest.approx(INTEGRATION[rule], abs=0.05)


@pytest.mark.parametrize("pv_step", [0.05, 0.1, 0.25])
@pytest.mark.parametrize("tf", [0.0, 0.5])
def test_a_measurement_that_is_rounded_for_the_report_suggests_no_filter(tf, pv_step):
    pid = PID(0.1, 80.0, 8.0, tf)
    plant = Plant([20.0], [1200.0, 80.0, 1.0], 3.0)
    record = square_wave_record(plant, pid, 0.5, half_period=120, noise=0.005, pv_step=pv_step)
    assert check_controller(record, pid).running == pid


def test_a_filter_that_the_rig_does_not_report_is_found():
    check = check_controller(record_of(FULL), replace(FULL, tf=0.0))
    assert check.mismatch is None
    assert check.running.tf == pytest.approx(FULL.tf, rel=0.05)


@pytest.mark.parametrize("pid", [PI, FULL], ids=["pi", "pid"])
@pytest.mark.parametrize(
    ("quirks", "habits"),
    [
        ({"output_late": 1}, {"output_late": 1}),
        ({"output_late": -1}, {"output_late": -1}),
        ({"smoothing": 3.0}, {"pv_filter": 3.0}),
        ({"smoothing": 3.0, "output_late": 1}, {"pv_filter": 3.0, "output_late": 1}),
    ],
)
def test_an_output_that_trails_its_measurement_is_a_habit_and_no_mismatch(quirks, habits, pid):
    check = check_controller(record_of(pid, **quirks), pid)
    assert check.mismatch is None
    assert habits_of(check.law) == pytest.approx(habits, rel=0.05)


def test_the_output_of_another_loop_is_a_mismatch_and_gives_no_estimate():
    other = record_of(PI, half_period=27, seed=1)
    record = replace(record_of(PI), output=other.output)
    assert "any PID" in check_controller(record, PI).mismatch
    assert check_controller(record, None).pid is None


@pytest.mark.parametrize(
    "change",
    [
        lambda r: replace(r, setpoint=None),
        lambda r: replace(r, output=np.sign(r.output)),
        lambda r: replace(r, output=0.0 * r.output),
        lambda r: replace(r, pv=0.0 * r.pv),
        lambda r: replace(r, pv=1e200 * r.pv),
        lambda r: Record(r.time[:10], r.pv[:10], r.output[:10], r.setpoint[:10]),
    ],
)
def test_a_record_that_cannot_tell_leaves_the_declared_gains_standing(change):
    record = change(record_of(PI))
    assert check_controller(record, PI).mismatch is None
    assert check_controller(record, None).pid is None


@pytest.mark.parametrize("declared", [PID(0.0), PID(1e300, 1e-300), PID(1e-300, 1e300, 1e-300)])
def test_absurd_gains_are_a_mismatch(declared):
    assert check_controller(record_of(PI), declared).mismatch


def test_the_lively_part_of_a_long_record_is_used():
    lively, quiet = record_of(PI), 200_000
    signals = [
        np.pad(x, (quiet, quiet), "edge") for x in (lively.pv, lively.output, lively.setpoint)
    ]
    signals[2][-quiet:] = signals[0][-1]
    signals[2][:quiet] = signals[0][0]
    record = Record(PERIOD * np.arange(len(signals[0])), *signals)
    assert check_controller(record, None).pid.ki == pytest.approx(PI.ki, rel=0.02)
