"""Historians' exports: one row for each tag and time, and a quality beside each value."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from margintune.logs.cells import syntax
from margintune.logs.cells.table import Column, Table
from margintune.logs.columns.names import Heading
from margintune.logs.formats.content import MOST_COLUMNS, too_large
from margintune.logs.wording import Mask

_TAG_WORDS = {
    *("tag", "tagname", "name", "signal", "variable", "point", "topic", "entity", "item"),
    *("field", "key", "metric", "channel", "sensor", "series", "parameter", "path"),
}
_VALUE_KEYS = {"value", "val", "varvalue", "tagvalue", "state", "reading", "payload", "wert"}
_QUALITY_WORDS = {"quality", "qual", "status", "validity", "qualität"}
_BLOCK_CELLS = 4096
_OPC_GOOD = range(192, 220)


def is_quality(column: Column) -> bool:
    if not column.heading.text:
        return any(cell.lower() == "good" for cell in column.sample)
    return not _QUALITY_WORDS.isdisjoint(column.heading.words)


def _holds_numbers(column: Column) -> bool:
    return 4 * sum(map(syntax.is_number, column.sample)) > len(column.sample)


def find_tags(others: Sequence[Column]) -> tuple[Column, Column] | None:
    """The columns of tags and of values, among those that do not hold the time."""
    plain = [column for column in others if not is_quality(column)]
    numeric = list(filter(_holds_numbers, plain))
    values = [column for column in numeric if column.heading.key in _VALUE_KEYS] or numeric
    if len(values) != 1 or any(c.heading.role for c in numeric if c is not values[0]):
        return None
    named = [c for c in plain if c is not values[0] and _TAG_WORDS & set(c.heading.words)]
    texts = [c for c in plain if c not in numeric and not any(map(syntax.is_datum, c.sample))]
    if values[0].heading.role and not named:  # a signal, beside states or remarks
        return None
    tags = [column for column in named or texts if len(set(column)) > 1]
    return (tags[0], values[0]) if tags else None


def split_by_tag(tags: Column, values: Column) -> list[Column]:
    """One column for each tag."""
    rows: defaultdict[str, array[int]] = defaultdict(lambda: array("q"))
    blocks: defaultdict[str, list[str]] = defaultdict(list)
    pending: defaultdict[str, list[str]] = defaultdict(list)
    for row, (tag, value) in enumerate(zip(map(str.strip, tags), values, strict=True)):
        rows[tag].append(row)
        pending[tag].append(value)
        if len(pending[tag]) == _BLOCK_CELLS:
            blocks[tag].append("\n".join(pending.pop(tag)))
        if len(rows) > MOST_COLUMNS:
            raise too_large(f"more than {MOST_COLUMNS:,} tags")
    for tag, cells in pending.items():
        blocks[tag].append("\n".join(cells))
    return [
        Column(Heading.parse(tag), None, blocks[tag], values.lines[np.array(indices)])
        for tag, indices in rows.items()
        if tag
    ]


def quality_of(column: Column, table: Table) -> Column | None:
    """The table's only quality column, or the one that follows this column."""
    qualities = list(filter(is_quality, table.columns))
    if column.number is None or [quality.heading.key for quality in qualities] == ["quality"]:
        return qualities[0] if qualities else None
    return next((quality for quality in qualities if quality.number == column.number + 1), None)


def bad_rows(quality: Column) -> Mask:
    """Words speak for themselves. Codes differ by vendor, so the usual one is taken for good."""
    counts = Counter(map(str.strip, quality))
    bad = {cell for cell in counts if cell[:1].isalpha() and syntax.is_missing(cell)}
    bad -= {"None", "null"}
    # A numeric status may as well be the controller's mode.
    if "status" not in quality.heading.words:
        codes = [cell for cell, _ in counts.most_common() if cell.isdecimal() and len(cell) < 12]
        good = [code for code in codes if int(code) in _OPC_GOOD] or codes[:1]
        bad |= set(codes) - set(good)
    return np.array([cell.strip() in bad for cell in quality])
