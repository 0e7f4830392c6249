"""Turns a column's cells into numbers, whichever way they are spelt."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from margintune.errors import InvalidInput
from margintune.logs.cells import syntax
from margintune.logs.cells.table import Column
from margintune.logs.options import DecimalMark
from margintune.logs.wording import Mask, quoted
from margintune.record import Signal

_LARGEST = 1e30  # instruments write 9.9e37 or the largest float for "out of range"
_SEPARATORS: dict[DecimalMark, tuple[str, str]] = {"point": (".", ","), "comma": (",", ".")}
_FULL_WIDTH = str.maketrans("．－＋", ".-+")  # Python reads the digits as they are
_UNGROUPED = {
    "point": str.maketrans("−", "-", f", {syntax.GROUPING}"),
    "comma": str.maketrans("−,", "-.", f". {syntax.GROUPING}"),
}


def _spelling(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{grouping} {syntax.GROUPING}]\d{{3}})+|\d+)"
    return re.compile(
        rf"(?P<bracket>\()?(?P<number>[-+−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
        r"(?:[eE][-+−]?\d+)?)(?(bracket)\)|(?P<minus>-)?)\s*(?P<unit>(?:[%°]|[^\W\d_])[^\d]{0,9})?"
    )


_SPELLINGS = {mark: _spelling(*separators) for mark, separators in _SEPARATORS.items()}


@dataclass(frozen=True, eq=False)
class Numbers:
    """A column's values, which of its cells were empty, and the unit in them."""

    values: Signal  # NaN where a cell holds no number
    empty: Mask
    unit: str  # as written in the cells

    @cached_property
    def known(self) -> Signal:
        return self.values[~np.isnan(self.values)]

    @property
    def varies(self) -> bool:
        return len(self.known) > 0 and bool(np.ptp(self.known) > 0.0)


class NumberReader:
    """Reads the columns of one table, so that one column can settle another's decimal mark."""

    def __init__(self, columns: Sequence[Column], decimal: DecimalMark | None) -> None:
        self._columns = columns
        self._decimal = decimal
        self._read: dict[Column, Numbers] = {}

    def __call__(self, column: Column) -> Numbers:
        if column not in self._read:
            self._read[column] = _parse(column, self._decimal or self._decimal_mark(column))
        return self._read[column]

    @cached_property
    def _marks_in_table(self) -> set[DecimalMark]:
        if not any("," in block for column in self._columns for block in column.blocks):
            return {"point"}
        return {mark for column in self._columns for mark in _evidence(column.sample)[0]}

    def _decimal_mark(self, column: Column) -> DecimalMark:
        has_comma = any("," in block for block in column.blocks)
        if not has_comma and "comma" not in self._marks_in_table:
            return "point"
        proofs, doubtful = _evidence(column)
        if len(proofs) == 2:
            (usual, many), (_, few) = proofs.most_common()
            if few <= 0.01 * many:  # stray cells, which are reported as unreadable
                return usual
            raise InvalidInput(
                f"Decimal points and decimal commas are mixed in {column}. "
                "Mend the file, or give --decimal point or --decimal comma"
            )
        if proofs or doubtful is None:
            return next(iter(proofs), "point")
        if has_comma and len(self._marks_in_table) == 1:
            return next(iter(self._marks_in_table))
        raise InvalidInput(
            f"{quoted(column.cell(doubtful))} at line {column.lines[doubtful]} in {column} may "
            "have decimals or thousands: give --decimal point or --decimal comma"
        )


def _evidence(cells: Column | list[str]) -> tuple[Counter[DecimalMark], int | None]:
    """How many cells allow only one decimal mark, and the first that differs between the two."""
    proofs: Counter[DecimalMark] = Counter()
    doubtful = None
    with_point, with_comma = _SPELLINGS["point"].fullmatch, _SPELLINGS["comma"].fullmatch
    for index, cell in enumerate(map(str.strip, cells)):
        if "," not in cell and "." not in cell:
            continue
        point, comma = with_point(cell), with_comma(cell)
        if point and comma:
            if doubtful is None and point["number"].strip("0123456789+-"):
                doubtful = index
        elif point or comma:
            proofs["point" if point else "comma"] += 1
    return proofs, doubtful


def _parse(column: Column, mark: DecimalMark) -> Numbers:
    spelling = _SPELLINGS[mark]
    found = filter(None, map(spelling.fullmatch, column.sample))
    units = Counter(match["unit"] or "" for match in found)
    unit = units.most_common(1)[0][0] if units else ""

    values, empty = [], []
    for block in column.blocks:
        plain = None if unit else _parse_plain(block, mark)
        if plain is None:
            cells = [cell.strip() for cell in block.translate(_FULL_WIDTH).split("\n")]
            values.append(np.array([_parse_cell(cell, mark, unit) for cell in cells]))
            empty.append(np.array([not cell for cell in cells]))
        else:
            values.append(plain)
            empty.append(np.zeros(len(plain), bool))
    joined = np.concatenate(values)
    joined[np.abs(joined) > _LARGEST] = np.nan
    return Numbers(joined, np.concatenate(empty), unit)


def _parse_plain(block: str, mark: DecimalMark) -> Signal | None:
    """The fast way, for a block of nothing but bare numbers."""
    decimal, grouping = _SEPARATORS[mark]
    if grouping in block or "_" in block:  # Python reads 1_0 as ten
        return None
    try:
        return np.array(block.replace(decimal, ".").split("\n"), np.float64)
    except ValueError:
        return None


def _parse_cell(cell: str, mark: DecimalMark, unit: str) -> float:
    """A cell in another unit than the column's usual one is no number."""
    match = _SPELLINGS[mark].fullmatch(cell) if cell else None
    if match is None:
        return syntax.SWITCH_STATES.get(cell.lower(), math.nan)
    if (match["unit"] or "") != unit:
        return math.nan
    value = float(match["number"].translate(_UNGROUPED[mark]))
    return -abs(value) if match["bracket"] or match["minus"] else value
