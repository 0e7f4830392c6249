"""Finds the peak, the undershoot and the final value of a noisy setpoint step."""

import enum
import math
from dataclasses import dataclass

import numpy as np

from margintune._core import statistics
from margintune.errors import InvalidInput, Unidentifiable
from margintune.pid import PID
from margintune.reasons import Reason
from margintune.record import Record, Signal
from margintune.tuning.overshoot import Reading, next_gain

_NO_STEP = "the setpoint never changes: the record must begin at rest, before the step"
_LEAST_SAMPLES = 8
# These three are shares of the response's height.
_WANTED_NOISE = 0.002  # smoothing stops here, so that a clean peak keeps its shape
_LEAST_TURN = 0.02  # a smaller reversal is no peak
_LEAST_SWING = 0.2  # the undershoot predicts the final value only from about 20 % overshoot
# A reversal counts when it exceeds this many deviations of the smoothed noise.
_SIGNIFICANCE = 5.0
# A response is over after this many times its rise time, or its peak time.
_PATIENCE = 3.0
_UNRIVALLED = 0.5  # a peak must stay the highest for this share of its own time


class Verdict(enum.Enum):
    """Why a record gives no reading."""

    PENDING = "pending"  # the response is not over yet
    NO_OVERSHOOT = "no_overshoot"  # it has settled without a peak


@dataclass(frozen=True)
class _Response:
    """The smoothed response, as a share of the step, at even times from the step."""

    values: Signal
    interval: float  # seconds
    noise: float  # the deviation that smoothing left

    def turn(self, height: float) -> float:
        return max(_SIGNIFICANCE * self.noise, _LEAST_TURN * height)


