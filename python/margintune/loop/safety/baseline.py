"""What a loop looks like at rest. Every figure ignores spikes."""

import math
from dataclasses import dataclass

import numpy as np

from margintune._core import statistics
from margintune.pid import PID
from margintune.record import Record

_BLOCKS = 8  # the level is judged by the medians of so many
LEAST_SAMPLES = 32  # four in a block, so that one spike does not move its median
_MOST_SAMPLES = 400  # bounds the wait for a loop with a very slow integral
_NOISE_SPREAD = 3.0  # standard errors; the usual range of eight medians under noise alone
_SPIKE_NOISE, _SPIKE_STEPS = 8.0, 2.0  # a spike exceeds this many deviations plus sensor steps


@dataclass(frozen=True, slots=True)
class Baseline:
    """The levels and the noise of a loop before a test, in the units of its signals."""

    period: float  # seconds between samples
    samples: int  # how many were judged
    setpoint: float
    level: float  # of the measurement
    output: float
    white: float  # the standard deviation of noise from sample to sample
    noise: float  # that of all noise, and of any ringing that is left
    resolution: float  # the sensor's step, or 0 where none shows
    wander: float  # how far the level moves, beyond what noise explains
    spike_share: float
    swing: float = 0.0  # the largest error from a load that comes and goes; 0 in a loop at rest
    lead_in: int = 0  # samples that show that load


def window(period: float, pid: PID | None) -> int:
    """How many samples show whether a loop is at rest: half its integral time."""
    wanted = 0.5 * pid.ti / period if pid and pid.ti and period > 0.0 else 0.0
    return int(min(max(wanted, LEAST_SAMPLES), _MOST_SAMPLES))


def describe(record: Record, pid: PID | None = None) -> Baseline:
    """Judge the end of a record of at least `LEAST_SAMPLES` samples."""
    assert record.setpoint is not None
    period = statistics.median(np.diff(record.time[-LEAST_SAMPLES:]))
    count = min(window(period, pid), len(record))
    count -= count % _BLOCKS
    pv = record.pv[-count:]
    size = count // _BLOCKS
    levels = np.sort(pv.reshape(_BLOCKS, size))[:, (size - 1) // 2 : size // 2 + 1].mean(axis=1)

    resolution = statistics.sensor_step(record.pv)
    white = max(statistics.noise_level(pv), resolution / math.sqrt(12.0))
    # Thermal noise is coloured: it shows more about a trend than from sample to sample.
    slope = (levels[-2:].mean() - levels[:2].mean()) / (count - 2 * size)
    noise = max(white, statistics.deviation(pv - slope * np.arange(count)))
    spread = float(np.ptp(levels))
    departures = np.abs(pv - np.repeat(levels, size))
    return Baseline(
        period=period,
        samples=count,
        setpoint=float(record.setpoint[-1]),
        level=statistics.median(pv[-2 * size :]),
        output=statistics.median(record.output[-2 * size :]),
        white=white,
        noise=noise,
        resolution=resolution,
        wander=max(spread - _NOISE_SPREAD * white / math.sqrt(size) - resolution, 0.0),
        spike_share=float(
            np.mean(departures > _SPIKE_NOISE * noise + _SPIKE_STEPS * resolution + spread)
        ),
    )
