import pytest

from margintune import tune
from margintune.loop.actions import GainChange, Run, SetSetpoint, WriteGains
from margintune.loop.machine import Interlock
from margintune.loop.settings import Bounds
from margintune.messages import Response, StateMessage
from margintune.pid import PID
from margintune.plant import Plant
from tests.support.world import C0, SLUGGISH, World


def sluggish(**options):
    return World(pid=SLUGGISH, **options).run(200)


def test_a_retune_measures_writes_verifies_and_restores():
    world = sluggish()
    assert world.ask("retune").status == "done"
    assert world.states() == [
        *("waiting", "idle", "listening", "testing_gain_margin", "testing_phase_margin"),
        *("identifying", "applying", "verifying", "restoring", "idle"),
    ]
    truth, found = world.truth(), world.retained["margins"]
    assert world.settings.target.met_by(truth)
    assert world.pid.ki > 5 * SLUGGISH.ki
    assert found.gain_margin == pytest.approx(truth.gain_margin, rel=0.03)
    assert (world.retained["gains"].active, world.retained["gains"].proposal) == (world.pid, None)
    assert (world.setpoint, world.will) == (32.0, None)
    assert [run.purpose for run in world.logged(Run)] == ["evaluation", "verification"]
    assert isinstance(world.log[-1], Response)
    assert all(abs(command.value - 32.0) <= 1.0 for command in world.logged(SetSetpoint))
    progress = [m.progress for m in world.logged(StateMessage) if m.progress is not None]
    assert progress == sorted(progress)
    assert 0.9 < progress[-1] <= 1.0


def test_each_record_holds_one_set_of_gains():
    world = sluggish(noise=0.001)
    world.compute_samples = 400  # the loop is at rest again when the gains are written
    assert world.ask("retune").status == "done"
    last_write = world.logged(GainChange)[0].time - 1.8e9
    assert world.logged(Run)[1].record.time[0] >= last_write / world.pace * world.h


def test_the_result_does_not_depend_on_the_rigs_speed():
    slow, fast = sluggish(pace=0.5), sluggish(pace=0.00125)
    assert slow.ask("retune") == fast.ask("retune")


@pytest.mark.parametrize(
    ("authority", "action", "fields"),
    [
        *(("observe", action, {}) for action in ("evaluate", "retune", "apply", "rollback")),
        ("experiment", "apply", {}),
        ("experiment", "rollback", {}),
        ("experiment", "evaluate", {"experiment": "overshoot"}),
    ],
)
def test_a_request_beyond_the_authority_is_refused(authority, action, fields):
    world = sluggish(authority=authority)
    response = world.ask(action, **fields)
    assert (response.status, response.reason) == ("refused", "not_authorized")
    assert not world.run(50).commands


def test_a_retune_under_experiment_ends_at_the_proposal():
    world = sluggish(authority="experiment")
    assert world.ask("retune").status == "done"
    assert not world.logged(WriteGains)
    assert world.settings.target.met_by(world.truth(world.retained["gains"].proposal.pid))


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"target": {"gain_margin": 0.5}}, "gain_margin"),
        ({"target": {"gain_margin": "high"}}, "gain_margin"),
        ({"target": {"gain_margn": 3}}, "gain_margn"),
        ({"target": {"controller": "lqr"}}, "controller"),
        ({"method": "magic"}, "method"),
        ({"experiment": "magic"}, "experiment"),
        ({"detuning": -1.0}, "detuning"),
    ],
)
def test_a_bad_request_names_its_field_and_moves_nothing(fields, named):
    world = sluggish()
    response = world.ask("retune", **fields)
    assert (response.status, response.reason) == ("refused", "invalid_request")
    assert named in response.message
    assert not world.run(50).commands


def test_apply_and_rollback():
    world = sluggish()
    assert world.ask("apply").reason == "no_proposal"
    assert world.ask("rollback").reason == "no_previous_gains"
    world.ask("evaluate")
    proposed = world.retained["gains"].proposal.pid
    assert (world.pid, world.ask("apply").status, world.pid) == (SLUGGISH, "done", proposed)
    world.kill()
    world.start()
    assert world.run(5).ask("rollback").status == "done"
    assert world.pid == world.retained["gains"].active == world.retained["margins"].pid == SLUGGISH
    assert world.ask("rollback").reason == "no_previous_gains"


def test_apply_with_a_target_designs_on_the_last_model():
    world = sluggish()
    world.ask("evaluate")
    assert world.ask("apply", target={"gain_margin": 5}).status == "done"
    # The phase margin may bind first, so it is the integral gain that must be near its best.
    best = tune(Plant.fopdt(20.0, 60.0, 5.0 + world.h / 2), gain_margin=5)
    assert world.truth().gain_margin >= 5.0
    assert world.pid.ki >= 0.9 * best.pid.ki
    assert [run.purpose for run in world.logged(Run)] == ["evaluation", "verification"]


def test_gains_that_need_no_change_are_not_written():
    world = sluggish(noise=0.002)
    world.ask("retune")
    written = world.logged(WriteGains)
    assert "need no change" in world.ask("retune").message
    assert world.logged(WriteGains) == written != []


def test_a_rule_that_would_make_the_loop_poor_is_not_written():
    world = sluggish()
    assert world.ask("retune", method="sgm").reason == "would_be_worse"
    assert not world.logged(WriteGains)


@pytest.mark.parametrize("change", ["setpoint", "gains"])
def test_a_proposal_expires(change):
    world = sluggish()
    world.ask("evaluate")
    if change == "setpoint":
        world.setpoint = 36.0
    else:
        world.controller.retune(C0)
    assert world.run(5).retained["gains"].proposal is None
    assert "proposal_expired" in world.reasons()
    assert world.ask("apply").reason == "no_proposal"


