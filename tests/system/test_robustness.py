"""Bad payloads and internal errors: the service is never online while deaf."""

import random
import threading

import pytest

from margintune._core import Panic
from margintune.config import loads
from margintune.loop.machine import Loop
from margintune.record import Sample
from margintune.service import lifecycle, reporter
from margintune.service.gateway import Gateway
from margintune.service.lifecycle import Service
from margintune.service.systemd import Systemd
from margintune.store import writer
from margintune.store.database import Database
from margintune.store.history import History
from tests.support.broker import PATIENCE, Broker, Recorder, wait_until
from tests.support.live_rig import LiveRig, Site, running_site
from tests.support.service import (
    ServiceProcess,
    config_text,
    final_response,
    request,
    send_request,
    wait_for_state,
)

DATA, REQUEST = "rig/peltier/data", "margintune/lab/peltier/request"
SAMPLE = b'{"t": 12.5, "sp": 30.0, "pv": 29.98, "out": 18.2, "kc": 20.0, "ti": 5.0, "td": 0.0}'


def rubbish(model, count):
    """Random bytes, and a right payload cut short or with a wrong number in it."""
    draw = random.Random(0)
    yield from [b"", b"\xff\xfe", b"[" * 100_000, b'{"a":' * 50_000, b"9" * 2_000_000, b"null"]
    for _ in range(count):
        yield draw.randbytes(draw.randrange(200))
        yield model[: draw.randrange(len(model))]
        number = draw.choice([b"NaN", b"Infinity", b"-1e999", b'"x"', b"[]", b"9" * 400])
        yield model.replace(b"30.0", number)


def test_without_usable_data_a_request_is_refused_as_waiting(tmp_path):
    with (
        Broker() as broker,
        Recorder(broker, "margintune/#", "rig/+/set/#") as client,
        ServiceProcess(tmp_path, config_text(broker.url)),
    ):
        wait_for_state(client, "waiting")
        assert request(client, "retune")["reason"] == "waiting"
        for payload in ["nan", "unavailable", '{"pv": null}']:
            client.publish(DATA, payload)
        assert request(client, "retune")["reason"] == "waiting"
        client.wait("margintune/lab/peltier/health", lambda heard: heard.json["rejected"] == 3)
        assert client.on("rig/+/set/#") == []
        assert not any(b"NaN" in heard.payload for heard in client.messages)


def test_arbitrary_bytes_move_nothing_and_stop_nothing(tmp_path):
    with running_site(tmp_path) as site:
        client = site.client
        model = b'{"id": "x", "action": "retune", "target": {"phase_margin": 30.0}}'
        requests = list(rubbish(model, 100))
        for payload in rubbish(SAMPLE, 100):
            client.publish(DATA, payload)
        for payload in requests:
            client.publish(REQUEST, payload)
        for topic in (
            "lab/instance",
            "lab/status",
            "lab/ä/request",
            "lab//request",
            "lab/peltier/state",
        ):
            site.rig.publish(f"margintune/{topic}", b'{"state": "idle"}')
        wait_until(lambda: len(client.on("margintune/lab/peltier/response")) == len(requests))
        assert {heard.json["status"] for heard in client.on("margintune/+/+/response")} == {
            "refused"
        }
        assert site.rig.messages == []

        assert request(client, "evaluate", loop="peltire")["reason"] == "unknown_loop"
        wait_until(lambda: request(client, "apply")["reason"] != "rate_limited")
        site.rig.run_for(100)
        assert request(client, "evaluate")["status"] == "done"
        assert client.on("margintune/lab/status")[-1].text == "online"
        assert site.service.stop() == 0
        assert "Traceback" not in site.service.log
        assert len(History(tmp_path / "state").responses(None, 1000)) < len(requests) / 2


@pytest.fixture
def site_in_process(tmp_path):
    with (
        Broker() as broker,
        Recorder(broker, "margintune/#") as client,
        LiveRig(broker) as rig,
        Service(loads(config_text(broker.url), tmp_path)) as service,
    ):
        yield Site(broker, rig, service, client)


@pytest.mark.parametrize("error", [ZeroDivisionError, Panic])
def test_an_error_in_a_loop_restores_the_rig_and_the_loop_starts_again(
    site_in_process, monkeypatch, error
):
    site, handle, faults = site_in_process, Loop.handle, []

    def faulty(loop, event, now):
        if isinstance(event, Sample) and faults:
            raise faults.pop()
        return handle(loop, event, now)

    monkeypatch.setattr(Loop, "handle", faulty)
    with site.service.running():
        wait_for_state(site.client, "idle")
        id = site.start_test()
        faults.append(error())
        assert final_response(site.client, id)["reason"] == "interrupted"
        site.wait_idle()
        site.assert_left_alone()
        assert request(site.client, "evaluate")["status"] == "done"


def test_an_error_outside_the_loops_ends_the_service_offline(site_in_process, monkeypatch):
    site = site_in_process

    def break_down_in_a_test():
        with site.service.running():
            wait_for_state(site.client, "idle")
            site.start_test()
            monkeypatch.setattr(Gateway, "message", lambda *_: 1 / 0)
            site.wait_for_status("offline")

    with pytest.raises(ZeroDivisionError):
        break_down_in_a_test()
    site.assert_left_alone()


@pytest.mark.parametrize("stuck", ["samples", "fit"])
def test_the_watchdog_starves_while_work_is_stuck(site_in_process, monkeypatch, stuck):
    site, fed, hanging, free = site_in_process, [], threading.Event(), threading.Event()

    def hang(*_):
        hanging.set()
        free.wait(PATIENCE)

    monkeypatch.setattr(Systemd, "alive", lambda *_: fed.append(True))
    monkeypatch.setattr(lifecycle, "_STUCK_SECONDS", 0.0)
    with site.service.running():
        wait_for_state(site.client, "idle")
        if stuck == "samples":
            monkeypatch.setattr(Gateway, "message", hang)
        else:
            monkeypatch.setattr("margintune.service.worker._outcome", hang)
            send_request(site.client, "evaluate")
        assert hanging.wait(PATIENCE)
        site.rig.run_for(20)
        fed.clear()
        site.rig.run_for(150)
        assert not fed
        monkeypatch.undo()
        monkeypatch.setattr(Systemd, "alive", lambda *_: fed.append(True))
        free.set()
        wait_until(lambda: fed)


def test_a_disk_that_hangs_stops_tests_but_holds_up_no_message(site_in_process, monkeypatch):
    site, free, save = site_in_process, threading.Event(), Database.save

    def hang(*arguments):
        free.wait(3 * PATIENCE)
        save(*arguments)

    monkeypatch.setattr(writer, "_HANG_SECONDS", 0.2)
    monkeypatch.setattr(reporter, "_LONGEST_HOLD", 0.2)
    monkeypatch.setattr("margintune.loop.rig.journal._DISK_TIMEOUT", 1.0)
    with site.service.running():
        wait_for_state(site.client, "idle")
        monkeypatch.setattr(Database, "save", hang)
        try:
            for _ in range(3):
                assert request(site.client, "evaluate")["reason"] == "store_failed"
            assert site.rig.messages == []
        finally:
            free.set()
        wait_until(lambda: len(History(site.service._config.data_dir).responses(None, 9)) == 6)
        assert request(site.client, "evaluate")["status"] == "done"
