"""Seeded logs with the faults of real ones, and what `analyze` makes of them: `make field-logs`."""

import argparse
import math
import os
import random
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy; each process keeps to one core

import numpy as np

import margintune as mt
from margintune.analysis.log import analyze_log
from margintune.logs import Log
from margintune.record import Record
from margintune.target import Target
from tests.field.firmware import Firmware, moving_average
from tests.field.tables import REPORTING_SEEDS, table
from tests.support.judging import shortfall
from tests.support.scipy_loop import SampledPlant, true_margins

TESTS = ("one step", "steps by hand", "setpoint steps", "heat-up", "profile", "on/off")
FAULTS = ("load step", "load pulse", "door", "bursts", "periodic", "ripple", "held readings")
USABLE, WEAK, ROUGH, REFUSED, UNSTABLE = "usable", "too weak", "off target", "refused", "unstable"
OUTCOMES = (USABLE, REFUSED, WEAK, ROUGH, UNSTABLE)
# Usable gains miss no limit by more than this factor, and have this share of the best Ki.
NEAR_TARGET, LEAST_SHARE = 1.25, 1.0 / 3.0


class FaultyLog:
    """A heater of two or three lags and a delay, with an output from 0 to 100."""

    def __init__(self, seed, test=None, fault=None):
        self.chance = chance = random.Random(f"log {seed}")
        self.test, self.fault = test or chance.choice(TESTS), fault or chance.choice(FAULTS)
        body = 60.0 * 25.0 ** chance.random()
        heater, sensor, delay = (body * 0.012 * 8.0 ** chance.random() for _ in range(3))
        self.body = [body, 1.0] if chance.random() < 0.4 else np.polymul([body, 1], [sensor / 2, 1])
        den = list(np.polymul(self.body, [heater, 1.0]))
        self.plant = mt.Plant([0.5 * 10.0 ** chance.random()], den, delay)
        ultimate = true_margins(self.plant, mt.PID(1e-3), delay / 4.0)
        self.period, gain = math.tau / ultimate.phase_crossover, 1e-3 * ultimate.gain_margin
        self.pid = mt.PID(gain / chance.uniform(3.0, 8.0), self.period * chance.uniform(1.5, 4.0))
        length = max(chance.uniform(3.0, 6.0) * body, 14.0 * self.period)
        self.h = max(self.period / chance.uniform(25.0, 80.0), length / 5000.0)
        self.count = int(length / self.h)
        self.held = chance.randint(2, 6) if self.fault == "held readings" else 1
        self.record = self._simulate(body, 40.0 / gain)

    def _simulate(self, lag, band):
        chance, count, h = self.chance, self.count, self.h
        gain, share = self.plant.num[0], np.arange(count) / count
        cold = self.test in ("heat-up", "profile")
        rest = 0.0 if cold else chance.uniform(25.0, 45.0)
        turns = np.searchsorted([0.08, *sorted(chance.uniform(0.2, 0.9) for _ in range(3))], share)
        levels = np.array([0.0, 1.0, -0.4, 0.7, 0.0])[turns]
        swing = {"setpoint steps": 1.5 * band, "on/off": band}.get(self.test, 40.0 * gain)
        wanted = {
            "one step": rest + 40.0 * (share > 0.08),
            "steps by hand": rest + 40.0 * levels,
            "setpoint steps": gain * rest + swing * levels,
            "heat-up": swing * (share > 0.04),
            "profile": swing
            * np.interp(share, [0.04, 0.041, 0.25, 0.6, 0.7], [0, 0.3, 0.3, 1, 1.3]),
            "on/off": np.full(count, gain * rest),
        }[self.test]
        is_open = self.test in ("one step", "steps by hand")
        noise = min(swing * 0.001 * 8.0 ** chance.random(), 0.03 * band)
        quantum = chance.choice([0.0, 0.0, 2.0 * noise])

        start = chance.uniform(0.7, 0.92) if self.fault == "door" else chance.uniform(0.3, 0.85)
        size = chance.choice([-1.0, 1.0]) * chance.uniform(0.3, 1.0) * swing
        lasts, cycle = (
            chance.uniform(0.3, 1.5) * self.period,
            chance.uniform(3.0, 10.0) * self.period,
        )
        since = (share - start) * count * h
        load = {
            "load step": size * (since > 0.0) * max(1.0, 0.2 * lag / self.period * (not is_open)),
            "load pulse": size * lag / lasts * ((since > 0.0) & (since < lasts)),
        }.get(self.fault, np.zeros(count))
        errors = noise * np.random.default_rng(chance.getrandbits(32)).standard_normal(count)
        errors += 0.1 * size * np.sin(math.tau * since / cycle) * (self.fault == "periodic")
        for _ in range(chance.randint(2, 10) if self.fault == "bursts" else 0):
            first = chance.randrange(count)
            errors[first : first + chance.randint(4, 20)] -= swing * chance.uniform(0.05, 1.0)
        window = max(round(self.period / h * chance.uniform(0.1, 0.3)), 4)
        # The product knows the first two kinds of pulse.
        pulses = chance.choice(["compared", "latched", "centred", "in whole samples"])
        place = np.argsort(np.argsort(abs(np.arange(window) - (pulses == "centred") * window / 2)))

        process = SampledPlant(self.plant, h, gain * rest, rest)
        surroundings = SampledPlant(mt.Plant([1.0], list(self.body)), h)
        controller, rows = Firmware(self.pid, h, rest, (0.0, 100.0)), []
        output, reading, duty = 100.0, 0.0, 0.0
        for k in range(count):
            true = process.pv + surroundings.pv
            if k % self.held == 0:
                reading = true + errors[k]
                reading = quantum * round(reading / quantum) if quantum else reading
            if self.test != "on/off":
                output = wanted[k] if is_open else controller.step(wanted[k], reading)
            elif abs(reading - wanted[k]) > 0.2 * band:
                output = 2.0 * rest * (reading < wanted[k])
            rows.append((20.0 + reading, output))
            duty = duty if pulses == "latched" and k % window else output / 100.0
            on = min(max(duty * window - place[k % window], 0.0), 1.0)
            on = round(on) if pulses == "in whole samples" else on
            process.step(100.0 * on if self.fault == "ripple" else output)
            # An open door lets the heat out two to three times as fast.
            is_open_door = self.fault == "door" and since[k] > 0.0
            surroundings.step(-(0.5 + 1.5 * abs(size) / swing) * true if is_open_door else load[k])
        self.onset = start * count * h
        return Record(h * np.arange(count), *np.array(rows).T, None if is_open else 20.0 + wanted)

    def truth(self, pid):
        filters = [moving_average(self.held)] if self.held > 1 else []
        return true_margins(self.plant, pid, self.h, filters=filters)

    def analyze(self):
        return analyze_log(Log(self.record, None, 0, {}, ()), None, Target(), "auto")