def test_a_proposal_expires_when_the_output_changes_sign():
    world = sluggish()
    world.ask("evaluate")
    world.actuator = lambda out: out + 1.0
    assert world.run(3000).retained["gains"].proposal is None


def test_bounds_hold_the_gains_and_the_size_of_one_change():
    world = sluggish(bounds=Bounds(kc=(0.0, 0.18), max_change=1.5))
    assert world.ask("retune").status == "done"
    assert (world.pid.kc, world.pid.ti) == pytest.approx((0.15, 80.0 / 1.5))
    assert any("bounds" in each for each in world.retained["gains"].proposal.warnings)
    assert world.ask("apply").status == "done"
    assert (world.pid.kc, world.pid.ti) == pytest.approx((0.18, 80.0 / 1.5**2))


def test_a_second_request_is_refused_and_an_abort_restores():
    world = sluggish()
    assert world.ask("abort").reason == "nothing_to_abort"
    id = world.send("retune")
    assert world.reach("verifying").run(30).ask("evaluate").reason == "busy"
    assert world.ask("abort").status == "done"
    assert (world.responses[id].reason, world.setpoint, world.pid) == ("aborted", 32.0, SLUGGISH)


def test_loops_of_one_group_take_turns():
    interlock = Interlock()
    left, right, apart = (
        sluggish(name=name, group=group, interlock=interlock)
        for name, group in [("left", "plate"), ("right", "plate"), ("apart", "oven")]
    )
    id = left.send("evaluate")
    assert right.ask("evaluate").reason == "group_busy"
    assert apart.ask("evaluate").status == left.outcome(id).status == "done"
    assert right.ask("evaluate").status == "done"


def test_manual_mode_is_refused():
    world = sluggish()
    world.manual = True
    assert world.run(2).ask("evaluate").reason == "manual_mode"


def test_a_loop_that_never_settles_is_not_tested():
    world = sluggish(settle_timeout=200.0, limits=None)
    world.sensor = lambda pv: pv + 0.1 * world.count
    assert world.run(100).ask("evaluate").reason == "not_steady"
    assert not world.commands


def test_the_test_shrinks_when_the_output_saturates():
    world = World(pid=PID(0.6, 40.0), output=0.3, limits=(0.0, 1.0)).run(200)
    assert world.ask("evaluate").status == "done"
    sizes = [abs(c.value - 32.0) for c in world.logged(SetSetpoint) if c.value != 32.0]
    assert sizes[-1] < sizes[0]
    assert world.retained["margins"].gain_margin == pytest.approx(world.truth().gain_margin, 0.03)


def test_a_full_disk_stops_tests_but_not_monitoring():
    world = sluggish()
    world.disk_error = "database or disk is full"
    response = world.ask("retune")
    assert response.reason == "store_failed"
    assert "disk is full" in response.message
    assert not world.commands
    assert world.run(400).retained["health"].noise == pytest.approx(0.02, rel=0.3)
    world.disk_error = None
    assert world.ask("retune").status == "done"


def test_the_redesign_repeats_until_the_margins_are_near_the_target():
    plant = Plant([2.0, 1.0], [5.0, 10.5, 1.0], 1.0)
    world = World(plant, PID(1.68, 13.53), 0.05, limits=None, noise=0.005).run(500)
    response = world.ask("retune", method="redesign", target={"gain_margin": 2.5})
    assert response.status == "done"
    assert world.truth().gain_margin == pytest.approx(2.5, rel=0.1)
    assert len(world.logged(Run)[0].proposal.candidates) == 3
    assert {change.reason for change in world.logged(GainChange)} == {"redesign"}


@pytest.mark.parametrize(
    ("plant", "pid"),
    [
        (Plant.integrating(0.2, 4.0), PID(0.2, 150.0)),
        (Plant([5.0], [100.0, -1.0], 3.0), PID(1.0, 120.0)),
        (Plant([-40.0, 8.0], [1000.0, 300.0, 30.0, 1.0]), PID(0.02, 30.0)),
        (Plant.fopdt(20.0, 60.0, 5.0), PID(0.2)),
    ],
    ids=["integrating", "unstable", "inverse response", "P only"],
)
def test_other_kinds_of_loop_are_retuned(plant, pid):
    world = World(plant, pid, limits=None, noise=0.01).run(400)
    assert world.ask("retune").status == "done"
    assert world.settings.target.met_by(world.truth())
    assert abs(world.pid.ki) > abs(pid.ki)


@pytest.mark.parametrize("seed", range(2))
def test_a_coarse_sensor_gives_a_wide_interval_that_clears_the_target(seed):
    heater = Plant([0.6], [3200.0, 180.0, 1.0])
    rig = {"setpoint": 40.0, "output": 30.0, "limits": (0.0, 100.0), "noise": 0.04}
    world = World(heater, PID(20.0, 60.0), 1.0, seed=seed, amplitude=3.0, **rig)
    world.sensor = lambda pv: pv // 0.32 * 0.32
    truth = world.run(400).truth()
    assert world.ask("evaluate").status == "done"
    low, high = world.retained["margins"].gain_margin_interval
    assert 3.0 < low < truth.gain_margin < high
    assert world.ask("apply").status == "done"
    assert world.settings.target.met_by(world.truth())


def test_a_redesign_of_a_pid_is_refused_before_any_test():
    world = World(pid=PID(0.1, 80.0, 5.0, 1.0)).run(200)
    response = world.ask("retune", method="redesign")
    assert (response.status, "P or PI" in response.message) == ("refused", True)
    assert not world.run(50).commands
