"""The whole cycle on the 134 plants of the batch, simulated with SciPy."""

import math

import numpy as np

from tests.support.batch import batch
from tests.support.world import World


def holds(interval, truth):
    low, high = interval
    return (low or math.inf) <= truth <= (high or math.inf)


def test_margins_are_accurate_intervals_honest_and_retunes_safe():
    errors, covered = [], []
    for seed, row in enumerate(batch()):
        world = World.of_batch(row, seed).run(420)
        truth = world.truth()
        assert world.ask("evaluate").status == "done", row["name"]
        found = world.retained["margins"]
        if truth.gain_margin <= 8.0:
            gain_error = abs((found.gain_margin or math.inf) / truth.gain_margin - 1.0)
            phase_error = abs(found.phase_margin - truth.phase_margin)
            errors.append((gain_error, phase_error))
        covered.append(
            holds(found.gain_margin_interval, truth.gain_margin)
            and holds(found.phase_margin_interval, truth.phase_margin)
        )
        world.ask("apply")
        assert world.settings.target.met_by(world.truth()), row["name"]
        assert world.setpoint == 0.0
    accurate = np.all(np.array(errors) <= (0.03, 1.5), axis=1)
    print(
        f"Accurate: {sum(accurate)} of {len(accurate)}. Covered: {sum(covered)} of {len(covered)}"
    )
    print(f"Median and 95th percentile of the errors: {np.percentile(errors, [50, 95], axis=0)}")
    assert np.mean(accurate) >= 0.95
    assert np.mean(covered) >= 0.90
