"""Between requests: health, margins from setpoint changes, and retuning by itself."""

import math

import pytest

from margintune.loop.actions import Run
from margintune.loop.machine import Interlock
from margintune.loop.settings import AutoRetune, Regions
from margintune.messages import EventMessage, HealthMessage, Response
from margintune.pid import PID
from margintune.plant import Plant
from tests.support.world import C0, SLUGGISH, World


def automatic(world):
    return [
        r for r in world.logged(Response) if r.id.startswith("auto-") and r.status != "accepted"
    ]


def test_a_setpoint_change_gives_margins_under_observe():
    world = World(authority="observe", amplitude=None).run(200)
    world.setpoint = 33.5
    found, truth = world.run(1500).retained["margins"], world.truth()
    assert found.source == "setpoint_change"
    assert found.gain_margin == pytest.approx(truth.gain_margin, rel=0.1)
    assert found.phase_margin == pytest.approx(truth.phase_margin, abs=3.0)
    assert world.settings.target.met_by(world.truth(world.retained["gains"].proposal.pid))
    assert [run.purpose for run in world.logged(Run)] == ["passive"]
    assert not world.commands


def test_a_change_lost_in_noise_leaves_the_old_margins_to_age():
    world = World().run(200)
    world.ask("evaluate")
    measured, then = world.retained["margins"], world.now
    world.run(200).setpoint = 32.02
    assert world.run(3000).retained["margins"] is measured
    assert world.retained["health"].margins_age == pytest.approx(world.now - then, abs=11.0)


def test_a_change_from_cooling_to_heating_gives_the_margins_of_heating():
    world = World(setpoint=12.0, output=-0.5, noise=0.01).run(200)
    world.actuator = lambda out: 2.5 * out if out > 0.0 else out
    world.setpoint = 32.0
    found, heating = world.run(3000).retained["margins"], world.truth(plant_gain=2.5)
    assert found.gain_margin == pytest.approx(heating.gain_margin, rel=0.03)
    assert found.phase_margin == pytest.approx(heating.phase_margin, abs=1.5)


def test_an_operators_gains_get_their_margins_from_the_last_model():
    world = World(pid=SLUGGISH).run(200)
    world.ask("evaluate")
    world.controller.retune(C0)
    found = world.run(5).retained["margins"]
    assert found.pid == C0
    assert found.gain_margin == pytest.approx(world.truth().gain_margin, rel=0.03)


def test_silence_shows_as_waiting_and_a_slow_rig_does_not():
    world = World().run(200)
    world.uplink = lambda sample: []
    assert (world.run(200).state, world.retained["health"].stale) == ("waiting", True)
    world.uplink = lambda sample: [0] * (world.count % 1200 == 0)
    start = len(world.run(5000).states())
    assert (world.run(5000).state, len(world.states())) == ("idle", start)


def test_health_is_published_rarely_while_nothing_changes():
    world = World().run(2000)
    assert len(world.logged(HealthMessage)) <= world.now / 10.0 + 3


def test_nothing_retunes_by_default():
    world = World().run(200)
    world.scale_plant(4.0)
    assert world.run(4000).retained["health"].oscillating
    assert not world.commands


@pytest.mark.parametrize(("factor", "reason"), [(2.0, "drift"), (4.0, "oscillating")])
def test_drift_is_noticed_retuned_and_verified(factor, reason):
    world = World(auto=AutoRetune(on_drift=True)).run(200)
    world.scale_plant(factor)
    if reason == "drift":
        world.setpoint = 32.6
    world.run_until(lambda: automatic(world))
    assert automatic(world)[0].status == "done", automatic(world)
    assert reason in world.reasons()
    assert world.settings.target.met_by(world.truth())
    assert world.logged(Run)[-1].purpose == "verification"


def test_a_periodic_load_does_not_wear_the_gains_down():
    world = World(auto=AutoRetune(on_drift=True, cooldown=0.0, daily_limit=2))
    world.actuator = lambda out: out + 0.3 * math.sin(world.count / 15.0)
    assert [response.status for response in automatic(world.run(8000))] == ["done"]
    assert world.settings.target.met_by(world.truth())
    assert world.pid.ki > C0.ki


