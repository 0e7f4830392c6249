"""Tells a file's format from its content, and reads it into a table."""

import re
from itertools import chain, islice
from pathlib import Path

from margintune.logs.cells.table import Table
from margintune.logs.formats import content, delimited, klipper, labelled, layout, workbook
from margintune.logs.options import LogOptions

_HEAD_LINES = 500
_LONGEST_SNIFFED = 20_000  # characters of a line
_JSON_ARRAY = re.compile(r"\s*\[\s*\{")


def read_table(path: Path, options: LogOptions, notes: list[str]) -> Table:
    first, last = options.lines or (1, content.MOST_ROWS + 1)
    wanted = range(first, last + 1)
    data = content.read_bytes(path)
    if data.startswith(workbook.SIGNATURE):
        rows = workbook.rows(data, options.sheet, notes)
        return layout.tabulate(rows, wanted, notes, positional=True)

    text = content.as_text(data, options.encoding, notes)
    start = list(islice(text, _HEAD_LINES))
    lines = chain(start, text)
    head = [line[:_LONGEST_SNIFFED] for line in start]
    if _JSON_ARRAY.match("".join(head[:3])):
        return labelled.from_json_array("".join(lines), wanted)
    numbered = islice(enumerate(lines, 1), first - 1, last)
    if klipper.is_log(data):
        return klipper.read_log(numbered, options, notes)
    if klipper.is_calibration(head):
        return klipper.read_calibration(numbered, notes)
    if parser := labelled.find_parser(head):
        return labelled.from_lines(numbered, parser, notes)
    return layout.tabulate(delimited.split(lines, delimited.find_separator(head)), wanted, notes)
