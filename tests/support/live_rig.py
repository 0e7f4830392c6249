"""The simulated rig on a thread of the test, so that the test can look into it and upset it."""

import threading
import time
from contextlib import contextmanager
from typing import NamedTuple

import msgspec

from margintune.pid import PID
from margintune.rig import Rig, RigSettings
from tests.support.broker import Broker, Recorder, wait_until
from tests.support.service import ServiceProcess, config_text, send_request, wait_for_state

SETPOINT = RigSettings().setpoint
FIRST_GAINS = RigSettings().pid
SAMPLE_SECONDS = 0.005  # of real time


class LiveRig(Recorder):
    """`messages` holds every command, even those of a kind in `deaf_to`, which it ignores."""

    def __init__(self, broker, loops=("peltier",), *, pid=FIRST_GAINS, **settings):
        super().__init__(broker, "rig/+/set/+", **settings)
        self.model = Rig(RigSettings(pid=pid))
        self.controller = self.model.controllers[loops[0]]
        self.deaf_to = set()
        self.silent = False
        self.path = None  # a `SetpointPath` through which the first loop takes its setpoint
        self._loops = loops
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._stepping = threading.Lock()

    def __enter__(self):
        super().__enter__()
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._stop.set()
        self._thread.join()
        super().__exit__()

    @property
    def displaced(self):
        return self.controller.setpoint != SETPOINT

    def run_for(self, samples):
        end = self.model.time + samples * 0.5
        wait_until(lambda: self.model.time >= end)

    def heard(self, message):
        _, loop, _, kind = message.topic.split("/")
        if kind in self.deaf_to:
            return
        with self._stepping:
            if kind == "setpoint" and self.path is not None:
                self.path.take(float(message.payload))
            elif kind == "setpoint":
                self.model.controllers[loop].setpoint = float(message.payload)
            else:
                gains = {name: message.json[name] for name in ("kc", "ti", "td", "tf")}
                self.model.controllers[loop].set_gains(PID(**gains))

    def _run(self):
        while not self._stop.is_set():
            with self._stepping:
                if self.path is not None:
                    self.controller.setpoint = self.path.advance()
                samples = self.model.step()
            if self._subscribed.is_set() and not self.silent:
                for loop in self._loops:
                    self._client.publish(f"rig/{loop}/data", msgspec.json.encode(samples[loop]))
            time.sleep(SAMPLE_SECONDS)


class Site(NamedTuple):
    """A broker, the rig, the service, and a client that hears all that the service says."""

    broker: Broker
    rig: LiveRig
    service: ServiceProcess
    client: Recorder

    def latest(self, leaf):
        return self.client.on(f"margintune/lab/peltier/{leaf}")[-1].json

    def wait_for_status(self, status, after=0):
        self.client.wait("margintune/lab/status", lambda heard: heard.text == status, after=after)

    def wait_idle(self):
        wait_until(lambda: self.latest("state")["state"] == "idle")

    def start_test(self, action="retune", **fields):
        """Returns the request's id once the setpoint has moved."""
        id = send_request(self.client, action, **fields)
        wait_until(lambda: self.rig.displaced or self.ending(id))
        assert not self.ending(id)
        return id

    def ending(self, id):
        responses = [heard.json for heard in self.client.on("margintune/+/+/response")]
        return next((r for r in responses if r["id"] == id and r["status"] != "accepted"), None)

    def assert_left_alone(self, gains=FIRST_GAINS):
        """The rig is at the operator's setpoint with these gains, and stays there."""
        wait_until(lambda: not self.rig.displaced and self.rig.controller.pid == gains)
        mark = self.rig.mark()
        self.rig.run_for(100)
        assert {float(heard.payload) for heard in self.rig.on("rig/+/set/setpoint", mark)} <= {
            SETPOINT
        }
        assert self.rig.controller.pid == gains


@contextmanager
def running_site(
    folder, extra_lines="", *, authority="tune", environment=None, broker=Broker, **rig_options
):
    """Yields once the loop is idle."""
    with (
        broker() as broker,
        Recorder(broker, "margintune/#", "homeassistant/#") as client,
        LiveRig(broker, **rig_options) as rig,
        ServiceProcess(
            folder,
            config_text(broker.url, extra_lines, authority=authority),
            environment=environment,
        ) as service,
    ):
        wait_for_state(client, "idle")
        yield Site(broker, rig, service, client)
