from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from margintune.pid import PID
from margintune.plant import Plant
from margintune.response import Setting
from margintune.stability import Sampling

__all__ = ["overshoot", "predict"]

_Figures: TypeAlias = tuple[float, float | None, float, float | None, float]
_Curve: TypeAlias = tuple[float, NDArray[np.float64], bool]

def overshoot(plant: Plant, pid: PID, sampling: Sampling | None, setting: Setting) -> float: ...
def predict(
    plant: Plant, pid: PID, sampling: Sampling | None, setting: Setting
) -> tuple[_Figures, _Curve, _Curve] | None: ...