def test_a_neighbours_test_is_not_taken_for_an_oscillation():
    interlock = Interlock()
    world = World(group="plate", interlock=interlock).run(200)
    interlock.take("plate", "neighbour")
    world.actuator = lambda out: out + 0.3 * math.sin(world.count / 15.0)
    assert not world.run(2000).retained["health"].oscillating
    interlock.release("neighbour")
    assert world.run(2000).retained["health"].oscillating


def quick(**auto):
    """One sample a second of real time, so that a day is short."""
    plant = Plant.fopdt(20.0, 60.0, 5.0)
    return World(plant, PID(0.2, 40.0), 1.0, pace=1.0, noise=0.005, auto=AutoRetune(**auto))


def test_a_schedule_keeps_to_its_cool_down_and_daily_limit_across_restarts():
    world = quick(every=600.0, cooldown=2000.0, daily_limit=3).run(3500)
    world.kill()
    world.start()
    world.run(9000)
    starts = [e.time - 1.8e9 for e in world.logged(EventMessage) if e.reason == "scheduled"]
    assert starts == pytest.approx([600.0, 2600.0, 4600.0], abs=3.0)


@pytest.mark.parametrize(("hours", "first"), [((9, 10), 3600.0), ((23, 9), 600.0)])
def test_a_schedule_keeps_to_its_hours(hours, first):
    world = quick(every=600.0, hours=hours)  # the world's clock starts at 08:00
    world.run_until(lambda: world.loop.busy)
    assert world.now == pytest.approx(first, abs=3.0)


def test_a_model_that_is_too_old_no_longer_holds_the_gains_back():
    def tuned_when_cooling(max_age):
        world = World(pid=SLUGGISH, output=0.2, noise=0.01, regions=Regions(max_age=max_age))
        world.actuator = lambda out: 0.2 + (out - 0.2 if out > 0.0 else out / 2.5 - 0.2)
        assert world.run(200).ask("evaluate").status == "done"
        world.setpoint = 24.0
        assert world.run(4000).ask("retune").status == "done"
        return world.pid.kc

    assert tuned_when_cooling(100.0) == pytest.approx(2.5 * tuned_when_cooling(1e6), rel=0.15)


@pytest.mark.parametrize("restart_every", [700, 2000])
def test_restarts_do_not_put_off_a_scheduled_retune(restart_every):
    world = quick(every=3000.0)
    while world.count < 3100:
        world.run(min(restart_every, 3100 - world.count)).kill()
        world.start()
    starts = [e.time - 1.8e9 for e in world.logged(EventMessage) if e.reason == "scheduled"]
    assert starts == pytest.approx([3000.0], abs=3.0)


def test_a_requested_retune_starts_the_interval_anew_across_a_restart():
    world = quick(every=3000.0).run(1500)
    assert world.ask("retune").status == "done"
    ended = world.now
    world.kill()
    world.start()
    assert world.run_until(lambda: world.loop.busy).now == pytest.approx(ended + 3000.0, abs=3.0)


@pytest.mark.parametrize("ripple", [1e-4, 0.01, 0.2])
def test_gains_that_never_stop_changing_cost_bounded_work(ripple):
    world = World(authority="observe", amplitude=None).run(200)
    world.setpoint = 33.5
    assert "margins" in world.run(1500).retained
    world.report = lambda pid: PID(pid.kc * (1.0 + world.random.uniform(-ripple, ripple)), pid.ti)
    start = len(world.log)
    world.run(6000)
    work = [action for action in world.log[start:] if not isinstance(action, HealthMessage)]
    assert len(work) <= (0 if ripple < 0.001 else 100)
    assert world.retained["health"].noise == pytest.approx(0.02, rel=0.3)

    world.report = lambda pid: SLUGGISH
    assert world.run(1300).retained["gains"].active == SLUGGISH


def test_a_ripple_on_the_reported_gains_stops_no_retune():
    world = World(pid=SLUGGISH)
    world.report = lambda pid: PID(pid.kc * (1.0 + world.random.gauss(0.0, 1e-4)), pid.ti)
    assert world.run(200).ask("retune").status == "done"
    assert world.run(500).ask("rollback").status == "done"
    assert world.pid.kc == pytest.approx(SLUGGISH.kc, rel=1e-3)
