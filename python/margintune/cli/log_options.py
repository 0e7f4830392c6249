"""The options of commands that read a log file."""

import re
from typing import get_args

import click

from margintune.cli.options import Decorator, bundle, number
from margintune.cli.printing import print_field
from margintune.logs import Log, LogOptions
from margintune.logs.formats.content import MOST_ROWS
from margintune.logs.options import DateOrder, DecimalMark, RowOrder
from margintune.logs.timeline.clock import TIME_UNITS

_LABELS = {"pv": "Measurement"}


def _text(flag: str, metavar: str, description: str, *name: str) -> Decorator:
    return click.option(flag, *name, metavar=metavar, help=description)


def _choice(flag: str, choices: tuple[str, ...], description: str) -> Decorator:
    return click.option(flag, type=click.Choice(choices, case_sensitive=False), help=description)


def _line_range(_: click.Context, __: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if found := re.fullmatch(r"(\d{0,9})-(\d{0,9})", text):
        first, last = int(found[1] or 1), int(found[2] or MOST_ROWS + 1)
        if 1 <= first <= last:
            return first, last
    raise click.BadParameter("give the first and the last line, such as 2-500 or 501-")


# Passes `reading`, a LogOptions.
log_options = bundle(
    "reading",
    LogOptions,
    time=_text("--time", "COLUMN", "The time: a header name, or a number from 1."),
    setpoint=_text("--setpoint", "COLUMN", "The setpoint, or `none`."),
    pv=_text("--pv", "COLUMN", "The measurement, or a heater in Klipper's log."),
    output=_text("--output", "COLUMN", "The controller's output."),
    dt=number("--dt", "SECONDS", "Time between rows, for a log without times."),
    start=_text(
        "--from", "TIME", "Start here: a time as in the log, or from its start (10min).", "start"
    ),
    end=_text("--to", "TIME", "End here.", "end"),
    output_before=number(
        "--output-before", "VALUE", "The output at which the plant rested before the log starts."
    ),
    lines=click.option(
        "--lines", metavar="FIRST-LAST", callback=_line_range, help="Read only these lines."
    ),
    time_unit=_choice("--time-unit", TIME_UNITS, "Unit of the time column."),
    row_order=_choice(
        "--row-order", get_args(RowOrder), "Order of the rows, where the data does not show it."
    ),
    decimal=_choice("--decimal", get_args(DecimalMark), "Decimal mark of the numbers."),
    date_order=_choice("--date-order", get_args(DateOrder), "Order of day, month and year."),
    encoding=_text("--encoding", "NAME", "Code page of the file, such as cp1251."),
    sheet=_text("--sheet", "NAME", "Sheet of a workbook, by name or number."),
)


def describe_log(log: Log) -> dict[str, str]:
    """Where each signal came from, and how much was read."""
    time = log.record.time
    facts = {_LABELS.get(role, role.capitalize()): text for role, text in log.columns.items()}
    return facts | {"Samples": f"{len(time):,} over {time[-1] - time[0]:.6g} s"}


def print_columns(log: Log, *, err: bool = False) -> None:
    """With `err` the lines go to standard error, which leaves standard output to JSON."""
    for label, text in describe_log(log).items():
        if err:
            click.echo(f"{label}: {text}", err=True)
        else:
            print_field(label, text)