def read_step(record: Record, probe: PID | None = None) -> Reading | Verdict:
    """Read the first setpoint step in a record that starts at rest and may still be growing.

    Give the controller as `probe` if it is a PD: the method needs the derivative term to act on
    the setpoint too, and where it does not, the differentiated measurement is read instead.
    """
    span = _first_step(record)
    if span is None or span.stop - span.start < _LEAST_SAMPLES:
        return Verdict.PENDING
    response = _smoothed(record, span, probe)
    values = response.values
    height = float(values.max())
    if height <= 2.0 * _SIGNIFICANCE * response.noise:
        return Verdict.PENDING
    peak = _first_peak(values, response.turn(height), floor=height / 2.0)
    if peak is not None:
        return _after_peak(response, peak)
    rise = max(int(np.argmax(values >= 0.9 * height)), _LEAST_SAMPLES // 2)
    # Early wander, of the size of the noise, must not pass for a whole response.
    over = len(values) > _PATIENCE * rise and height > 4.0 * _SIGNIFICANCE * response.noise
    return Verdict.NO_OVERSHOOT if over else Verdict.PENDING


def read_finished_step(record: Record, probe: PID) -> Reading:
    """`read_step` for a record that will not grow. Raises `Unidentifiable` without a reading."""
    if _first_step(record) is None:
        raise Unidentifiable(_NO_STEP, reason=Reason.CONSTANT_SETPOINT)
    reading = read_step(record, probe)
    if reading is Verdict.NO_OVERSHOOT:
        raise Unidentifiable(
            f"there is no overshoot: repeat the test with Kc {next_gain(probe.kc, None):.3g}",
            reason=Reason.OVERSHOOT_OUT_OF_RANGE,
        )
    if reading is Verdict.PENDING:
        raise Unidentifiable(
            "the first setpoint step shows no peak followed by an undershoot or a steady value: "
            "make the step larger, or hold it longer"
        )
    return reading


def proportional_gain(record: Record) -> float:
    """The gain of the P-only controller that made the first step of a record."""
    span = _first_step(record)
    if span is None or record.setpoint is None:
        raise Unidentifiable(_NO_STEP, reason=Reason.CONSTANT_SETPOINT)
    part = slice(span.start - 1, span.stop)
    error, output = (record.setpoint - record.pv)[part], record.output[part]
    error, output = error - error.mean(), output - output.mean()
    along, spread = float(error @ output), float(error @ error)
    if along**2 <= 0.98 * spread * float(output @ output):
        raise Unidentifiable(
            "the output is not proportional to the error: the step must be made under P-only "
            "control, without saturation",
            reason=Reason.NOT_PROPORTIONAL,
        )
    return along / spread


def _first_step(record: Record) -> slice | None:
    """The samples from the first change of the setpoint up to the next."""
    if record.setpoint is None:
        raise InvalidInput("the overshoot method needs the setpoint")
    changes = np.flatnonzero(np.diff(record.setpoint)) + 1
    if len(changes) == 0:
        return None
    return slice(int(changes[0]), int(changes[1]) if len(changes) > 1 else len(record))


def _smoothed(record: Record, span: slice, probe: PID | None) -> _Response:
    assert record.setpoint is not None
    size = float(record.setpoint[span.start] - record.setpoint[span.start - 1])
    time = record.time[span] - record.time[span.start]
    even, interval = np.linspace(0.0, time[-1], len(time), retstep=True)
    # The level at rest comes from just before the step, where drift has had least time.
    start = max(0, span.start - max(len(time) // 2, _LEAST_SAMPLES))
    before = record.pv[start : span.start] / size
    raw = record.pv[span] / size - _level(before)
    noise = _noise(before, raw)
    values = np.interp(even, time, statistics.without_spikes(raw, noise))

    lead = np.ones(1)
    if probe is not None and probe.td:
        kick = float(record.output[span.start] - record.output[span.start - 1]) / size
        lead = _missing_lead(probe, kick, float(interval), len(values))
        values = np.convolve(values, lead)[: len(values)]

    rough = _local_fit(values, min(len(values) // 10, 5))
    height = max(float(rough.max()), 1e-12)
    rise = int(np.argmax(rough >= 0.8 * height))
    # Smoothing leaves about 1/half_width of the noise's variance.
    wanted = (noise / (_WANTED_NOISE * height)) ** 2 * float(lead @ lead)
    half_width = int(min(wanted, 0.4 * rise))
    left = noise * np.linalg.norm(np.convolve(lead, _weights(half_width)))
    deviation = math.hypot(left, _wander(before, noise, half_width))
    return _Response(_local_fit(values, half_width), float(interval), deviation)


def _missing_lead(probe: PID, kick: float, interval: float, length: int) -> Signal:
    """The PD term's impulse response, unless the output's first jump shows that it saw the step."""
    jump = probe.td / (probe.tf + interval)
    if kick / probe.kc > 1.0 + jump / 2.0:
        return np.ones(1)
    memory = probe.tf / (probe.tf + interval)
    count = int(min(2.0 + 20.0 * probe.tf / interval, length))
    lead = jump * np.diff(memory ** np.arange(count), prepend=0.0)
    lead[0] += 1.0
    return lead


def _wander(before: Signal, noise: float, half_width: int) -> float:
    """The deviation of the slow movement at rest, which smoothing does not remove."""
    half_width = min(half_width, len(before) // 4)
    spread = float(np.var(_local_fit(statistics.without_spikes(before, noise), half_width)))
    # White noise can account for about twice its expected variance in so few samples.
    white = 2.0 * noise**2 * float(np.sum(_weights(half_width) ** 2))
    return math.sqrt(max(spread - white, 0.0))


def _level(values: Signal) -> float:
    """The mean without the outer tenths, which may hold spikes."""
    cut = len(values) // 10
    return float(np.sort(values)[cut : len(values) - cut].mean())


def _noise(before: Signal, after: Signal) -> float:
    """The deviation of the measurement noise, a coarse sensor's rounding included."""
    signal = np.concatenate([before - before[-1], after])
    white, resolution = statistics.noise_level(signal), statistics.resolution(after)
    # A pure delay moves in a few large steps too, which are no rounding.
    return max(white, min(resolution, 0.1 * float(np.abs(after).max())) / math.sqrt(12.0))


def _local_fit(values: Signal, half_width: int) -> Signal:
    """A moving quadratic fit, which keeps the height of a peak. The last half window is dropped."""
    if half_width < 2 or len(values) <= 2 * half_width:
        return values
    padded = np.pad(values, (half_width, 0), mode="reflect")
    return np.convolve(padded, _weights(half_width), mode="valid")


def _weights(half_width: int) -> Signal:
    offsets = np.arange(-half_width, half_width + 1.0)
    weights = 3.0 * half_width * (half_width + 1) - 1.0 - 5.0 * offsets**2
    return weights / float(weights.sum())


def _first_peak(values: Signal, turn: float, floor: float = -math.inf) -> int | None:
    """The first maximum above `floor` from which the values fall by more than `turn`."""
    highest = np.maximum.accumulate(values)
    fallen = (highest - values > turn) & (highest > floor)
    if not fallen.any():
        return None
    # The last of equal maxima: a pure delay's peak time is the end of its flat top.
    end = int(np.argmax(fallen))
    return end - int(np.argmax(values[end::-1]))


def _after_peak(response: _Response, peak: int) -> Reading | Verdict:
    values = response.values
    # A disturbance can dent the rise. The true peak is not passed again so soon.
    while values[peak:][: int(_UNRIVALLED * peak) + 1].max() > values[peak]:
        peak += int(np.argmax(values[peak:][: int(_UNRIVALLED * peak) + 1]))
    if len(values) <= (1.0 + _UNRIVALLED) * peak:
        return Verdict.PENDING
    top = float(values[peak])
    if peak < _LEAST_SAMPLES // 2:
        raise Unidentifiable(
            f"the peak comes {peak} samples after the step: sample faster",
            reason=Reason.TOO_FEW_SAMPLES,
        )
    peak_time = peak * response.interval
    falling = values[peak + peak // 4 :]
    valley = _first_peak(-falling, response.turn(top))
    bottom = None if valley is None else float(falling[valley])
    swings = bottom is not None and top - bottom > _LEAST_SWING * top

    tail = values[-max(peak, len(values) // 4) :]
    final = float(tail.mean())
    over = len(values) > _PATIENCE * peak
    # A slow mode that creeps up to the peak says nothing about the damping of the fast one.
    settled = over and np.ptp(tail) < 2.0 * response.turn(top) and top > 1.1 * final > 0.0
    if swings and not settled:
        assert bottom is not None
        return Reading.from_changes(1.0, top, peak_time, undershoot=max(bottom, -top / 2.0))
    if not over:
        return Verdict.PENDING
    if not 0.0 < final < top:
        return Verdict.NO_OVERSHOOT
    return Reading.from_changes(1.0, top, peak_time, final=final)
