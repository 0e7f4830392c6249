from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

__all__ = [
    "deviation",
    "median",
    "noise_level",
    "resolution",
    "scatter",
    "sensor_step",
    "without_spikes",
]

_Signal: TypeAlias = NDArray[np.float64]

def deviation(signal: _Signal) -> float: ...
def median(signal: _Signal) -> float: ...
def noise_level(signal: _Signal) -> float: ...
def resolution(signal: _Signal) -> float: ...
def scatter(signal: _Signal) -> float: ...
def sensor_step(signal: _Signal) -> float: ...
def without_spikes(signal: _Signal, noise: float) -> _Signal: ...
