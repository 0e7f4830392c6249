"""One limit of a target."""

import math
from dataclasses import dataclass

from margintune import checks
from margintune.errors import InvalidInput


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Objective:
    """A limit on one figure of a loop. Design, verification and the page judge by it."""

    key: str  # in `Target`, the configuration, requests and flags
    figure: str  # the field of `Margins` that it limits; None there is infinite or undefined
    of_response: bool = False  # or the field of `StepFigures`
    name: str
    unit: str = ""  # as it follows a number
    metavar: str  # in `--help`
    least: bool  # the figure must be at least the limit, or else at most
    above: float  # a limit must lie between these
    below: float = math.inf
    offset: float = 0.0  # added to figure and limit before they are compared, so a limit may be 0

    def check(self, limit: float) -> None:
        check = checks.at_least if self.offset else checks.above
        if check(self.key, limit, self.above) >= self.below:
            raise InvalidInput(f"{self.key} must be below {self.below:g}, not {limit:g}")

    def shortfall(self, margins: object, limit: float) -> float:
        """The factor by which a stable loop misses the limit: 1 or less inside it."""
        value: float | None = getattr(margins, self.figure)
        if value is None:
            return 1.0
        value, limit = value + self.offset, limit + self.offset
        return limit / max(abs(value), 1e-300) if self.least else abs(value) / limit
