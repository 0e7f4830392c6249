"""Finds the table among a file's rows: title, header, units, data and footer."""

import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, zip_longest

from margintune.errors import InvalidInput
from margintune.logs.cells import syntax
from margintune.logs.cells.table import Row, Table, TableBuilder
from margintune.logs.columns.names import Heading, is_unit
from margintune.logs.formats.indentation import COMMENT_MARKS, moved, shifted_names
from margintune.logs.wording import at_lines, quoted

_HEAD_ROWS = 500
_RUN = 3  # rows of numbers in succession that are surely data, and not part of a title
_FOOTER_ROWS = 10
_MOST_DAMAGED = 0.1  # share of the rows
_SUMMARY = re.compile(
    r"(?:grand |sub)?(?:totals?|sum|summe|gesamt|average|avg|mean|mittelwert|median|count"
    r"|min|max|minimum|maximum|std|stdev)\W*",
    re.IGNORECASE,
)
_COMMA_HINT = "If the numbers have decimal commas, save the file with semicolons between cells."


@dataclass(frozen=True)
class _Shape:
    header: list[str]  # empty if there is none
    least: int  # cells that a whole row has
    width: int


def tabulate(
    rows: Iterable[Row], wanted: range, notes: list[str], positional: bool = False
) -> Table:
    """`positional`: cells keep their places, as in a workbook, so a short row is not damaged."""
    filled = (row for row in rows if "".join(row[1]).strip())
    head = list(islice(filled, _HEAD_ROWS))
    data = [index for index, (_, cells) in enumerate(head) if syntax.is_data_row(cells)]
    if not data:
        seen = f": it starts with {_shown(head[0][1])}" if head else ""
        raise InvalidInput(f"The log has no rows with two or more numbers{seen}")
    size = _used if positional else len
    usual = Counter(size(head[index][1]) for index in data).most_common(1)[0][0]
    whole = [index for index in data if positional or len(head[index][1]) >= usual]
    used = min(usual, max(_used(head[index][1]) for index in whole))

    runs = (a for a, b in zip(whole, whole[_RUN - 1 :], strict=False) if b - a == _RUN - 1)
    position = _find_header(head[: next(runs, whole[0])], used)
    header: list[str] = []
    names: list[str] = []
    units: list[str] = []
    fault = ""
    start = title = whole[0]
    moves = {}
    if position is not None and not positional:
        usual_rows = [head[index][1] for index in data if len(head[index][1]) == usual]
        moves = shifted_names(head[position][1], usual_rows)
    if position is not None and (positional or moves or len(head[position][1]) >= used):
        names = header = head[position][1]
        title, start = position, position + 1
        if _is_units_row(head[start][1]):
            units, start = head[start][1], start + 1
        if moves:
            names = moved(header, moves)
            units = units if len(units) == usual != len(header) else moved(units, moves)
            notes.append(
                f"The header at line {head[position][0]} is shifted against the rows, so its "
                "names were matched with the columns in their order."
            )
    elif position is not None:
        fault = (
            f"Line {head[position][0]} names {len(head[position][1])} columns, but the rows have "
            f"{used} cells. {_COMMA_HINT} Otherwise mend the header, or give columns by number."
        )
        notes.append(fault)
    if title:
        above = [line for line, _ in head[:title]]
        notes.append(f"Skipped {at_lines(above)} above the table: {_shown(head[0][1])}.")

    width = max(used, _used(names), *(_used(head[i][1]) for i in whole if positional))
    builder = TableBuilder()
    body = (row for row in chain(head[start:], filled) if row[0] in wanted)
    shape = _Shape(header, 0 if positional else used, width)
    for line, cells in _whole_rows(_without_summary(body, notes), shape, notes):
        builder.add(line, cells)
    names = [names[0].lstrip(COMMENT_MARKS), *names[1:]] if names else []
    labels = list(zip_longest(names, units, range(width), fillvalue=""))[:width]
    return builder.finish([Heading.parse(str(name), str(unit)) for name, unit, _ in labels], fault)


def _used(cells: list[str]) -> int:
    """The number of cells without the empty ones at the end."""
    return max((number for number, cell in enumerate(cells, 1) if cell.strip()), default=0)


def _shown(cells: list[str]) -> str:
    return quoted(", ".join(cell.strip() for cell in cells[: _used(cells)]))


def _find_header(lead: list[Row], width: int) -> int | None:
    """The row of words with the most familiar names, and among equals the nearest to the data."""
    ranked = []
    for index, (_, cells) in enumerate(lead):
        names = [c for c in cells if c.strip() and not (syntax.is_datum(c) or syntax.is_missing(c))]
        familiar = sum(Heading.parse(name).is_familiar for name in names)
        complete = len(cells) >= width and 2 * len(names) > width
        if (complete or familiar >= 2) and not syntax.is_data_row(cells):
            ranked.append((complete, familiar, not _is_units_row(cells), index))
    return max(ranked)[-1] if ranked else None


def _is_units_row(cells: list[str]) -> bool:
    return not any(map(syntax.is_datum, cells)) and any(
        is_unit(cell) or cell.lstrip().startswith(("(", "[")) for cell in cells
    )


def _without_summary(rows: Iterator[Row], notes: list[str]) -> Iterator[Row]:
    """Leaves out totals and averages at the end, which would pass for samples."""
    last = deque(islice(rows, _FOOTER_ROWS))
    labels = {_label(cells) for _, cells in islice(last, 1)}
    for row in rows:
        last.append(row)
        yield last.popleft()
    for line, cells in last:
        if _SUMMARY.fullmatch(_label(cells)) and _label(cells) not in labels:
            notes.append(f"Skipped the summary at line {line}: {_shown(cells)}.")
        else:
            yield line, cells


def _label(cells: list[str]) -> str:
    return next(filter(None, map(str.strip, cells)))


def _whole_rows(rows: Iterable[Row], shape: _Shape, notes: list[str]) -> Iterator[Row]:
    """Rows of one width. A damaged row stays as empty cells, because it took a sample's time."""
    text: list[int] = []
    damaged: list[int] = []
    headers: list[int] = []
    examples: dict[str, str] = {}
    count = 0
    for line, cells in rows:
        if cells == shape.header:
            headers.append(line)
            continue
        if len(cells) != shape.width:
            if not syntax.is_datum(_label(cells)) and not syntax.is_data_row(cells):
                text.append(line)
                examples.setdefault("text", _shown(cells))
                continue
            if len(cells) < shape.least or _used(cells) > shape.width:
                damaged.append(line)
                examples.setdefault("damaged", _shown(cells))
                cells = []
            cells = cells[: shape.width] + [""] * (shape.width - len(cells))
        count += 1
        yield line, cells

    if damaged:
        what = (
            f"{at_lines(damaged)}, without the table's {shape.width} cells: {examples['damaged']}"
        )
        if len(damaged) > max(2, _MOST_DAMAGED * count):
            raise InvalidInput(f"Too many rows are damaged: {what}. {_COMMA_HINT}")
        notes.append(f"Skipped {what}.")
    if text:
        notes.append(f"Skipped the text at {at_lines(text)}: {examples['text']}.")
    if headers:
        notes.append(
            f"Skipped a repeated header at {at_lines(headers)}. If a new run starts there, "
            "select one run with --lines."
        )
