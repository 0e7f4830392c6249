import time

import pytest

from margintune.config.broker import BrokerConfig
from margintune.mqtt.client import Will
from margintune.mqtt.codec import Command
from margintune.mqtt.connection import Connection
from margintune.mqtt.reactor import Reactor
from margintune.mqtt.wills import Wills
from tests.support.broker import PATIENCE, Broker, Recorder, free_port, wait_until


class Dialler:
    def __init__(self):
        self.reactor = Reactor()
        self.news = []
        self.connection = None

    def dial(self, url):
        self.connection = Connection(
            self.reactor,
            BrokerConfig(url=url, keepalive=60),
            Will("rig/setpoint", b"will"),
            on_open=lambda: self.news.append("open"),
            on_end=self.news.append,
        )
        return self.connection

    def turn_until(self, done):
        deadline = time.monotonic() + PATIENCE
        while not done():
            assert time.monotonic() < deadline
            self.reactor.turn(0.02)

    def next_news(self):
        self.turn_until(lambda: self.news)
        return self.news.pop(0)


@pytest.fixture
def dialler():
    dialler = Dialler()
    yield dialler
    if dialler.connection:
        dialler.connection.drop()
    dialler.reactor.close()


def test_the_will_comes_after_every_command(dialler):
    with Broker() as broker, Recorder(broker) as rig:
        connection = dialler.dial(broker.url)
        assert dialler.next_news() == "open"
        for number in range(50):
            connection.send("rig/setpoint", b"%d" % number)
        connection.drop()
        rig.wait("rig/setpoint", lambda heard: heard.text == "will")
        rig.publish("end", "")
        rig.wait("end")
        assert rig.on("rig/setpoint")[-1].text == "will"


@pytest.mark.parametrize("wait_for_the_broker", [True, False])
def test_a_goodbye_withdraws_the_will(dialler, wait_for_the_broker):
    with Broker() as broker, Recorder(broker) as rig:
        connection = dialler.dial(broker.url)
        if wait_for_the_broker:
            assert dialler.next_news() == "open"
        connection.close()
        dialler.turn_until(lambda: connection.ended and " disconnected." in broker.log)
        rig.publish("end", "")
        rig.wait("end")
        assert rig.on("rig/setpoint") == []
        assert dialler.news == []


@pytest.mark.parametrize(("topic", "qos"), [("rig/setpoint", 1), ("spBv1.0/g/DCMD/n/d", 0)])
def test_only_a_sparkplug_will_goes_at_qos_0(dialler, topic, qos):
    with Broker("log_type all") as broker:
        wills = Wills(dialler.reactor, BrokerConfig(url=broker.url))
        wills.arm("loop", Command(topic, b"30"), dialler.news.append)
        dialler.next_news()
        wills.fire_all()
        wait_until(lambda: f"Will message specified (2 bytes) (r0, q{qos})" in broker.log)


def test_a_lost_connection_says_so_once_and_queues_nothing(dialler):
    with Broker() as broker:
        connection = dialler.dial(broker.url)
        assert dialler.next_news() == "open"
        broker.stop()
        assert dialler.next_news() == "the connection was lost"
        assert connection.publish("rig/gains", b"late", retain=False) is None
        assert not connection.open


def test_a_process_that_stood_still_hangs_up(dialler):
    with Broker() as broker:
        connection = dialler.dial(broker.url)
        assert dialler.next_news() == "open"
        connection.tend(time.monotonic() + 100)
        assert "stood still" in dialler.next_news()


def test_a_closed_port_is_explained(dialler):
    dialler.dial(f"mqtt://127.0.0.1:{free_port()}")
    assert dialler.next_news() == "Connection refused"
