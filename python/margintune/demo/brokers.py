"""A broker on a free loopback port, for the length of a `with` block."""

import asyncio
import logging
import os
import shutil
import socket
import subprocess
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from margintune.errors import InvalidInput
from margintune.mqtt.client import BrokerError

_HOST = "127.0.0.1"
_START_SECONDS, _STOP_SECONDS = 60.0, 5.0
# Debian puts mosquitto in sbin, which is not on an ordinary user's PATH.
_SYSTEM_FOLDERS = ("/usr/sbin", "/usr/local/sbin")
_GET_AMQTT = "pip install 'margintune[demo]'"


class LocalBroker(NamedTuple):
    """The name and address of a broker that was started."""

    name: str
    url: str


@contextmanager
def local_broker(folder: Path, *, amqtt: bool = False) -> Iterator[LocalBroker]:
    """Mosquitto if it is installed and starts, else amqtt. `folder` takes scratch files."""
    path = os.pathsep.join([*os.get_exec_path(), *_SYSTEM_FOLDERS])
    program = None if amqtt else shutil.which("mosquitto", path=path)
    has_amqtt = find_spec("amqtt") is not None
    if program is None and not has_amqtt:
        mosquitto = "" if amqtt else "install Mosquitto, or "
        raise InvalidInput(f"The demo needs a broker: {mosquitto}run {_GET_AMQTT}")
    with ExitStack() as stack:
        broker = None
        if program is not None:
            try:
                broker = stack.enter_context(_mosquitto(program, folder))
            except (BrokerError, OSError) as error:
                # AppArmor, for one, may keep Mosquitto from reading our configuration.
                if not has_amqtt:
                    raise BrokerError(f"{error}. For another broker: {_GET_AMQTT}") from None
        yield broker or stack.enter_context(_amqtt())


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind((_HOST, 0))
        return int(probe.getsockname()[1])


@contextmanager
def _mosquitto(program: str, folder: Path) -> Iterator[LocalBroker]:
    port, settings, log = _free_port(), folder / "mosquitto.conf", folder / "mosquitto.log"
    settings.write_text(f"listener {port} {_HOST}\nallow_anonymous true\nset_tcp_nodelay true\n")
    with log.open("w") as output:
        command = [program, "-c", str(settings)]
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + _START_SECONDS
        # Its own word, because whatever answers on the port may be another program.
        while b" running\n" not in log.read_bytes():
            if process.poll() is not None or time.monotonic() > deadline:
                said = log.read_text(errors="replace")
                raise BrokerError(f"Mosquitto did not start: {' '.join(said.split())}")
            time.sleep(0.02)
        yield LocalBroker("Mosquitto", f"mqtt://{_HOST}:{port}")
    finally:
        process.kill()  # it has nothing to save
        process.wait()


@contextmanager
def _amqtt() -> Iterator[LocalBroker]:
    from amqtt.broker import Broker  # type: ignore[import-untyped]

    for name in ("amqtt", "transitions"):  # they warn of every client that leaves
        logging.getLogger(name).setLevel(logging.CRITICAL)
    address = f"{_HOST}:{_free_port()}"
    settings = {
        "listeners": {"default": {"type": "tcp", "bind": address}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    started: Future[None] = Future()
    stop: Future[None] = Future()

    async def serve() -> None:
        try:
            broker = Broker(settings)
            await broker.start()
        except Exception as error:
            started.set_exception(BrokerError(f"amqtt did not start: {error}"))
            return
        started.set_result(None)
        await asyncio.wrap_future(stop)
        await broker.shutdown()

    thread = threading.Thread(target=asyncio.run, args=[serve()], name="amqtt", daemon=True)
    thread.start()
    try:
        started.result()
        yield LocalBroker("amqtt", f"mqtt://{address}")
    finally:
        stop.set_result(None)
        thread.join(_STOP_SECONDS)
