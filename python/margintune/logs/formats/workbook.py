"""The rows of an Excel workbook, as the text that its cells show."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from margintune.errors import InvalidInput, MargintuneError
from margintune.logs.cells import syntax
from margintune.logs.cells.table import Row
from margintune.logs.formats.content import MOST_BYTES, too_large
from margintune.logs.wording import listed, quoted

SIGNATURE = b"PK\x03\x04"

_HEAD_ROWS = 200
_FEWEST_ROWS = 10  # a sheet with fewer rows of numbers holds settings or a summary


def rows(content: bytes, sheet: str | None, notes: list[str]) -> Iterator[Row]:
    try:
        import openpyxl
    except ImportError as error:
        raise InvalidInput(
            "Reading xlsx needs an extra: pip install 'margintune[xlsx]', or save the sheet as CSV"
        ) from error
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MOST_BYTES:
            raise too_large(f"{size / 10**6:,.0f} MB once unpacked")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            yield from _rows(_choose(book.worksheets, sheet, notes))
    except MargintuneError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InvalidInput(f"The file is not a readable xlsx workbook: {error}") from error


def _choose(sheets: list[Any], wanted: str | None, notes: list[str]) -> Any:
    if wanted is not None:
        named = [sheet for sheet in sheets if sheet.title.casefold() == wanted.casefold()]
        numbered = [sheet for number, sheet in enumerate(sheets, 1) if str(number) == wanted]
        if not named + numbered:
            raise InvalidInput(f"--sheet {quoted(wanted)} is not among {_titles(sheets)}")
        return (named + numbered)[0]
    if len(sheets) == 1:
        return sheets[0]
    counts = [
        sum(syntax.is_data_row(cells) for _, cells in islice(_rows(sheet), _HEAD_ROWS))
        for sheet in sheets
    ]
    enough = min(_FEWEST_ROWS, max(counts))
    filled = [sheet for sheet, count in zip(sheets, counts, strict=True) if count >= enough]
    if len(filled) > 1:
        raise InvalidInput(f"Choose a sheet with --sheet: {_titles(filled)}")
    notes.append(f"Read the sheet {_titles(filled)}; --sheet chooses another.")
    return filled[0]


def _titles(sheets: list[Any]) -> str:
    return listed([quoted(sheet.title) for sheet in sheets])


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs declare too few rows
    for number, cells in enumerate(sheet.iter_rows(), 1):
        yield number, [_shown(cell) for cell in cells]


def _shown(cell: Any) -> str:
    match cell.value:
        case None:
            return ""
        case bool(value):
            return str(value)
        case int(value) | float(value):
            # A percentage is stored as a fraction, unless its sign is only a quoted label.
            layout = cell.number_format
            scaled = "%" in layout and '%"' not in layout and "\\%" not in layout
            return f"{100 * value:.15g}%" if scaled else repr(value)
        case datetime.datetime() as moment if "h" not in cell.number_format.lower():
            return str(moment).removesuffix(" 00:00:00")
        case datetime.timedelta() as duration:
            minutes, seconds = divmod(duration.total_seconds(), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        case value:
            return str(value).replace("\n", " ")
