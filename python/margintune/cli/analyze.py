"""`margintune analyze`"""

import math
from pathlib import Path
from typing import Any

import click
import numpy as np

from margintune.analysis.designs import Design
from margintune.analysis.log import Analysis, analyze_log
from margintune.cli.log_options import describe_log, log_options, print_columns
from margintune.cli.options import json_option, method_option, pid_options, target_options
from margintune.cli.paste import Paster, paste_options, print_paste
from margintune.cli.printing import (
    NOTHING,
    describe_plant,
    figure,
    margin_cells,
    print_field,
    print_json,
    print_margins,
    print_proposal,
    print_table,
    print_warnings,
    response_cells,
)
from margintune.errors import InvalidInput, Refused
from margintune.gainforms import Paste
from margintune.logs import Log, LogOptions, read_log
from margintune.messages import ModelMessage
from margintune.pid import PID
from margintune.plant import Plant
from margintune.response import FIGURES
from margintune.target import LoopTarget, Target
from margintune.tuning import check_method

_EXIT_REFUSED = 3


@click.command()
@click.argument("path", metavar="LOG", type=click.Path(path_type=Path, readable=False))
@log_options
@pid_options
@method_option
@target_options
@click.option(
    "--output-limits",
    type=(float, float),
    metavar="LOW HIGH",
    help="Where the output saturates, for --step (default: as far as the log shows).",
)
@paste_options
@click.option(
    "--report",
    type=click.Path(path_type=Path, dir_okay=False),
    metavar="FILE.html",
    help="Also write the data, the fit and the plots to one HTML file.",
)
@json_option
def analyze(
    path: Path,
    reading: LogOptions,
    pid: PID | None,
    method: str | None,
    target: dict[str, Any],
    output_limits: tuple[float, float] | None,
    paster: Paster | None,
    report: Path | None,
    as_json: bool,
) -> None:
    """Model, margins and better gains from a log file.

    LOG is CSV, TSV, space-separated text, JSON Lines, xlsx, or Klipper's log or calibration file.
    Columns are guessed from their names and checked against the data, and the choice is printed.

    \b
    margintune analyze oven.csv --kc 5 --ti 120
    margintune analyze run3.txt --dt 0.25 --setpoint 1 --pv 2 --output 3 --from 10min
    """
    method, aim = method or "auto", LoopTarget(**target)
    if output_limits and not -math.inf < output_limits[0] < output_limits[1] < math.inf:
        raise InvalidInput("--output-limits must be two numbers, the lower first")
    check_method(method, aim.controller)
    if report is not None and report.exists() and path.exists() and report.samefile(path):
        raise InvalidInput(f"--report {report} would overwrite the log")
    log = read_log(path, reading)
    print_columns(log, err=as_json)
    analysis = analyze_log(log, pid, aim, method, output_limits, designs=True)

    pasted, refusal = None, analysis.refusal
    if paster and analysis.proposal:
        largest = float(np.abs(log.record.output).max())
        try:
            pasted = paster(analysis.proposal.pid, largest_output=largest)
        except Refused as error:
            refusal = error
    if report is not None:
        _write_report(report, path, log, analysis, aim)
    if as_json:
        _print_json(analysis, pasted, refusal)
    else:
        _print_text(analysis, pasted)
    if refusal is not None:
        click.echo(f"Error: {refusal}", err=True)
        raise click.exceptions.Exit(_EXIT_REFUSED)


def _write_report(destination: Path, path: Path, log: Log, analysis: Analysis, aim: Target) -> None:
    from margintune.web import report

    refusal = [f"No gains are proposed: {analysis.refusal}"] if analysis.refusal else []
    page = report.render(
        click.format_filename(path, shorten=True),
        log.record,
        model=analysis.model,
        margins=analysis.margins,
        proposal=analysis.proposal,
        designs=analysis.designs,
        target=aim,
        warnings=[*refusal, *analysis.notes],
        facts=describe_log(log),
    )
    report.save(destination, page)


def _print_json(analysis: Analysis, pasted: Paste | None, refusal: Refused | None) -> None:
    result: dict[str, object] = {
        "model": analysis.model,
        "margins": analysis.margins,
        "proposal": analysis.proposal,
        "designs": analysis.designs,
        "warnings": analysis.warnings,
    }
    if pasted:
        result["for"] = pasted
    if refusal:
        result["error"] = {"reason": refusal.reason, "message": str(refusal)}
    print_json(result)


def _print_text(analysis: Analysis, pasted: Paste | None) -> None:
    print_warnings(analysis.notes)
    if analysis.model:
        _print_title("Plant")
        _print_model(analysis.model)
        _print_title("In force")
        if analysis.margins:
            print_field("Gains", str(analysis.margins.pid))
            print_margins(analysis.margins)
        else:
            click.echo("The controller is unknown. Give --kc, --ti and --td to see its margins.")
    if analysis.proposal:
        _print_title("Proposal")
        print_proposal(analysis.proposal)
    if any(design.proposal for design in analysis.designs):
        _print_title("Other designs")
        _print_designs(analysis.designs)
    if pasted:
        print_paste(pasted)


def _print_designs(designs: list[Design]) -> None:
    names = ["Kc", "Ti", "Td", "Gain margin", "Phase margin", "Peak sensitivity"]
    names += [each.name.capitalize() for each in FIGURES.values()]

    def column(design: Design) -> list[str]:
        if (found := design.proposal) is None:
            return [NOTHING] * len(names)
        gains = [
            figure(found.pid.kc, "", 4),
            *(figure(t or None, " s", 4) for t in (found.pid.ti, found.pid.td)),
        ]
        return [*gains, *margin_cells(found.margins), *response_cells(found.response)]

    headers = ["", *(design.name.capitalize() for design in designs)]
    print_table(headers, zip(names, *map(column, designs), strict=True))
    print_warnings(f"{design.name}: {design.refusal}" for design in designs if design.refusal)


def _print_title(title: str) -> None:
    click.secho(f"\n{title}", bold=True)


def _print_model(model: ModelMessage) -> None:
    print_field("Model", describe_plant(Plant(model.num, model.den, model.delay)))
    print_field("Residual", f"{figure(model.residual)} RMS")
    if rough := model.fopdt:
        lag, delay = figure(rough.tau, " s"), figure(rough.delay, " s")
        print_field("FOPDT summary", f"gain {figure(rough.gain)}, lag {lag}, delay {delay}")
    if model.ultimate_gain is not None:
        frequency = figure(model.ultimate_frequency, " rad/s")
        print_field("Ultimate gain", f"{figure(model.ultimate_gain)} at {frequency}")
    print_warnings(model.warnings)
