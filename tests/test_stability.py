import math
from dataclasses import asdict, replace

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import margintune as mt
from margintune.stability import Sampling, loop_response, sampled_margins, ultimate
from tests.support import brute_force, scipy_loop
from tests.support.batch import batch

P0 = mt.Plant.fopdt(20.0, 60.0, 5.0)
ACIOLI = mt.Plant([2, 1], [5, 10.5, 1], 1.0)


def assert_figures(found, expected, rel=1e-6, note=None):
    for name, value in expected.items():
        wanted = None if value is None else pytest.approx(value, rel=rel, abs=1e-300)
        assert getattr(found, name) == wanted, (name, note)


def test_every_row_of_the_batch():
    for row in batch():
        plant = mt.Plant(row["num"], row["den"], row["delay"])
        assert_figures(
            mt.margins(plant, mt.PID(**row["best_pi"])), row["margins"], note=row["name"]
        )


@pytest.mark.parametrize(
    ("plant", "pid", "figures"),
    [
        (ACIOLI, mt.PID(1.68, 13.53), (4.211, 2.109, 101.18, 0.1653)),
        (ACIOLI, mt.PID(2.7757, 7.3556), (2.527, 2.083, 89.70, 0.3425)),
        (P0, mt.PID(0.3, 40), (3.082, 0.3088, 56.4, 0.1016)),
        (mt.Plant.fopdt(-20, 60, 5), mt.PID(-0.3, 40), (3.082, 0.3088, 56.4, 0.1016)),
    ],
)
def test_published_loops(plant, pid, figures):
    names = ("gain_margin", "phase_crossover", "phase_margin", "gain_crossover")
    assert_figures(mt.margins(plant, pid), dict(zip(names, figures, strict=True)), rel=5e-4)


def test_a_crossover_that_does_not_exist_is_none():
    found = mt.margins(mt.Plant([10], [300, 65, 1]), mt.PID(1))
    assert (found.stable, found.gain_margin, found.phase_crossover) == (True, None, None)
    found = mt.margins(mt.Plant.fopdt(0.5, 1, 1), mt.PID(1))
    assert (found.phase_margin, found.gain_crossover, found.delay_margin) == (None, None, None)


@pytest.mark.parametrize(
    ("plant", "pid", "phase_margin"),
    [(P0, mt.PID(1.5, 40), -54.3), (mt.Plant([50], [5, 10.25, 6.25, 1]), mt.PID(1), -35.1)],
)
def test_an_unstable_loop_gets_no_comforting_numbers(plant, pid, phase_margin):
    found = mt.margins(plant, pid)
    assert found.phase_margin == pytest.approx(phase_margin, abs=0.05)
    hidden = ("gain_margin", "gain_margin_lower", "delay_margin", "max_sensitivity")
    assert_figures(found, dict.fromkeys(hidden) | {"stable": False})


