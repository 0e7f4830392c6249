"""Puts a header's names over their columns, where stray separators have shifted them."""

from collections.abc import Sequence

import numpy as np

from margintune.logs.cells import syntax
from margintune.logs.columns.names import Heading

COMMENT_MARKS = "#%/ "
# The share of the usual interval by which most of a clock's steps may differ from it.
_JITTER = 0.2


def shifted_names(header: list[str], rows: Sequence[list[str]]) -> dict[int, int]:
    """The column for each name's place in the header. Empty if the header fits as it is."""
    named = [place for place, cell in enumerate(header) if cell.strip()]
    if len(named) > 1 and not header[named[0]].strip(COMMENT_MARKS) and len(header) > len(rows[0]):
        del named[0]
    width = max(map(len, rows))
    filled = sorted({place for row in rows for place, cell in enumerate(row) if cell.strip()})
    if len(named) == len(filled):
        moves = dict(zip(named, filled, strict=True))
    elif named and (shift := min(named[-1] + 1 - width, named[0])) > 0:
        moves = {place: place - shift for place in named}
    else:
        return {}
    if all(place == column for place, column in moves.items()):
        return {}
    # A column without a name, and a last column without values, look just like a shift.
    headings = {place: Heading.parse(header[place]) for place in named}
    times = [place for place in named if headings[place].names_time]
    aligned = len(header) == width
    stranded = any(headings[place].is_familiar for place in named if place not in filled)
    if any(_is_clock(rows, place) for place in times) and (aligned or not stranded):
        return {}
    if aligned and not (any(_is_clock(rows, moves[place]) for place in times) or named[0] > 1):
        return {}
    return moves


def moved(cells: list[str], moves: dict[int, int]) -> list[str]:
    placed = {column: cells[place] for place, column in moves.items() if place < len(cells)}
    return [placed.get(column, "") for column in range(max(moves.values()) + 1)]


def _is_clock(rows: Sequence[list[str]], place: int) -> bool:
    cells = [row[place].strip() for row in rows if place < len(row)]
    if 2 * sum(map(syntax.is_stamp, cells)) > len(rows):
        return True
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return False
    if not len(steps) or not np.isfinite(steps).all():
        return False
    usual = np.median(steps)
    return bool(np.quantile(np.abs(steps - usual), 0.75) < _JITTER * abs(usual))
