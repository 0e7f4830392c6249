"""PID controllers as firmware runs them, each with what it adds to the linear loop.

Those with a product's name follow the order of events in its source. None of them is that code.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np
from scipy import signal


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

    def habits(self):
        """What a user who knows it would declare in `form`."""
        return {"integral": "output", "run_period": self.h, "anti_windup": "clamp"}

    def retune(self, pid):
        self.pid = pid

    def reported(self, output):
        return output

    def step(self, setpoint, pv):
        pid, h, error = self.pid, self.h, setpoint - pv
        rise = 0.0 if self._last is None else pv - self._last
        self._slope, self._last = (pid.tf * self._slope + rise) / (pid.tf + h), pv
        self.integral = self._clamped(self.integral + pid.ki * h * error)
        self.output = self._clamped(pid.kc * error + self.integral - pid.kd * self._slope)
        return self.output

    def _clamped(self, value):
        return min(max(value, self.limits[0]), self.limits[1])


class Esphome(Firmware):
    """pid_controller.cpp: the integral is clamped either side of zero, the derivative has no
    filter, and the mean of the last results is clamped only as it goes out."""

    count = 1  # output_averaging_samples
    band = 0.0  # of the dead band, within which P is a tenth and I and D are off

    def __init__(self, pid, h, output, limits):
        super().__init__(replace(pid, tf=0.0), h, output, limits)
        self._results = deque([output] * self.count, maxlen=self.count)

    def filters(self):
        return [moving_average(self.count)]

    def habits(self):
        return super().habits() | {
            "output_average": self.count,
            "dead_band": self.band,
            "integral_limits": (-self.limits[1], self.limits[1]),
            "filter_time": 0.0,
        }

    def retune(self, pid):
        self.pid = replace(pid, tf=0.0)

    def step(self, setpoint, pv):
        pid, error, most = self.pid, setpoint - pv, self.limits[1]
        slope, self._last = 0.0 if self._last is None else (pv - self._last) / self.h, pv
        if abs(error) < self.band:
            proportional, slope = 0.1 * error, 0.0
        else:
            proportional = error - math.copysign(0.9 * self.band, error)
            self.integral = min(max(self.integral + pid.ki * self.h * error, -most), most)
        self._results.append(pid.kc * proportional + self.integral - pid.kd * slope)
        self.output = self._clamped(sum(self._results) / self.count)
        return self.output


class AveragesOutput(Esphome):
    count = 5  # as in its documented example


class HasDeadBand(Esphome):
    band = 0.2


class FiltersMeasurement(Firmware):
    """It reports the raw reading, and controls a smoothed one."""

    KEPT = 0.75

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._smooth = None

    def filters(self):
        return [([1.0 - self.KEPT, 0.0], [1.0, -self.KEPT])]

    def habits(self):
        return super().habits() | {"pv_filter": self.h * self.KEPT / (1.0 - self.KEPT)}

    def step(self, setpoint, pv):
        self._smooth = pv if self._smooth is None else pv + self.KEPT * (self._smooth - pv)
        return super().step(setpoint, self._smooth)


class ReportsSeldom(Firmware):
    """It publishes one run in five."""

    speed = 5


class ReportsOutputLate(Firmware):
    """Each report has the newest reading, but the output of the run before."""

    _previous = None

    def habits(self):
        return super().habits() | {"output_late": 1}

    def reported(self, output):
        shown, self._previous = output if self._previous is None else self._previous, output
        return shown


class SumsErrors(Firmware):
    """It keeps the sum of the errors, as Marlin does, so a new Ki rescales the integral."""

    def habits(self):
        return super().habits() | {"integral": "sum"}

    def retune(self, pid):
        if self.pid.ki:
            self.integral = self._clamped(self.integral * pid.ki / self.pid.ki)
        self.pid = pid


class Klipper(SumsErrors):
    """heaters.py: the sum is kept only while the output is free, the slope is smoothed over a
    second whatever is written, and the result drives the heater one run later."""

    def __init__(self, pid, h, output, limits):
        super().__init__(pid, h, output, limits)
        self._next = output
        self.retune(pid)

    def filters(self):
        return [([0.0, 1.0], [1.0, 0.0])]

    def habits(self):
        return super().habits() | {
            "anti_windup": "conditional",
            "filter_time": max(1.0 - self.h, 0.0),
        }

    def retune(self, pid):
        super().retune(replace(pid, tf=max(1.0 - self.h, 0.0) if pid.td else 0.0))

    def reported(self, output):
        return self._next

    def step(self, setpoint, pv):
        pid, error, smooth = self.pid, setpoint - pv, max(self.h, 1.0)
        rise, self._last = 0.0 if self._last is None else pv - self._last, pv
        self._slope = (self._slope * (smooth - self.h) + rise) / smooth
        integral = self._clamped(self.integral + pid.ki * self.h * error)
        wanted = pid.kc * error + integral - pid.kd * self._slope
        self.output, self._next = self._next, self._clamped(wanted)
        if self._next == wanted:
            self.integral = integral
        return self.output


class ShiftsBand(Firmware):
    """It keeps the integral in degrees, as Tasmota does, so a new band rescales the output about
    the middle of its range."""

    def habits(self):
        return super().habits() | {"integral": "band"}

    def retune(self, pid):
        if self.pid.kc:
            middle = sum(self.limits) / 2.0
            self.integral = self._clamped(middle + (self.integral - middle) * pid.kc / self.pid.kc)
        self.pid = pid


class WeightsSetpoint(Firmware):
    """The proportional term sees half of each change of the setpoint."""

    _setpoint = None

    def habits(self):
        return super().habits() | {"setpoint_weight": 0.5}

    def step(self, setpoint, pv):
        if self._setpoint is not None:
            self.integral -= 0.5 * self.pid.kc * (setpoint - self._setpoint)
        self._setpoint = setpoint
        return super().step(setpoint, pv)


class ResetsIntegral(Firmware):
    """The integral is zeroed at each change of the setpoint."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._setpoint = None

    def habits(self):
        return super().habits() | {"integral_reset": True}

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

    def habits(self):
        return super().habits() | {"setpoint_ramp": 1.0 / 30.0 / self.h}

    def step(self, setpoint, pv):
        gap = 0.0 if self._ramp is None else setpoint - self._ramp
        self._ramp = setpoint - math.copysign(max(abs(gap) - 1.0 / 30.0, 0.0), gap)
        return super().step(self._ramp, pv)


class HidesLag(Firmware):
    """It reports the setpoint that it was sent, and follows it through a lag of ten samples."""

    _followed = None

    def habits(self):
        return super().habits() | {"setpoint_filter": 10.0 * self.h}

    def step(self, setpoint, pv):
        old = setpoint if self._followed is None else self._followed
        self._followed = old + (setpoint - old) / 11.0
        return super().step(self._followed, pv)


class FiltersTwice(Firmware):
    """A habit that no key declares: a second-order filter on the measurement."""

    FILTER = signal.butter(2, 0.12)
    _state = None

    def filters(self):
        return [self.FILTER]

    def step(self, setpoint, pv):
        if self._state is None:
            self._state = signal.lfilter_zi(*self.FILTER) * pv
        (smooth,), self._state = signal.lfilter(*self.FILTER, [pv], zi=self._state)
        return super().step(setpoint, float(smooth))


def moving_average(count):
    return np.full(count, 1.0 / count), np.eye(count)[0]