@pytest.mark.parametrize(
    ("plant", "pid", "expected"),
    [
        (mt.Plant([1], [1], 2), mt.PID(0.5), {"gain_margin": 2, "phase_crossover": math.pi / 2}),
        (mt.Plant([1], [1], 2), mt.PID(0.5), {"max_sensitivity": 2, "phase_margin": None}),
        (mt.Plant([1], [1, -1]), mt.PID(2), {"gain_margin_lower": 0.5, "phase_margin": 60}),
        (mt.Plant([1], [1, 1]), mt.PID(-0.25), {"gain_margin": 4, "phase_crossover": 0}),
        (mt.Plant([-1, 1], [1, 1]), mt.PID(0.5), {"gain_margin": 2, "phase_crossover": None}),
        (mt.Plant([4, 1], [1, 1], 1), mt.PID(0.2), {"gain_margin": 1.25, "max_sensitivity": 5}),
        (mt.Plant([4, 1], [1, 1]), mt.PID(0.5), {"stable": True, "delay_margin": 0}),
        (mt.Plant([1], [1, 0, 0]), mt.PID(1, None, 1), {"stable": True, "gain_margin_lower": None}),
        (mt.Plant([1], [1, 0, 1]), mt.PID(1, None, 1), {"stable": True, "gain_margin_lower": None}),
        (mt.Plant([1, 0, 1], [1, 3, 3, 1]), mt.PID(1), {"stable": True, "gain_margin": None}),
        (mt.Plant([1], [1, 1]), mt.PID(2, 1), {"phase_margin": 90, "max_sensitivity": 1}),
        (mt.Plant([1], [1, 2, 1]), mt.PID(1, 0.5), {"stable": True, "gain_margin": None}),
        (mt.Plant([1, 0], [1, 1, 0]), mt.PID(2), {"stable": True, "phase_margin": 120}),
        (mt.Plant([1], [1, 1]), mt.PID(0, 5), {"stable": True, "max_sensitivity": 1}),
        (
            mt.Plant([1], np.poly([-1] * 30)),
            mt.PID(1),
            {"gain_margin": math.cos(math.pi / 30) ** -30},
        ),
    ],
)
def test_loops_with_a_closed_form(plant, pid, expected):
    assert_figures(mt.margins(plant, pid), expected)


@pytest.mark.parametrize(
    ("plant", "pid"),
    [
        (mt.Plant([1], [1, 3, 3, 1]), mt.PID(8)),
        (mt.Plant([1], [1, 0, 0]), mt.PID(1)),
        (mt.Plant([1], [1, 0, 1]), mt.PID(1)),
        (mt.Plant([1], [1, 1]), mt.PID(-1)),
        (mt.Plant([1], [1], 1), mt.PID(1)),
        (mt.Plant([1], [1, 0]), mt.PID(0)),
        (mt.Plant([1, 0], [1, 1]), mt.PID(1, 1)),
        (mt.Plant([1, -1], [1, 0, -1]), mt.PID(1)),
        (mt.Plant([1], [1, 1], 0.01), mt.PID(1, 5, 2)),
        (mt.Plant([1], [1], 0.01), mt.PID(0.01, None, 0.01)),
    ],
)
def test_marginal_loops_and_hidden_modes_are_not_stable(plant, pid):
    assert not mt.margins(plant, pid).stable


@pytest.mark.parametrize("damping", [1e-2, 1e-4, 1e-6, 1e-8])
def test_no_resonance_is_too_sharp(damping):
    # s (s² + 2ζs + 1) + k is stable up to k = 2ζ.
    found = mt.margins(mt.Plant([1], [1, 2 * damping, 1, 0]), mt.PID(damping))
    assert_figures(found, {"stable": True, "gain_margin": 2, "phase_crossover": 1})
    assert not mt.margins(mt.Plant([1], [1, 2 * damping, 1, 0]), mt.PID(2.01 * damping)).stable


def random_loop(seed):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-3, 5)
    plant = brute_force.random_plant(rng, scale)
    return plant, brute_force.random_pid(rng, plant, scale), scale


def test_random_loops_from_milliseconds_to_days_match_a_dense_sweep():
    stable = 0
    for seed in range(400):
        plant, pid, scale = random_loop(seed)
        found = mt.margins(plant, pid)
        assert found.stable == brute_force.is_stable(plant, pid, scale), seed
        if found.stable:
            stable += 1
            assert_figures(found, brute_force.swept_margins(plant, pid, scale), note=seed)
    assert 150 < stable < 250


def test_random_loops_without_delay_match_python_control():
    compared = 0
    for seed in range(300):
        rng = np.random.default_rng(seed)
        plant = replace(brute_force.random_plant(rng), delay=0.0)
        pid = brute_force.random_pid(rng, plant)
        num, den = brute_force.fraction(plant, pid)
        found = mt.margins(plant, pid)
        if found.stable and len(num) < len(den):
            compared += 1
            with np.errstate(all="ignore"):
                gains, phases, *_ = control.stability_margins(control.tf(num, den), returnall=True)
            expected = {
                "gain_margin": min(gains[(gains > 1) & np.isfinite(gains)], default=None),
                "phase_margin": min(phases, key=abs, default=None),
            }
            assert_figures(found, expected, note=seed)
    assert compared > 80


