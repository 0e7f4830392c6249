"""`auto` on the Åström–Hägglund batch, beside an ideal relay test followed by a fixed rule.

Run `python -m benchmarks.tuning_quality`.
"""

import math
from collections.abc import Iterator
from statistics import median

import numpy as np
from scipy import optimize

import margintune as mt
from margintune.simulation import simulate
from margintune.target import Target
from tests.support.batch import batch

# Kc over the ultimate gain, then Ti and Td over the ultimate period.
RULES = {
    "Relay, Ziegler–Nichols PID": (0.6, 0.5, 0.125),
    "Relay, Tyreus–Luyben PID": (1 / 2.2, 2.2, 1 / 6.3),
    "Relay, Tyreus–Luyben PI": (1 / 3.2, 2.2, 0.0),
}
_HARMONICS = np.arange(1, 4000, 2)


def relay_test(plant: mt.Plant, near: float) -> tuple[float, float]:
    """The gain 4d/(πa) and the period of an ideal relay's limit cycle, from its Fourier series."""

    def series(frequency: float) -> np.ndarray:
        return 4.0 / math.pi * plant.response(frequency * _HARMONICS) / _HARMONICS

    # The measurement crosses zero at the moment that the relay switches.
    frequency = optimize.brentq(lambda w: series(w).imag.sum(), 0.7 * near, 1.4 * near)
    spectrum = np.zeros(8192, complex)
    spectrum[_HARMONICS] = series(frequency)
    amplitude = np.abs(np.fft.ifft(spectrum, norm="forward").imag).max()
    return 4.0 / (math.pi * amplitude), 2.0 * math.pi / frequency


def designs(plant: mt.Plant) -> Iterator[tuple[str, mt.PID]]:
    yield "`auto` PI", mt.tune(plant).pid
    yield "`auto` PID", mt.tune(plant, controller="pid").pid
    gain, period = relay_test(plant, mt.margins(plant, mt.PID(1e-9)).phase_crossover)
    for name, (kc, ti, td) in RULES.items():
        yield name, mt.PID(kc * gain, ti * period, td * period, td * period / 10.0)


def main() -> None:
    rows, stable = batch(), {}
    for row in rows:
        plant, best = mt.Plant(row["num"], row["den"], row["delay"]), mt.PID(**row["best_pi"])
        best_error = simulate(plant, best).load.iae
        for name, pid in designs(plant):
            found, results = mt.margins(plant, pid), stable.setdefault(name, [])
            if found.stable:
                inside = Target().shortfall(found) == 1.0
                error = simulate(plant, pid).load.iae / best_error
                results.append((found.max_sensitivity, inside, pid.ki / best.ki, error))
    print(
        "| Method | Unstable | Median Ms | Inside the limits | Median Ki | Least Ki | Median IAE |"
    )
    print("|---" * 7 + "|")
    for name, results in stable.items():
        peaks, inside, gains, errors = zip(*results, strict=True)
        print(
            f"| {name} | {len(rows) - len(results)} | {median(peaks):.2f} | {sum(inside)} "
            f"| {median(gains):.2f} | {min(gains):.4f} | {median(errors):.2f} |"
        )


if __name__ == "__main__":
    main()
