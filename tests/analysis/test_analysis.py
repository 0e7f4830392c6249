from dataclasses import replace

import msgspec
import numpy as np
import pytest

from margintune.analysis import (
    Measurement,
    margins_message,
    measure,
    model_message,
    predict,
    propose,
)
from margintune.errors import Infeasible, InvalidInput, Refused
from margintune.identify import Estimate
from margintune.pid import PID
from margintune.plant import Plant
from margintune.target import Target
from margintune.tuning import METHODS
from tests.support.quirky_rig import square_wave_record
from tests.support.scipy_loop import INTEGRATION, true_margins

P0, C0, PERIOD = Plant.fopdt(20.0, 60.0, 5.0), PID(0.3, 40.0), 0.5
SPREAD = np.linspace(0.9, 1.1, 201)


def with_gain(factor, plant=P0):
    return replace(plant, num=[factor * c for c in plant.num])


def known(plausible, plant=P0):
    """A measurement with exactly these draws, of a rig that integrates by backward Euler."""
    estimate = Estimate(plant=plant, plausible=tuple(plausible), residual=0.02, sample_time=PERIOD)
    return Measurement(estimate=estimate, pid=C0, integration=1.0)


def truth(pid, plant=P0):
    return true_margins(plant, pid, PERIOD)


@pytest.fixture(scope="module")
def record():
    return square_wave_record(P0, C0, PERIOD, half_period=30)


@pytest.mark.parametrize("rule", INTEGRATION)
def test_margins_are_those_of_the_sampled_loop_under_the_rigs_own_rule(rule):
    plant, pid, period = Plant.fopdt(1.0, 0.3, 1.0), PID(0.17, 0.47), 0.1
    record = square_wave_record(plant, pid, period, half_period=25, noise=0.005, integration=rule)
    found = margins_message(measure(record, pid), pid, "relay")
    expected = true_margins(plant, pid, period, rule)
    assert found.gain_margin == pytest.approx(expected.gain_margin, rel=0.01)
    assert found.phase_margin == pytest.approx(expected.phase_margin, abs=0.3)


@pytest.mark.parametrize("declared", [None, PID(0.3, 40.0 / 60.0), PID(-0.3, 40.0)])
def test_margins_belong_to_the_gains_that_run_whatever_is_declared(record, declared):
    measurement = measure(record, declared)
    assert (measurement.mismatch is None) == (declared is None)
    found = margins_message(measurement, measurement.pid, "log")
    assert found.gain_margin == pytest.approx(truth(C0).gain_margin, rel=0.02)
    assert found.pid.ki == pytest.approx(C0.ki, rel=0.01)


def test_a_wrong_sign_shows_in_the_plant_where_the_setpoint_is_unknown(record):
    assert "sign" in measure(replace(record, setpoint=None), PID(-0.3, 40.0)).mismatch


def test_an_output_reported_late_does_not_flatter_the_margins():
    measurement = measure(square_wave_record(P0, C0, PERIOD, output_late=1), C0)
    assert predict(measurement, C0).gain_margin == pytest.approx(truth(C0).gain_margin, rel=0.02)
    assert "1 sample after" in model_message(measurement).warnings[-1]


def test_a_cooler_is_measured_and_tuned_like_a_heater():
    cooler, pid = with_gain(-1.0), PID(-0.3, 40.0)
    measurement = measure(square_wave_record(cooler, pid, PERIOD), pid)
    assert measurement.mismatch is None
    assert model_message(measurement).ultimate_gain == pytest.approx(-0.93, rel=0.03)
    assert Target().met_by(truth(propose([measurement], Target(), "auto", pid).pid, cooler))


def test_a_measurement_survives_json(record):
    measurement = measure(record, C0)
    assert msgspec.json.decode(msgspec.json.encode(measurement), type=Measurement) == measurement


