"""What the user says about a log where the file does not."""

from dataclasses import dataclass
from typing import Literal, get_args

from margintune import checks
from margintune.errors import InvalidInput

DecimalMark = Literal["point", "comma"]
DateOrder = Literal["dmy", "mdy", "ymd"]
RowOrder = Literal["oldest-first", "newest-first"]

NO_COLUMN = "none"


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """A column is a header name, a historian's tag, or a number from 1."""

    time: str | None = None
    setpoint: str | None = None  # or NO_COLUMN
    pv: str | None = None
    output: str | None = None
    dt: float | None = None  # seconds between rows
    start: str | None = None
    end: str | None = None
    output_before: float | None = None  # at which the plant rested before the first sample
    lines: tuple[int, int] | None = None  # the first and last line to read
    time_unit: str | None = None
    row_order: RowOrder | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.dt is not None:
            checks.above("--dt", self.dt)
        if self.row_order not in (None, *get_args(RowOrder)):
            raise InvalidInput(f"--row-order must be {' or '.join(get_args(RowOrder))}")
        if self.output_before is not None:
            checks.finite("--output-before", self.output_before)
