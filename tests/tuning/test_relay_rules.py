"""What a plain relay tuner gives on the batch: Ku = 4d/(πa), and then a fixed rule."""

import functools
import math

import numpy as np
import pytest

import margintune as mt
from margintune.stability import ultimate
from margintune.tuning.classic import TYREUS_LUYBEN, ZIEGLER_NICHOLS
from margintune.tuning.result import with_filter
from tests.support.batch import batch
from tests.support.scipy_loop import SampledPlant

SAMPLES_PER_CYCLE, CYCLES = 1000, 10


@functools.cache
def relay_estimate(plant):
    """The ultimate gain and period from the last cycle under a relay of amplitude 1."""
    h = 2 * math.pi / ultimate(plant)[1] / SAMPLES_PER_CYCLE
    process, pv = SampledPlant(plant, h), [0.0]
    for _ in range(SAMPLES_PER_CYCLE * CYCLES):
        pv.append(process.step(1.0 if pv[-1] <= 0.0 else -1.0))
    start, end = np.flatnonzero(np.diff(np.greater(pv, 0.0).astype(int)) > 0)[-2:]
    return 4 / (math.pi * np.ptp(pv[start:end]) / 2), (end - start) * h


@pytest.mark.parametrize(
    ("shares", "unstable", "median_ms", "inside"),
    [
        (ZIEGLER_NICHOLS["pid"], 8, 2.21, 0),
        (TYREUS_LUYBEN["pid"], 7, 1.68, 26),
        (TYREUS_LUYBEN["pi"], 1, 1.72, 47),
    ],
)
def test_fixed_rules_on_the_batch(shares, unstable, median_ms, inside):
    found = []
    for row in batch():
        plant = mt.Plant(row["num"], row["den"], row["delay"])
        gain, period = relay_estimate(plant)
        pid = mt.PID(shares[0] * gain, shares[1] * period, shares[2] * period)
        found.append(mt.margins(plant, with_filter(pid)))
    peaks = [margins.max_sensitivity for margins in found if margins.stable]
    assert len(found) - len(peaks) == unstable
    # The expected figures are those of a relay in continuous time; this one is sampled.
    assert np.median(peaks) == pytest.approx(median_ms, rel=0.01)
    met = sum(mt.Target().shortfall(margins) <= 1.0 for margins in found)
    assert met == pytest.approx(inside, abs=1)
