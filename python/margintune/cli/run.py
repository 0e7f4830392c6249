"""`margintune run`: the service."""

import gc
import signal
import sys
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

import click

from margintune.config import load
from margintune.config.dashboards import WebConfig
from margintune.service.lifecycle import Service
from margintune.service.log import logging_to_stderr

# A sample that arrives while a fit runs Python code waits this long for its turn, several times.
_SWITCH_SECONDS = 50e-6


@click.command()
@click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))
def run(path: Path) -> None:
    """Run the service for the loops in CONFIG.

    SIGTERM or Ctrl-C restores the rigs first, and then exits.
    """
    config = load(path)
    with logging_to_stderr(), Service(config) as service, ExitStack() as extras:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            if signal.getsignal(number) is not signal.SIG_IGN or number != signal.SIGHUP:
                before = signal.signal(number, lambda *_: service.stop())
                extras.callback(signal.signal, number, before)
        if config.web is not None:
            extras.enter_context(_page(service, config.web, config.data_dir))
        sys.setswitchinterval(_SWITCH_SECONDS)
        gc.freeze()  # later collections then skip all that the imports made
        service.run()


def _page(service: Service, config: WebConfig, data_dir: Path) -> AbstractContextManager[None]:
    """Only a wrong token setting ends the service, and not while a rig waits to be restored."""
    from margintune.web.access_token import load_token
    from margintune.web.server import keep_serving

    if (config.token_file or config.token_env is not None) and not service.owes_restore:
        load_token(config, data_dir)
    return keep_serving(service.view, config, data_dir)
