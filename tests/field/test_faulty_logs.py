"""Logs with loads and misfits: the files in ../shared/cases, and samples of the long sweeps."""

import json
import math

import pytest

from margintune.analysis import measurement
from margintune.law import Factor
from margintune.pid import PID
from margintune.plant import Plant
from tests.field import calibration, logs
from tests.support.judging import shortfall
from tests.support.scipy_loop import true_margins
from tests.support.shared import shared_file

OVEN = Plant([5.0], [400.0 * 35.0, 435.0, 1.0], 16.0)


@pytest.fixture
def analyze(cli):
    def analyze(name):
        outcome = cli("analyze", shared_file(f"cases/{name}"), "--json")
        assert outcome.status == 0, outcome.err
        return json.loads(outcome.out)

    return analyze


@pytest.mark.parametrize("name", ["door.csv", "door_late.csv"])
def test_an_open_door_is_left_out_and_named(analyze, name):
    found = analyze(name)
    model, pid = found["model"], PID(**found["proposal"]["pid"])
    assert model["ultimate_gain"] == pytest.approx(5.8, rel=0.05)
    assert pid.kc == pytest.approx(1.0, rel=0.1)
    assert shortfall(true_margins(OVEN, pid, model["sample_time"])) < 1.05
    assert [each["kind"] for each in model["disturbances"]] == ["load"]
    assert any("A load moved the measurement" in warning for warning in model["warnings"])


def test_margins_belong_to_the_output_at_which_the_loop_rings(analyze):
    low, high = analyze("ringing.csv")["margins"]["gain_margin_interval"]
    assert 0.9 < low < 1.1 < high < 1.3


@pytest.mark.parametrize(
    ("name", "plant"),
    [("held.csv", (1.6, 30, 4)), ("random_input.csv", (-8, 4, 0)), ("dips.csv", (0.72, 150, 15))],
)
def test_an_ordinary_log_is_not_refused(analyze, name, plant):
    found = analyze(name)["model"]["fopdt"]
    assert (found["gain"], found["tau"], found["delay"]) == pytest.approx(plant, rel=0.05, abs=0.1)


@pytest.mark.parametrize("fault", logs.FAULTS)
def test_each_fault_leaves_usable_gains(fault):
    scores = [logs.score(seed, test, fault) for seed, test in enumerate(logs.TESTS[1:4])]
    assert [each for each in scores if each.outcome != logs.USABLE] == []


@pytest.mark.parametrize(("factor", "outcome"), [(0.1, logs.UNSTABLE), (10.0, logs.WEAK)])
def test_the_judge_of_logs_sees_a_wrong_model(monkeypatch, factor, outcome):
    monkeypatch.setattr(measurement.Measurement, "in_series", Factor((factor,)))
    assert logs.score(0, "steps by hand", "load pulse").outcome == outcome


@pytest.mark.parametrize("condition", calibration.CONDITIONS)
def test_a_sample_of_the_calibration_is_covered(condition):
    """Honest intervals miss more than three of 16 in one such sample in 140."""
    scores = [calibration.score(seed, condition) for seed in range(16)]
    assert min(sum(each[margin] for each in scores) for margin in (0, 1)) >= 13
    assert all(math.isfinite(each[3]) for each in scores)
