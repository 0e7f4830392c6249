"""`margintune analyze` on logs of a loop simulated with SciPy."""

import json
import subprocess
import sys

import numpy as np
import pytest

from benchmarks import long_log
from margintune.pid import PID
from margintune.plant import Plant
from tests.support.scipy_loop import SampledPID, SampledPlant, true_margins

PLANT = Plant([2.0], [150.0, 35.0, 1.0], 4.0)
GAINS, LATER = PID(1.0, 30.0), PID(0.6, 20.0)
DECLARED = ("--kc", 1, "--ti", 30)


def write_log(path, schedule, with_gains=False):
    """Each PID of the schedule runs for 600 samples, with a setpoint step every 100."""
    noise = np.random.default_rng(1)
    plant, controller = SampledPlant(PLANT, 1.0, 20.0, 30.0), SampledPID(schedule[0], 1.0, 30.0)
    rows = ["t,sp,pv,out" + ",kc,ti" * with_gains]
    for time in range(600 * len(schedule)):
        pid = schedule[time // 600]
        controller.retune(pid)
        setpoint, pv = 20.0 + (time + 50) // 100 % 2, plant.pv + noise.normal(0.0, 0.005)
        output = controller.step(setpoint, pv)
        plant.step(output)
        rows.append(f"{time},{setpoint},{pv:.4f},{output:.4f}" + f",{pid.kc},{pid.ti}" * with_gains)
    path.write_text("\n".join(rows) + "\n")
    return path


@pytest.fixture
def log(tmp_path):
    return write_log(tmp_path / "oven.csv", [GAINS])


@pytest.fixture
def analyze(cli):
    def analyze(*arguments, status=0):
        outcome = cli("analyze", *arguments, "--json")
        assert outcome.status == status, outcome.err
        return json.loads(outcome.out)

    return analyze


def assert_margins_of(pid, margins):
    truth = true_margins(PLANT, pid, 1.0)
    assert margins["gain_margin"] == pytest.approx(truth.gain_margin, rel=0.05)
    assert margins["phase_margin"] == pytest.approx(truth.phase_margin, abs=1.5)


def test_margins_are_true_and_the_proposal_meets_the_target(analyze, log):
    result = analyze(log, *DECLARED, "--gain-margin", 4, "--phase-margin", 60)
    assert list(result) == ["model", "margins", "proposal", "designs", "warnings"]
    assert result["margins"]["source"] == "log"
    assert_margins_of(GAINS, result["margins"])
    proposed = true_margins(PLANT, PID(**result["proposal"]["pid"]), 1.0)
    assert proposed.gain_margin > 4 * 0.97
    assert 59 < proposed.phase_margin < 66


def test_gains_that_are_not_declared_are_estimated(analyze, log):
    result = analyze(log, "--method", "simc")
    assert_margins_of(GAINS, result["margins"])
    assert any("estimated from the log" in warning for warning in result["warnings"])
    assert result["proposal"]["method"] == "simc"


def test_minutes_taken_for_seconds_are_named(analyze, log):
    result = analyze(log, "--kc", 1, "--ti", 0.5)
    (warning,) = [warning for warning in result["warnings"] if "mismatch" in warning]
    assert "minutes" in warning
    assert_margins_of(GAINS, result["margins"])


def test_margins_belong_to_the_gains_at_the_end_of_the_stretch(analyze, tmp_path):
    log = write_log(tmp_path / "two.csv", [GAINS, LATER], with_gains=True)
    whole, early = analyze(log), analyze(log, "--to", 599)
    assert_margins_of(LATER, whole["margins"])
    assert_margins_of(GAINS, early["margins"])
    assert not any("mismatch" in warning for warning in whole["warnings"] + early["warnings"])


def test_a_saved_variant_gives_the_same_answer(analyze, log, tmp_path):
    header, *rows = log.read_text().replace(",", "\t").replace(".", ",").splitlines()
    variant = tmp_path / "Öfen 1.txt"
    variant.write_text("\r\n".join(["Oven 1", "", header, *reversed(rows)]), encoding="utf-16")
    clean, saved = analyze(log), analyze(variant)
    assert saved | {"warnings": []} == clean | {"warnings": []}


def test_the_text_shows_the_guess_the_results_and_gains_to_paste(cli, log):
    outcome = cli("analyze", log, *DECLARED, "--for", "simple-pid")
    assert outcome.status == 0
    for text in ("column 3 'pv'", "Ultimate gain", "Kc 1, Ti 30 s", "Proposal", "For simple-pid"):
        assert text in outcome.out


def test_with_json_the_guess_goes_to_standard_error(cli, log):
    outcome = cli("analyze", log, "--json", "--for", "simple-pid")
    assert "Measurement: column 3 'pv'" in outcome.err
    assert json.loads(outcome.out)["for"]["preset"] == "simple-pid"


def test_a_refusal_keeps_what_was_found(analyze, log, tmp_path):
    report = tmp_path / "report.html"
    target = ("--method", "iptd", "--gain-margin", 1.1, "--phase-margin", 89)
    result = analyze(log, *DECLARED, *target, "--report", report, status=3)
    assert (result["proposal"], result["error"]["reason"]) == (None, "infeasible")
    assert_margins_of(GAINS, result["margins"])
    assert "No gains are proposed" in report.read_text()


def test_a_stretch_without_a_step_gives_no_model(analyze, log):
    result = analyze(log, "--to", 49, status=3)
    assert (result["model"], result["margins"], result["proposal"]) == (None, None, None)


def test_a_log_that_starts_with_the_step_needs_the_output_before_it(analyze, tmp_path):
    plant, noise = SampledPlant(PLANT, 1.0, 20.0, 10.0), np.random.default_rng(1)
    readings = [plant.pv, *(plant.step(15.0) + noise.normal(0.0, 0.02) for _ in range(300))]
    log = tmp_path / "step.csv"
    log.write_text("t,temp,heater\n" + "".join(f"{t},{pv},15\n" for t, pv in enumerate(readings)))
    assert "--output-before" in analyze(log, status=3)["warnings"][0]
    result = analyze(log, "--output-before", 10, *DECLARED)
    assert_margins_of(GAINS, result["margins"])


def test_a_log_of_days_keeps_the_plants_fast_response(analyze, tmp_path):
    long_log.write_log(tmp_path / "long.csv", 300_000)
    model = analyze(tmp_path / "long.csv")["model"]
    assert model["ultimate_gain"] == pytest.approx(long_log.ULTIMATE_GAIN, rel=0.05)


def test_the_report_names_the_log_and_never_replaces_it(cli, log, tmp_path):
    before = log.read_bytes()
    assert cli("analyze", log, "--report", tmp_path / "report.html").status == 0
    assert "oven.csv" in (tmp_path / "report.html").read_text()
    assert cli("analyze", log, "--report", log).status == 2
    assert log.read_bytes() == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--method", "magic"], "magic"),
        (["--dt", "-1"], "--dt"),
        (["--dt", "nan"], "--dt"),
        (["--ti", "3"], "--kc"),
        (["--lines", "9-2"], "--lines"),
        (["--pv", "temp"], "--pv 'temp'"),
        (["--from", "9999"], "select no sample"),
    ],
)
def test_wrong_usage_is_status_two(analyze, log, options, cause):
    assert cause in analyze(log, *options, status=2)["error"]["message"]


def test_a_log_may_come_through_a_pipe(log):
    command = [sys.executable, "-m", "margintune", "analyze", "/dev/stdin", "--json"]
    done = subprocess.run(command, input=log.read_bytes(), capture_output=True, check=True)
    assert_margins_of(GAINS, json.loads(done.stdout)["margins"])
