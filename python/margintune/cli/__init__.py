"""The `margintune` command: finds a subcommand, and turns errors into exit statuses."""

import importlib
import json
import sys

import click

from margintune.errors import InvalidInput, MargintuneError, Refused
from margintune.reasons import Reason

# Each command is imported on use, so that the service never pays for the others' libraries.
_MODULES = {
    "abort": "requests",
    "analyze": "analyze",
    "apply": "requests",
    "check": "check",
    "demo": "demo",
    "evaluate": "requests",
    "history": "history",
    "init": "init",
    "margins": "margins",
    "overshoot": "overshoot",
    "retune": "requests",
    "rig": "rig",
    "rollback": "requests",
    "rules": "rules",
    "run": "run",
    "status": "status",
    "tune": "tune",
}

_EXIT_FAILED, _EXIT_USAGE, _EXIT_REFUSED, _EXIT_INTERRUPTED = 1, 2, 3, 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = importlib.import_module(f"margintune.cli.{_MODULES[cmd_name]}")
        command: click.Command = getattr(module, cmd_name)
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="margintune")
def _margintune() -> None:
    """Measure a running PID loop's gain and phase margins, and retune it."""


def run_command(arguments: list[str]) -> int:
    """Run one command line and return its exit status."""

    def report(reason: Reason, message: str) -> None:
        if "--json" in arguments:
            click.echo(json.dumps({"error": {"reason": reason, "message": message}}))

    try:
        status = _margintune.main(arguments, prog_name="margintune", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        report(Reason.USAGE, error.format_message())
        return error.exit_code
    except click.Abort:
        report(Reason.INTERRUPTED, "Interrupted")
        return _EXIT_INTERRUPTED
    except (MargintuneError, OSError) as error:
        click.echo(f"Error: {error}", err=True)
        report(getattr(error, "reason", Reason.SYSTEM_ERROR), str(error))
        if isinstance(error, InvalidInput):
            return _EXIT_USAGE
        return _EXIT_REFUSED if isinstance(error, Refused) else _EXIT_FAILED
    return status if isinstance(status, int) else 0


def main() -> None:
    sys.exit(run_command(sys.argv[1:]))
