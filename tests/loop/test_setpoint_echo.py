"""Rigs that ramp to a setpoint, lag it or round it."""

import math
import random

import numpy as np
import pytest

from margintune.config import LoopConfig
from margintune.config.commands import Commands
from margintune.loop.actions import SetSetpoint
from margintune.loop.events import Shutdown
from margintune.pid import PID
from tests.field.rigs import FieldRig
from tests.support.judging import shortfall
from tests.support.world import SLUGGISH, World

BLOCK = {"plant": "block", "pid": PID.from_parallel(10.0, 0.05, 0.0)}
ROOM = {"plant": "room", "pid": PID.from_parallel(0.45 * 255, 0.004 * 2.55, 0.0)}
RIGS = {
    "ramp": (BLOCK, {"rate": 1.0 / 60.0}),
    "lag": (BLOCK, {"lag": 40.0}),
    "rounded": (ROOM, {"step": 0.5}),
    "rounded down": (BLOCK, {"step": 0.25, "rounding": math.floor}),
    "ramp, shown to 0.1": (BLOCK, {"rate": 1.0 / 60.0, "shown_step": 0.1}),
    "lag, shown to 0.01": (BLOCK, {"lag": 25.0, "shown_step": 0.01}),
    "ramp to a rounded goal": (BLOCK, {"rate": 0.05, "step": 0.5}),
    "ramp of two samples": (BLOCK, {"rate": 0.5}),
}


def rig_of(kind, seed=0):
    plant, habits = RIGS[kind]
    return FieldRig(seed, vary=0.0, **plant).shape_setpoint(**habits).run(450)


def come_to_rest(rig):
    rig.run_until(lambda: not rig.loop.busy).run(400)
    assert rig.state == "idle"
    return rig.path.goal


@pytest.mark.parametrize("kind", RIGS)
def test_it_is_retuned(kind):
    rig = rig_of(kind)
    response = rig.ask("retune")
    assert response.status == "done", response
    assert shortfall(rig.truth()) < 1.05
    assert come_to_rest(rig) == rig.thermal.setpoint


@pytest.mark.parametrize("samples", [1, 2, 7, 30, 75, 140])
@pytest.mark.parametrize("exit", ["abort", "shutdown", "crash", "power cut", "outage"])
@pytest.mark.parametrize("kind", RIGS)
def test_every_exit_ends_at_the_operators_setpoint(kind, exit, samples):
    rig = rig_of(kind, seed=samples)
    rig.send("retune")
    rig.reach("testing_gain_margin").run(samples)
    if exit == "abort":
        assert rig.ask("abort").status == "done"
    elif exit == "shutdown":
        rig.tell(Shutdown())
    elif exit == "outage":
        rig.set_link(False)
        rig.run(samples).set_link(True)
    else:
        rig.kill(will_fires=exit == "crash")
        rig.run(samples % 20).start()
    assert come_to_rest(rig.run(5)) == rig.thermal.setpoint


@pytest.mark.parametrize("change", [-5.0, 4.0])
@pytest.mark.parametrize("kind", RIGS)
def test_an_operators_setpoint_still_stands(kind, change):
    rig = rig_of(kind)
    id = rig.send("evaluate")
    rig.reach("testing_phase_margin")
    # Against the test's direction: with it, the ramp would hide the entry until a switch lost it.
    rig.run_until(lambda: (rig.path.goal - rig.thermal.setpoint) * change < 0.0).run(10)
    rig.take_setpoint(rig.thermal.setpoint + change)
    assert rig.outcome(id).reason == "operator_change"
    assert come_to_rest(rig) == rig.thermal.setpoint + change


def test_a_test_after_an_operators_change_through_a_lag_returns_to_the_value_entered():
    rig = rig_of("lag")
    rig.take_setpoint(53.0)
    assert rig.run(500).ask("evaluate").status == "done"
    assert come_to_rest(rig) == 53.0


def test_a_configured_step_keeps_every_level_on_it():
    topics = {"data_topic": "data", "setpoint_topic": "set"}
    config = LoopConfig(
        authority="experiment", amplitude=1.3, commands=Commands(setpoint_step=0.5), **topics
    )
    world = World(pid=SLUGGISH).shape_setpoint(step=0.5)
    world.settings = config
    world.start()
    assert world.run(200).ask("evaluate").status == "done"
    assert {command.value for command in world.logged(SetSetpoint)} == {31.0, 32.0, 33.0}


def test_a_level_that_is_rounded_past_the_amplitude_gives_way_to_a_smaller_one():
    world = World(pid=SLUGGISH, amplitude=0.85).shape_setpoint(step=0.5).run(200)
    assert world.ask("evaluate").status == "done"
    assert sum(abs(setpoint - 32.0) > 0.85 for _, setpoint, *_ in world.trace) < 10


@pytest.mark.parametrize(("amplitude", "reason"), [(0.3, "bounds"), (0.2, "no_echo")])
def test_a_step_that_is_too_coarse_for_the_amplitude_names_the_setting(amplitude, reason):
    world = World(pid=SLUGGISH, amplitude=amplitude).shape_setpoint(step=0.5).run(200)
    response = world.ask("evaluate")
    assert (response.reason, come_to_rest(world)) == (reason, 32.0)
    assert "setpoint_step" in response.message


@pytest.mark.parametrize("after", [5, 70, 130])
def test_a_ramp_that_halts_for_a_while_is_still_ours(after):
    rig = rig_of("ramp")
    rig.send("evaluate")
    rig.reach("testing_gain_margin").run(after)
    advance, rig.path.advance = rig.path.advance, lambda: rig.setpoint
    rig.run(100).path.advance = advance
    assert come_to_rest(rig) == 50.0


@pytest.mark.parametrize("crash", [False, True])
def test_a_lag_in_32_bit_floats_stops_short_and_is_still_restored(crash):
    rig, state = rig_of("lag"), np.full(1, 50.0, np.float32)

    def advance():
        for _ in range(40):
            state[:] += np.float32(0.002) * (np.float32(rig.path.goal) - state)
        return float(state[0])

    rig.path.advance = advance
    id = rig.send("evaluate")
    if crash:
        rig.reach("testing_phase_margin").kill()
        rig.run(300).start()
    else:
        assert rig.outcome(id).status == "done"
    assert come_to_rest(rig.run(5)) == 50.0 != rig.setpoint


@pytest.mark.parametrize("seed", range(60))
def test_any_mix_of_habits_and_late_commands_ends_at_the_operators_setpoint(seed):
    chance = random.Random(seed)
    habits = chance.choice(
        [{"rate": chance.choice([0.01, 0.07, 0.4])}, {"lag": chance.choice([0.6, 6.0])}, {}]
    )
    habits |= {
        "step": chance.choice([0.0, 0.2, 0.5]),
        "rounding": chance.choice([round, math.floor]),
    }
    rig = FieldRig(seed).shape_setpoint(**habits)
    lateness = chance.choice([0, 3, 15])
    rig.downlink = lambda command: [lateness]
    rig.run(450).send("retune")
    rig.run(chance.choice([2, 5, 20, chance.randrange(600)]))
    if chance.random() < 0.5:
        rig.send("abort")
    else:
        rig.kill(will_fires=False)
        rig.run(lateness + chance.choice([1, 3, 200])).start()
    assert come_to_rest(rig.run(5)) == 50.0
