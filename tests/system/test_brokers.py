"""The service on a second broker, and on brokers that lack or deny something."""

import logging
from contextlib import contextmanager

import pytest

from margintune.config import loads
from margintune.config.broker import BrokerConfig
from margintune.mqtt import link
from margintune.mqtt.session import Session
from margintune.service.lifecycle import Service
from tests.support.broker import PATIENCE, Aedes, Broker, Recorder, wait_until
from tests.support.live_rig import FIRST_GAINS, running_site
from tests.support.service import config_text, request, wait_for_state

REQUEST = "margintune/lab/peltier/request"


@pytest.fixture
def serving(tmp_path, caplog):
    """Runs a service without a rig, whose log is in `caplog`."""
    caplog.set_level(logging.INFO, "margintune")

    @contextmanager
    def run(broker, more=""):
        config = loads(config_text(broker.url, more), tmp_path)
        with Service(config) as service, service.running():
            yield service

    return run


def test_on_aedes_a_retune_is_kept_and_a_crash_is_undone(tmp_path, cli):
    with running_site(tmp_path, broker=Aedes) as site:
        outcome = cli("retune", "--broker", site.broker.url)
        assert outcome.status == 0, outcome.err
        tuned = site.rig.controller.pid
        assert tuned != FIRST_GAINS
        assert site.rig.model.true_margins("peltier").phase_margin > 47

        site.start_test("evaluate")
        site.service.kill()
        site.wait_for_status("offline")
        site.assert_left_alone(tuned)  # by the will alone


@pytest.mark.parametrize("kind", [Broker, Aedes])
def test_no_retained_request_runs_however_they_follow_each_other(serving, kind):
    def retain(id, qos):
        client.publish(REQUEST, {"id": id, "action": "evaluate"}, retain=True, qos=qos)

    with kind() as broker, Recorder(broker, "margintune/#") as client, serving(broker):
        wait_for_state(client, "waiting")
        for round in range(20):
            retain(f"alone{round}", qos=round % 2)
            assert request(client, "evaluate")["reason"] in ("waiting", "rate_limited")
        retain("first", qos=0)
        retain("second", qos=0)
        request(client, "abort")
    answers = [heard.json for heard in client.on("margintune/+/+/response")]
    assert [each["id"] for each in answers if each["id"].startswith(("alone", "second"))] == []
    assert all("retained" in each["message"] for each in answers if each["id"] == "first")


@pytest.mark.parametrize(
    ("setting", "named"), [("retain_available false", "retained messages"), ("max_qos 0", "QoS 1")]
)
def test_a_missing_feature_is_named_by_the_service_and_by_check(
    serving, caplog, cli, tmp_path, setting, named
):
    with Broker(setting) as broker:
        with serving(broker):
            wait_until(lambda: f"does not offer {named}" in caplog.text)
        (tmp_path / "margintune.toml").write_text(config_text(broker.url))
        outcome = cli("check", tmp_path / "margintune.toml", "--seconds", 0.1)
    assert "TLS" not in caplog.text
    assert outcome.status == 3
    assert f"does not offer {named}" in " ".join(outcome.out.split())


@pytest.mark.parametrize(
    ("rule", "topic"),
    [
        ("noRead", "margintune/lab/instance"),
        ("noRead", "margintune/lab/+/request"),
        ("noRead", "rig/peltier/data"),
        ("noWrite", "margintune/lab/instance"),
    ],
)
def test_a_denied_topic_is_named_with_the_acl(serving, caplog, cli, tmp_path, rule, topic):
    with Aedes(**{rule: [topic]}) as broker:
        with serving(broker):
            wait_until(lambda: any("ACL" in line and topic in line for line in caplog.messages))
        if rule == "noRead":
            (tmp_path / "margintune.toml").write_text(config_text(broker.url))
            outcome = cli("check", tmp_path / "margintune.toml", "--seconds", 0.1)
            assert f"{topic}; its ACL" in " ".join((outcome.out + outcome.err).split())


def test_a_status_that_is_dropped_in_silence_is_named_and_requests_still_run(
    serving, caplog, tmp_path, monkeypatch
):
    monkeypatch.setattr(link, "_PATIENCE", 0.4)
    (tmp_path / "acl").write_text("topic readwrite margintune/lab/instance\ntopic +/+/+/+\n")
    with (
        Broker(f"acl_file {tmp_path / 'acl'}") as broker,
        Recorder(broker) as client,
        serving(broker),
    ):
        wait_for_state(client, "waiting")
        assert request(client, "evaluate")["reason"] == "waiting"
        wait_until(lambda: "ACL must let us read and write margintune/lab/status" in caplog.text)


def test_many_topics_fit_a_broker_that_takes_eight_at_a_time(serving):
    topics = [f"rig/{number}/data" for number in range(20)]
    loops = "".join(f'[loops.l{n}]\ndata_topic = "{topic}"\n' for n, topic in enumerate(topics))
    with (
        Aedes(mostFilters=8) as broker,
        Session(BrokerConfig(url=broker.url)) as session,
        serving(broker, loops) as service,
    ):
        session.subscribe(*topics)
        wait_until(lambda: service.view.connected)
        session.publish(topics[-1], "heard")
        assert session.receive(PATIENCE).payload == b"heard"
        wait_until(lambda: service.view.counters("l19")["rejected"])
