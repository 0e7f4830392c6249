"""What a controller does besides its three gains."""

import math
from dataclasses import replace
from typing import Literal, Self

import msgspec
import numpy as np

from margintune import checks
from margintune.errors import InvalidInput
from margintune.pid import PID
from margintune.plant import Plant

_SAME_PERIOD = 1.5  # a controller that runs less than this much faster runs once for each report
MOST_LATE = 2  # reports
_ROUNDING = 1e-6

AntiWindup = Literal["clamp", "conditional", "none"]


class Factor(msgspec.Struct, frozen=True):
    """num(s)/den(s) · e^(−delay·s), in series with a plant. The delay may be negative."""

    num: tuple[float, ...] = (1.0,)
    den: tuple[float, ...] = (1.0,)
    delay: float = 0.0

    def __mul__(self, other: Self) -> "Factor":
        num, den = np.convolve(self.num, other.num), np.convolve(self.den, other.den)
        return Factor(tuple(num.tolist()), tuple(den.tolist()), self.delay + other.delay)

    def times(self, plant: Plant) -> Plant:
        """An advance that the plant's delay cannot give becomes a zero with the same phase."""
        if self == Factor():
            return plant
        both = self * Factor(tuple(plant.num), tuple(plant.den), plant.delay)
        if both.delay < 0.0 and len(both.den) - len(both.num) > 1:
            both *= Factor((-both.delay, 1.0))
        return Plant(both.num, both.den, max(both.delay, 0.0))


class ControllerLaw(msgspec.Struct, frozen=True, kw_only=True):
    """A controller's habits, declared or found. The default is a textbook PID.

    Times are seconds, averages count the controller's runs, and `None` means unknown.
    """

    run_period: float | None = None  # between its runs, if it reports less often
    # It acts so long after each reading, and reports a further run on the same reading.
    acts_after: float = 0.0
    output_late: int = 0  # reports by which the output trails the measurement that it answers
    output_average: float = 1.0
    output_filter: float = 0.0
    pv_average: float = 1.0  # of the reported measurement, before the controller uses it
    pv_filter: float = 0.0
    filter_ratio: float | None = None  # the derivative's filter is this share of Td,
    filter_time: float | None = None  # or always this long; with neither, it is the PID's `tf`
    derivative_average: float = 1.0
    derivative_on: Literal["measurement", "error"] | None = None
    dead_band: float = 0.0  # within this error either way, it acts less or not at all
    setpoint_weight: float | None = None  # the share of the setpoint in the proportional term
    setpoint_ramp: float | None = None  # units a second; the report shows only the goal
    setpoint_filter: float = 0.0  # likewise
    feed_forward: float = 0.0  # output for one unit of setpoint
    # What a change of gains leaves as it is: the integral's share of the output, the sum of the
    # errors, or the integral as a shift of the proportional band.
    integral: Literal["output", "sum", "band"] | None = None
    integral_reset: bool = False  # it is zeroed at each change of the setpoint
    integral_limits: tuple[float, float] | None = None  # in the output's unit
    anti_windup: AntiWindup | None = None

    def __post_init__(self) -> None:
        for name in ("run_period", "setpoint_ramp"):
            if getattr(self, name) is not None:
                checks.above(name, getattr(self, name))
        for name in ("output_average", "pv_average", "derivative_average"):
            checks.at_least(name, getattr(self, name), 1.0)
        for name in ("acts_after", "output_filter", "pv_filter", "setpoint_filter", "dead_band"):
            checks.at_least(name, getattr(self, name))
        checks.at_least("setpoint_weight", self.setpoint_weight or 0.0)
        checks.finite("feed_forward", self.feed_forward)
        if abs(self.output_late) > MOST_LATE:
            raise InvalidInput(
                f"output_late must be from -{MOST_LATE} to {MOST_LATE}, not {self.output_late}"
            )
        if self.integral_limits and not self.integral_limits[0] < self.integral_limits[1]:
            raise InvalidInput("integral_limits must be [low, high] with low below high")

    def period(self, sample_time: float) -> float:
        """The time between the controller's runs, on a rig that reports every `sample_time`."""
        own = self.run_period or math.inf
        return own if _SAME_PERIOD * own < sample_time else sample_time

    def filters(self, sample_time: float) -> Factor:
        """Its averages and filters in the loop, as a continuous system of the same response."""
        period, product = self.period(sample_time), Factor()
        for count in (self.output_average, self.pv_average):
            if count > 1.0:
                # A second-order lag with the delay, the spread and the symmetry of the average.
                lag = period * math.sqrt(count * count - 1.0) / 2.0
                mean = period * (count - 1.0) / 2.0
                product *= Factor((1.0,), (lag * lag / 3.0, lag, 1.0), mean - lag)
        for time in (self.output_filter, self.pv_filter):
            if time:
                product *= Factor((period / 2.0, 1.0), (time + period / 2.0, 1.0))
        return product

    def derivative_lag(self, sample_time: float) -> float:
        """The filter that delays the derivative as much as its average does."""
        return self.period(sample_time) * (self.derivative_average - 1.0) / 2.0

    def derivative_range(self, sample_time: float) -> tuple[tuple[float, float] | None, float]:
        """What an acting derivative can be: its filter as a share of Td plus a time, unless `tf`
        can be written, and its longest Td."""
        if 0.0 < self.acts_after < sample_time:
            return (0.0, 0.0), sample_time / self.filter_ratio if self.filter_ratio else math.inf
        if self.filter_ratio is None and self.filter_time is None:
            return None, math.inf
        time = (self.filter_time or 0.0) + self.derivative_lag(sample_time)
        return (self.filter_ratio or 0.0, time), math.inf

    def to_write(self, pid: PID, sample_time: float) -> PID:
        """The inverse of `acting`, for a PID within `derivative_range`."""
        if not 0.0 < self.acts_after < sample_time:
            return replace(pid, tf=max(pid.tf - self.derivative_lag(sample_time), 0.0))
        td = pid.td * self.acts_after / sample_time
        return replace(pid, td=td, tf=(self.filter_ratio or 0.0) * td)

    def acting(self, pid: PID, sample_time: float) -> PID:
        """The textbook PID that drives the actuator as this controller does with these gains."""
        if not pid.td:
            return pid
        tf = pid.tf + self.derivative_lag(sample_time)
        if not 0.0 < self.acts_after < sample_time:
            return replace(pid, tf=tf)
        acts, reported = self.derivative_shares(pid, sample_time)
        kept = (1.0 - acts) * (1.0 - reported)
        td = pid.td * acts / self.acts_after * sample_time / (1.0 - kept)
        return replace(pid, td=td, tf=sample_time * kept / (1.0 - kept))

    def derivative_shares(self, pid: PID, sample_time: float) -> tuple[float, float]:
        """With `acts_after`: how much of the way to the reading the derivative's filter goes in the
        run that acts, and in the one that is reported. As Tasmota does, it counts whole runs."""
        acts, reported = (
            1.0 / max(math.floor(pid.tf / elapsed + _ROUNDING), 1)
            for elapsed in (self.acts_after, max(round(sample_time - self.acts_after), 1))
        )
        return acts, reported
