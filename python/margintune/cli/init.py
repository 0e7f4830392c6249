"""`margintune init`: writes a first configuration."""

import re
import socket
from pathlib import Path

import click

from margintune import checks
from margintune.cli.broker_options import broker_options
from margintune.commissioning.drafts import Draft, drafts, example
from margintune.commissioning.starter import starter
from margintune.commissioning.survey import listen
from margintune.config import loads
from margintune.config.broker import BrokerConfig
from margintune.config.names import check_name
from margintune.errors import InvalidInput, Refused
from margintune.reasons import Reason

_FILTER = re.compile(r"((\+|[^/+#]*)/)*(\+|#|[^/+#]*)")


@click.command()
@click.argument(
    "path", metavar="[CONFIG]", default="margintune.toml", type=click.Path(path_type=Path)
)
@click.option("--listen", "topics", metavar="FILTER", help="Suggest a mapping, as in 'tele/#'.")
@click.option("--seconds", type=float, default=15.0, help="Listen this long at most (default 15).")
@click.option("--rebirth", is_flag=True, help="Ask Sparkplug nodes to repeat their births.")
@click.option("--gateway", metavar="NAME", help="The gateway's name [default: this machine's].")
@click.option("--loop", metavar="NAME", help="The loop's name.")
@click.option("--force", is_flag=True, help="Replace CONFIG if it exists.")
@broker_options
def init(
    path: Path,
    topics: str | None,
    seconds: float,
    rebirth: bool,
    gateway: str | None,
    loop: str | None,
    force: bool,
    broker: BrokerConfig | None,
) -> None:
    """Write a commented configuration to CONFIG (default margintune.toml; - prints it)."""
    broker = broker or BrokerConfig()
    gateway = _host_name() if gateway is None else gateway
    check_name("--gateway", gateway)
    if loop is not None:
        check_name("--loop", loop)
    prints = str(path) == "-"
    if not (prints or force) and path.exists():
        raise InvalidInput(f"{path} exists: name another file, or replace it with --force")
    if topics is None:
        found = [example(loop or "peltier")]
    else:
        found = _suggest(broker, topics, checks.above("--seconds", seconds), rebirth)
    if loop is not None and len(found) == 1:
        found[0].name = loop
    text = starter(gateway, broker, found)
    if prints:
        click.echo(text, nl=False)
    else:
        _save(path, text, force)
        click.echo(f"Wrote {path} with: {', '.join(draft.name for draft in found)}")
    for draft in found:
        for note in draft.notes:
            click.echo(f"{draft.name}: {note}", err=prints)
    try:
        loads(text)
    except InvalidInput as error:
        click.echo(f"It needs an edit: {error}", err=prints)
    if not prints:
        click.echo(f"Next: read it, then run `margintune check {path}`")


def _host_name() -> str:
    return re.sub(r"[^A-Za-z0-9_-]", "", socket.gethostname().split(".")[0]).strip("-") or "lab"


def _suggest(broker: BrokerConfig, topics: str, seconds: float, rebirth: bool) -> list[Draft]:
    if not (0 < len(topics) <= 1024 and topics.isprintable() and _FILTER.fullmatch(topics)):
        raise InvalidInput(f"--listen takes an MQTT filter, such as 'rig/#', not {topics!r:.80}")
    click.echo(f"Listening to {topics} for up to {seconds:g} s (Ctrl-C ends it sooner)", err=True)
    survey = listen(broker, topics, seconds, rebirth=rebirth)
    if survey.values:
        return drafts(survey)
    if survey.unborn:
        cure = "widen the filter to take in the births" if rebirth else "ask for one with --rebirth"
        raise Refused(
            f"Sparkplug data came, but no birth to name it: {cure}", reason=Reason.WAITING
        )
    raise Refused(
        f"No rig was heard on {topics}: check the filter, or listen for longer with --seconds",
        reason=Reason.WAITING,
    )


def _save(path: Path, text: str, force: bool) -> None:
    try:
        with path.open("w" if force else "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InvalidInput(f"cannot write {path}: {error.strerror}") from None
