"""Passive health: the core's running figures, and the alarms that they raise."""

import msgspec

from margintune._core.health import Figures, Monitor
from margintune.messages import Alarm, HealthMessage
from margintune.pid import PID
from margintune.reasons import Reason
from margintune.record import Sample

_ADVICE = {
    Reason.STALE_DATA: "Check that the rig is running and publishes on the configured topic.",
    Reason.STUCK_SENSOR: "The reading has stopped changing: check the sensor, its wiring "
    "and that the actuator really moves.",
    Reason.OSCILLATION: "Retune the loop, and if the cycle stays, look for a sticking actuator "
    "or a periodic disturbance.",
    Reason.SATURATED: "The output is at a limit most of the time: choose a setpoint within reach "
    "or lighten the load.",
    Reason.ACTUATOR_CHATTER: "Noise is working the actuator hard: filter the measurement, "
    "or lower the gain or the derivative time.",
}

# Each pair is the level that raises an alarm, and the lower one that clears it.
_SATURATED_SHARE = (0.5, 0.3)
_TRAVEL_PER_SAMPLE = (0.05, 0.03)  # as a share of the output range
_SAMPLES_TO_JUDGE = 200  # before this, a start-up would raise both
_SIGNS_OF_LIFE = 3  # fresh samples, or changed readings, that clear an alarm about their absence

# How long a reading may ignore the output before that is more than dead time.
_PATIENCE_SAMPLES = 100
_PATIENCE_DELAYS = 5.0
_PATIENCE_INTEGRAL_TIMES = 4.0  # no usual tuning has a dead time of more integral times


class HealthMonitor:
    """Watches one loop's samples, in constant memory."""

    def __init__(self, output_limits: tuple[float, float] | None) -> None:
        self._monitor = Monitor(output_limits)
        self._output_range = output_limits[1] - output_limits[0] if output_limits else None
        self._delay: float | None = None
        self._gains: PID | None = None
        self._raised: set[Reason] = set()
        self._samples = 0
        self._stale_until = 0  # in samples
        self._stuck_until = 0  # in changes of the reading

    @property
    def oscillating(self) -> bool:
        return self._monitor.oscillation() is not None

    def add(self, sample: Sample) -> None:
        self._samples += 1
        self._gains = sample.gains
        if sample.manual:
            self.restart()
        else:
            self._monitor.add(sample.t, sample.sp, sample.pv, sample.out)

    def restart(self) -> None:
        """Forget how the loop behaved, after a test or a change of gains."""
        self._monitor.restart()
        self._stuck_until = 0

    def set_delay(self, seconds: float) -> None:
        """Set the plant's dead time, which enables the Harris index."""
        self._delay = seconds
        self._monitor.set_delay(seconds)

    def report(self, stale: bool, rejected: int, margins_age: float | None) -> HealthMessage:
        figures = self._monitor.figures()
        self._update_alarms(figures, stale)
        period, amplitude = self._monitor.oscillation() or (None, None)
        message = HealthMessage(
            oscillating=period is not None,
            oscillation_period=period,
            oscillation_amplitude=amplitude,
            stuck=Reason.STUCK_SENSOR in self._raised,
            stale=stale,
            rejected=rejected,
            margins_age=margins_age,
            alarms=tuple(Alarm(*entry) for entry in _ADVICE.items() if entry[0] in self._raised),
        )
        if figures is None:
            return message
        return msgspec.structs.replace(
            message,
            saturated_share=figures.saturated_share,
            error_rms=figures.error_rms,
            actuator_travel=figures.actuator_travel,
            noise=figures.noise,
            harris_index=figures.harris_index,
        )

    def _update_alarms(self, figures: Figures | None, stale: bool) -> None:
        changes = self._monitor.reading_changes()
        if stale:
            self._stale_until = self._samples + _SIGNS_OF_LIFE
        if figures and (figures.frozen or figures.unanswered_for > self._patience(figures)):
            self._stuck_until = changes + _SIGNS_OF_LIFE

        saturated = travel = 0.0
        if figures and figures.samples >= _SAMPLES_TO_JUDGE and self._output_range:
            saturated = figures.saturated_share or 0.0
            travel = figures.actuator_travel * figures.interval / self._output_range
        active = {
            Reason.STALE_DATA: self._samples < self._stale_until,
            Reason.STUCK_SENSOR: changes < self._stuck_until,
            Reason.OSCILLATION: self.oscillating,
            Reason.SATURATED: self._exceeds(Reason.SATURATED, saturated, _SATURATED_SHARE),
            Reason.ACTUATOR_CHATTER: not self.oscillating
            and self._exceeds(Reason.ACTUATOR_CHATTER, travel, _TRAVEL_PER_SAMPLE),
        }
        self._raised = {reason for reason, raised in active.items() if raised}

    def _exceeds(self, reason: Reason, value: float, levels: tuple[float, float]) -> bool:
        raising, clearing = levels
        return value > (clearing if reason in self._raised else raising)

    def _patience(self, figures: Figures) -> float:
        least = _PATIENCE_SAMPLES * figures.interval
        if self._delay is not None:
            return max(least, _PATIENCE_DELAYS * self._delay)
        if self._gains and self._gains.ti:
            return max(least, _PATIENCE_INTEGRAL_TIMES * self._gains.ti)
        return least
