from dataclasses import replace

import numpy as np
import pytest

import margintune as mt
from margintune.simulation import simulate
from margintune.stability import Sampling
from margintune.target import Target
from margintune.tuning.auto import design
from tests.support import brute_force
from tests.support.batch import batch
from tests.support.scipy_loop import true_margins

P0 = mt.Plant.fopdt(20.0, 60.0, 5.0)
CONTROLLERS = ["pi", "pd", "pid"]


def inside(plant, pid, target):
    found = mt.margins(plant, pid)
    return target.shortfall(found) == 1.0 and (found.phase_margin or 1.0) > 0.0


def noise_gain(pid):
    return abs(pid.kc) * (1.0 + (pid.td / pid.tf if pid.td else 0.0))


def test_pi_reaches_the_best_integral_gain_of_every_row_of_the_batch():
    for row in batch():
        plant = mt.Plant(row["num"], row["den"], row["delay"])
        pid = mt.tune(plant).pid
        assert inside(plant, pid, Target()), row["name"]
        assert pid.ki >= 0.999 * mt.PID(**row["best_pi"]).ki, row["name"]


def test_pid_is_filtered_and_rejects_loads_better_than_pi_on_the_batch():
    for row in batch()[::3]:
        plant = mt.Plant(row["num"], row["den"], row["delay"])
        pi, pid = mt.PID(**row["best_pi"]), mt.tune(plant, controller="pid").pid
        assert inside(plant, pid, Target()), row["name"]
        assert 0.0 < pid.td <= 10.001 * pid.tf
        assert simulate(plant, pid).load.iae < simulate(plant, pi).load.iae, row["name"]


@pytest.mark.parametrize("controller", CONTROLLERS)
@pytest.mark.parametrize(
    "plant",
    [
        mt.Plant([1], [10, -1], 1.0),
        mt.Plant([-2, 1], [1, 3, 3, 1]),
        mt.Plant([9], np.convolve([1, 1], [1, 1, 9])),
        mt.Plant([1], [1], 1.0),
        mt.Plant([1], [1, 1, 0], 0.1),
        mt.Plant([15, 1], np.convolve([20, 1], [0.1, 1.1, 1]), 0.05),
    ],
)
def test_a_dense_sweep_confirms_the_limits_and_a_random_search_finds_no_better(plant, controller):
    target = Target(controller=controller, max_noise_gain=300.0)
    pid = design(plant, target).pid
    swept = brute_force.swept_margins(plant, pid)
    assert brute_force.is_stable(plant, pid)
    assert (swept["gain_margin"] or np.inf) >= 3.0
    assert (swept["phase_margin"] or np.inf) >= 50.0
    assert swept["max_sensitivity"] <= 1.6

    rng = np.random.default_rng(0)
    for _ in range(1500):
        time = 10 ** rng.uniform(-1.5, 1.7)
        ti = None if controller == "pd" else time
        td = {"pi": 0.0, "pd": time, "pid": time * rng.uniform(0.0, 0.5)}[controller]
        kc = (pid.ki * ti if ti else pid.kc) * 1.02 * 10 ** rng.exponential(0.1)
        rival = mt.PID(kc, ti, td, td / 10.0)
        assert noise_gain(rival) > 300.0 or not inside(plant, rival, target), rival


@pytest.mark.parametrize("controller", CONTROLLERS)
@pytest.mark.parametrize(("gain", "time"), [(-1.0, 1.0), (1e-6, 1e-4), (1e6, 1e4)])
def test_sign_and_units_only_scale_the_result(controller, gain, time):
    target = Target(controller=controller)
    expected = design(P0, target).pid
    found = design(mt.Plant.fopdt(20.0 * gain, 60.0 * time, 5.0 * time), target).pid
    assert found.kc * gain == pytest.approx(expected.kc, rel=1e-2)
    assert found.ki * gain * time == pytest.approx(expected.ki, rel=1e-2)


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_the_limits_hold_on_every_alternative_and_one_of_them_binds(controller):
    rng, target = np.random.default_rng(1), Target(controller=controller)
    others = [mt.Plant.fopdt(*rng.uniform(0.7, 1.3, 3) * [20, 60, 5]) for _ in range(60)]
    pid = design(P0, target, others).pid
    assert all(inside(plant, pid, target) for plant in [P0, *others])
    assert not all(inside(plant, replace(pid, kc=1.001 * pid.kc), target) for plant in others)


def test_outliers_are_only_kept_clear_of_instability():
    outlier = mt.Plant.fopdt(100.0, 60.0, 5.0)
    found = mt.margins(outlier, design(P0, Target(), outliers=[outlier]).pid)
    assert 1.35 < found.gain_margin < 2.0


@pytest.mark.parametrize("controller", CONTROLLERS)
@pytest.mark.parametrize("period", [0.5, 20.0])
def test_a_sampled_design_keeps_the_limits_in_scipy(controller, period):
    target = Target(controller=controller)
    pid = design(P0, target, sampling=Sampling(period, 1.0)).pid
    assert target.shortfall(true_margins(P0, pid, period)) == 1.0
    assert target.shortfall(true_margins(P0, replace(pid, kc=1.01 * pid.kc), period)) > 1.0


def test_the_noise_gain_is_limited():
    plant = mt.Plant([1], [1e4, 200, 1], 0.1)
    largest_p = max(k for k in np.geomspace(1, 50, 800) if inside(plant, mt.PID(k), Target()))
    default = design(plant, Target(controller="pid")).pid
    assert noise_gain(default) == pytest.approx(20.0 * largest_p, rel=0.02)
    quiet = design(plant, Target(controller="pid", max_noise_gain=15.0)).pid
    assert noise_gain(quiet) <= 15.0
    assert design(plant, Target()).pid.ki < quiet.ki < default.ki


@pytest.mark.parametrize("controller", CONTROLLERS)
@pytest.mark.parametrize("den", [[10, 1], [10, -1]])
def test_a_plant_that_allows_any_gain_gets_a_finite_one_and_a_warning(controller, den):
    tuning = design(mt.Plant([2], den), Target(controller=controller))
    assert inside(mt.Plant([2], den), tuning.pid, Target())
    assert abs(tuning.pid.kc) < 100.0
    assert "no limit" in tuning.warnings[0]


@pytest.mark.parametrize(
    ("plant", "alternatives", "cause"),
    [
        (mt.Plant.integrating(1, 0), [], "no delay and no time constant"),
        (mt.Plant([1], [1, 0, 0], 1), [], "stabilises"),
        (mt.Plant([1], [1, -1], 1.5), [], "stabilises"),
        (mt.Plant([1, 0], [1, 2, 1], 1), [], "no steady-state gain"),
        (P0, [mt.Plant.fopdt(-20, 60, 5)], "either sign"),
    ],
)
def test_where_nothing_fits_the_error_says_why(plant, alternatives, cause):
    with pytest.raises(mt.Infeasible, match=cause):
        design(plant, Target(), alternatives)


def test_an_infeasible_target_names_margins_that_can_be_met():
    plant = mt.Plant([1], [5, -1], 1)
    with pytest.raises(mt.Infeasible, match="Within reach") as raised:
        design(plant, Target())
    gain_margin, phase_margin = raised.value.nearest
    assert phase_margin > 35.0
    eased = Target(gain_margin=gain_margin, phase_margin=phase_margin, max_sensitivity=2.0)
    assert inside(plant, design(plant, eased).pid, eased)
