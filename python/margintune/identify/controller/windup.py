"""What a controller does with its integral while its output is at a limit."""

from collections import Counter

import numpy as np

from margintune._core import statistics
from margintune.identify.controller.habits import implied_integral, least_real_change
from margintune.law import AntiWindup
from margintune.pid import PID
from margintune.record import Record

_SAMPLES = 4  # at a limit in a row, and free on either side
_CLEAR = 0.25  # of the distance to another kind's prediction


def anti_windup(record: Record, pid: PID) -> AntiWindup | None:
    """The kind that most saturated stretches show, if they show any."""
    if record.setpoint is None or not pid.ti or len(record) <= 3 * _SAMPLES:
        return None
    integral, added = implied_integral(record, pid)
    noise = least_real_change(integral, added)
    limits = (record.output.min(), record.output.max())
    is_limited = (record.output <= limits[0]) | (record.output >= limits[1])
    edges = np.flatnonzero(np.diff(is_limited, prepend=False, append=False)).reshape(-1, 2)
    votes: Counter[AntiWindup] = Counter()
    for start, end in edges[edges[:, 1] - edges[:, 0] >= _SAMPLES].tolist():
        before, after = slice(start - _SAMPLES, start), slice(end, end + _SAMPLES)
        is_inside = start >= _SAMPLES and end + _SAMPLES <= len(record)
        if not is_inside or is_limited[before].any():
            continue
        first = statistics.median(integral[before] - added[before]) + added[start - 1]
        # It may touch the limit again at once, so only the first free sample is certain.
        last = integral[after][0] - (added[end] - added[end - 1])
        wound = first + added[end - 1] - added[start - 1]
        limit = record.output[start]
        clamped = min(wound, limit) if limit == limits[1] else max(wound, limit)
        # One that stops, or backs off, winds up less than any other.
        if abs(clamped - first) > noise and (last - first) / (clamped - first) < _CLEAR:
            votes["conditional"] += 1
        elif abs(wound - clamped) > noise and abs(last - wound) < _CLEAR * abs(wound - clamped):
            votes["none"] += 1
        elif abs(wound - clamped) > noise and abs(last - clamped) < _CLEAR * abs(wound - clamped):
            votes["clamp"] += 1
    return votes.most_common(1)[0][0] if votes else None
