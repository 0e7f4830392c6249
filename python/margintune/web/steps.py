"""A model's setpoint step and load step under several sets of gains, on one time axis."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from margintune.law import Factor
from margintune.messages import ModelMessage
from margintune.pid import PID
from margintune.plant import Plant
from margintune.record import Signal
from margintune.response import Conditions, Prediction, StepFigures, predict_steps
from margintune.simulation import simulate
from margintune.stability import Sampling, sampled_margins

_TIMES = 600
_SETTLED = 0.02  # of a response's largest distance from its final value
_RUNAWAY = 3.0  # an unstable loop's curves end where its setpoint step is this far out


class ModelledLoop(NamedTuple):
    """A published model, put together as `Measurement` does it."""

    model: ModelMessage

    @property
    def plant(self) -> Plant:
        model = self.model
        in_series = model.law.filters(model.sample_time) * Factor(delay=model.lag)
        return in_series.times(Plant(model.num, model.den, model.delay))

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.model.law.period(self.model.sample_time), self.model.integration)

    def acting(self, pid: PID) -> PID:
        return self.model.law.acting(pid, self.model.sample_time)

    def predict(self, pid: PID, step: float | None) -> Prediction | None:
        model = self.model
        limits = None if model.output is None else model.output_limits
        conditions = Conditions(model.law, model.output or 0.0, limits, model.noise)
        return predict_steps(self.plant, self.acting(pid), self.sampling, conditions, step)


@dataclass(frozen=True, slots=True)
class StepCurve:
    """The measurement's change under one set of gains."""

    role: str
    stable: bool
    setpoint_step: Signal  # as a share of the step
    load_step: Signal


@dataclass(frozen=True, slots=True)
class Steps:
    """Curves at shared times. `step` is None for a small one."""

    time: Signal
    step: float | None
    loops: list[StepCurve]


def figures_of(
    model: ModelMessage | None, pid: PID | None, step: float | None
) -> StepFigures | None:
    found = ModelledLoop(model).predict(pid, step) if model and pid else None
    return found.response if found else None


def step_curves(
    model: ModelMessage, gains: Mapping[str, PID | None], step: float | None
) -> Steps | None:
    """`gains` are by role. None if none of them closes the loop."""
    loop = ModelledLoop(model)
    pids = {role: pid for role, pid in gains.items() if pid is not None and pid.kc != 0.0}
    if not pids:
        return None
    found = {role: loop.predict(pid, step) for role, pid in pids.items()}
    lengths = [_telling_duration(loop, pids[role], found[role]) for role in pids]
    # A sluggish or ringing loop must not squeeze the others into a corner.
    time = np.linspace(0.0, min(max(lengths), 4.0 * min(lengths)), _TIMES)
    curves = []
    for role, each in found.items():
        if each is None:
            curves.append(StepCurve(role, False, *_runaway(loop, pids[role], time)))
        else:
            setpoint = np.interp(time, *each.setpoint) / (step or 1.0)
            curves.append(StepCurve(role, True, setpoint, np.interp(time, *each.load)))
    return Steps(time, step, curves)


def _telling_duration(loop: ModelledLoop, pid: PID, found: Prediction | None) -> float:
    """Until the loop has nearly settled, or for a few swings if it never does."""
    shortest = 20.0 * loop.sampling.period + 2.0 * loop.plant.delay
    if found is not None:
        settled = max(_settling_time(*found.setpoint), _settling_time(*found.load))
        return max(1.2 * settled, shortest)
    crossover = sampled_margins(loop.plant, loop.acting(pid), loop.sampling).gain_crossover
    return max(30.0 / crossover if crossover else 0.0, shortest)


def _settling_time(time: Signal, pv: Signal) -> float:
    distance = np.abs(pv - pv[-1])
    return float(time[distance >= _SETTLED * distance.max()][-1])


def _runaway(loop: ModelledLoop, pid: PID, time: Signal) -> tuple[Signal, Signal]:
    """An unstable loop has no prediction, so its linear steps show how it leaves."""
    steps = simulate(loop.plant, loop.acting(pid), duration=time[-1], sampling=loop.sampling)
    setpoint, load = (np.interp(time, step.time, step.pv) for step in (steps.setpoint, steps.load))
    lost = np.logical_or.accumulate(~(np.abs(setpoint - 1.0) < _RUNAWAY))
    setpoint[lost] = load[lost] = np.nan
    return setpoint, load
