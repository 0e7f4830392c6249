"""Authority and bounds hold for every write, whoever makes it."""

from itertools import pairwise

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from margintune.config import LoopConfig
from margintune.config.commands import FormTable
from margintune.loop.actions import SetSetpoint, WriteGains
from margintune.loop.experiments import EXPERIMENTS
from margintune.loop.experiments.overshoot import OvershootExperiment
from margintune.loop.experiments.relay import RelayExperiment
from margintune.loop.rig import bounds
from margintune.loop.settings import Bounds, Writes
from margintune.pid import PID
from tests.support.world import SLUGGISH, World


def sluggish(**options):
    return World(pid=SLUGGISH, **options).run(200)


def largest_change(world):
    """Over the gains that reached the rig."""
    ratios = [new.kc / old.kc for old, new in pairwise(world.taken)]
    return max(max(ratio, 1.0 / ratio) for ratio in ratios)


def bounded(factor):
    world = sluggish(bounds=Bounds(max_change=factor))
    world.taken = [world.pid]
    world.take_gains = lambda pid: (world.taken.append(pid), world.controller.retune(pid))
    return world


@pytest.mark.parametrize("factor", [1.2, 1.5])
def test_the_overshoot_test_goes_out_and_back_in_steps_of_max_change(factor):
    world = bounded(factor)
    assert world.ask("evaluate", experiment="overshoot").status == "done"
    assert max(pid.kc for pid in world.taken) > 3.0 * SLUGGISH.kc
    assert largest_change(world) <= factor + 1e-9
    assert world.pid == SLUGGISH


@pytest.mark.parametrize("lateness", [0, 3])
@pytest.mark.parametrize("exit", ["abort", "abort in a write", "crash", "two crashes"])
def test_a_restore_keeps_to_max_change(exit, lateness):
    world = bounded(1.2)
    world.downlink = lambda command: [lateness]
    world.send("evaluate", experiment="overshoot")
    if exit == "abort in a write":
        world.run_until(lambda: any(write.pid.kc > 0.2 for write in world.logged(WriteGains)))
    else:
        world.run_until(lambda: world.pid.kc > 0.2)
    if "abort" in exit:
        world.ask("abort")
    for _ in range({"crash": 1, "two crashes": 2}.get(exit, 0)):
        world.kill()
        world.run(5).start()
        world.run(2 + lateness)
    assert (world.run(200).pid, world.state) == (SLUGGISH, "idle")
    assert largest_change(world) <= 1.2 + 1e-9


def test_a_rollback_over_several_rounds_keeps_to_max_change():
    world = bounded(1.3)
    assert world.ask("retune", method="redesign").status == "done"
    assert world.pid.kc > 1.3 * SLUGGISH.kc
    assert world.ask("rollback").status == "done"
    assert (world.pid, largest_change(world) <= 1.3 + 1e-9) == (SLUGGISH, True)


def test_gains_from_outside_the_ranges_can_be_put_back():
    world = sluggish(bounds=Bounds(kc=(0.15, 1.0)))
    assert world.ask("retune").status == world.ask("rollback").status == "done"
    assert world.pid == SLUGGISH


def test_the_rigs_rounding_does_not_carry_gains_past_a_bound():
    topics = {"data_topic": "data", "gains_topic": "gains"}
    config = LoopConfig(bounds=Bounds(kc=(0.0, 0.187)), form=FormTable(decimals=2), **topics)
    assert bounds.nearest_allowed(config, PID(0.3, 40.0), SLUGGISH).kc == 0.18


def test_a_rollback_works_in_manual_mode():
    world = sluggish()
    assert world.ask("retune").status == "done"
    world.manual = True
    id = world.run(5).send("rollback")
    world.setpoint = 31.7  # in manual, many controllers make it track the measurement
    assert (world.outcome(id).status, world.pid, world.setpoint) == ("done", SLUGGISH, 31.7)


class Honest(OvershootExperiment):
    source = "renamed"


class Undeclared(Honest):
    writes = Writes.SETPOINT


@pytest.mark.parametrize(
    ("experiment", "authority", "status"),
    [
        (Honest, "experiment", "refused"),
        (Undeclared, "experiment", "failed"),
        (Undeclared, "tune", "failed"),
    ],
)
def test_an_experiment_writes_no_gains_without_authority_and_declaration(
    monkeypatch, experiment, authority, status
):
    monkeypatch.setitem(EXPERIMENTS, "renamed", experiment)
    world = sluggish(authority=authority)
    response = world.ask("retune", experiment="renamed")
    assert (response.status, response.reason) == (status, "not_authorized")
    assert not world.logged(WriteGains)


class TooFar(RelayExperiment):
    def run(self):
        yield from self.begin_test()
        self.bench.actuator.move_setpoint(1.5)


class Unprepared(RelayExperiment):
    def run(self):
        yield
        self.bench.actuator.move_setpoint(0.94)


class TooStrong(Honest):
    def run(self):
        yield from self.bench.actuator.write_gains(PID(0.5), "test", in_steps=True)


@pytest.mark.parametrize("experiment", [TooFar, Unprepared, TooStrong])
def test_a_write_beyond_the_bounds_or_before_the_journal_is_refused(monkeypatch, experiment):
    monkeypatch.setitem(EXPERIMENTS, "faulty", experiment)
    world = sluggish(bounds=Bounds(kc=(0.0, 0.2)))
    assert world.ask("evaluate", experiment="faulty").reason == "bounds"
    assert not world.logged(SetSetpoint | WriteGains)


@given(
    st.lists(st.floats(0.05, 20.0), min_size=4, max_size=4),
    st.sampled_from([1.1, 1.5, 4.0]),
    st.sampled_from([None, 3]),
)
def test_only_the_goal_of_a_route_may_lie_outside_the_bounds(terms, factor, decimals):
    limits = Bounds(kc=(0.5, 5.0), max_change=factor)
    topics = {"data_topic": "data", "gains_topic": "gains"}
    config = LoopConfig(bounds=limits, form=FormTable(decimals=decimals), **topics)
    start, goal = config.as_written(PID(*terms[:2])), config.as_written(PID(*terms[2:]))
    assume(0.5 <= start.kc <= 5.0 or 0.5 <= goal.kc <= 5.0)
    steps = bounds.route(config, start, goal)
    assert steps[-1] == goal
    assert all(0.5 - 1e-9 <= step.kc <= 5.0 + 1e-9 for step in steps[:-1])
    for old, new in pairwise([start, *steps]):
        inside = all(0.5 <= pid.kc <= 5.0 for pid in (old, new))
        for ratio in (new.ti / old.ti, new.kc / old.kc if inside else 1.0):
            assert max(ratio, 1.0 / ratio) <= factor * (1.0 + 1e-6)
