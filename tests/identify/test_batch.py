"""Accuracy and honesty on the Åström–Hägglund batch, from relay tests that SciPy simulates."""

from typing import NamedTuple

import numpy as np
import pytest

from margintune.identify import identify
from margintune.stability import Sampling, sampled_margins
from tests.support.batch import batch
from tests.support.records import gaussian, relay_test
from tests.support.scipy_loop import batch_case, true_margins


class Outcome(NamedTuple):
    """Each field has a row for each loop, of gain margin and phase margin."""

    truth: np.ndarray
    found: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def covered(self):
        return (self.low <= self.truth) & (self.truth <= self.high)

    def share_covered(self):
        return self.covered.all(axis=1).mean()


def pair(margins):
    return (margins.gain_margin or 1e9) * margins.stable, margins.phase_margin or 0.0


def measure(load=lambda case, seed: 0.0, **experiment):
    rows = []
    for seed, case in enumerate(map(batch_case, batch())):
        record = relay_test(case.plant, case.pid, case.h, seed, load=load(case, seed), **experiment)
        estimate = identify(record)
        sampling = Sampling(case.h, integration=1.0)
        plants = [estimate.plant, *estimate.plausible]
        found, *plausible = [pair(sampled_margins(plant, case.pid, sampling)) for plant in plants]
        truth = pair(true_margins(case.plant, case.pid, case.h))
        rows.append([truth, found, *np.percentile(plausible, [2.5, 97.5], axis=0)])
    outcome = Outcome(*np.array(rows).transpose(1, 0, 2))
    print(
        f"Intervals that hold the gain margin and the phase margin: {outcome.covered.sum(axis=0)}"
    )
    return outcome


@pytest.mark.parametrize("cycles", [(4, 4), (3, 1.5)], ids=["four cycles each", "as short as live"])
def test_margins_are_accurate_and_their_intervals_narrow_and_honest(cycles):
    outcome = measure(cycles=cycles)
    truth, found, low, high = (field[outcome.truth[:, 0] <= 8.0] for field in outcome)
    accurate = (abs(found[:, 0] / truth[:, 0] - 1.0) < 0.03) & (abs(found - truth)[:, 1] < 1.5)
    assert len(truth) > 100
    assert accurate.mean() >= 0.95
    assert outcome.share_covered() >= 0.9
    assert np.percentile(high[:, 0] / low[:, 0], 90) < 1.1
    assert np.percentile(high[:, 1] - low[:, 1], 90) < 1.0


def test_intervals_stay_honest_when_the_phase_margin_relay_locks_into_a_false_cycle():
    assert measure(cycles=(3, 1.5), dwell=0.0).share_covered() >= 0.9


def test_intervals_stay_honest_under_coloured_noise():
    wander = 0.0

    def sensor(pv, random):
        nonlocal wander
        wander = 0.95 * wander + 0.01 * random.standard_normal()
        return pv + wander

    outcome = measure(cycles=(3, 1.5), sensor=sensor)
    assert np.all(outcome.covered.mean(axis=0) >= 0.9)


def test_a_wandering_load_costs_little_accuracy_and_leaves_the_intervals_honest():
    def load(case, seed):
        """A tenth of the proportional kick, which keeps its value for about 500 samples."""
        return case.pid.kc * gaussian(20_000, 0.1, 0.998, seed)

    outcome = measure(load, cycles=(3, 1.5))
    assert np.percentile(abs(outcome.found - outcome.truth)[:, 1], 95) < 2.0
    assert np.all(outcome.covered.mean(axis=0) >= 0.92)
