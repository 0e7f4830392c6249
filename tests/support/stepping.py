"""The best PI under a limit on overshoot, by brute force with SciPy and numpy alone.

`python -m tests.support.stepping` compares `auto` with it on the whole batch.
"""

import numpy as np
from scipy import signal

import margintune as mt
from tests.support.batch import batch
from tests.support.scipy_loop import discretise

STEP_ANGLE = 0.02  # radians of the best PI's gain crossover in one step of the simulation
SAMPLES = 3000


def stepper(plant, h):
    """The function from Kc and Ti to the overshoot in percent, with the hold's delay taken off."""
    a, old, new, c, d, lag = discretise(
        mt.Plant(plant.num, plant.den, max(plant.delay - h / 2, 0)), h
    )
    state, pulse = np.zeros(len(a)), [0.0] * (lag + 1)
    for k in range(SAMPLES):
        state = a @ state + new * (k == 0) + old * (k == 1)
        pulse.append(c @ state + d * (k == 0))
    # The loop is closed on the impulse response, as polynomials in z lose slow poles.
    size, damping = 4 * SAMPLES, 1e-4 ** (np.arange(SAMPLES) / SAMPLES)
    spectrum = np.fft.rfft(np.array(pulse[:SAMPLES]) * damping, size)
    shift = damping[1] * np.exp(-2j * np.pi * np.fft.rfftfreq(size))

    def overshoot(kc, ti):
        loop = spectrum * kc * (1.0 + h / ti / 2.0 * (1.0 + shift) / (1.0 - shift))
        pulses = np.fft.irfft(loop / (1.0 + loop), size)[:SAMPLES] / damping
        return 100.0 * (signal.lfilter([1.0], [1.0, -1.0], pulses).max() - 1.0)

    return overshoot


def best_integral_gain(row, overshoot, limit):
    """Over a grid that closes in three times, with GM 3, PM 50° and Ms 1.6 from a dense sweep."""
    s = 1j * np.geomspace(1e-4, 30.0, 1500) * row["margins"]["phase_crossover"]
    plant = np.polyval(row["num"], s) / np.polyval(row["den"], s) * np.exp(-s * row["delay"])

    def is_allowed(kc, ti):
        loop = kc * (1.0 + 1.0 / (ti * s)) * plant
        phase, size = np.unwrap(np.angle(loop)), np.abs(loop)
        phase -= 2.0 * np.pi * (phase[0] > 0.0)
        first = int(np.argmax(size < 1.0))
        return (
            np.abs(1.0 + loop).min() >= 1.0 / 1.6
            and phase[first] >= np.radians(-130.0)
            and size[first:][phase[first:] <= -np.pi].max(initial=0.0) <= 1.0 / 3.0
            and overshoot(kc, ti) <= limit
        )

    kc, ki = row["best_pi"]["kc"], row["best_pi"]["kc"] / row["best_pi"]["ti"]
    kcs, kis = kc * np.geomspace(0.2, 1.6, 16), ki * np.geomspace(1.02, 0.05, 24)
    for width in (1.15, 1.04, 1.01):
        ki, kc = next((i, p) for i in kis for p in kcs if is_allowed(p, p / i))
        kcs, kis = (
            x * np.geomspace(width**n, width**-m, 13) for x, n, m in ((kc, 1, 1), (ki, 2, 0))
        )
    return ki


def batch_shares(limit, every=1):
    """`auto`'s integral gains over the brute-force ones, and its true overshoots."""
    shares, overshoots = [], []
    for row in batch()[::every]:
        plant = mt.Plant(row["num"], row["den"], row["delay"])
        overshoot = stepper(plant, STEP_ANGLE / row["margins"]["gain_crossover"])
        pid = mt.tune(plant, max_overshoot=limit).pid
        shares.append(pid.ki / best_integral_gain(row, overshoot, limit))
        overshoots.append(overshoot(pid.kc, pid.ti))
    return shares, overshoots


if __name__ == "__main__":
    shares, overshoots = batch_shares(5.0)
    print(
        f"Share of the best integral gain: least {min(shares):.3f}, median {np.median(shares):.3f}"
    )
    print(f"Largest true overshoot: {max(overshoots):.2f} %")
