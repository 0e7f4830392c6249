"""How often the 95 % intervals hold the truth, on seeded plants: `make calibration`."""

import argparse
import math
import os
import random
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy; each process keeps to one core

import numpy as np

from margintune.analysis import assess
from margintune.errors import Unidentifiable
from margintune.pid import PID
from margintune.plant import Plant
from tests.field.tables import REPORTING_SEEDS, table
from tests.support.records import gaussian, relay_test
from tests.support.scipy_loop import true_margins

# Loads are in proportional kicks, and keep their value for about so many samples.
CONDITIONS = {
    "White noise": {},
    "Coloured sensor noise": {"colour": 0.01},
    "A load that wanders slowly by a tenth of the kick": {"load": (0.1, 500.0)},
    "A load that wanders quickly by a third of the kick": {"load": (0.3, 100.0)},
}


def loop(seed):
    """One to four lags with a delay, sometimes with a zero or an integrator, under a sound PI."""
    chance = random.Random(f"calibration {seed}")
    slow = 100.0
    lags = [slow * 0.01 * 60.0 ** chance.random() for _ in range(chance.randint(0, 3))]
    den = [slow, 0.0 if lags and chance.random() < 0.15 else 1.0]
    for lag in lags:
        den = np.polymul(den, [lag, 1.0])
    lead = [max(lags) * chance.uniform(0.2, 0.7)] if lags and chance.random() < 0.2 else []
    plant = Plant([*lead, 1.0], list(den), slow * 0.01 * 100.0 ** chance.random())
    ultimate = true_margins(plant, PID(1e-3), plant.delay / 4.0)
    period, gain = math.tau / ultimate.phase_crossover, 1e-3 * ultimate.gain_margin
    ti = period * chance.uniform(1.5, 4.0) if den[-1] == 0.0 else chance.uniform(0.6, 1.2) * slow
    pid, h = PID(gain / chance.uniform(3.0, 7.0), min(ti, 4.0 * period)), period / 40.0
    truth = true_margins(plant, pid, h)
    is_sound = truth.stable and truth.phase_margin > 25.0
    return (plant, pid, h, truth) if is_sound else loop(f"{seed} again")


def record(seed, colour=0.0, load=(0.0, 1.0)):
    """The shortest live test, with noise of 2 % of the amplitude and a drift."""
    plant, pid, h, truth = loop(seed)
    wander = 0.0

    def sensor(pv, random):
        nonlocal wander
        wander = 0.95 * wander + colour * random.standard_normal()
        return pv + wander

    loads = pid.kc * gaussian(20_000, load[0], math.exp(-1.0 / load[1]), seed)
    return relay_test(plant, pid, h, seed, cycles=(3, 1.5), sensor=sensor, load=loads), pid, truth


def covers(record, pid, truth):
    """Whether each interval holds the truth, and their relative widths. None after a refusal."""
    try:
        found = assess(record, pid, "relay").margins
    except Unidentifiable:
        return None
    gains, phases = (
        [math.inf if end is None else end for end in interval]
        for interval in (found.gain_margin_interval, found.phase_margin_interval)
    )
    return (
        gains[0] <= truth.gain_margin <= gains[1],
        phases[0] <= truth.phase_margin <= phases[1],
        50.0 * (gains[1] - gains[0]) / truth.gain_margin,
        0.5 * (phases[1] - phases[0]),
    )


def score(seed, condition):
    return covers(*record(seed, **CONDITIONS[condition]))


def row(name, scores):
    answered = np.array([each for each in scores if each is not None], float)
    gain, phase = (f"{100.0 * share:.1f} %" for share in answered[:, :2].mean(axis=0))
    widths = np.nanmedian(answered[:, 2:], axis=0)
    return [name, len(answered), gain, phase, f"±{widths[0]:.1f} %", f"±{widths[1]:.2f}°"]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.field.calibration", description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument(
        "--first", type=int, default=REPORTING_SEEDS + 100_000, help="the first seed"
    )
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    with ProcessPoolExecutor() as pool:
        rows = [row(name, pool.map(partial(score, condition=name), seeds)) for name in CONDITIONS]
    header = ["Record", "Answered", "Holds the GM", "Holds the PM", "GM, median", "PM, median"]
    print(f"Seeds {seeds[0]} to {seeds[-1]}\n\n{table(header, rows)}")


if __name__ == "__main__":
    main()
