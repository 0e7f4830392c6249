"""Real brokers on loopback, and a client that records what it hears."""

import json
import os
import pwd
import signal
import socket
import subprocess
import tempfile
import threading
import time
from pathlib import Path
from typing import NamedTuple

from paho.mqtt.client import topic_matches_sub

from margintune.config.broker import BrokerConfig
from margintune.mqtt.client import make_client
from tests.support.tools import node_modules, program

PATIENCE = 60.0  # seconds; only a failing test waits this long


def wait_until(condition, timeout=PATIENCE):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s"
        time.sleep(0.02)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class _Server:
    def __init__(self, command, port):
        self.port = port
        self.url = f"mqtt://127.0.0.1:{port}"
        self._command, self._process = command, None
        self._scratch = tempfile.TemporaryDirectory(prefix="broker-")
        self.folder = Path(self._scratch.name)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exception):
        self.stop(signal.SIGKILL)
        self._scratch.cleanup()

    @property
    def pid(self):
        return self._process.pid

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def start(self):
        with (self.folder / "log").open("a") as log:
            self._process = subprocess.Popen(self._command, cwd=self.folder, stdout=log, stderr=log)
        wait_until(self._listening)

    def stop(self, how=signal.SIGTERM):
        if self._process is not None:
            self._process.send_signal(how)
            self._process.wait(PATIENCE)
            self._process = None

    def restart(self):
        self.stop()
        self.start()

    def _listening(self):
        assert self._process.poll() is None, self.log
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


class Broker(_Server):
    """`extra` joins the configuration. `base`, with its `{port}`, replaces the listener."""

    BASE = "listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true"

    def __init__(self, extra="", *, base=BASE):
        super().__init__([program("mosquitto"), "-c", "mosquitto.conf"], free_port())
        # Started by root, Mosquitto would change to a user that cannot read the test's files.
        user = f"user {pwd.getpwuid(os.getuid()).pw_name}"
        text = "\n".join([user, base.replace("{port}", str(self.port)), extra, ""])
        (self.folder / "mosquitto.conf").write_text(text)


class Aedes(_Server):
    """It refuses the filters in `noRead`, and hangs up on a topic in `noWrite` or on a SUBSCRIBE
    with more than `mostFilters`.
    """

    FOLDER = Path(__file__).parents[1] / "system" / "aedes_broker"

    def __init__(self, **rules):
        node_modules(self.FOLDER)
        script, port = self.FOLDER / "broker.mjs", free_port()
        super().__init__([program("node"), script, str(port), json.dumps(rules)], port)


class Heard(NamedTuple):
    topic: str
    payload: bytes
    retained: bool

    @property
    def text(self):
        return self.payload.decode()

    @property
    def json(self):
        return json.loads(self.payload)


class Recorder:
    """Subscribes on entry and after every reconnect. `settings` are fields of `BrokerConfig`."""

    def __init__(self, broker, *filters, **settings):
        self.messages = []
        self._filters = filters or ("#",)
        self._changed = threading.Condition()
        self._subscribed = threading.Event()
        settings = {"url": broker.url, "keepalive": 60} | settings
        self._client = make_client(BrokerConfig(**settings))
        self._client.reconnect_delay_set(0.05, 0.05)
        self._client.on_connect = self._on_connect
        self._client.on_subscribe = lambda *_: self._subscribed.set()
        self._client.on_disconnect = lambda *_: self._subscribed.clear()
        self._client.on_message = self._on_message

    def __enter__(self):
        self._client.loop_start()
        self.wait_connected()
        return self

    def __exit__(self, *exception):
        self._client.disconnect()
        self._client.loop_stop()
        del self._client  # paho closes its wake-up sockets only when it is freed

    def wait_connected(self):
        assert self._subscribed.wait(PATIENCE), "the recorder could not subscribe"

    def resubscribe(self):
        """The broker sends its retained messages again."""
        self._on_connect(self._client)

    def publish(self, topic, payload, *, retain=False, qos=1):
        """A dictionary or list is sent as JSON. At QoS 1, returns once the broker has it."""
        if isinstance(payload, dict | list):
            payload = json.dumps(payload)
        self.wait_connected()
        sent = self._client.publish(topic, payload, qos, retain)
        if qos:
            sent.wait_for_publish(PATIENCE)

    def mark(self):
        """Pass this as `after` to see only later messages."""
        return len(self.messages)

    def on(self, pattern, after=0):
        return [heard for heard in self.messages[after:] if _matches(pattern, heard.topic)]

    def wait(self, pattern, condition=lambda heard: True, *, after=0, timeout=PATIENCE):
        """The first message on `pattern` that meets the condition, past or future."""
        deadline = time.monotonic() + timeout
        seen = after
        while True:
            with self._changed:
                if len(self.messages) == seen:
                    self._changed.wait(max(deadline - time.monotonic(), 0))
                fresh = self.messages[seen:]
            seen += len(fresh)
            for heard in fresh:
                if _matches(pattern, heard.topic) and condition(heard):
                    return heard
            assert time.monotonic() < deadline, (
                f"no such message on {pattern}; the last were {self.on(pattern, after)[-5:]}"
            )

    def _on_connect(self, client, *details):
        client.subscribe([(each, 1) for each in self._filters])

    def _on_message(self, client, userdata, message):
        heard = Heard(message.topic, message.payload, bool(message.retain))
        self.heard(heard)
        with self._changed:
            self.messages.append(heard)
            self._changed.notify_all()

    def heard(self, message):
        """Called on the network thread for each message. Replace it to react at once."""


def _matches(pattern, topic):
    if "+" in pattern or "#" in pattern:
        return topic_matches_sub(pattern, topic)
    return pattern == topic
