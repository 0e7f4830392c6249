import json
import os
import re

import numpy as np
import pytest

from margintune.errors import InvalidInput
from margintune.pid import PID
from margintune.record import Record
from margintune.target import Target
from margintune.web import report
from tests.support.dashboards import a_finished_run, a_model, a_proposal, a_record


def data_in(html):
    return json.loads(re.search(r'<script id="data"[^>]*>(.*?)</script>', html)[1])


def test_the_fit_lies_within_the_noise_of_the_data():
    run = a_finished_run()
    signals = data_in(report.render_run("oven", run))["signals"]
    assert signals["pv"] == pytest.approx(run.record.pv, abs=1e-5)
    error = np.array(signals["fit"][20:]) - run.record.pv[20:]
    assert np.sqrt(np.mean(error**2)) == pytest.approx(0.01, rel=0.15)


def test_a_stored_run_gets_three_designs_within_its_models_limits():
    run = a_finished_run(model=a_model(output_limits=(0.0, 100.0)), target=Target(step=-45.0))
    data = data_in(report.render_run("oven", run))
    fast, balanced, calm = (design["proposal"] for design in data["designs"])
    assert fast["response"]["saturates"]
    assert fast["response"]["load_peak"] < calm["response"]["load_peak"]
    assert balanced["response"]["overshoot"] <= 10
    assert calm["response"]["overshoot"] <= 1
    roles = [loop["role"] for loop in data["design_steps"]["loops"]]
    assert roles == ["active", "fast", "balanced", "no overshoot"]


def test_a_run_that_cannot_be_fitted_again_has_no_designs_but_says_what_gets_worse():
    run = a_finished_run(record=a_record(10), proposal=a_proposal(pid=PID(1.0, 40.0)))
    html = report.render_run("oven", run)
    assert data_in(html)["designs"] == []
    assert re.search(r"<li>worse than the gains in force: [^<]*load peak from", html)
    assert re.search(r"Overshoot</dt><dd>[\d.]+ % in force, 0 % proposed", html)


def test_a_long_record_is_thinned_but_keeps_a_single_spike():
    pv, output = np.random.default_rng(0).random((2, 500_000))
    pv[123_457], output[400_001] = 9.0, -7.0
    html = report.render("long", Record(np.arange(500_000.0), pv, output))
    signals = data_in(html)["signals"]
    assert len(html) < 700_000
    assert signals["t"][np.argmax(signals["pv"])] == 123_457
    assert min(signals["out"]) == -7.0
    assert (signals["t"][0], signals["t"][-1]) == (0, 499_999)


def test_a_file_name_that_is_not_utf8_can_be_a_title(tmp_path):
    report.save(tmp_path / "r.html", report.render(os.fsdecode(b"K\xfchler.csv"), a_record(10)))
    assert "<h1>K?hler.csv</h1>" in (tmp_path / "r.html").read_text()


def test_saving_replaces_the_file_behind_a_link_and_leaves_no_other(tmp_path):
    (tmp_path / "old.html").write_text("old")
    (tmp_path / "link.html").symlink_to("old.html")
    report.save(tmp_path / "link.html", "new")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {
        "old.html": "new",
        "link.html": "new",
    }


@pytest.mark.parametrize(("name", "cause"), [("absent/r.html", "No such"), (".", "directory")])
def test_a_place_that_cannot_be_written_is_named(tmp_path, name, cause):
    with pytest.raises(InvalidInput, match=cause):
        report.save(tmp_path / name, "text")
    assert list(tmp_path.iterdir()) == []
