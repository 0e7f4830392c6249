"""What a design should achieve.

A new limit is an `Objective` in its own file, named in `OBJECTIVES` and as a field of `Target`.
"""

import math
from typing import Literal, Protocol

import msgspec

from margintune import checks
from margintune.target.margins import GAIN_MARGIN, MAX_SENSITIVITY, PHASE_MARGIN
from margintune.target.objective import Objective

Controller = Literal["pi", "pd", "pid"]

ALWAYS_SET = (GAIN_MARGIN, PHASE_MARGIN, MAX_SENSITIVITY)
OBJECTIVES: tuple[Objective, ...] = (*ALWAYS_SET,)

_TOLERANCE = 1.05  # a factor; about what a measured margin may be off by


class Robustness(Protocol):
    """The figures that a target limits."""

    @property
    def stable(self) -> bool: ...
    @property
    def gain_margin(self) -> float | None: ...
    @property
    def phase_margin(self) -> float | None: ...
    @property
    def max_sensitivity(self) -> float | None: ...


class Target(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Least gain margin (ratio) and phase margin (degrees), and greatest peak sensitivity."""

    gain_margin: float = 3.0
    phase_margin: float = 50.0
    max_sensitivity: float = 1.6
    controller: Controller = "pi"
    derivative_ratio: float | None = None  # Td/Ti, for the method `iptd`
    max_noise_gain: float | None = None  # of |kc|·(1 + td/tf), for the method `auto`

    def __post_init__(self) -> None:
        for objective in OBJECTIVES:
            limit = getattr(self, objective.key)
            if limit is not None or objective in ALWAYS_SET:
                objective.check(limit)
        if self.derivative_ratio is not None:
            checks.at_least("derivative_ratio", self.derivative_ratio)
        if self.max_noise_gain is not None:
            checks.above("max_noise_gain", self.max_noise_gain)

    @property
    def limits(self) -> dict[Objective, float]:
        """The limits that are set."""
        values = {objective: getattr(self, objective.key) for objective in OBJECTIVES}
        return {objective: limit for objective, limit in values.items() if limit is not None}

    def shortfall(self, margins: Robustness) -> float:
        """The largest factor by which a figure misses its limit: 1 inside, infinite if unstable."""
        if not margins.stable:
            return math.inf
        return max(1.0, *(each.shortfall(margins, limit) for each, limit in self.limits.items()))

    def met_by(self, margins: Robustness) -> bool:
        """Whether measured margins are inside the limits, give or take a measurement's error."""
        return self.shortfall(margins) <= _TOLERANCE
