"""One HTML file, with the page's plots, that needs neither a server nor a network."""

import base64
import hashlib
import html
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from string import Template

from margintune.analysis.designs import Design
from margintune.errors import InvalidInput
from margintune.loop.actions import Run
from margintune.messages import GainsMessage, MarginsMessage, ModelMessage, Proposal
from margintune.pid import PID
from margintune.record import Record
from margintune.response import FIGURES
from margintune.target import Target
from margintune.web.choices import compared, designs_of
from margintune.web.curves import predict_curves
from margintune.web.encoding import judged, to_json
from margintune.web.signals import plotted_signals
from margintune.web.steps import step_curves

STATIC = Path(__file__).with_name("static")

_SCRIPTS = [
    "uplot/uPlot.iife.min.js",
    "text.js",
    "chart.js",
    "disturbances.js",
    "plots.js",
    "panels.js",
    "report.js",
]
_STYLES = ["uplot/uPlot.min.css", "style.css"]


def render(
    title: str,
    record: Record,
    *,
    model: ModelMessage | None = None,
    margins: MarginsMessage | None = None,
    proposal: Proposal | None = None,
    designs: Sequence[Design] = (),
    pid: PID | None = None,
    target: Target | None = None,
    warnings: Iterable[str] = (),
    facts: Mapping[str, str] | None = None,
) -> str:
    """`pid` is the gains in force. `facts` are shown under the title."""
    target = target or Target()
    pid = pid or (margins.pid if margins else None)
    gains = compared(model, pid, proposal, target.step)
    proposal = gains.proposal
    designed: dict[str, PID] = {each.name: each.proposal.pid for each in designs if each.proposal}
    notes = [
        *warnings,
        *(model.warnings if model else ()),
        *(proposal.warnings if proposal else ()),
    ]
    data = {
        "signals": plotted_signals(record, model),
        "model": model,
        "margins": margins,
        "gains": gains,
        **judged(target, margins, gains.active_response),
        "curves": predict_curves(model, pid, proposal, target.step) if model else None,
        "designs": designs,
        "design_steps": (
            step_curves(model, {"active": pid, **designed}, target.step)
            if model and designed
            else None
        ),
    }
    return Template(_read("report.html")).substitute(
        title=_escape(title),
        facts=_facts({**(facts or {}), "Samples": f"{len(record):,}"}),
        warnings="".join(f"<li>{_escape(note)}</li>" for note in dict.fromkeys(notes)),
        summary=_facts(_summary(margins, gains)),
        # Without "<", no text in the data can close the element that holds it.
        data=to_json(data).decode().replace("<", r"\u003c"),
        policy=content_policy(),
        style=_style(),
        script=_script(),
    )


def render_run(loop: str, run: Run) -> str:
    """The report of a run from the history."""
    facts = {
        "Time": time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(run.time)),
        "Experiment": run.source.replace("_", " "),
    }
    # A test may run under gains of its own. The margins are of those that were in force.
    in_force = (run.margins.pid if run.margins else None) or run.pid
    return render(
        f"{loop}: {run.purpose}",
        run.record,
        model=run.model,
        margins=run.margins,
        proposal=run.proposal,
        designs=designs_of(run, in_force),
        pid=in_force,
        target=run.target,
        warnings=[f"Failed ({run.reason}): {run.message}"] if run.reason else [],
        facts=facts | ({"Request": run.request_id} if run.request_id else {}),
    )


def save(path: str | os.PathLike[str], text: str) -> None:
    """Write the whole report, or leave an older file as it was."""
    final = Path(os.path.realpath(path))
    draft = final.parent / f".margintune-{os.getpid()}.html"
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a pipe or device is not replaced
            Path(path).write_text(text, encoding="utf-8")
        else:
            draft.write_text(text, encoding="utf-8")
            draft.replace(final)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        raise InvalidInput(f"cannot write the report {path}: {error.strerror}") from None


@cache
def content_policy() -> str:
    """The browser runs our one script and loads nothing."""
    return (
        f"default-src 'none'; script-src {_digest(_script())}; style-src {_digest(_style())}; "
        "img-src data:; base-uri 'none'; form-action 'none'"
    )


def _summary(margins: MarginsMessage | None, gains: GainsMessage) -> dict[str, str]:
    """For viewers that run no scripts, such as a mail program's preview."""
    summary = {"Gains in force": str(gains.active or "unknown")}
    if margins is not None:
        summary["Closed loop"] = "stable" if margins.stable else "unstable"
        figures = {
            "Gain margin": margins.gain_margin,
            "Phase margin, degrees": margins.phase_margin,
            "Peak sensitivity": margins.max_sensitivity,
        }
        summary |= {name: f"{value:.3g}" for name, value in figures.items() if value is not None}
    responses = {"in force": gains.active_response}
    if gains.proposal:
        summary["Proposed gains"] = str(gains.proposal.pid)
        responses["proposed"] = gains.proposal.response
    for key, figure in FIGURES.items():
        values = {whose: getattr(response, key, None) for whose, response in responses.items()}
        texts = [f"{v:.3g}{figure.unit} {whose}" for whose, v in values.items() if v is not None]
        if texts:
            summary[figure.name.capitalize()] = ", ".join(texts)
    return summary


def _facts(facts: Mapping[str, str]) -> str:
    return "".join(
        f"<div><dt>{_escape(name)}</dt><dd>{_escape(text)}</dd></div>"
        for name, text in facts.items()
    )


def _escape(text: str) -> str:
    """A file's name may hold bytes that are not UTF-8."""
    return html.escape(text.encode(errors="replace").decode())


def _script() -> str:
    licence = f"/* This file includes uPlot.\n\n{_read('uplot/LICENSE')}\n*/"
    return "\n".join(['"use strict";', licence, *map(_read, _SCRIPTS)])


def _style() -> str:
    return "\n".join(map(_read, _STYLES))


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _read(name: str) -> str:
    return (STATIC / name).read_text(encoding="utf-8")
