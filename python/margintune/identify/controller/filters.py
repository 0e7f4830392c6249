"""What a controller may do to a signal at even steps. Each starts at rest at the first value."""

import numpy as np

from margintune.record import Signal


def advanced(signal: Signal, samples: int) -> Signal:
    return signal.take(np.arange(samples, len(signal) + samples), mode="clip")


def low_pass(signal: Signal, time: float, period: float) -> Signal:
    """1/(1 + time·s) by a backward difference."""
    if time == 0.0:
        return signal
    decay, reach = time / (time + period), 1
    result: Signal = (signal - signal[0]) * (1.0 - decay)
    # Each pass doubles the number of past samples that the sum holds.
    while decay > 1e-9 and reach < len(result):
        result[reach:] += decay * result[:-reach]
        decay, reach = decay * decay, 2 * reach
    result += signal[0]
    return result


def averaged(signal: Signal, count: float) -> Signal:
    """The mean of the last `count` samples, of which the oldest may count in part."""
    if count <= 1.0:
        return signal
    sums, index = np.cumsum(signal - signal[0]), np.arange(len(signal))
    return np.asarray(signal[0] + (sums - np.interp(index - count, index, sums)) / count)


def ramped(signal: Signal, step: float) -> Signal:
    """Moving by at most `step` for each sample; 0 is no limit."""
    if step == 0.0:
        return signal
    result, starts = signal.copy(), np.flatnonzero(np.diff(signal)) + 1
    for start, end in zip(starts, (*starts[1:], len(signal)), strict=False):
        reach = step * np.arange(1, end - start + 1)
        result[start:end] = result[start - 1] + np.clip(
            signal[start] - result[start - 1], -reach, reach
        )
    return result
