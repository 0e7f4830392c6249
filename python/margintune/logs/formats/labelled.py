"""Logs in which every value carries its name: JSON, and lines such as `sp:25 pv:24.9 out:18`."""

import json
import re
from collections.abc import Callable, Iterable, Iterator

from margintune.errors import InvalidInput
from margintune.logs.cells import syntax
from margintune.logs.cells.table import Table, TableBuilder
from margintune.logs.columns.names import Heading
from margintune.logs.wording import at_lines, quoted

Fields = dict[str, str]
Parser = Callable[[str], Fields]

_PAIR = re.compile(r"(?<![\w.])([^\W\d][\w.]{0,60}) ?[:=]\s*([^\s,;|]+(?:,\d+(?![\w:=]))?)")
# Numbers stay text, so that they meet the same checks as in any other format.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def find_parser(head: list[str]) -> Parser | None:
    """The parser that understands most of these lines."""
    lines = [line for line in head if line.strip()]
    for parser in (_json_fields, _labelled_fields):
        if 2 * sum(bool(parser(line)) for line in lines) > len(lines):
            return parser
    return None


def from_lines(lines: Iterable[tuple[int, str]], parser: Parser, notes: list[str]) -> Table:
    skipped: list[int] = []
    example = ""

    def records() -> Iterator[tuple[int, Fields]]:
        nonlocal example
        for number, line in lines:
            if fields := parser(line):
                yield number, fields
            elif line.strip("[] \t\n"):
                skipped.append(number)
                example = example or line.strip()

    table = _tabulate(records())
    if skipped:
        notes.append(f"Skipped {at_lines(skipped)}, not a whole record: {quoted(example)}.")
    return table


def from_json_array(text: str, wanted: range) -> Table:
    """The objects of one JSON array. Their positions stand for line numbers."""
    try:
        items = _DECODER.decode(text)
        if not all(isinstance(item, dict) for item in items):
            raise InvalidInput("The JSON array must hold one object for each sample")
        return _tabulate(
            (number, dict(_flatten(item)))
            for number, item in enumerate(items, 1)
            if number in wanted
        )
    except (json.JSONDecodeError, RecursionError) as error:
        raise InvalidInput(f"The log is not valid JSON: {error}") from error


def _tabulate(records: Iterable[tuple[int, Fields]]) -> Table:
    builder = TableBuilder()
    blank: Fields = {}
    for number, fields in records:
        row = blank | fields
        if len(row) > len(blank):
            blank = dict.fromkeys(row, "")
        builder.add(number, list(row.values()))
    return builder.finish([Heading.parse(name) for name in blank])


def _json_fields(line: str) -> Fields:
    try:
        value = _DECODER.decode(line.rstrip(", \n"))
        return dict(_flatten(value)) if isinstance(value, dict) else {}
    except (json.JSONDecodeError, RecursionError):
        return {}


def _flatten(value: dict[str, object], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, item in value.items():
        if isinstance(item, list):
            item = {str(index): element for index, element in enumerate(item)}
        if isinstance(item, dict):
            yield from _flatten(item, f"{prefix}{key}.")
        else:
            yield prefix + key, str(item).replace("\n", " ")


def _labelled_fields(line: str) -> Fields:
    stamp = syntax.STAMP.match(line.lstrip("["))
    pairs = _PAIR.findall(line, stamp.end() if stamp else 0)
    fields = dict(pairs)
    if len(fields) < len(pairs) or not syntax.is_data_row(list(fields.values())):
        return {}
    return {"clock": stamp[0]} | fields if stamp else fields
