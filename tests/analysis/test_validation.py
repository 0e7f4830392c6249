"""A wrong model is put beside a record that SciPy simulates, to see the checks catch it."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest

from margintune.analysis import margins_message, measure, measurement, propose
from margintune.errors import Refused, Unidentifiable
from margintune.identify import Estimate, identify
from margintune.identify.parts import delayed, scaled
from margintune.pid import PID
from margintune.plant import Plant
from margintune.target import Target
from tests.support.records import binary_sequence, closed_loop, gaussian, open_loop, step
from tests.support.scipy_loop import true_margins

P0, PERIOD = Plant.fopdt(20.0, 60.0, 5.0), 0.5
CALM, RINGING = PID(0.3, 40.0), PID(0.75, 40.0)


def stepped(pid, load=0.0):
    return closed_loop(P0, pid, PERIOD, step(800, 60), gaussian(800, 0.01), load)


@pytest.fixture
def believe(monkeypatch):
    def believe(plant):
        estimate = Estimate(plant=plant, plausible=(plant,) * 200, residual=0, sample_time=PERIOD)
        monkeypatch.setattr(measurement, "identify", lambda _: estimate)

    return believe


@pytest.mark.parametrize("pid", [CALM, RINGING])
def test_the_true_model_passes(believe, pid):
    believe(P0)
    assert measure(stepped(pid), pid).estimate.warnings == ()


@pytest.mark.parametrize("declared", [RINGING, None])
@pytest.mark.parametrize("model", [scaled(P0, 0.7), delayed(P0, -2.0)], ids=["gain", "delay"])
def test_ringing_that_the_model_lacks_widens_the_intervals_to_the_truth(believe, model, declared):
    believe(model)
    found = measure(stepped(RINGING), declared)
    margins, truth = margins_message(found, RINGING, "log"), true_margins(P0, RINGING, PERIOD)
    assert margins.gain_margin > 1.3 * truth.gain_margin
    assert margins.gain_margin_interval[0] == pytest.approx(truth.gain_margin, rel=0.06)
    assert "The loop rings every" in found.estimate.warnings[-1]
    proposed = propose([found], Target(), "auto", RINGING).pid
    assert true_margins(P0, proposed, PERIOD).gain_margin > 2.8


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize(
    ("pid", "factor", "cause"),
    [(RINGING, 0.1, "rings every"), (CALM, 10.0, "settles under"), (CALM, -1.0, "settles under")],
    ids=["far too weak", "unstable under gains that work", "the wrong sign"],
)
def test_a_model_that_the_loop_contradicts_is_refused(believe, pid, factor, cause, declared):
    believe(scaled(P0, factor))
    with pytest.raises(Unidentifiable, match=cause) as refusal:
        measure(stepped(pid), pid if declared else None)
    assert refusal.value.reason == "poor_fit"


@pytest.mark.parametrize("period", [12.0, 25.0, 80.0])
def test_a_periodic_load_is_not_taken_for_ringing(period):
    load = 0.1 * np.sin(2.0 * np.pi * PERIOD * np.arange(800) / period)
    found = measure(stepped(CALM, load), CALM)
    assert not any("rings" in warning for warning in found.estimate.warnings)
    assert found.estimate.disturbances[0].period == pytest.approx(period, rel=0.02)


def test_a_stretch_with_another_gain_is_not_passed_off_as_a_load():
    output = binary_sequence(2000, 30)
    record = open_loop(P0, 1.0, output * (1.0 + 0.6 * step(2000, 1600)), gaussian(2000, 0.05))
    estimate = identify(replace(record, output=output))
    gains = [abs(plant.response(0.3) / P0.response(0.3)) for plant in estimate.plausible]
    low, high = np.percentile(gains, [2.5, 97.5])
    assert low < 1.02
    assert high > 1.55


def slow_record(found, reach):
    """As if the record had no signal above this frequency."""
    table = tuple((f, 1e6 * (f <= reach)) for f, _ in found.estimate.evidence_above)
    estimate = msgspec.structs.replace(found.estimate, evidence_above=table)
    return msgspec.structs.replace(found, estimate=estimate)


def test_a_design_stays_where_the_record_has_signal():
    found = measure(stepped(CALM), CALM)
    assert propose([found], Target(), "auto", None).margins.gain_crossover > 0.085
    cautious = propose([slow_record(found, 0.06)], Target(), "auto", None)
    assert cautious.margins.gain_crossover < 0.065
    assert "shows little of the plant" in cautious.warnings[-1]
    for method in ("auto", "simc"):
        with pytest.raises(Refused, match="shows little of the plant") as refusal:
            propose([slow_record(found, 0.01)], Target(), method, None)
        assert refusal.value.reason == "too_uncertain"


def test_gains_far_from_those_that_worked_need_more_evidence():
    found = measure(stepped(CALM), CALM)
    table = tuple((f, 100.0) for f, _ in found.estimate.evidence_above)
    estimate = msgspec.structs.replace(found.estimate, evidence_above=table)
    faint = [msgspec.structs.replace(found, estimate=estimate)]
    near, far = (propose(faint, Target(), "auto", pid).pid for pid in (CALM, PID(0.02, 40.0)))
    assert far.ki < 0.5 * near.ki
