"""PID controllers as firmware runs them, each with what it adds to the linear loop."""

import math
from collections import deque

import numpy as np


class Firmware:
    """The common one: the integral is kept in the output's unit and clamped to its range, and the
    derivative acts on the measurement. A change of gains is not made bumpless."""

    speed = 1  # runs for each report

    def __init__(self, pid, h, output, limits):
        self.pid, self.h, self.limits = pid, h, limits
        self.output = self.integral = output
        self._slope, self._last = 0.0, None

    def filters(self):
        """Its linear parts besides the PID, as in `true_margins`."""
        return []

    def retune(self, pid):
        self.pid = pid

    def step(self, setpoint, pv):
        pid, h, error = self.pid, self.h, setpoint - pv
        rise = 0.0 if self._last is None else pv - self._last
        self._slope, self._last = (pid.tf * self._slope + rise) / (pid.tf + h), pv
        self.integral = self._clamped(self.integral + pid.ki * h * error)
        self.output = self._clamped(pid.kc * error + self.integral - pid.kd * self._slope)
        return self.output

    def _clamped(self, value):
        return min(max(value, self.limits[0]), self.limits[1])


class AveragesOutput(Firmware):
    """The output is the mean of the last five results, as in ESPHome's documented example."""

    COUNT = 5

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._results = deque([self.output] * self.COUNT, maxlen=self.COUNT)

    def filters(self):
        return [moving_average(self.COUNT)]

    def step(self, setpoint, pv):
        self._results.append(super().step(setpoint, pv))
        self.output = sum(self._results) / self.COUNT
        return self.output


class FiltersMeasurement(Firmware):
    """It reports the raw reading, and controls a smoothed one."""

    KEPT = 0.75

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._smooth = None

    def filters(self):
        return [([1.0 - self.KEPT, 0.0], [1.0, -self.KEPT])]

    def step(self, setpoint, pv):
        self._smooth = pv if self._smooth is None else pv + self.KEPT * (self._smooth - pv)
        return super().step(setpoint, self._smooth)


class ReportsSeldom(Firmware):
    """It publishes one run in five."""

    speed = 5


class SumsErrors(Firmware):
    """It keeps the sum of the errors, as Klipper and Marlin do, so a new Ki rescales it."""

    def retune(self, pid):
        if self.pid.ki:
            self.integral = self._clamped(self.integral * pid.ki / self.pid.ki)
        self.pid = pid


class ResetsIntegral(Firmware):
    """The integral is zeroed at each change of the setpoint."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._setpoint = None

    def step(self, setpoint, pv):
        if self._setpoint not in (None, setpoint):
            self.integral = 0.0
        self._setpoint = setpoint
        return super().step(setpoint, pv)


class HidesRamp(Firmware):
    """It reports the setpoint that it was sent, and ramps to it by 1/30 of a degree a sample."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._ramp = None

    def step(self, setpoint, pv):
        gap = 0.0 if self._ramp is None else setpoint - self._ramp
        self._ramp = setpoint - math.copysign(max(abs(gap) - 1.0 / 30.0, 0.0), gap)
        return super().step(self._ramp, pv)


def moving_average(count):
    return np.full(count, 1.0 / count), np.eye(count)[0]
