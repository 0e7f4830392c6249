"""The setpoint overshoot method: gains from one setpoint step under P or PD control.

Shamsuzzoha and Skogestad, "The setpoint overshoot method", J. Process Control 20 (2010).
"""

import math
from dataclasses import dataclass
from typing import Self

from margintune import checks
from margintune.errors import InvalidInput, Refused
from margintune.pid import PID
from margintune.plant import Plant
from margintune.reasons import Reason
from margintune.tuning.result import Tuning, judge, with_filter

LEAST_OVERSHOOT, BEST_OVERSHOOT, MOST_OVERSHOOT = 0.1, 0.3, 0.6

# The paper's own experiments at the upper end reach 62 %.
_RANGE_SLACK = 0.03
# Above this loop gain, a step's offset is too small to tell the plant from an integrator.
_INTEGRATING_LOOP_GAIN = 100.0


@dataclass(frozen=True, slots=True)
class Reading:
    """The three numbers that describe the response to a setpoint step."""

    overshoot: float  # (peak − final)/final, as a fraction
    peak_time: float  # seconds from the step to the first peak
    steady_ratio: float  # b: the final change over the setpoint's change

    def __post_init__(self) -> None:
        checks.at_least("overshoot", self.overshoot)
        checks.above("peak_time", self.peak_time)
        checks.above("steady_ratio", self.steady_ratio)

    @classmethod
    def from_changes(
        cls,
        setpoint_change: float,
        peak: float,
        peak_time: float,
        final: float | None = None,
        undershoot: float | None = None,
    ) -> Self:
        """From changes since the step. Without `final`, the first undershoot predicts it (10)."""
        if final is None:
            if undershoot is None:
                raise InvalidInput("either final or undershoot is needed")
            final = 0.45 * (checks.finite("peak", peak) + checks.finite("undershoot", undershoot))
        if checks.finite("final", final) * checks.finite("setpoint_change", setpoint_change) <= 0:
            raise InvalidInput("the final change must have the sign of setpoint_change")
        return cls(checks.finite("peak", peak) / final - 1.0, peak_time, final / setpoint_change)

    @property
    def in_range(self) -> bool:
        """Whether the method holds for this overshoot: from 10 to 60 %."""
        return LEAST_OVERSHOOT - 1e-3 <= self.overshoot <= MOST_OVERSHOOT + _RANGE_SLACK


def gains(reading: Reading, probe: PID, detuning: float = 1.0) -> PID:
    """A PI from a test with the P controller `probe`, or a PID from a PD one (27), (28), (34).

    `detuning` above 1 gives a slower and more robust loop.
    """
    checks.above("detuning", detuning)
    _check(reading, probe)
    kc = probe.kc * _gain_ratio(reading.overshoot) / detuning
    ti = min(_lag(reading), 2.44 * reading.peak_time * detuning)
    return with_filter(PID.from_series(kc, ti, probe.series().td))


def tune(reading: Reading, probe: PID, detuning: float = 1.0, plant: Plant | None = None) -> Tuning:
    """The gains with their margins on `plant`, or else on the test's own rough model."""
    pid = gains(reading, probe, detuning)
    if plant is not None:
        return judge(plant, pid, "overshoot")
    warning = "these margins come from the test's rough model, and the true ones may be smaller"
    return judge(model(reading, probe), pid, "overshoot", [warning])


def model(reading: Reading, probe: PID) -> Plant:
    """A rough model: first order or an integrator, with delay (35) to (37).

    A PD test sees the plant through the derivative term, so its lag is put back.
    """
    _check(reading, probe)
    delay = 0.305 * reading.peak_time
    loop_gain = _loop_gain(reading)
    if loop_gain > _INTEGRATING_LOOP_GAIN or reading.steady_ratio > 1.0:
        gain, lag, constant = 1.0 / probe.kc, _lag_per_loop_gain(reading), 0.0
    else:
        gain, lag, constant = loop_gain / probe.kc, _lag(reading), 1.0
    td = probe.series().td
    den = [lag * td, lag + constant * td, constant] if td else [lag, constant]
    return Plant([gain], den, delay)


def pd_probe(kc: float, peak_time: float) -> PID:
    """The PD controller for a second test, from the peak time of a P-only test (32)."""
    td = 0.27 * checks.above("peak_time", peak_time)
    return PID.from_series(kc, None, td, td / 10.0)


def next_gain(kc: float, reading: Reading | None) -> float:
    """The gain that should give 30 % overshoot, after a test at `kc`. None means no overshoot."""
    if reading is None:
        return 2.0 * kc
    # Every test points to about the same final gain, kc·A. The fit of A ends at 60 % overshoot;
    # it is continued to the Tyreus–Luyben 0.31 at a sustained oscillation.
    excess = max(reading.overshoot - MOST_OVERSHOOT, 0.0)
    ratio = _gain_ratio(reading.overshoot - excess) / (1.0 + 1.13 * min(excess, 2.0))
    return kc * ratio / _gain_ratio(BEST_OVERSHOOT)


def _check(reading: Reading, probe: PID) -> None:
    if probe.ti is not None or probe.kc == 0.0:
        raise InvalidInput("the overshoot test needs a P or PD controller: a kc, and no ti")
    if not reading.in_range:
        raise Refused(
            f"an overshoot of {100 * reading.overshoot:.3g} % is outside the method's range of "
            f"10 to 60 %: repeat the test with Kc {next_gain(probe.kc, reading):.3g}",
            reason=Reason.OVERSHOOT_OUT_OF_RANGE,
        )


def _gain_ratio(overshoot: float) -> float:
    """A, the final gain over the test's gain (15)."""
    return 1.152 * overshoot**2 - 1.607 * overshoot + 1.0


def _loop_gain(reading: Reading) -> float:
    b = reading.steady_ratio
    return math.inf if b == 1.0 else abs(b / (1.0 - b))


def _lag_per_loop_gain(reading: Reading) -> float:
    return 0.86 * _gain_ratio(reading.overshoot) * reading.peak_time


def _lag(reading: Reading) -> float:
    return _lag_per_loop_gain(reading) * _loop_gain(reading)
