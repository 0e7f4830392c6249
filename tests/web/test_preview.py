"""The route behind the sliders, and the limits on a response in "meets the target"."""

import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import msgspec
import pytest

from margintune.analysis import response_of
from margintune.loop.memory import Intent
from margintune.loop.settings import Bounds
from margintune.messages import GainsMessage
from margintune.target import LoopTarget
from tests.support.broker import PATIENCE
from tests.support.dashboards import PROPOSED, a_measurement, a_memory, some_margins

PREVIEW = "api/loops/oven/preview"


@pytest.fixture
def http(site):
    with httpx.Client(base_url=site.url, trust_env=False, timeout=PATIENCE) as client:
        yield client


def configure(view, **settings):
    view.settings["oven"] = msgspec.structs.replace(view.settings["oven"], **settings)


def test_the_query_changes_the_loops_target_and_an_empty_value_unsets_a_limit(http, view):
    configure(view, target=LoopTarget(max_overshoot=1.0, step=5.0))
    limited = http.get(PREVIEW).json()
    free = http.get(f"{PREVIEW}?max_overshoot=&gain_margin=2&max_sensitivity=2").json()
    assert limited["proposal"]["response"]["overshoot"] <= 1
    assert free["proposal"]["response"]["overshoot"] > 5
    assert 2 <= free["proposal"]["margins"]["gain_margin"] < 3
    target = free["request"]["target"]
    assert (target["max_overshoot"], target["step"], target["controller"]) == (None, 5, "pi")
    assert view.submitted == []


def test_the_loops_bounds_hold_the_previewed_gains(http, view):
    configure(view, bounds=Bounds(max_change=1.25))
    proposal = http.get(PREVIEW).json()["proposal"]
    assert proposal["pid"]["kc"] == pytest.approx(5.0 / 1.25, rel=0.02)
    assert "bounds hold the gains back" in " ".join(proposal["warnings"])


@pytest.mark.parametrize(
    ("query", "status", "cause"),
    [
        ("gain_margin=fast", 400, "gain_margin"),
        ("gain_margin=", 400, "gain_margin"),
        ("phase_margin=nan", 400, "phase_margin"),
        ("max_overshoot=-1", 400, "max_overshoot"),
        ("step=0", 400, "step must not be 0"),
        ("controller=fuzzy", 400, "controller"),
        ("speed=3", 400, "speed"),
        ("phase_margin=170", 409, "phase"),
    ],
)
def test_a_bad_or_infeasible_target_is_named(http, query, status, cause):
    reply = http.get(f"{PREVIEW}?{query}")
    assert reply.status_code == status
    assert cause in reply.json()["message"]


def test_only_a_current_model_of_the_kept_setpoint_is_used(http, view):
    assert http.get("api/loops/tank/preview").json()["reason"] == "waiting"
    assert http.get("api/loops/kiln/preview").status_code == 404
    for view.remembered in (a_memory(age=1e9), a_memory(setpoint=90.0)):
        assert http.get(PREVIEW).json()["reason"] == "no_model"
    view.remembered = msgspec.structs.replace(view.remembered, intent=Intent(setpoint=90.0))
    assert http.get(PREVIEW).status_code == 200


def test_designs_wait_their_turn_and_the_page_is_served_meanwhile(http, monkeypatch):
    begun, release, inside = threading.Event(), threading.Event(), []

    def held(*_):
        inside.append(release.is_set())
        begun.set()
        return release.wait(PATIENCE)

    monkeypatch.setattr("margintune.web.app.preview", held)
    with ThreadPoolExecutor(3) as pool:
        replies = [pool.submit(http.get, PREVIEW) for _ in range(3)]
        assert begun.wait(PATIENCE)
        assert http.get("api/loops/oven/curves").status_code == 200
        release.set()
    assert [reply.result().status_code for reply in replies] == [200] * 3
    assert inside == [False, True, True]


@pytest.mark.parametrize(
    ("limits", "is_met"),
    [
        ({"max_overshoot": 20.0, "max_output_noise": 1.0}, True),
        ({"max_overshoot": 0.0}, False),
        ({"max_overshoot": 0.0, "step": 5.0}, False),
        ({"max_output_noise": 0.001}, False),
    ],
)
def test_the_limits_on_the_response_count_in_meeting_the_target(http, view, limits, is_met):
    configure(view, target=LoopTarget(gain_margin=2.0, max_sensitivity=2.0, **limits))
    response = response_of(a_measurement(), PROPOSED, None)
    gains = GainsMessage(active=PROPOSED, proposal=None, active_response=response)
    view.set(some_margins(PROPOSED), gains)
    assert http.get("api/loops/oven").json()["meets_target"] is is_met
    assert f'meets_target{{gateway="lab",loop="oven"}} {is_met:d}' in http.get("metrics").text
