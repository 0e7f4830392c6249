"""JSON for the browser."""

import msgspec
import numpy as np

from margintune.messages import MarginsMessage
from margintune.target import Target


def _from_numpy(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise NotImplementedError(type(value))


# NaN and infinity become null, which the plots draw as a gap.
to_json = msgspec.json.Encoder(enc_hook=_from_numpy).encode


def judged(target: Target, margins: MarginsMessage | None) -> dict[str, object]:
    """The target as the page and the report show it, and whether the margins meet it."""
    limits = [
        {
            "field": objective.figure,
            "name": objective.name,
            "unit": objective.unit,
            "least": objective.least,
            "origin": objective.above,
            "limit": limit,
        }
        for objective, limit in target.limits.items()
        if not objective.of_response
    ]
    meets_target = margins is not None and target.met_by(margins)
    return {"target": target, "limits": limits, "meets_target": meets_target}
