"""A log's cells, column by column, in little more memory than the file takes."""

from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import numpy as np

from margintune.errors import InvalidInput
from margintune.logs.columns.names import Heading, Role
from margintune.logs.formats.content import MOST_COLUMNS, MOST_ROWS, too_large
from margintune.logs.wording import Lines, quoted

Row = tuple[int, list[str]]  # a line's number and its cells, which hold no line feed

_BLOCK_ROWS = 4096
_SAMPLE_CELLS = 200


@dataclass(frozen=True, eq=False)
class Column:
    """One column's heading and cells, packed in blocks of text."""

    heading: Heading
    number: int | None  # from 1; None for a historian's tag
    blocks: list[str]  # runs of cells, joined by line feeds
    lines: Lines  # of each cell, rising

    def __iter__(self) -> Iterator[str]:
        for block in self.blocks:
            yield from block.split("\n")

    def cell(self, index: int) -> str:
        return next(islice(self, index, None)).strip()

    @cached_property
    def sample(self) -> list[str]:
        """The first cells that are not empty."""
        return list(islice(filter(None, map(str.strip, self)), _SAMPLE_CELLS))

    def __str__(self) -> str:
        if self.number is None:
            return f"tag {quoted(self.heading.text)}"
        name = f" {quoted(self.heading.text)}" if self.heading.text else ""
        return f"column {self.number}{name}"


Roles = dict[Role, Column]


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of equal length, and the file's line for each row."""

    columns: list[Column]
    lines: Lines
    header_fault: str = ""  # why what looks like a header was not used
    roles: Roles = field(default_factory=dict)  # where the format itself states them


class TableBuilder:
    """Collects rows. A row may be wider than those before it, but not narrower."""

    def __init__(self) -> None:
        self._blocks: list[list[str]] = []
        self._pending: list[list[str]] = []
        self._lines = array("q")

    def add(self, line: int, cells: list[str]) -> None:
        if len(cells) > len(self._blocks):
            self._widen(len(cells))
        self._pending.append(cells)
        self._lines.append(line)
        if len(self._pending) == _BLOCK_ROWS:
            self._flush()

    def finish(self, headings: Sequence[Heading], header_fault: str = "") -> Table:
        self._flush()
        if not self._lines:
            raise InvalidInput("The log has no rows of data")
        lines = np.frombuffer(self._lines, np.int64)
        columns = [
            Column(heading, number, blocks, lines)
            for number, (heading, blocks) in enumerate(zip(headings, self._blocks, strict=True), 1)
        ]
        return Table(columns, lines, header_fault)

    def _widen(self, width: int) -> None:
        if width > MOST_COLUMNS:
            raise too_large(f"more than {MOST_COLUMNS:,} columns")
        self._flush()
        empty = ["\n" * (len(self._lines) - 1)] if self._lines else []
        self._blocks += [empty.copy() for _ in range(width - len(self._blocks))]

    def _flush(self) -> None:
        if len(self._lines) > MOST_ROWS:
            raise too_large(f"more than {MOST_ROWS:,} rows")
        if self._pending:
            for blocks, cells in zip(self._blocks, zip(*self._pending, strict=True), strict=True):
                blocks.append("\n".join(cells))
            self._pending.clear()
