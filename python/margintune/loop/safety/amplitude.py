"""How far a test moves the setpoint."""

import math
from collections.abc import Sequence

from margintune.errors import Refused
from margintune.loop.safety.baseline import Baseline
from margintune.loop.settings import LoopSettings, Range
from margintune.pid import PID
from margintune.reasons import Reason

# Shares of `amplitude`. They are few, so that the journal can list them all beforehand, and odd,
# so that an operator's round number is not taken for one of them.
_RUNGS = (0.94, 0.66, 0.47, 0.33, 0.23, 0.16, 0.11, 0.08, 0.06, 0.04, 0.03, 0.02)

_LEAST_SIGMAS, _LEAST_STEPS = 4.0, 1.5  # of the sensor's noise and resolution
_PV_SWING = 3.0  # a poorly damped loop swings this many times further than its setpoint
_OUTPUT_SWING = 1.5  # times the proportional kick
_TOLERABLE_KICK = 3.0  # times the output's headroom; the fit copes with some saturation


def excursions(settings: LoopSettings) -> list[float]:
    """Every size that a test may use, largest first."""
    sizes = [share * settings.excursion for share in _RUNGS]
    if step := settings.setpoint_step:
        sizes = [step * math.floor(size / step + 1e-9) for size in (settings.excursion, *sizes)]
    return sorted({size for size in sizes if size > 0.0}, reverse=True)


def level(setpoint: float, excursion: float) -> float:
    return float(f"{setpoint + excursion:.12g}")


def levels(setpoint: float, settings: LoopSettings) -> tuple[float, ...]:
    return tuple(level(setpoint, side * size) for size in excursions(settings) for side in (1, -1))


def room(value: float, limits: Range | None) -> float:
    return math.inf if limits is None else min(value - limits[0], limits[1] - value)


def least_signal(noise: float, resolution: float) -> float:
    return max(_LEAST_SIGMAS * noise, _LEAST_STEPS * resolution)


def too_little_signal(settings: LoopSettings, noise: float, resolution: float) -> Refused:
    coarse = _LEAST_STEPS * resolution >= _LEAST_SIGMAS * noise
    cause = f"moves in steps of {resolution:.3g}" if coarse else f"has a noise of {noise:.2g}"
    needed = max(3.0 * least_signal(noise, resolution), 2.0 * settings.setpoint_step)
    return Refused(
        f"Too little signal: the measurement {cause}, and amplitude is {settings.excursion:g}. "
        f"A test needs an amplitude of about {needed:.2g}",
        reason=Reason.TOO_LITTLE_SIGNAL,
    )


def usable(
    baseline: Baseline,
    settings: LoopSettings,
    pid: PID | None,
    ceiling: float = math.inf,
    floor: float = 0.0,
) -> Sequence[float]:
    """The size to start with, then those that a test may shrink to. Raises `Refused` if none.

    Sizes above `floor` outrank `ceiling` and the output's headroom.
    """
    needed = least_signal(baseline.white, baseline.resolution)
    sizes = [size for size in excursions(settings) if size >= needed]
    if not sizes:
        raise too_little_signal(settings, baseline.white, baseline.resolution)

    sizes = [size for size in sizes if size > floor] or sizes
    space = min(room(value, settings.pv_limits) for value in (baseline.level, baseline.setpoint))
    if _PV_SWING * sizes[-1] > space:
        raise Refused(
            f"A test needs {_PV_SWING * sizes[-1]:.2g} of room on each side, and pv_limits leave "
            f"{max(space, 0.0):.2g}",
            reason=Reason.NO_ROOM,
        )
    largest = min(ceiling, space / _PV_SWING)
    if pid is not None and pid.kc:
        headroom = room(baseline.output, settings.output_limits) / abs(pid.kc)
        if sizes[-1] > _TOLERABLE_KICK * headroom:
            raise Refused(
                f"The output, {baseline.output:.4g}, is too near a limit: even the smallest "
                "useful test would hold it in saturation",
                reason=Reason.SATURATION,
            )
        largest = min(largest, headroom / _OUTPUT_SWING)
    return [size for size in sizes if size <= largest] or sizes[-1:]
