"""Tells a time that counts down from a log that is written newest row first."""

from margintune.errors import InvalidInput
from margintune.logs.checks.response import FEWEST_SAMPLES, NO_FIT, Fit, Responses
from margintune.logs.options import RowOrder
from margintune.logs.timeline.clock import Clock
from margintune.logs.timeline.order import Track
from margintune.reasons import Reason

# Factors between the variances that the two directions leave unexplained: enough to confirm what
# the time column's name suggests, and enough to overrule it.
_CONFIRMS, _OVERRULES = 1.5, 2.5
_GOOD = 0.3  # share left unexplained by a fit that may cast doubt on a log without times

_OPTIONS = "give --row-order oldest-first or --row-order newest-first"


def is_reversed(track: Track, clock: Clock, given: RowOrder | None, notes: list[str]) -> bool:
    """Whether time really runs against this track, which is in the order of the clock."""
    newest_first = bool(len(track.lines) and track.lines[0] > track.lines[-1])
    if given is not None:
        reverse = newest_first != (given == "newest-first")
        forward, backward = _fits(track)
        chosen, other = (backward, forward) if reverse else (forward, backward)
        if _OVERRULES * other.left <= chosen.left:
            notes.append(
                f"With --row-order {given}, the measurement moves before the output does. "
                "If the order is wrong, so is the model, and perhaps the sign of the gains."
            )
        return reverse
    source = clock.source
    counts_down = source is not None and source.heading.counts_down
    if source is not None and (clock.is_calendar or not (newest_first or counts_down)):
        return False
    forward, backward = _fits(track)
    if source is None:
        better = backward.unexplained < _GOOD and _OVERRULES * backward.left <= forward.left
        if better and backward.left < _swapped_fit(track).left:
            raise InvalidInput(
                "The measurement moves before the output does, as if the newest row came first: "
                + _OPTIONS,
                reason=Reason.UNCLEAR_COLUMNS,
            )
        return False
    suggested, other = (backward, forward) if counts_down else (forward, backward)
    # No model can come of a void log in either direction, so a question would not help.
    if _CONFIRMS * suggested.left <= other.left or (forward.is_void and backward.is_void):
        return counts_down
    if _OVERRULES * other.left <= suggested.left:
        return not counts_down
    raise InvalidInput(
        f"Either {source} counts down or the {'newest' if newest_first else 'oldest'} row comes "
        f"first, and the data does not show which. The sign of the gains depends on it: {_OPTIONS}",
        reason=Reason.UNCLEAR_COLUMNS,
    )


def _fits(track: Track) -> tuple[Fit, Fit]:
    """What the output leaves unexplained, with time running forwards and backwards."""
    cause = track.values.get("output", track.values.get("setpoint"))
    if cause is None or len(track.time) < FEWEST_SAMPLES:
        return NO_FIT, NO_FIT
    fit, pv = Responses(track.time).fit, track.values["pv"]
    return fit(cause, pv), fit(cause, pv, backwards=True)


def _swapped_fit(track: Track) -> Fit:
    if "output" not in track.values:
        return NO_FIT
    return Responses(track.time).fit(track.values["pv"], track.values["output"])
