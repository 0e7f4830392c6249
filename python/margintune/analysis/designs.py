"""Three designs to choose from."""

from typing import Literal

import msgspec

from margintune.analysis.measurement import Measurement
from margintune.analysis.proposal import recommend
from margintune.errors import Refused
from margintune.messages import Proposal
from margintune.pid import PID
from margintune.target import Target

Name = Literal["fast", "balanced", "no overshoot"]
# Each keeps the user's controller, step and limits on noise.
_AIMS: dict[Name, dict[str, float | None]] = {
    "fast": {
        "gain_margin": 2.2,
        "phase_margin": 40.0,
        "max_sensitivity": 1.9,
        "max_overshoot": None,
    },
    "balanced": {"max_overshoot": 10.0},
    "no overshoot": {"max_overshoot": 1.0},
}


class Design(msgspec.Struct, frozen=True):
    """A named target, and its gains or the reason why there are none."""

    name: Name
    target: Target
    proposal: Proposal | None
    refusal: str | None = None


def three_designs(measurement: Measurement, target: Target, current: PID | None) -> list[Design]:
    """By the method `auto`. Slow."""
    designs = []
    for name, changes in _AIMS.items():
        aim = msgspec.structs.replace(target.for_gains(current), **changes)
        try:
            proposal = recommend([measurement], aim, "auto", current, may_keep=False)
            designs.append(Design(name, aim, proposal))
        except Refused as refusal:
            designs.append(Design(name, aim, None, str(refusal)))
    return designs
