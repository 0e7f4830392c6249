"""Starts and stops the demo's parts. All but Mosquitto run as threads of this process."""

import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from margintune.config import Config, loads
from margintune.demo.brokers import LocalBroker, local_broker
from margintune.rig import LOOPS, Rig, RigSettings
from margintune.rig.device import Device
from margintune.service.lifecycle import Service
from margintune.service.view import ServiceView

_LONGEST_HOLD = 1.0  # s; a sample that the service has not seen by then may be lost

_GATEWAY = """
gateway = "demo"

[broker]
url = "{url}"
keepalive = 60
"""

# The rig's clock stands still while the machine is busy, so silence is no sign of a fault.
_LOOP = """
[loops.{loop}]
data_topic = "rig/{loop}/data"
setpoint_topic = "rig/{loop}/set/setpoint"
gains_topic = "rig/{loop}/set/gains"
authority = "tune"
amplitude = 1.0
pv_limits = [5.0, 60.0]
output_limits = [-100.0, 100.0]
group = "plate"
stale_after = 60
echo_timeout = 60
"""

_PAGE = """
[web]
port = 0
"""


class Lab(NamedTuple):
    """The running parts of the demo."""

    broker: LocalBroker
    config: Config
    rig: Rig
    service: ServiceView
    page: str | None  # its address, with the token


@contextmanager
def running_lab(speed: float, *, page: bool, amqtt: bool) -> Iterator[Lab]:
    """The rig runs at up to `speed` times real time. Nothing is left after the block."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="margintune-demo-")))
        broker = stack.enter_context(local_broker(folder, amqtt=amqtt))
        tables = [_GATEWAY.format(url=broker.url), *(_LOOP.format(loop=loop) for loop in LOOPS)]
        config = loads("".join(tables) + (_PAGE if page else ""), folder)
        service = stack.enter_context(Service(config))
        rig = Rig(RigSettings())
        device = Device(rig, config.broker, speed, may_sample=_Lockstep(service.view))
        stack.enter_context(service.running())
        # Two calls skip the wait for a restored rig, which is about to vanish.
        stack.callback(service.stop)
        stack.callback(service.stop)
        stack.enter_context(_running(device))
        address = None
        if config.web is not None:
            from margintune.web.server import serve

            site = stack.enter_context(serve(service.view, config.web, config.data_dir))
            address = site.login_url
        yield Lab(broker, config, rig, service.view, address)


@contextmanager
def _running(device: Device) -> Iterator[None]:
    stop = threading.Event()
    thread = threading.Thread(target=device.run, args=[stop], name="rig", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


class _Lockstep:
    """Holds the rig's clock until the service has its last sample.

    At 50 times real time, a stall of 0.1 s would be 5 s of dead time in the relay. With this, a
    busy or slow machine makes the demo longer and no less accurate.
    """

    def __init__(self, service: ServiceView) -> None:
        self._service = service
        self._seen = 0
        self._deadline = 0.0

    def __call__(self) -> bool:
        seen, now = self._service.counters(LOOPS[-1])["samples"], time.monotonic()
        if 0 < seen == self._seen and now < self._deadline:
            return False
        self._seen, self._deadline = seen, now + _LONGEST_HOLD
        return True