def test_the_interval_is_the_central_95_percent_of_the_draws():
    found = margins_message(known(map(with_gain, SPREAD)), C0, "relay")
    least, most = truth(C0, with_gain(1.095)), truth(C0, with_gain(0.905))
    assert found.gain_margin_interval == pytest.approx((least.gain_margin, most.gain_margin))
    assert found.phase_margin_interval == pytest.approx((least.phase_margin, most.phase_margin))


def test_unstable_draws_take_the_interval_below_one():
    found = margins_message(known([P0, with_gain(4.0)] * 20), C0, "relay")
    assert found.gain_margin_interval[0] == pytest.approx(found.gain_margin / 4.0)
    assert margins_message(known([P0]), PID(1.5, 40.0), "relay").gain_margin_interval == (
        None,
        None,
    )


def test_a_margin_that_may_not_exist_leaves_the_interval_open():
    found = margins_message(known([P0, with_gain(0.1)] * 20), PID(0.3), "relay")
    assert found.phase_margin_interval == (found.phase_margin, None)


@pytest.mark.parametrize("controller", ["pi", "pd", "pid"])
def test_auto_holds_the_target_over_the_interval_and_no_further(controller):
    target = Target(controller=controller)
    proposal = propose([known(map(with_gain, SPREAD))], target, "auto", C0)
    assert target.shortfall(truth(proposal.pid, with_gain(1.095))) == 1.0
    assert target.shortfall(truth(proposal.pid, with_gain(1.11))) > 1.0
    assert proposal.margins.gain_margin == pytest.approx(truth(proposal.pid).gain_margin)


def test_auto_suits_the_worse_operating_point():
    heating = with_gain(2.5)
    pid = propose([known([P0]), known([heating], heating)], Target(), "auto", C0).pid
    assert Target().shortfall(truth(pid)) == Target().shortfall(truth(pid, heating)) == 1.0


def test_a_draw_beyond_the_interval_is_kept_stable():
    proposal = propose([known([P0] * 199 + [with_gain(4.0)])], Target(), "auto", C0)
    assert truth(proposal.pid, with_gain(4.0)).gain_margin > 1.35


@pytest.mark.parametrize("factor", [-1.0, 300.0])
def test_one_wild_draw_gives_a_warning_and_leaves_the_design(factor):
    proposal = propose([known([P0] * 199 + [with_gain(factor)])], Target(), "auto", C0)
    assert proposal.pid == propose([known([P0])], Target(), "auto", C0).pid
    assert "unstable on a few models" in proposal.warnings[0]


def test_doubt_alone_does_not_slow_a_good_loop_down():
    vague = known([P0, with_gain(10.0)] * 100)
    for current in (PID(0.2, 40.0), PID(0.45, 40.0), None):  # on target, off it, and unknown
        with pytest.raises(Refused, match="test for longer") as refusal:
            propose([vague], Target(), "auto", current)
        assert refusal.value.reason == "too_uncertain"
    for current in (PID(0.002, 40.0), PID(1.5, 40.0)):  # weaker still, and unstable
        assert "uncertainty" in propose([vague], Target(), "auto", current).warnings[-1]
    with pytest.raises(Infeasible, match="either sign"):
        propose([known([P0, with_gain(-1.0)] * 100)], Target(), "auto", C0)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "auto"])
def test_every_method_reports_the_sampled_loop_and_refuses_what_may_be_unstable(method):
    plant = Plant.integrating(0.3, 5.0) if method == "iptd" else Plant.fopdt(20.0, 30.0, 5.0)
    current = PID(0.15, 30.0)
    proposal = propose([known([plant], plant)], Target(), method, current)
    assert proposal.method == method
    assert proposal.margins.gain_margin == pytest.approx(truth(proposal.pid, plant).gain_margin)
    with pytest.raises(Infeasible, match="may be unstable"):
        propose([known([plant, with_gain(20.0, plant)], plant)], Target(), method, current)


def test_bad_requests_are_named():
    with pytest.raises(InvalidInput, match="nonsense"):
        propose([known([P0])], Target(), "nonsense", C0)
    with pytest.raises(Refused, match="gains in force"):
        propose([known([P0])], Target(), "redesign", None)
