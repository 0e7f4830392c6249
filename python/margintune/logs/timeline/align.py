"""Brings signals that were logged at their own times onto the measurement's times."""

from collections.abc import Sequence

import numpy as np

from margintune.logs.timeline.order import Track, usual_interval
from margintune.logs.wording import counted
from margintune.record import Signal

_SAME_SCAN = 0.25  # of the usual interval: values this close in time belong to one sample
_PAUSE, _GAP = 1.5, 3.0  # usual intervals
_MOST_FILLING = 20  # samples made for each reading, which keeps memory in step with the file


def align(tracks: Sequence[Track], notes: list[str]) -> Track:
    """One track with every signal. A value is NaN before its first reading and while it is bad."""
    base = next(track for track in tracks if "pv" in track.values)
    others = [track for track in tracks if track is not base]
    if len(base.time) < 2:
        return Track(
            base.lines, base.time, {n: base.time * np.nan for t in tracks for n in t.values}
        )
    others = [track.at(_snapped(track.time, base.time)) for track in others]
    for track in others:
        if "output" in track.values and not np.isin(_changes(track), base.time).all():
            base = _filled(base, track, notes)
    values = dict(base.values)
    for track in others:
        for name, signal in track.values.items():
            sample = _averaged if name == "output" else _held
            values[name] = sample(track.time, signal, base.time)
            if not np.isin(base.time, track.time).all():
                notes.append(f"The {name} was logged at its own times, and is held between them.")
    return Track(base.lines, base.time, values)


def _changes(track: Track) -> Signal:
    changes: Signal = track.time[1:][np.diff(track.values["output"]) != 0.0]
    return changes


def _snapped(time: Signal, samples: Signal) -> Signal:
    """An output stamped just after its measurement would otherwise look a whole sample late."""
    later = np.clip(np.searchsorted(samples, time), 1, len(samples) - 1)
    before, after = samples[later - 1], samples[later]
    nearest = np.where(time - before <= after - time, before, after)
    interval = min(usual_interval(samples), usual_interval(time) or np.inf)
    return np.where(np.abs(time - nearest) <= _SAME_SCAN * interval, nearest, time)


def _filled(base: Track, output: Track, notes: list[str]) -> Track:
    """Adds samples where the measurement was left out because it said nothing new.

    A pause in a regular log is an outage, unless the measurement is the same after it.
    """
    pv, intervals = base.values["pv"], np.diff(base.time)
    step, moves = usual_interval(base.time), np.abs(np.diff(pv))
    if np.isnan(moves).all():
        return base
    bridged = ~np.isnan(moves)
    if np.mean(np.abs(intervals - step) <= _SAME_SCAN * step) > 0.5:
        bridged &= moves <= 2.0 * np.nanmedian(moves)
    else:
        step = min(float(np.quantile(intervals, 0.25)), usual_interval(output.time))
    bridged &= intervals > _PAUSE * step
    step = max(step, intervals[bridged].sum() / (_MOST_FILLING * (len(pv) + len(output.time))))
    pieces = np.append(np.where(bridged, np.maximum(np.rint(intervals / step), 1), 1), 1).astype(
        int
    )
    if pieces.max() == 1:
        return base
    notes.append(
        "The measurement seems to be logged only when it changes, so "
        f"{counted(int(pieces.sum()) - len(pv), 'sample')}, about {step:.4g} s apart, were "
        "interpolated. Such compression hides dead time: use raw values if you can."
    )
    rows = np.repeat(np.arange(len(pv)), pieces)
    share = (np.arange(len(rows)) - (np.cumsum(pieces) - pieces)[rows]) / pieces[rows]
    filled = base.take(rows)
    filled.values["pv"] += share * np.nan_to_num(np.append(np.diff(pv), 0.0))[rows]
    return filled.at(filled.time + share * np.append(intervals, 0.0)[rows])


def _held(time: Signal, values: Signal, samples: Signal) -> Signal:
    latest = np.searchsorted(time, samples, side="right") - 1
    return np.where(latest >= 0, values[latest], np.nan)


def _averaged(time: Signal, values: Signal, samples: Signal) -> Signal:
    """The mean of the held values from each sample to the next, which keeps a change's timing."""
    usual, following = usual_interval(samples), np.append(samples[1:], np.inf)
    ends = np.where(following - samples > _GAP * usual, samples + usual, following)
    edges = np.union1d(time, np.append(samples, ends))
    pieces = np.append(_held(time, values, edges[:-1]) * np.diff(edges), 0.0)
    bounds = np.searchsorted(edges, np.column_stack([samples, ends]).ravel())
    means = np.add.reduceat(pieces, bounds)[::2] / (ends - samples)
    changed = np.searchsorted(time, ends) > np.searchsorted(time, samples, side="right")
    return np.where(changed, means, _held(time, values, samples))
