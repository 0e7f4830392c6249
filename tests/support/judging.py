"""How far true margins are from a target, worked out apart from the product's own verdict."""

import math


def shortfall(margins, gain_margin=3.0, phase_margin=50.0, max_sensitivity=1.6):
    """The largest factor by which a figure misses its limit: 1 inside, infinite if unstable."""
    if not margins.stable:
        return math.inf
    return max(
        1.0,
        gain_margin / (margins.gain_margin or math.inf),
        phase_margin / abs(margins.phase_margin or math.inf),
        margins.max_sensitivity / max_sensitivity,
    )
