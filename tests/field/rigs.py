"""Seeded thermal rigs: plant × controller law × sensor × actuator × load × starting gains.

A plant is drive → delay → heater lag → body lag → sensor lag. Times are seconds, and the output
runs to 255.
"""

import math
import random
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import msgspec
import numpy as np

from margintune.law import ControllerLaw
from margintune.loop.settings import LoopSettings
from margintune.pid import PID
from margintune.plant import Plant
from tests.field import firmware
from tests.support.scipy_loop import SampledPlant, true_margins
from tests.support.world import World

FULL = 255.0
DAY = 86_400.0


class Thermal(NamedTuple):
    gain: float  # degrees at full drive
    body: float
    heater: float
    sensor: float
    delay: float
    period: float  # between reports
    setpoint: float
    ambient: float = 20.0
    amplitude: float = 1.0
    cools: bool = False  # at half strength


PLANTS = {
    "block": Thermal(80, 300, 20, 8, 3, 2.0, 50.0),
    "bath": Thermal(125, 5250, 25, 12, 8, 5.0, 60.0),
    "hot end": Thermal(400, 130, 6, 2, 0.9, 0.3, 210.0, amplitude=2.0),
    "bed": Thermal(110, 350, 12, 4, 1.5, 1.0, 60.0),
    "room": Thermal(35, 14_400, 900, 300, 120, 60.0, 20.0, 5.0),
    "floor": Thermal(35, 90_000, 7200, 600, 900, 300.0, 20.0, 5.0),
    "Peltier": Thermal(40, 60, 5, 2, 1, 0.5, 30.0, 25.0, cools=True),
}
# Each law is a firmware, and what it makes of a setpoint in degrees and samples.
LAWS = {
    "textbook": (firmware.Firmware, {}),
    "averages its output": (firmware.AveragesOutput, {}),
    "filters its measurement": (firmware.FiltersMeasurement, {}),
    "reports one run in five": (firmware.ReportsSeldom, {}),
    "sums its errors": (firmware.SumsErrors, {}),
    "keeps its integral in degrees": (firmware.ShiftsBand, {}),
    "runs as Klipper does": (firmware.Klipper, {}),
    "reports its output late": (firmware.ReportsOutputLate, {}),
    "has a dead band": (firmware.HasDeadBand, {}),
    "has a second-order filter": (firmware.FiltersTwice, {}),
    "weights its setpoint": (firmware.WeightsSetpoint, {}),
    "hides a setpoint lag": (firmware.HidesLag, {}),
    "resets its integral": (firmware.ResetsIntegral, {}),
    "hides a setpoint ramp": (firmware.HidesRamp, {}),
    "shows a setpoint ramp": (firmware.Firmware, {"rate": 1.0 / 30.0}),
    "shows a setpoint lag": (firmware.Firmware, {"lag": 20.0}),
    "rounds its setpoint": (firmware.Firmware, {"step": 0.5}),
}
# The first of each is the plain case.
CHOICES = {
    "law": list(LAWS),
    "sensor": ["quiet", "noisy", "steps of 0.1 K", "spikes", "held readings", "steps of 2 K"],
    "actuator": ["linear", "time-proportioning", "dead band", "curved"],
    "load": ["none", "door", "step", "periodic", "daily", "wandering"],
    "start": ["sound PI", "sound PID", "too weak", "cycling", "on/off", "zero", "cold", "manual"],
}
PLAIN_SHARE = 0.65  # of each choice, so that one rig in nine is plain throughout
# No retune can succeed on these, so a refusal is right.
UNTUNABLE = {("law", "resets its integral"), ("sensor", "steps of 2 K"), ("start", "manual")}

HELD_FOR = 4  # reports between readings
DEAD_BAND, CURVE = 0.08, 1.5
RESTING_PERIODS = 20.0  # ultimate periods, over which the ambient counts by its mean
LIMIT_AMPLITUDES = 6.0  # from the setpoint to pv_limits


def draw(seed, only=()):
    """With `only`, the other traits are plain, and at least one of these is not."""
    chance = random.Random(f"traits {seed}")
    plain = {name: choices[0] for name, choices in CHOICES.items()}
    while True:
        traits = {"plant": chance.choice(list(PLANTS))}
        for name, (usual, *others) in CHOICES.items():
            traits[name] = usual if chance.random() < PLAIN_SHARE else chance.choice(others)
        if not only:
            return traits
        odd = {name: traits[name] for name in only if traits[name] != plain[name]}
        if odd and not UNTUNABLE.intersection(odd.items()):
            return traits | plain | odd


