"""The DFT over whole periods, the points that it gives, and their check on the fit."""

import math
from dataclasses import replace

import numpy as np
import pytest

from margintune._core import fit
from margintune.identify import identify
from margintune.identify.spectrum import frequency_points
from margintune.pid import PID
from margintune.plant import Plant
from tests.support.records import gaussian, open_loop, relay_test, square_wave, step, thinned
from tests.support.scipy_loop import true_margins

P0, C0 = Plant([20.0], [60.0, 1.0], 5.0), PID(0.3, 40.0)


@pytest.mark.parametrize("length", [2, 7, 513, 514, 3001])
@pytest.mark.parametrize("jitter", [0.0, 0.4])
@pytest.mark.parametrize("harmonics", [[1, 2, 3, 5], [3, 1, 40]])
def test_the_dft_is_the_integral_over_whole_periods(length, jitter, harmonics):
    random = np.random.default_rng(0)
    time = 1e3 + np.arange(length) + jitter * random.uniform(-1.0, 1.0, length)
    output, pv = random.standard_normal((2, length))
    span = time[-1] - time[0]
    frequencies = math.tau * 3 * np.array(harmonics)[:, None] / span
    phasors = np.exp(-1j * frequencies * (time - time[0]))
    held = np.diff(phasors / (-1j * frequencies)) @ output[:-1]
    areas = (pv - pv[0]) * phasors
    joined = 0.5 * (areas[:, 1:] + areas[:, :-1]) @ np.diff(time)
    expected = 2.0 / span * np.column_stack([held, joined])
    np.testing.assert_allclose(fit.dft((time, output, pv), 3, harmonics), expected, atol=1e-8)


def ratios(points, plant):
    return [
        p.magnitude * np.exp(1j * np.radians(p.phase)) / plant.response(p.frequency) for p in points
    ]


@pytest.mark.parametrize("lost", [0.0, 0.1])
def test_a_relay_test_gives_points_near_both_crossovers_and_at_harmonics(lost):
    record = relay_test(P0, C0, 0.1, 0)
    points = frequency_points(thinned(record, np.random.default_rng(0).random(len(record)) >= lost))
    margins = true_margins(P0, C0, 0.1)
    for wanted in (margins.gain_crossover, margins.phase_crossover, 3.0 * points[0].frequency):
        assert any(point.frequency == pytest.approx(wanted, rel=0.2) for point in points)
    assert ratios(points, P0) == pytest.approx([1.0] * len(points), abs=0.08)
    assert ratios(points, P0)[0] == pytest.approx(1.0, abs=0.02)


def test_published_phases_are_unwrapped():
    plant = Plant([1.0], [2.0, 1.0], 20.0)
    output = np.r_[square_wave(900, 300, 100), square_wave(1000, 100, 0)]
    points = identify(open_loop(plant, 0.5, output, gaussian(1900, 0.01))).points
    expected = [-math.degrees(20.0 * p.frequency + math.atan(2.0 * p.frequency)) for p in points]
    assert min(expected) < -360.0
    assert [point.phase for point in points] == pytest.approx(expected, abs=3.0)


def test_a_step_has_no_points():
    assert frequency_points(open_loop(P0, 1.0, step(500, 50), gaussian(500, 0.05))) == ()


def test_a_disagreement_with_the_fit_warns_and_widens():
    """Part of the output returns 40 s later, as in a recycle, which no three poles can follow."""
    output = np.r_[square_wave(2500, 400, 100), 0.3 * square_wave(1200, 60, 0)]
    acting = output + 0.3 * np.r_[np.zeros(80), output[:-80]]
    linear = open_loop(P0, 0.5, output, gaussian(3700, 0.02))
    bent = replace(open_loop(P0, 0.5, acting, gaussian(3700, 0.02)), output=output)

    def spread(estimate):
        return np.std([np.log(abs(plant.response(0.3))) for plant in estimate.plausible])

    assert identify(linear).warnings == ()
    assert any("disagree" in warning for warning in identify(bent).warnings)
    assert spread(identify(bent)) > 10.0 * spread(identify(linear))
