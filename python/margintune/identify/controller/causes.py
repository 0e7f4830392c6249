"""The usual ways in which declared gains differ from those that run."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from margintune.errors import InvalidInput
from margintune.identify.controller.signals import LARGEST_VALUE
from margintune.pid import PID

WRONG_SIGN = "the sign is wrong (direct action taken for reverse, or the other way round)"
_SCALES = {
    100.0: "percent and 0 to 1",
    255.0: "0 to 255 and 0 to 1",
    2.55: "0 to 255 and percent",
    1.8: "°F and °C",
}

_Mistake = tuple[str, float, float | None, float]  # what it is, and the true kc, ti and td


def likely_cause(
    declared: PID, estimated: PID | None, period: float, excess: Callable[[PID], float]
) -> str:
    """The usual mistake that explains the output. `excess` is at most 1 for gains that do."""
    mistakes = [*_of_form(declared, period), *_of_scale(declared, estimated)] if declared.kc else []
    ranked = []
    for rank, (cause, kc, ti, td) in enumerate(mistakes):
        for sign, causes in ((1.0, [cause]), (-1.0, [WRONG_SIGN, cause])):
            with suppress(InvalidInput):
                meant = PID(sign * kc, ti, td)
                if max(map(abs, meant.parallel())) < LARGEST_VALUE:
                    # Where several fit about equally well, the commoner mistake is likelier.
                    found = excess(meant)
                    named = ", and ".join(filter(None, causes))
                    ranked += [(max(found, 0.5), rank, named)] if found <= 1.0 and named else []
    if ranked:
        return min(ranked)[2]
    if estimated and estimated.kc * declared.kc < 0.0:
        return f"{WRONG_SIGN}, and the gains differ too"
    return "the controller runs other gains, or takes them in another form or unit"


def _of_form(declared: PID, period: float) -> Iterator[_Mistake]:
    kc, ti, td, size = declared.kc, declared.ti, declared.td, abs(declared.kc)

    def stretched(cause: str, factor: float) -> _Mistake:
        return cause, kc, ti and ti * factor, td * factor

    yield "", kc, ti, td
    yield stretched("the times are in minutes, but were taken for seconds", 60.0)
    yield stretched("the times are in seconds, but were taken for minutes", 1.0 / 60.0)
    yield "Ti is in minutes, but was taken for seconds", kc, ti and 60.0 * ti, td
    yield stretched("the times are in milliseconds, but were taken for seconds", 1e-3)
    if ti:
        series = 1.0 + td / ti
        if td:
            yield "the gains are in series form, not ideal form", kc * series, ti + td, td / series
        yield (
            "the gains are in parallel form (kp, ki, kd), not Kc, Ti, Td",
            kc,
            size / ti,
            td / size,
        )
        yield 'ki is held as 1/Ki, which form.reciprocal = ["ki"] declares', kc, kc * kc / ti, td
        yield "Ti is a rate in repeats per second, not a time", kc, 1.0 / ti, td
        yield "Ti is a rate in repeats per minute, not a time", kc, 60.0 / ti, 60.0 * td
    yield "Kc is a proportional band in percent, not a gain", 100.0 / kc, ti, td
    yield stretched("the times count samples, not seconds", period)
    yield "Ti and Td are in parallel form, not multiplied by Kc", kc, ti and ti * size, td / size
    yield "the integral action is switched off, or held at a limit", kc, None, td
    yield "the derivative action is switched off", kc, ti, 0.0


def _of_scale(declared: PID, estimated: PID | None) -> Iterator[_Mistake]:
    def scaled(factor: float, usual: str = "") -> _Mistake:
        cause = f"the scale of the output or the measurement is off by a factor of {factor:.3g}"
        return cause + usual, factor * declared.kc, declared.ti, declared.td

    for factor, pair in _SCALES.items():
        yield scaled(factor, f", as between {pair}")
        yield scaled(1.0 / factor, f", as between {pair}")
    if estimated:
        yield scaled(abs(estimated.kc / declared.kc))
