"""Splits text at tabs, semicolons, commas, bars or spaces."""

import csv
import re
from collections.abc import Iterable, Iterator

from margintune.errors import InvalidInput
from margintune.logs.cells import syntax
from margintune.logs.cells.table import Row

_SPACE = " "
# A comma may be a decimal mark, and a space may lie inside a cell, so they come late.
_SEPARATORS = ("\t", ";", ",", "|", _SPACE)
_MOST_LINES_IN_CELL = 5
_RUN_TOGETHER = re.compile(r"[-+\d.]+(?: +[-+\d.]+)+")
_SPACED_CELL = re.compile(
    r'"([^"]*)"'
    rf"|((?:{syntax.DATE} +)?\d+:[\d:.,]+(?: [ap]m)?(?!\S)|date +time(?!\S)"
    r"|[^ \t\n]+(?: ?[(\[](?![\d.,]+\))[^)\]]*[)\]])?)",
    re.IGNORECASE,
)


def find_separator(head: list[str]) -> str:
    counts = {separator: _data_rows(head, separator) for separator in _SEPARATORS}
    most = max(counts.values())
    return next(separator for separator, count in counts.items() if 2 * count >= most)


def _data_rows(head: list[str], separator: str) -> int:
    count = 0
    for line in head:
        cells = _split_spaced(line) if separator == _SPACE else _split_line(line, separator)
        if separator == "," and any(_RUN_TOGETHER.fullmatch(cell.strip()) for cell in cells):
            continue
        count += syntax.is_data_row(cells)
    return count


def _split_line(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def _split_spaced(line: str) -> list[str]:
    return [in_quotes or bare for in_quotes, bare in _SPACED_CELL.findall(line)]


def split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == _SPACE:
        for number, line in enumerate(lines, 1):
            yield number, _split_spaced(line.lstrip("#% "))
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num - number >= _MOST_LINES_IN_CELL:
                raise _unclosed(number)
            if reader.line_num > number or (cells and "\n" in cells[-1]):
                cells = [cell.replace("\n", " ") for cell in cells]
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise _unclosed(number) from error


def _unclosed(line: int) -> InvalidInput:
    return InvalidInput(f'A cell at line {line} does not end: look for a stray quotation mark (")')
