"""The default payload has no `tf`, but every write of gains sets it."""

import pytest

from margintune.loop.actions import GainChange
from margintune.pid import PID
from margintune.plant import Plant
from tests.support.world import SLUGGISH, World

FILTERED = PID(0.1, 80.0, 8.0, 2.0)


def secretive(pid):
    world = World(Plant([20.0], [1200.0, 80.0, 1.0], 3.0), pid, noise=0.005)
    world.report = lambda pid: PID(pid.kc, pid.ti, pid.td)
    return world.run(400)


def assert_holds(world, pid):
    assert (world.pid.kc, world.pid.ti, world.pid.td) == (pid.kc, pid.ti, pid.td)
    assert world.pid.tf == pytest.approx(pid.tf, rel=0.05)


def test_a_pid_keeps_its_filter_on_a_rig_that_does_not_report_it():
    world = secretive(SLUGGISH)
    assert world.ask("retune", target={"controller": "pid"}).status == "done"
    assert world.pid.tf > 0.0
    assert world.run(200).retained["gains"].active == world.pid
    assert world.settings.target.met_by(world.truth())


@pytest.mark.parametrize("pid", [FILTERED, PID(0.1, 80.0, 8.0)], ids=["filtered", "unfiltered"])
def test_a_rollback_puts_the_operators_filter_back(pid):
    world = secretive(pid)
    assert world.ask("retune").status == "done"
    assert world.run(50).ask("rollback").status == "done"
    assert_holds(world, pid)
    assert [change.reason for change in world.logged(GainChange)] == ["auto", "rollback"]


def test_a_restart_puts_the_operators_filter_back():
    world = secretive(FILTERED)
    world.send("retune", target={"controller": "pi"})
    world.reach("verifying").kill()
    assert world.pid.td == 0.0
    world.start()
    assert_holds(world.run(200), FILTERED)


def test_an_overshoot_test_puts_the_operators_filter_back():
    world = secretive(FILTERED)
    world.ask("evaluate", experiment="overshoot")
    assert world.logged(GainChange)[0].reason == "overshoot_test"
    assert_holds(world, FILTERED)


def test_gains_designed_on_a_stored_model_can_be_taken_back():
    world = secretive(FILTERED)
    assert world.ask("evaluate").status == "done"
    world.kill()
    world.start()
    id = world.run(400).send("apply", method="auto")
    world.reach("verifying").send("abort")
    assert world.outcome(id).reason == "aborted"
    assert_holds(world, FILTERED)


def test_learning_the_filter_changes_no_gains_and_keeps_the_proposal():
    world = secretive(FILTERED)
    assert world.ask("evaluate").status == "done"
    gains = world.run(200).retained["gains"]
    assert gains.active.tf == pytest.approx(FILTERED.tf, rel=0.05)
    assert gains.proposal is not None
    assert not world.logged(GainChange)