def test_sampled_loops_match_scipy_for_every_integration_rule():
    stable = 0
    for seed in range(90):
        rng = np.random.default_rng(seed)
        plant = brute_force.random_plant(rng)
        pid, period = brute_force.random_pid(rng, plant), 10 ** rng.uniform(-1.0, 0.7)
        rule, weight = list(scipy_loop.INTEGRATION.items())[seed % 3]
        found = sampled_margins(plant, pid, Sampling(period, weight))
        expected = scipy_loop.true_margins(plant, pid, period, rule)
        assert found.stable == expected.stable, seed
        # The reference does not look at zero frequency.
        if found.stable and found.phase_crossover != 0.0:
            stable += 1
            names = ("gain_margin", "phase_margin", "delay_margin", "phase_crossover")
            assert_figures(found, {name: getattr(expected, name) for name in names}, note=seed)
    assert stable > 30


def test_fast_sampling_is_half_a_sample_of_delay():
    pid = mt.PID(0.3, 40.0)
    for period in (0.05, 1e-5):
        expected = asdict(mt.margins(replace(P0, delay=5.0 + period / 2), pid))
        assert_figures(sampled_margins(P0, pid, Sampling(period)), expected, rel=1e-4)


def test_coarse_sampling_can_put_the_phase_crossover_at_the_nyquist_frequency():
    # y⁺ = y + u is stable under P control up to a gain of 2.
    found = sampled_margins(mt.Plant.integrating(1, 0), mt.PID(0.5), Sampling(1.0))
    assert_figures(found, {"gain_margin": 4, "phase_crossover": math.pi, "max_sensitivity": 4 / 3})


def test_the_sampled_response_matches_scipy():
    frequencies = np.linspace(0.01, 3.0, 50)
    found = loop_response(ACIOLI, mt.PID(2.0), Sampling(0.7), frequencies)
    assert found == pytest.approx(2.0 * scipy_loop.sampled_response(ACIOLI, 0.7)(frequencies))


def test_the_ultimate_gain():
    assert ultimate(P0) == pytest.approx((0.9746, 2 * math.pi / 19.37), rel=2e-4)
    assert ultimate(mt.Plant.fopdt(-20, 60, 5))[0] == pytest.approx(-0.9746, rel=2e-4)
    assert ultimate(mt.Plant([1], [1, 2, 1])) is None
    assert ultimate(mt.Plant([1], [1, 0, 0], 1)) is None
    unstable = mt.Plant([1], [5, -1], 1)
    gain, _ = ultimate(unstable)
    assert brute_force.is_stable(unstable, mt.PID(0.99 * gain))
    assert not brute_force.is_stable(unstable, mt.PID(1.01 * gain))


def test_arguments_in_the_wrong_order_are_named():
    with pytest.raises(mt.InvalidInput, match="plant must be a Plant"):
        mt.margins(mt.PID(1), P0)


numbers = st.floats() | st.sampled_from([0.0, 1.0, -1.0, 2.0, 1e-30, 1e30])


@settings(max_examples=300)
@given(st.lists(numbers, max_size=3), st.lists(numbers, max_size=5), st.tuples(*[numbers] * 5))
def test_any_numbers_give_finite_figures_or_a_clear_error(num, den, rest):
    delay, *gains = map(abs, rest)
    try:
        found = mt.margins(mt.Plant(num, den, delay), mt.PID(*gains))
    except mt.InvalidInput:
        return
    assert all(value is None or math.isfinite(value) for value in asdict(found).values())
