"""What the fit allowed for, as it is published and said."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from margintune._core import fit
from margintune.messages import Disturbance, TimeProportioning
from margintune.record import Record

_HARMONIC = 0.02  # a frequency within this share of a multiple of another belongs to its wave
_MOST_NAMED = 4  # stretches of one kind


def found_in(record: Record, found: fit.Identification) -> tuple[Disturbance, ...]:
    time = record.time

    def figures(first: int, end: int, size: float) -> tuple[float, float, float]:
        return float(time[first]), float(time[max(end - 1, first)]), size

    stretches = [Disturbance("load", *figures(*span)) for span in found.loads]
    stretches += [Disturbance("bad_readings", *figures(*span)) for span in found.bad_readings]
    cycles = [
        Disturbance("cycle", float(time[0]), float(time[-1]), size, math.tau / frequency)
        for frequency, size in found.cycles
    ]
    return (*sorted(stretches, key=lambda each: each.start), *cycles)


def sentences(
    found: Sequence[Disturbance], switching: TimeProportioning | None, origin: float
) -> Iterator[str]:
    """Times count from `origin`, the record's first."""
    for kind, subject in (("load", "A load"), ("bad_readings", "Bad readings")):
        stretches = [each for each in found if each.kind == kind]
        if not stretches:
            continue
        spans = [f"{each.start - origin:.5g} to {each.end - origin:.5g} s" for each in stretches]
        more = len(spans) - _MOST_NAMED
        named = ", ".join(spans[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
        yield (
            f"{subject} moved the measurement by up to {max(e.size for e in stretches):.2g}. "
            f"Left out of the fit, from the record's start: {named}."
        )
    if switching:
        yield (
            f"The output is time-proportioned over {switching.window:.3g} s. The fit follows its "
            "pulses, and the margins are those of their mean."
        )
    periods = [each.period for each in found if each.period]
    for each in found:
        if each.period and not any(_is_harmonic(each.period, other) for other in periods):
            yield (
                f"A periodic load or ripple moves the measurement by ±{each.size:.2g} every "
                f"{each.period:.3g} s. It was fitted beside the plant."
            )


def _is_harmonic(period: float, other: float) -> bool:
    ratio = other / period
    return round(ratio) > 1 and abs(ratio / round(ratio) - 1.0) < _HARMONIC


def slopes(curve: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """The least and the greatest gain of an actuator, over that where the loop rests."""
    if not curve:
        return 1.0, 1.0
    outputs, effects = np.diff(np.array(curve), axis=0).T
    return max(float((effects / outputs).min()), 0.0), float((effects / outputs).max())


def slope_at(curve: Sequence[tuple[float, float]], output: float) -> float:
    """An actuator's gain at this output, over that where the loop rests."""
    if not curve:
        return 1.0
    outputs, effects = np.array(curve).T
    piece = int(outputs[1:-1].searchsorted(output))
    return max(float(np.diff(effects)[piece] / np.diff(outputs)[piece]), 0.0)
