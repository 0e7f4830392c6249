"""Noise, resolution and spikes of one signal."""

import math

import numpy as np

from margintune.record import Signal

_MAD_TO_SIGMA = 1.4826


def white_noise(pv: Signal) -> float:
    return deviation(np.diff(pv, 2)) / math.sqrt(6.0)


def median(values: Signal) -> float:
    # numpy's own median imports its masked arrays, which the service can do without.
    ordered = np.sort(values)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2.0


def deviation(values: Signal) -> float:
    return _MAD_TO_SIGMA * median(np.abs(values - median(values)))
