"""Predicted responses, and designs under limits on them, against SciPy."""

import math

import msgspec
import numpy as np
import pytest

import margintune as mt
from margintune.law import ControllerLaw
from margintune.response import Conditions, predict_response, what_gets_worse
from margintune.stability import Sampling
from tests.support.scipy_loop import SampledPID, SampledPlant
from tests.support.stepping import batch_shares

H, FULL, REST = 2.0, 255.0, 96.0
BLOCK = mt.Plant([80.0 / FULL], np.convolve([2400.0, 308.0, 1.0], [20.0, 1.0]), 3.0)
PI, PID = mt.PID(17.0, 170.0), mt.PID(50.0, 120.0, 20.0, 4.0)
SAMPLING = Sampling(H, 1.0)


def stepped(pid, step, anti_windup, weight=1.0, ramp=math.inf):
    """The measurement from `step` below the setpoint of 0, in shares of the step."""
    start = REST - step * FULL / 80.0
    plant, integral, slope, last, setpoint = (
        SampledPlant(BLOCK, H, -step, start),
        start,
        0,
        -step,
        -step,
    )
    trace = []
    for _ in range(3000):
        setpoint += min(max(-setpoint, -ramp * H), ramp * H)
        error = setpoint - plant.pv
        slope, last = (pid.tf * slope + plant.pv - last) / (pid.tf + H), plant.pv
        grown = integral + pid.ki * H * error
        grown = grown if anti_windup == "none" else min(max(grown, 0.0), FULL)
        wanted = pid.kc * (error - (1.0 - weight) * (setpoint + step)) + grown - pid.kd * slope
        if anti_windup != "conditional" or 0.0 <= wanted <= FULL:
            integral = grown
        trace.append(plant.step(min(max(wanted, 0.0), FULL)) / step)
    return np.array(trace)


def conditions(**law):
    return Conditions(ControllerLaw(**law), REST, (0.0, FULL), 0.02)


@pytest.mark.parametrize("pid", [PI, PID], ids=["pi", "pid"])
@pytest.mark.parametrize("step", [0.5, 20.0, -20.0])
@pytest.mark.parametrize("anti_windup", ["clamp", "conditional", "none"])
def test_a_step_through_the_outputs_limits(pid, step, anti_windup):
    found = predict_response(BLOCK, pid, SAMPLING, conditions(anti_windup=anti_windup), step)
    trace = stepped(pid, step, anti_windup)
    assert found.overshoot == pytest.approx(100.0 * max(trace.max(), 0.0), abs=0.3)
    assert found.settling_time == pytest.approx(
        H * np.flatnonzero(abs(trace) > 0.02)[-1], abs=3 * H
    )
    assert found.saturates == (abs(step) > 1.0)


def test_a_weight_and_a_ramp_on_the_setpoint():
    shaped = conditions(setpoint_weight=0.8, setpoint_ramp=0.2)
    truth = 100.0 * stepped(PI, 10.0, "clamp", 0.8, 0.2).max()
    assert truth > 2.0
    assert predict_response(BLOCK, PI, SAMPLING, shaped, 10.0).overshoot == pytest.approx(
        truth, abs=0.3
    )


@pytest.mark.parametrize("pid", [PI, PID], ids=["pi", "pid"])
def test_the_load_and_the_noise(pid):
    found, rng = predict_response(BLOCK, pid, SAMPLING, conditions()), np.random.default_rng(0)
    plant, controller = SampledPlant(BLOCK, H), SampledPID(pid, H)
    pv = np.abs([plant.step(controller.step(0.0, plant.pv) + 1.0) for _ in range(2000)])
    assert found.load_peak == pytest.approx(pv.max(), rel=0.01)
    assert found.load_recovery == pytest.approx(
        H * np.flatnonzero(pv > 0.1 * pv.max())[-1], abs=3 * H
    )
    outputs = []
    for noise in 0.02 * rng.standard_normal(20_000):
        outputs.append(controller.step(0.0, plant.pv + noise))
        plant.step(outputs[-1] + 1.0)
    assert found.output_noise == pytest.approx(np.std(outputs), rel=0.03)


def test_an_unstable_loop_has_no_response():
    assert predict_response(BLOCK, mt.PID(1000.0, 50.0), SAMPLING) is None


def test_a_sample_of_the_batch_reaches_the_gain_of_a_brute_force_search():
    shares, overshoots = batch_shares(5.0, every=12)
    assert min(shares) >= 0.95
    assert max(overshoots) <= 5.3


@pytest.mark.parametrize("controller", ["pi", "pid"])
def test_a_design_keeps_its_limit_on_a_step_that_saturates(controller):
    rig = {"output": REST, "output_limits": (0.0, FULL), "sample_time": H}
    free = mt.tune(BLOCK, controller=controller, step=20.0, **rig)
    held = mt.tune(BLOCK, controller=controller, step=20.0, max_overshoot=5.0, **rig)
    assert 100.0 * stepped(free.pid, 20.0, "clamp").max() > 10.0
    assert 4.0 < 100.0 * stepped(held.pid, 20.0, "clamp").max() < 5.5
    assert mt.Target().shortfall(held.margins) == 1.0


def test_the_weight_that_is_advised_does_remove_the_trade_off():
    [advice] = mt.tune(BLOCK, max_overshoot=5.0).warnings
    weight = float(advice.split("weight of ")[1].split(",")[0])
    assert stepped(mt.tune(BLOCK).pid, 0.5, "clamp", weight).max() < 0.055


def test_a_limit_on_noise_binds_and_one_out_of_reach_names_the_nearest():
    rig = {"noise": 0.02, "sample_time": H}
    found = mt.tune(BLOCK, controller="pid", max_output_noise=1.0, **rig)
    assert 0.8 < found.response.output_noise <= 1.0
    assert mt.tune(BLOCK, controller="pid", step=1.0, **rig).response.output_noise > 2.0
    with pytest.raises(mt.Infeasible, match="max_output_noise") as refusal:
        mt.tune(BLOCK, max_output_noise=1e-5, **rig)
    nearest = float(str(refusal.value).split()[-1])
    assert mt.tune(BLOCK, max_output_noise=nearest, **rig).response.output_noise <= nearest
    with pytest.raises(mt.Infeasible):
        mt.tune(BLOCK, max_output_noise=0.8 * nearest, **rig)
    assert "not applied" in mt.tune(BLOCK, max_output_noise=1.0).warnings[0]


def test_an_integrating_plant_cannot_do_without_overshoot():
    plant = mt.Plant.integrating(1.0, 1.0)
    with pytest.raises(mt.Infeasible, match="max_overshoot = 0 ") as refusal:
        mt.tune(plant, max_overshoot=0.0)
    nearest = float(str(refusal.value).split()[-1])
    assert mt.tune(plant, max_overshoot=nearest).response.overshoot <= 1.05 * nearest < 1.0


@pytest.mark.parametrize("bad", [{"step": 0.0}, {"max_overshoot": -1.0}, {"max_output_noise": 0.0}])
def test_a_bad_limit_is_named(bad):
    with pytest.raises(mt.InvalidInput, match=next(iter(bad))):
        mt.tune(BLOCK, **bad)


def test_only_what_a_user_would_notice_is_called_worse():
    old = predict_response(BLOCK, PI, SAMPLING, conditions())
    changes = {"overshoot": old.overshoot + 1.0, "load_peak": 2.0 * old.load_peak}
    assert what_gets_worse(old, old) is None
    assert what_gets_worse(old, msgspec.structs.replace(old, **changes)).startswith(
        "load peak from"
    )
