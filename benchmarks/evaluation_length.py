"""How long an evaluation holds the rig, against four cycles of each relay test.

Lengths are in periods of the gain crossover, on loops that the service has been watching.
"""

import math
import statistics
from collections.abc import Callable, Iterator
from typing import Any

from benchmarks import harness
from benchmarks.harness import Row
from margintune._core.relay import GainMarginRelay, PhaseMarginRelay
from tests.support.batch import batch
from tests.support.world import World

_HALF_CYCLES = 8


def evaluate(world: World) -> bool:
    return bool(world.ask("evaluate").status == "done")


def four_cycles_each(world: World) -> bool:
    def cycle(relay: Callable[[float], int]) -> None:
        for _ in range(_HALF_CYCLES):
            while relay(world.plant.pv + world.random.gauss(0.0, world.noise)) == world.setpoint:
                world.step()
            world.step()  # the command is one sample late
            world.setpoint = -world.setpoint

    world.kill()
    world.setpoint = 1.0
    cycle(GainMarginRelay(1, 3.0 * world.noise).update)
    phase = PhaseMarginRelay(1, world.count * world.h, 0.0)
    cycle(lambda pv: phase.update(world.count * world.h, pv, world.setpoint))
    return True


def length(
    test: Callable[[World], bool], row: dict[str, Any], seed: int, **options: float
) -> float:
    world = World.of_batch(row, seed, **options).run(420)
    start = world.count
    if not test(world):
        return math.inf
    return float((world.count - start) * world.h * world.truth().gain_crossover / math.tau)


def measure() -> Iterator[Row]:
    rows = list(enumerate(batch()))
    ours = statistics.median(length(evaluate, row, seed) for seed, row in rows)
    peer = statistics.median(length(four_cycles_each, row, seed, drift=0.0) for seed, row in rows)
    yield Row("Length of an evaluation on the batch, median", ours, unit="periods", at_most=4.0)
    yield Row("The same, beside its peer", ours, peer, "four cycles of each relay test", "periods")


if __name__ == "__main__":
    harness.main(measure)
