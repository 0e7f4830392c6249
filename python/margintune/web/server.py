"""Serves the page on a thread of its own."""

import errno
import ipaddress
import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import quote

from margintune.config.dashboards import WebConfig
from margintune.errors import InvalidInput, MargintuneError
from margintune.reasons import Reason
from margintune.service.view import ServiceView
from margintune.web.access_token import load_token

_log = logging.getLogger(__name__)

_MOST_CONNECTIONS = 200  # so that browsers cannot take the descriptors that the loops need
_GOODBYE_SECONDS = 1


@dataclass(frozen=True, slots=True)
class Site:
    """Where the running page is found, and its token."""

    url: str
    token: str = field(repr=False)

    @property
    def login_url(self) -> str:
        """Browsers keep the fragment to themselves, so the token reaches no server's log."""
        return f"{self.url}#token={quote(self.token, safe='')}"


@contextmanager
def serve(view: ServiceView, config: WebConfig, data_dir: Path) -> Iterator[Site]:
    """Listen for the length of the block."""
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
            limit_concurrency=_MOST_CONNECTIONS,
            timeout_graceful_shutdown=_GOODBYE_SECONDS,
        )
        settings.load()
        server = uvicorn.Server(settings)
        thread = threading.Thread(target=server.run, args=[[listener]], name="web", daemon=True)
        thread.start()
        try:
            site = Site(_url(host, port), token.secret)
            _log.info("The web page is at %s and its token is in %s", site.url, token.place)
            if not is_local:
                _log.warning("The web page is open to the network, for anyone to read, without TLS")
            yield site
        finally:
            server.should_exit = True
            thread.join(_GOODBYE_SECONDS + 1)


def _listen(config: WebConfig) -> socket.socket:
    try:
        found = socket.getaddrinfo(config.host, config.port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return socket.create_server(address, family=family, dualstack_ipv6=address[0] == "::")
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
