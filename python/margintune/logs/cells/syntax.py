"""What a cell looks like: a number, a date, a clock time, or a word for a missing value."""

import re

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = (
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?[-/ ]{_MONTH}[-/ ](?:\d{{4}}|\d\d)|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?"
    rf"|{_MONTH} +\d\d?,? \d{{4}})"
)
STAMP = re.compile(
    rf"(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{DATE})(?:[T_]|,?\s+))?"
    r"(?P<first>\d{1,6}):(?P<second>[0-5]?\d)(?::(?P<third>[0-5]?\d|60))?(?:[.,](?P<fraction>\d+))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?:(?:utc|gmt)?(?P<offset>[-+]\d\d(?::?\d\d)?)|(?P<zone>z|[a-z]{2,4}t|utc))?",
    re.IGNORECASE,
)
# 20240301T120000, 2024-03-01_12-00-00, and C's "Fri Mar  1 12:00:00 2024".
_OTHER_STAMPS = (
    (
        re.compile(
            r"(20[0-4]\d)-?([01]\d)-?([0-3]\d)[-T_ ]?([0-2]\d)[-:.]?([0-5]\d)[-:.]?([0-5]\d)"
            r"((?:\.\d+)?Z?)"
        ),
        r"\1-\2-\3 \4:\5:\6\7",
    ),
    (re.compile(r"(\w{3} \w{3} +\d\d?) ([\d:]{8}(?: [A-Z]{3,5})?) (\d{4})"), r"\1 \3 \2"),
)
_LONE_DATE = re.compile(DATE, re.IGNORECASE)

# Spreadsheets group digits with no-break and thin spaces, and the Swiss with apostrophes.
GROUPING = "\u00a0\u202f\u2009'’"
_NUMBER = re.compile(
    rf"\(?[-+−]?(?:\d+(?:[.,{GROUPING}]\d+)*\.?|[.,]\d+)(?:e[-+−]?\d+)?[-)]?"
    r"\s?(?:%|°?[a-zµ]{1,4})?",
    re.IGNORECASE,
)
SWITCH_STATES = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}
_MISSING = re.compile(
    r"[-+]?(?:nan|inf|infinity)|n/?a|null|none|nil|-+|\?+|#.*|ovf|err(?:or)?|unavailable|unknown"
    r"|(?:bad|uncertain|questionable|invalid|comm fail|i/o timeout|no data|shutdown|scan off"
    r"|intf shut|calc failed|pt created|not connect|over range|under range).*",
    re.IGNORECASE,
)


def parse_stamp(cell: str) -> re.Match[str] | None:
    if stamp := STAMP.fullmatch(cell):
        return stamp
    for pattern, usual_form in _OTHER_STAMPS:
        if other := pattern.fullmatch(cell):
            return STAMP.fullmatch(other.expand(usual_form))
    return None


def is_stamp(cell: str) -> bool:
    return parse_stamp(cell.strip()) is not None


def is_date(cell: str) -> bool:
    return _LONE_DATE.fullmatch(cell.strip()) is not None


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def is_datum(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell) or is_date(cell)


def is_missing(cell: str) -> bool:
    """Whether this is one of the usual ways to say that there is no value."""
    return _MISSING.fullmatch(cell.strip()) is not None


def is_data_row(cells: list[str]) -> bool:
    return sum(is_datum(cell) or cell.strip().lower() in SWITCH_STATES for cell in cells) >= 2