class Score(NamedTuple):
    seed: int
    test: str
    fault: str
    outcome: str
    message: str


def score(seed, test=None, fault=None):
    log = FaultyLog(seed, test, fault)
    analysis = log.analyze()
    if analysis.proposal is None:
        outcome, message = REFUSED, f"{analysis.refusal.reason}: {analysis.refusal}"
        return Score(seed, log.test, log.fault, outcome, message)
    pid, plant = analysis.proposal.pid, log.plant
    best = mt.tune(mt.Plant(plant.num, plant.den, plant.delay + log.held * log.h / 2.0)).pid
    truth, share = log.truth(pid), pid.ki / best.ki
    if not truth.stable:
        outcome = UNSTABLE
    else:
        outcome = (
            ROUGH if shortfall(truth) > NEAR_TARGET else WEAK if share < LEAST_SHARE else USABLE
        )
    message = f"{share:.0%} of the best Ki, shortfall {shortfall(truth):.2f}"
    return Score(seed, log.test, log.fault, outcome, message)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.field.logs", description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=REPORTING_SEEDS, help="the first seed")
    parser.add_argument("--list", action="store_true", help="name each log that went wrong")
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        scores = list(pool.map(score, range(options.first, options.first + options.count)))
    for each in scores:
        if options.list and each.outcome != USABLE:
            print("Seed {}: {}, {}: {}, {}".format(*each), file=sys.stderr)

    def row(name):
        counts = Counter(s.outcome for s in scores if name in ("All", s.test, s.fault))
        return [name, counts.total(), *(counts[outcome] for outcome in OUTCOMES)]

    header = ["Logs", "Count", *map(str.capitalize, OUTCOMES)]
    print(f"Seeds {options.first} to {scores[-1].seed}\n")
    print(table(header, map(row, ("All", *FAULTS, *TESTS))))


if __name__ == "__main__":
    main()
