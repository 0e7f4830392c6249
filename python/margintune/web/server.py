"""Serves the page on a thread of its own."""

import errno
import ipaddress
import logging
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import quote

from margintune.config.dashboards import WebConfig
from margintune.errors import InvalidInput, MargintuneError
from margintune.reasons import Reason
from margintune.service.view import ServiceView
from margintune.web.access_token import load_token

_log = logging.getLogger(__name__)

# Each may hold a file open too. That leaves the loops most of the usual 1,024 descriptors.
_MOST_CONNECTIONS = 100
_MOST_REQUESTS = 2 * _MOST_CONNECTIONS  # a request can outlive its connection
_START_SECONDS = 2.0  # the loops wait this long for the imports, so that those delay no sample
_WATCH_SECONDS, _RETRY_SECONDS = 0.5, 2.0  # both are about as long as a reload by hand
_GOODBYE_SECONDS = 1


@dataclass(frozen=True, slots=True)
class Site:
    """Where the running page is found, and its token."""

    url: str
    token: str = field(repr=False)
    ended: Future[None] = field(default_factory=Future, repr=False)  # how its server ended

    @property
    def login_url(self) -> str:
        """Browsers keep the fragment to themselves, so the token reaches no server's log."""
        return f"{self.url}#token={quote(self.token, safe='')}"


@contextmanager
def keep_serving(view: ServiceView, config: WebConfig, data_dir: Path) -> Iterator[None]:
    """`serve` for the service: a page that cannot start, or that fails, is logged and retried."""
    tried, leaving = threading.Event(), threading.Event()

    def attend() -> None:
        logged = None
        while not leaving.is_set():
            try:
                with serve(view, config, data_dir) as site:
                    tried.set()
                    logged = None
                    while not leaving.wait(_WATCH_SECONDS):
                        if site.ended.done():
                            raise site.ended.exception() or RuntimeError("its server has ended")
            except BaseException as error:  # uvicorn gives up by `sys.exit`
                cause = str(error) if isinstance(error, MargintuneError) else repr(error)
                if cause != logged:
                    _log.error("The loops are served without the web page. Retrying: %s", cause)
                logged = cause
            tried.set()
            leaving.wait(_RETRY_SECONDS)

    thread = threading.Thread(target=attend, name="web-keeper", daemon=True)
    thread.start()
    try:
        tried.wait(_START_SECONDS)
        yield
    finally:
        leaving.set()
        thread.join(_GOODBYE_SECONDS + 1)


@contextmanager
def serve(view: ServiceView, config: WebConfig, data_dir: Path) -> Iterator[Site]:
    """Listen for the length of the block. Raises if the page cannot start."""
    if not (find_spec("starlette") and find_spec("uvicorn")):
        raise InvalidInput(
            "the web page needs an extra: pip install 'margintune[web]', or remove the [web] table"
        )
    import uvicorn

    from margintune.web.app import build_app

    token = load_token(config, data_dir)
    with _listen(config) as listener:
        host, port = listener.getsockname()[:2]
        is_local = ipaddress.ip_address(host).is_loopback
        names = {"localhost", config.host, *config.allowed_hosts}
        if not is_local:
            machine = socket.gethostname()
            names |= {machine, f"{machine.partition('.')[0]}.local"}
        settings = uvicorn.Config(
            build_app(view, token.secret, names),
            loop="asyncio",
            http="h11",
            ws="none",
            lifespan="off",
            log_config=None,
            log_level=logging.ERROR,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            limit_concurrency=_MOST_REQUESTS,
            timeout_graceful_shutdown=_GOODBYE_SECONDS,
        )
        settings.load()
        server = uvicorn.Server(settings)
        site = Site(_url(host, port), token.secret)

        def run() -> None:
            try:
                server.run([listener])
            except BaseException as error:
                site.ended.set_exception(error)
            else:
                site.ended.set_result(None)

        thread = threading.Thread(target=run, name="web", daemon=True)
        thread.start()
        try:
            _log.info("The web page is at %s and its token is in %s", site.url, token.place)
            if not is_local:
                _log.warning("The web page is open to the network, for anyone to read, without TLS")
            yield site
        finally:
            server.should_exit = True
            thread.join(_GOODBYE_SECONDS + 1)


class _Listener(socket.socket):
    """Makes room for a new connection by ending the oldest.

    uvicorn accepts without limit and waits for ever on a silent connection. A browser whose
    connection has ended opens another.
    """

    def __init__(self, bound: socket.socket) -> None:
        super().__init__(fileno=bound.detach())
        self._open: list[socket.socket] = []

    def accept(self) -> tuple[socket.socket, Any]:
        self._open = [each for each in self._open if each.fileno() >= 0]
        if len(self._open) >= _MOST_CONNECTIONS:
            # The event loop sees the end and frees the descriptor. Then it calls again.
            self._open.append(self._open.pop(0))
            with suppress(OSError):
                self._open[-1].shutdown(socket.SHUT_RDWR)
            raise BlockingIOError
        connection, address = super().accept()
        self._open.append(connection)
        return connection, address


def _listen(config: WebConfig) -> socket.socket:
    try:
        found = socket.getaddrinfo(config.host, config.port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        dual = address[0] == "::"
        return _Listener(socket.create_server(address, family=family, dualstack_ipv6=dual))
    except (OSError, ValueError) as error:
        problem = f"the web page cannot listen on {config.host}, port {config.port}"
        if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
            raise MargintuneError(
                f"{problem}: another program has that port. Change web.port",
                reason=Reason.PORT_IN_USE,
            ) from None
        raise InvalidInput(f"{problem}: {error}. Check web.host and web.port") from None


def _url(host: str, port: int) -> str:
    if ipaddress.ip_address(host).is_unspecified:
        host = socket.gethostname()
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
