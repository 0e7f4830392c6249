from collections.abc import Sequence

from margintune.plant import Plant
from margintune.response import Setting
from margintune.stability import Sampling

__all__ = ["best_gains"]

def best_gains(
    groups: Sequence[tuple[Sequence[Plant], tuple[float, float, float]]],
    sampling: Sampling | None,
    controller: str,
    sign: float,
    noise_gain: float | None,
    derivative: tuple[tuple[float, float] | None, float],
    felt: tuple[Sequence[tuple[Plant, Setting]], float | None, float | None, float],
) -> tuple[float, float | None, float, float] | None: ...
