from types import SimpleNamespace

import pytest

from margintune.messages import Disturbance
from margintune.mqtt.outbox import Outbox
from margintune.mqtt.topics import Topics
from margintune.record import Sample
from margintune.service.live_view import LiveView
from margintune.service.trace import Trace
from margintune.service.view import TRACE_POINTS
from tests.support.dashboards import a_model


def traced(times):
    trace = Trace()
    feed(trace, times)
    return trace


def test_the_latest_points_are_kept_with_their_states():
    trace = traced(range(20_000))
    assert trace.points(2) == [(19_998, 1, 2, 3, "listening"), (19_999, 1, 2, 3, "idle")]
    assert len(trace.points(10**6)) == TRACE_POINTS


def test_a_straggler_is_dropped_and_a_clock_that_jumps_back_starts_afresh():
    assert [point.t for point in traced([50, 51, 52, 51, 52, 53]).points(9)] == [50, 51, 52, 53]
    assert [point.t for point in traced([50, 51, 52, 0, 1]).points(9)] == [0, 1]


def a_model_with_a_load(start, end):
    return a_model(disturbances=(Disturbance("load", start, end, 1.0),))


def feed(trace, times):
    for t in times:
        trace.add(Sample(t, 1.0, 2.0, 3.0), "idle" if t % 2 else "listening")


def test_a_models_disturbances_last_until_the_next_model_or_a_restart_of_the_clock():
    trace, retained = traced(range(100)), {"model": a_model_with_a_load(40, 50)}
    trace.follow(retained)
    feed(trace, [100, 99, 101])
    assert trace.disturbances == retained["model"].disturbances
    retained["model"] = a_model()
    feed(trace, [102])
    assert trace.disturbances == ()
    retained["model"] = a_model_with_a_load(0, 70)
    feed(trace, range(100))
    assert trace.disturbances == ()


@pytest.mark.parametrize("earlier", [[], [500, 501, 0, 1]], ids=["stored", "fitted late"])
def test_a_model_from_another_clock_marks_nothing_when_its_times_come_again(earlier):
    trace = traced(earlier)
    trace.follow({"model": a_model_with_a_load(40, 50)})
    feed(trace, range(2, 100))
    assert trace.disturbances == ()


def test_the_view_gives_the_disturbances_of_a_model_that_the_loop_publishes(tmp_path):
    trace, outbox = traced(range(100)), Outbox(Topics("lab"), ["oven"])
    gateway = SimpleNamespace(runners={"oven": SimpleNamespace(trace=trace)}, outbox=outbox)
    view = LiveView(SimpleNamespace(data_dir=tmp_path), gateway, reactor=None)
    outbox.publish("oven", model := a_model_with_a_load(40, 50))
    feed(trace, [100])
    assert view.disturbances("oven") == model.disturbances
