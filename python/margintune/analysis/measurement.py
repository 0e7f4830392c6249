"""What one record says about a loop, and the messages that report it."""

from dataclasses import asdict

import msgspec

from margintune.analysis.validation import validated
from margintune.errors import Refused
from margintune.identify import identify
from margintune.identify.controller import ControllerCheck, check_controller
from margintune.identify.controller.causes import WRONG_SIGN
from margintune.identify.estimate import Estimate
from margintune.identify.parts import delayed
from margintune.identify.sampling import margin_intervals
from margintune.messages import MarginsMessage, ModelMessage, Source
from margintune.pid import PID
from margintune.plant import Plant
from margintune.reasons import Reason
from margintune.record import Record
from margintune.stability import Margins, Sampling, sampled_margins, ultimate


class Measurement(msgspec.Struct, frozen=True, kw_only=True):
    """The plant at one operating point, and the controller as in `ControllerCheck`."""

    estimate: Estimate
    pid: PID | None
    mismatch: str | None = None
    running: PID | None = None
    integration: float = 0.5
    lag: float = 0.0

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.estimate.sample_time, self.integration)

    @property
    def plant(self) -> Plant:
        """The best model of all that is in the loop besides the PID."""
        return self._with_lag(self.estimate.plant)

    @property
    def plausible(self) -> list[Plant]:
        return [self._with_lag(plant) for plant in self.estimate.plausible]

    def as_run(self, pid: PID) -> PID:
        """`pid`, or what really runs if `pid` is the gains that were declared."""
        return self.running if self.running and pid == self.pid else pid

    def check_controller_matches(self) -> None:
        """Gains cannot be written to a controller that does not run those that it declares."""
        if self.mismatch:
            raise Refused(
                f"No gains are offered: {self.mismatch}", reason=Reason.CONTROLLER_MISMATCH
            )

    def _with_lag(self, plant: Plant) -> Plant:
        return delayed(plant, self.lag + self.estimate.lag)


def measure(record: Record, declared: PID | None, declared_since: int = 0) -> Measurement:
    """Identify the plant and check the controller. Raises `Unidentifiable`.

    The whole record tells of the plant, but only the samples from `declared_since` of the gains.
    """
    estimate = identify(record)
    latest = record.since(declared_since)
    controller = check_controller(latest, declared)
    if controller.running and not (controller.mismatch and controller.running == declared):
        sampling = Sampling(estimate.sample_time, controller.integration)
        lag = controller.lag + estimate.lag
        estimate = validated(estimate, latest, controller.running, sampling, lag)
    # Integral action of the wrong sign runs away, so such gains cannot be what closed this loop.
    if controller.running is not None and controller.running.ki * estimate.plant.sign < 0.0:
        mismatch = controller.mismatch
        if declared is not None and mismatch is None:
            mismatch = (
                f"the declared gains ({declared}) would drive this plant away from its setpoint. "
                f"Likely cause: {WRONG_SIGN}"
            )
        controller = ControllerCheck(declared, declared, mismatch)
    return Measurement(
        estimate=estimate,
        pid=controller.pid,
        mismatch=controller.mismatch,
        running=controller.running,
        integration=controller.integration,
        lag=controller.lag,
    )


def predict(measurement: Measurement, pid: PID) -> Margins:
    """The margins of the sampled loop under `pid`, on the best model."""
    return sampled_margins(measurement.plant, measurement.as_run(pid), measurement.sampling)


def margins_message(
    measurement: Measurement,
    pid: PID,
    source: Source,
    time: float | None = None,
    setpoint: float | None = None,
) -> MarginsMessage:
    """The margins of the sampled loop under `pid`, with their 95 % intervals."""
    best, running = predict(measurement, pid), measurement.as_run(pid)
    gains, phases = margin_intervals(best, measurement.plausible, running, measurement.sampling)
    return MarginsMessage(
        **asdict(best),
        gain_margin_interval=gains,
        phase_margin_interval=phases,
        source=source,
        time=time,
        pid=running if measurement.mismatch else pid,
        setpoint=setpoint,
    )


def model_message(measurement: Measurement) -> ModelMessage:
    estimate, warnings = measurement.estimate, measurement.estimate.warnings
    gain, frequency = ultimate(measurement.plant, measurement.sampling) or (None, None)
    if measurement.lag:
        order = "after" if measurement.lag > 0.0 else "before"
        warnings += (
            f"the output moves {abs(measurement.lag):.3g} s {order} the measurement that it "
            "answers; the margins allow for that",
        )
    return ModelMessage(
        num=tuple(estimate.plant.num),
        den=tuple(estimate.plant.den),
        delay=estimate.plant.delay,
        residual=estimate.residual,
        fopdt=estimate.fopdt,
        sample_time=estimate.sample_time,
        integration=measurement.integration,
        ultimate_gain=gain,
        ultimate_frequency=frequency,
        points=estimate.points,
        disturbances=estimate.disturbances,
        actuator=estimate.actuator,
        time_proportioning=estimate.time_proportioning,
        warnings=warnings,
    )
