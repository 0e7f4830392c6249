"""Overshoot on the field rigs, predicted and limited: `make field-steps`. It prints a table.

Each rig is retuned with its habits declared, and then takes the step on a copy without noise.
"""

import argparse
import os
import random
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy; each process keeps to one core

import numpy as np

from margintune.target import LoopTarget
from tests.field.rigs import FULL, LAWS, PLANTS, FieldRig
from tests.field.tables import REPORTING_SEEDS, table
from tests.support.scipy_loop import SampledPlant

LIMIT, TRULY, CLOSE = 5.0, 7.0, 3.0  # percent
# The steps, as shares of the way from the ambient to the setpoint.
STEPS = {"small": None, "a tenth of the way up": 0.1, "two thirds of the way up": 2.0 / 3.0}
# These cannot be tested, or have a law that no key declares.
UNKNOWN_LAWS = ("resets its integral", "has a second-order filter")
UNKNOWN_LAWS += tuple(name for name, (_, shown) in LAWS.items() if shown)


def true_overshoot(rig, pid, step):
    """In percent. A small step is one far inside the output's limits, and outside a dead band."""
    size = step or 1e4
    limits = rig.limits if step else (-np.inf, np.inf)
    start = rig.rest - size * FULL / rig.thermal.gain
    plant, controller = (
        SampledPlant(rig.linear, rig.tick, -size, start),
        rig.law(pid, rig.tick, start, limits),
    )
    controller.step(-size, -size)
    if step is None and hasattr(controller, "_ramp"):
        controller._ramp = 0.0
    count = int((40.0 * rig.ultimate_period + 2.0 * rig.thermal.body) / rig.tick)
    if step and hasattr(controller, "_ramp"):
        count += int(30.0 * step)
    return 100.0 * max(
        0.0, *(plant.step(controller.step(0.0, plant.pv)) / size for _ in range(count))
    )


class Score(NamedTuple):
    seed: int
    size: str
    law: str
    errors: list  # of the predictions for the old gains and for the new
    truth: float | None  # under the gains that a retune with the limit has left; None if it failed


def score(seed):
    chance = random.Random(f"steps {seed}")
    plant, size = chance.choice(list(PLANTS)), chance.choice(list(STEPS))
    law = chance.choice([name for name in LAWS if name not in UNKNOWN_LAWS])
    start = chance.choice(["sound PI", "sound PI", "sound PID"])
    step = STEPS[size] and STEPS[size] * (PLANTS[plant].setpoint - PLANTS[plant].ambient)
    target = LoopTarget(max_overshoot=LIMIT, step=step)
    rig = FieldRig(
        seed, plant=plant, law=law, start=start, declared=True, settings={"target": target}
    )
    errors = []
    for action in ("evaluate", "apply"):
        answer = rig.run(rig.warm_up).ask(action)
        if predicted := rig.retained["gains"].active_response:
            errors.append(predicted.overshoot - true_overshoot(rig, rig.pid, step))
    truth = true_overshoot(rig, rig.pid, step) if answer.status == "done" else None
    return Score(seed, size, law, errors, truth)


def row(name, scores):
    errors = np.abs([error for each in scores for error in each.errors])
    truths = np.array([each.truth for each in scores if each.truth is not None])
    shares = (f"{100.0 * np.mean(met):.1f} %" for met in (errors <= CLOSE, truths <= TRULY))
    return [name, len(scores), next(shares), len(truths), next(shares)]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.field.steps", description=__doc__)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--first", type=int, default=REPORTING_SEEDS, help="the first seed")
    parser.add_argument("--list", action="store_true", help="name each rig that went wrong")
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        scores = list(pool.map(score, range(options.first, options.first + options.count)))
    for each in scores if options.list else ():
        if each.truth is None or each.truth > TRULY or np.abs(each.errors).max() > CLOSE:
            print(each)
    header = ["Step", "Rigs", "Predicted within 3 points", "Retuned", "Truly at most 7 %"]
    rows = [row(size, [each for each in scores if each.size == size]) for size in STEPS]
    print(table(header, [row("All", scores), *rows]))


if __name__ == "__main__":
    main()
