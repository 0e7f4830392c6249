"""`margintune overshoot`"""

from dataclasses import replace
from pathlib import Path

import click
import msgspec

from margintune.cli.log_options import log_options, print_columns
from margintune.cli.options import json_option, number
from margintune.cli.paste import Paster, paste_options, print_paste
from margintune.cli.printing import describe_plant, figure, print_field, print_json, print_proposal
from margintune.errors import InvalidInput, Refused, Unidentifiable
from margintune.identify import identify
from margintune.logs import Log, LogOptions, read_log
from margintune.pid import PID
from margintune.plant import Plant
from margintune.reasons import Reason
from margintune.tuning import overshoot as method
from margintune.tuning.overshoot import Reading
from margintune.tuning.step_test import proportional_gain, read_finished_step

_GAIN_TOLERANCE = 0.1  # between --kc and the gain that a log shows


def _fraction(_: click.Context, __: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    try:
        value = float(text.removesuffix("%"))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a number") from None
    if text.endswith("%"):
        return value / 100.0
    if value > 2.0:
        raise click.BadParameter(f"write {value / 100.0:g} or {value:g}%")
    return value


@click.command()
@click.argument("path", metavar="[LOG]", type=click.Path(path_type=Path), required=False)
@number("--kc", "GAIN", "The controller's gain in the test. A log's output can show it.")
@number("--td", "SECONDS", "Its derivative time, if it was a PD. The result is then a PID.")
@number("--tf", "SECONDS", "The time constant of its derivative filter.")
@click.option(
    "--overshoot", "excess", metavar="SHARE", callback=_fraction, help="Such as 0.3 or 30%."
)
@number("--peak-time", "SECONDS", "From the step to the first peak.")
@number("--steady-ratio", "B", "The measurement's final change over the setpoint's change.")
@click.option(
    "--levels",
    type=float,
    nargs=4,
    metavar="START SETPOINT PEAK UNDERSHOOT",
    help="Readings from a trend, in place of --overshoot and --steady-ratio.",
)
@click.option(
    "--detuning", type=float, default=1.0, metavar="F", help="Above 1 for a slower, safer loop."
)
@log_options
@paste_options
@json_option
def overshoot(
    path: Path | None,
    kc: float | None,
    td: float | None,
    tf: float | None,
    excess: float | None,
    peak_time: float | None,
    steady_ratio: float | None,
    levels: tuple[float, float, float, float] | None,
    detuning: float,
    reading: LogOptions,
    paster: Paster | None,
    as_json: bool,
) -> None:
    """Gains from one setpoint step under P-only control: from a log, or from three numbers.

    \b
    margintune overshoot step.csv
    margintune overshoot --kc 35 --overshoot 0.5 --peak-time 25 --steady-ratio 0.85
    """
    log = fitted = None
    if path is None:
        if kc is None:
            raise InvalidInput("give a log, or --kc with the figures of the step")
        probe = PID(kc, None, td or 0.0, tf or 0.0)
        step = _typed(excess, peak_time, steady_ratio, levels)
    elif (excess, peak_time, steady_ratio, levels) != (None, None, None, None):
        raise InvalidInput("give either a log or the figures of the step, not both")
    else:
        log = read_log(path, reading, need_output=False)
        print_columns(log, err=as_json)
        probe = _logged_probe(log, kc, td or 0.0, tf or 0.0)
        step = read_finished_step(log.record, probe)
        fitted = _fitted_plant(log)

    result = method.tune(step, probe, detuning, fitted)
    result = replace(result, warnings=(*(log.notes if log else ()), *result.warnings))
    model = method.model(step, probe)
    pasted = paster(result.pid) if paster else None
    if as_json:
        extra = {"probe": probe, "reading": step, "model": model, "fitted_model": fitted}
        print_json(msgspec.to_builtins(result) | extra | ({"for": pasted} if pasted else {}))
        return
    print_field("Test gains", str(probe))
    print_field("Overshoot", figure(100.0 * step.overshoot, " %"))
    print_field("Peak time", figure(step.peak_time, " s"))
    print_field("Steady ratio", figure(step.steady_ratio))
    print_field("Rough model", describe_plant(model))
    if fitted:
        print_field("Margins are for", describe_plant(fitted))
    print_proposal(result)
    if pasted:
        print_paste(pasted)


def _typed(
    excess: float | None,
    peak_time: float | None,
    steady_ratio: float | None,
    levels: tuple[float, float, float, float] | None,
) -> Reading:
    if peak_time is not None:
        if levels is None and excess is not None and steady_ratio is not None:
            return Reading(excess, peak_time, steady_ratio)
        if levels is not None and excess is None and steady_ratio is None:
            setpoint, peak, undershoot = (level - levels[0] for level in levels[1:])
            return Reading.from_changes(setpoint, peak, peak_time, undershoot=undershoot)
    raise InvalidInput("give --peak-time, and either --overshoot with --steady-ratio, or --levels")


def _logged_probe(log: Log, kc: float | None, td: float, tf: float) -> PID:
    """The test's controller. An output column proves that it was P-only, and with which gain."""
    if log.record.setpoint is None:
        raise InvalidInput("the overshoot method needs the setpoint: name it with --setpoint")
    if td or "output" not in log.columns:
        if kc is None:
            raise InvalidInput("give --kc: only the output of a P-only test shows its gain")
        return PID(kc, None, td, tf)
    seen = proportional_gain(log.record)
    if kc is not None and not abs(seen - kc) <= _GAIN_TOLERANCE * abs(seen):
        raise Refused(
            f"the log's output follows a gain of {seen:.4g}, not {kc:g}: check the unit of --kc",
            reason=Reason.CONTROLLER_MISMATCH,
        )
    return PID(seen if kc is None else kc)


def _fitted_plant(log: Log) -> Plant | None:
    """A model of the whole log, with half a sample of delay for the hold."""
    if "output" not in log.columns:
        return None
    try:
        estimate = identify(log.record)
    except Unidentifiable:
        return None
    return replace(estimate.plant, delay=estimate.plant.delay + estimate.sample_time / 2.0)