class FieldRig(World):
    """The same seed and traits give the same noise and loads, whatever the service does."""

    window = 15  # reports in one time-proportioning cycle

    def __init__(
        self, seed, pid=None, *, vary=0.3, thermal=None, settings=None, declared=False, **traits
    ):
        """Traits that are not given are plain. `vary` spreads the plant's figures. The service is
        told the controller's habits if they are `declared`."""
        self.traits = {name: choices[0] for name, choices in CHOICES.items()} | traits
        chance = random.Random(f"figures {seed}")
        thermal = thermal or PLANTS[self.traits.setdefault("plant", "block")]
        spread = [figure * math.exp(chance.uniform(-vary, vary)) for figure in thermal[:5]]
        self.thermal = thermal = Thermal(*spread, *thermal[5:])
        self.law, habits = LAWS[self.traits["law"]]
        self.tick = thermal.period / self.law.speed  # the controller's own period
        self.limits = (-FULL if thermal.cools else 0.0, FULL)

        # The plant is simulated from the drive, and judged from the output where it rests.
        lags = np.polymul([thermal.body, 1.0], [thermal.sensor, 1.0])
        heated = Plant([thermal.gain], list(np.polymul(lags, [thermal.heater, 1.0])), thermal.delay)
        drive = (thermal.setpoint - thermal.ambient) / thermal.gain
        self.rest, slope = self._resting(drive)
        self.linear = Plant([thermal.gain * slope / FULL], heated.den, heated.delay)
        ultimate = true_margins(self.linear, PID(1e-3), self.tick)
        self.ultimate_period = math.tau / ultimate.phase_crossover
        pid = pid or self._starting_gains(chance, 1e-3 * ultimate.gain_margin)

        cold = self.traits["start"] == "cold"
        room = LIMIT_AMPLITUDES * thermal.amplitude
        self.pv_limits = ((thermal.ambient if cold else thermal.setpoint) - room,)
        self.pv_limits += (thermal.setpoint + room,)
        super().__init__(
            self.linear,
            pid,
            thermal.period,
            setpoint=thermal.setpoint,
            limits=self.limits,
            noise=0.1 if self.traits["sensor"] == "noisy" else 0.02,
            seed=seed,
            **{"amplitude": thermal.amplitude, "pv_limits": self.pv_limits} | (settings or {}),
        )
        level, drive, output = (
            (thermal.ambient, 0.0, 0.0) if cold else (thermal.setpoint, drive, self.rest)
        )
        self.plant = SampledPlant(heated, self.tick, level, drive)
        self.surroundings = SampledPlant(Plant([1.0], list(lags)), self.tick)
        self.controller = self.law(pid, self.tick, output, self.limits)
        if declared:
            self.declare(**self.controller.habits())
        self.take_gains, self.manual = self.controller.retune, self.traits["start"] == "manual"
        units = {"rate": 1.0 / self.h, "lag": self.h, "step": 1.0}
        self.shape_setpoint(**{name: units[name] * value for name, value in habits.items()})
        lateness = [chance.choice([0, 1])]
        self.downlink = lambda command: lateness

        self.warm_up = max(420, int(15.0 * self.ultimate_period / self.h))
        if cold:
            self.warm_up = int(2.0 * self.ultimate_period / self.h)
        self._load_at = self.warm_up * self.h + chance.uniform(1.0, 20.0) * self.ultimate_period
        self._load_size = chance.choice([-1.0, 1.0]) * chance.uniform(0.5, 1.0)
        self._load_period = chance.uniform(6.0, 14.0) * self.ultimate_period
        self._warmer = deque([0.0], int(RESTING_PERIODS * self.ultimate_period / self.tick))
        self._phase, self._wander, self._reading = chance.uniform(0.0, math.tau), 0.0, level

    def declare(self, **habits):
        class Declared(LoopSettings, frozen=True):
            @property
            def law(self):
                return ControllerLaw(**habits)

            def as_written(self, pid):
                fixed = habits.get("filter_time")
                return pid if fixed is None or not pid.td else replace(pid, tf=fixed)

        self.settings = Declared(**msgspec.structs.asdict(self.settings))
        self.start()

    def _resting(self, drive):
        """The output that gives this drive, and the actuator's slope there."""
        shares = np.linspace(0.0, 1.0, 2001)
        share = float(np.interp(drive, [self.strength(s) for s in shares], shares))
        return FULL * share, (self.strength(share + 1e-3) - self.strength(share)) / 1e-3

    def _starting_gains(self, chance, ultimate_gain):
        period = self.ultimate_period
        sound = PID(ultimate_gain / chance.uniform(6.0, 12.0), period * chance.uniform(2.0, 4.0))
        return {
            "sound PID": PID(ultimate_gain / 3.5, 2.2 * period, period / 6.0, period / 40.0),
            "too weak": PID(sound.kc / 100.0, sound.ti),
            "cycling": PID(ultimate_gain * chance.uniform(0.8, 1.6), period / 2.0),
            "on/off": PID(1000.0 * ultimate_gain),
            "zero": PID(0.0),
        }.get(self.traits["start"], sound)

    def strength(self, share):
        """The drive for a share of the output's range."""
        size = abs(share)
        if self.traits["actuator"] == "dead band":
            size = max(size - DEAD_BAND, 0.0) / (1.0 - DEAD_BAND)
        elif self.traits["actuator"] == "curved":
            size = size**CURVE
        return size if share >= 0.0 else -size / 2.0

    def _drive(self, output, time):
        drive = self.strength(output / FULL)
        if self.traits["actuator"] == "time-proportioning":
            ticks = self.window * self.law.speed
            on = min(max(abs(output) / FULL * ticks - round(time / self.tick) % ticks, 0.0), 1.0)
            drive = on * self.strength(math.copysign(1.0, output))
        if self.traits["load"] == "step" and time > self._load_at:
            drive += 0.11 * self._load_size * self.strength(self.rest / FULL)
        return drive

    def _ambient(self, time):
        """The change of the ambient, in proportion to how far the setpoint is above it."""
        rise, period = self.thermal.setpoint - self.thermal.ambient, self.ultimate_period
        match self.traits["load"]:
            case "door" if 0.0 < time - self._load_at < 0.65 * period:
                return -0.5 * rise * abs(self._load_size)
            case "periodic":
                return 0.05 * rise * math.sin(math.tau * time / self._load_period + self._phase)
            case "daily":
                return 4.0 * self._load_size * math.sin(math.tau * time / DAY + self._phase)
            case "wandering":
                kept = math.exp(-self.tick / (5.0 * period))
                push = self.random.gauss(0.0, 0.02 * rise * math.sqrt(1.0 - kept * kept))
                self._wander = kept * self._wander + push
                return self._wander
        return 0.0

    def _read(self, true, time):
        reading = true + self.random.gauss(0.0, self.noise)
        match self.traits["sensor"]:
            case "steps of 0.1 K":
                reading = round(reading, 1)
            case "steps of 2 K":
                reading = 2.0 * round(reading / 2.0)
            case "spikes" if self.random.random() < 0.01:
                reading += self.random.choice([-6.0, 6.0])
            case "held readings" if round(time / self.tick) % (HELD_FOR * self.law.speed):
                reading = self._reading
        self._reading = reading
        return reading

    def run_rig(self):
        reported = None
        for tick in range(self.law.speed):
            time = self.count * self.h + tick * self.tick
            true = self.plant.pv + self.surroundings.pv
            pv = self._read(true, time)
            out = self.controller.output if self.manual else self.controller.step(self.setpoint, pv)
            self.plant.step(self._drive(out, time))
            if self.traits["load"] not in ("none", "step"):
                self._warmer.append(self._ambient(time))
                self.surroundings.step(self._warmer[-1])
            reported = reported or (true, pv, self.controller.reported(out))
        return reported

    def truth(self, pid=None):
        """The margins where the loop rests. Held readings count as their mean delay, and
        time-proportioning as its mean drive."""
        filters = self.controller.filters()
        if self.traits["sensor"] == "held readings":
            filters.append(firmware.moving_average(HELD_FOR * self.law.speed))
        pid, plant = pid or self.pid, self.linear
        if self.traits["actuator"] == "curved":
            # A lasting load moves the output at which the loop rests, and so the slope.
            unloaded = self.strength(self.rest / FULL)
            load = self._drive(self.rest, self.count * self.h) - unloaded
            load += np.mean(self._warmer) / self.thermal.gain
            slope = self._resting(unloaded - load)[1]
            plant = Plant([self.thermal.gain * slope / FULL], plant.den, plant.delay)
        return true_margins(plant, pid if pid.kc else PID(1e-9), self.tick, filters=filters)

    def load_peak(self, pid):
        """The largest error after a small step of the load, in degrees for one unit of output."""
        plant = SampledPlant(self.linear, self.tick)
        controller = self.law(pid, self.tick, 0.0, (-math.inf, math.inf))
        steps = int(20.0 * self.ultimate_period / self.tick)
        return max(abs(plant.step(controller.step(0.0, plant.pv) + 1.0)) for _ in range(steps))
