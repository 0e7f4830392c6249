"""What passive health costs for each sample, on a loop that oscillates."""

import math
import random
from collections.abc import Iterator

from benchmarks import harness
from benchmarks.harness import Row
from margintune.loop.monitor.health import HealthMonitor
from margintune.record import Sample

SAMPLES = 50_000


def measure() -> Iterator[Row]:
    noise = random.Random(1)
    errors = (math.sin(time / 9.0) + noise.gauss(0.0, 0.1) for time in range(SAMPLES))
    samples = [Sample(float(time), 25.0, 25.0 - error, error) for time, error in enumerate(errors)]

    def watch() -> None:
        monitor = HealthMonitor((-10.0, 10.0))
        monitor.set_delay(3.0)
        for sample in samples:
            monitor.add(sample)

    yield Row("Passive health, one sample", harness.best_times(watch)[0] / SAMPLES)


if __name__ == "__main__":
    harness.main(measure)
