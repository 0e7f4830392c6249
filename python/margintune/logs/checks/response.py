"""How well one signal is explained as the answer to another: a lag and a delay, fitted roughly."""

from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from margintune.logs.timeline.order import usual_interval
from margintune.record import Signal

FEWEST_SAMPLES = 30  # with fewer, the seven parameters of the fit explain anything

_POINTS = 600  # to which a stretch is resampled, so that a fit takes milliseconds
_LAGS = np.geomspace(0.3, 4.0 * _POINTS, 22)[:, None]  # points: from none to an integrator
_DELAYS = _POINTS // 6  # points: a longer delay would let an echo pass for an answer
_PADDED = 2 * _POINTS  # so that an FFT does not wrap round
_QUICKER = 5.0  # a plant's lag over its delay and minor lags, typically
_ZOOM = 8  # each closer look at a long log takes this many times fewer samples
_LONGEST_STEP = 5.0  # usual intervals, to which a gap is shortened so that it takes few points
# The share of the variance that the rough model may leave of a perfect answer. It is added to
# every result, so that two good fits never differ by a large factor.
_ROUGHNESS = 0.002
_NOTHING = 0.9  # share left unexplained by a cause that is of no use
_ROUNDING = 1e-9  # share of a signal's power, below which only rounding errors are left

_Spectra = NDArray[np.complex128]


class Fit(NamedTuple):
    """What is left of the effect's variance."""

    left: float  # as a share of all of it, which compares fits
    unexplained: float  # as a share of what is left without the cause; 1 if that adds nothing

    @property
    def is_void(self) -> bool:
        """Whether the effect is still, or does no more than drift."""
        return self == NO_FIT or (self.left < 2.0 * _ROUGHNESS and self.unexplained > _NOTHING)


NO_FIT = Fit(1.0, 1.0)


class Responses:
    """Fits between signals that share these rising times."""

    def __init__(self, time: Signal) -> None:
        steps = np.minimum(np.diff(time), _LONGEST_STEP * usual_interval(time))
        self._time = np.append(0.0, np.cumsum(steps))

    def fit(self, cause: Signal, effect: Signal, backwards: bool = False) -> Fit:
        """The effect from the cause's past. With `backwards`, time runs the other way."""
        order = -1 if backwards else 1
        return min(
            _fit(*(_resampled(self._time[rows], s[rows])[::order] for s in (cause, effect)))
            for rows in _stretches(cause)
        )


def _stretches(cause: Signal) -> Iterator[slice]:
    """The whole log, then ever shorter parts in which the cause moves most, for a quick plant."""
    start, end = 0, len(cause)
    yield slice(start, end)
    while end - start > _ZOOM * _POINTS / 2:
        parts = pairwise(np.linspace(start, end, _ZOOM + 1).astype(int))
        start, end = max(parts, key=lambda part: float(np.var(cause[part[0] : part[1]])))
        yield slice(start, end)


def _resampled(time: Signal, values: Signal) -> Signal:
    """Means over equal spans, which keep the effect of an output that switches quickly."""
    values = values - values[0]
    if len(time) <= _POINTS:
        return np.asarray(np.interp(np.linspace(time[0], time[-1], _POINTS), time, values))
    area = np.append(0.0, np.cumsum(np.diff(time) * (values[1:] + values[:-1]) / 2.0))
    edges = np.linspace(time[0], time[-1], _POINTS + 1)
    means: Signal = np.diff(np.interp(edges, time, area)) / np.diff(edges)
    return means


def _fit(cause: Signal, effect: Signal) -> Fit:
    """The best of all lags and delays. Correlations by FFT try every delay at once."""
    if not (size := np.std(effect)) > 0.0:
        return NO_FIT
    cause, effect = (cause - cause[0]) / (np.std(cause) or 1.0), (effect - effect.mean()) / size
    lags, free, free_spectra = _basis()
    answers = np.fft.irfft(lags * np.fft.rfft(cause, _PADDED))[:, :_POINTS]
    rests = effect - np.einsum("lk,lkp->lp", free @ effect, free)
    spectra = np.concatenate([np.fft.rfft(rests, _PADDED)[:, None], free_spectra], axis=1)
    conjugates = np.fft.rfft(answers, _PADDED).conj()[:, None]
    products = np.fft.irfft(spectra * conjugates)[..., :_DELAYS]
    powers = np.cumsum(answers**2, axis=1)[:, : -_DELAYS - 1 : -1]
    # The part of each delayed answer's power that the free terms cannot stand in for.
    own = np.maximum(powers - np.sum(products[:, 1:] ** 2, axis=1), _ROUNDING * (powers + 1.0))
    without = np.sum(rests**2, axis=1)
    best = np.min(without[:, None] - products[:, 0] ** 2 / own) / _POINTS + _ROUGHNESS
    return Fit(float(best), float(best / (without.min() / _POINTS + _ROUGHNESS)))


@cache
def _basis() -> tuple[_Spectra, Signal, _Spectra]:
    """For each lag: its spectrum, and the free terms, made orthonormal, with their spectra.

    The free terms are the level, a drift, and the decay of the plant's first state. A quicker decay
    stands for the delay at the start of a log that begins with a step.
    """
    points = np.arange(_POINTS, dtype=np.float64)
    decays = np.exp(-points / _LAGS)
    starts = np.exp(-points / np.minimum(_LAGS / _QUICKER, _DELAYS / _QUICKER))
    terms = np.stack(np.broadcast_arrays(1.0, points, decays, starts), axis=-1)
    free = np.linalg.qr(terms)[0].transpose(0, 2, 1)
    return np.fft.rfft(decays, _PADDED), free, np.fft.rfft(free, _PADDED)
