"""A file's bytes, within the limits, and their text."""

import codecs
import io
from pathlib import Path

from margintune.errors import InvalidInput
from margintune.reasons import Reason

MOST_BYTES = 500_000_000
MOST_ROWS = 5_000_000
MOST_COLUMNS = 2_000

_CHUNK = 1 << 20
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook: save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip: unpack it first",
    b"SQLite format": "a database: export the loop's signals as CSV",
    b"PAR1": "a Parquet file: export it as CSV",
    b"MATLAB ": "a MATLAB file: export it as CSV",
    b"%PDF": "a PDF document, not a table",
    b"\x89PNG": "a picture, not a table",
}


def too_large(amount: str) -> InvalidInput:
    return InvalidInput(
        f"The log has {amount}. The limits are {MOST_BYTES // 10**6} MB, {MOST_ROWS:,} rows and "
        f"{MOST_COLUMNS:,} columns: save only the loop and the stretch that you need",
        reason=Reason.TOO_LARGE,
    )


def read_bytes(path: Path) -> bytes:
    try:
        if (size := path.stat().st_size) > MOST_BYTES:
            raise too_large(f"{size / 10**6:,.0f} MB")
        buffer = io.BytesIO()
        with path.open("rb") as file:
            # A pipe has no size beforehand.
            while chunk := file.read(_CHUNK):
                if buffer.tell() + buffer.write(chunk) > MOST_BYTES:
                    raise too_large(f"more than {MOST_BYTES // 10**6} MB")
    except OSError as error:
        raise InvalidInput(f"Cannot read {path}: {error.strerror}") from error
    content = buffer.getvalue()
    if not content:
        raise InvalidInput(f"{path} is empty")
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise InvalidInput(f"{path} is {kind}")
    return content


def as_text(content: bytes, encoding: str | None, notes: list[str]) -> io.TextIOWrapper:
    """The lines, each ending in a line feed whatever the file uses."""
    if max(content.count(b"\n"), content.count(b"\r")) > MOST_ROWS:
        raise too_large(f"more than {MOST_ROWS:,} rows")
    encoding = _marked_encoding(content) or encoding or _likely_encoding(content, notes)
    try:
        # A damaged byte spoils its cell, which is then reported like any other that is no number.
        text = io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace")
        text.read(1)
    except (LookupError, UnicodeError) as error:
        raise InvalidInput(f"--encoding {encoding} cannot be used: {error}") from error
    text.seek(0)
    return text


def _marked_encoding(content: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)


def _likely_encoding(content: bytes, notes: list[str]) -> str:
    start = content[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for offset in range(0, len(content), _CHUNK):
            decoder.decode(content[offset : offset + _CHUNK])
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only garble names.
        notes.append("The file is not UTF-8 and was read as Windows-1252; --encoding sets another.")
        return "cp1252"
    return "utf-8"
