"""Seeded experiments on plants that SciPy simulates, as the columns of a log."""

import numpy as np
from scipy import signal

from margintune.pid import PID
from margintune.plant import Plant
from tests.support.records import closed_loop, gaussian, on_off, open_loop

OPEN = ("step", "steps", "square", "binary")
CLOSED = ("setpoint steps", "warm-up", "thermostat")


def experiment(kind, seed, rows=600, load=0.0):
    """Columns by role, and a `room` sensor that the plant warms a little.

    `load` is the deviation of a wandering disturbance, as a share of the measurement's swing.
    """
    random = np.random.default_rng([seed, *kind.encode()])
    lag = rows * 10 ** random.uniform(-1.7, -0.5)
    delay, second = lag * random.uniform(0.02, 0.2), lag * random.uniform(0.01, 0.2)
    gain = random.uniform(0.5, 3.0) * (1 if kind == "thermostat" else random.choice([-1, 1]))
    plant = Plant([gain], np.polymul([lag, 1.0], [second, 1.0]).tolist(), delay)
    pid = PID(lag / (gain * random.uniform(2, 5) * (delay + second)), lag)
    swing = 10.0 * abs(gain)
    noise = gaussian(rows, swing * 10 ** random.uniform(-3, -1.8), seed=seed)
    noise += gaussian(rows, load * swing, 1 - 5 / rows, seed)
    count = np.arange(rows)
    changes = np.sort(random.uniform(0.05, 0.8, 1 if kind == "step" else 3)) * rows
    levels = np.cumsum([0, *random.uniform(0.5, 1, 3) * random.choice([-1, 1], 3)])
    stairs = levels[np.searchsorted(changes, count)]
    match kind:
        case "step" | "steps":
            record = open_loop(plant, 1.0, 40 + 10 * stairs, noise, 0.0)
        case "square":
            half = rows // random.integers(4, 14)
            record = open_loop(plant, 1.0, 40 + 20 * (count // half % 2), noise, 0.0)
        case "binary":
            held = random.choice([30.0, 50.0], rows)[count // random.integers(3, rows // 15)]
            record = open_loop(plant, 1.0, held, noise, 0.0)
        case "setpoint steps":
            record = closed_loop(plant, pid, 1.0, swing * stairs, noise, limits=(-30, 30))
        case "warm-up":
            record = closed_loop(plant, pid, 1.0, np.full(rows, swing), noise, limits=(-30, 30))
        case "loads":
            record = closed_loop(plant, pid, 1.0, 0.0, noise, 10 * stairs)
        case "thermostat":
            cycle = {"band": 0.1 * swing, "outputs": (0.0, 40.0), "ambient": -1.5 * swing}
            record = on_off(plant, 1.0, noise, setpoint=0.0, **cycle)
    level = random.uniform(120, 300)
    warming = signal.lfilter([0.05 / lag], [1, 1 / lag - 1], record.pv - record.pv[0])
    columns = {
        "time": record.time,
        "pv": level + record.pv,
        "output": record.output + 30 * (kind not in (*OPEN, "thermostat")),
        "room": 21 + warming + gaussian(rows, 0.01, seed=seed + 1),
    }
    if record.setpoint is not None:
        columns["setpoint"] = level + record.setpoint
    return {name: np.round(values, 3) for name, values in columns.items()}


def table(separator=",", order=1, **columns):
    rows = [separator.join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    return [separator.join(columns), *rows[::order]]


def is_read_rightly(log, truth):
    record = log.record
    return np.array_equal(record.pv, truth["pv"]) and np.array_equal(record.output, truth["output"])
