"""What a record says about the plant."""

import msgspec

from margintune.messages import Disturbance, Fopdt, FrequencyPoint, TimeProportioning
from margintune.plant import Plant


class Estimate(msgspec.Struct, frozen=True, kw_only=True):
    """The continuous plant from held output to measurement, with its uncertainty."""

    plant: Plant
    # Equally likely plants. The central 95 % of a figure over them is its 95 % interval.
    plausible: tuple[Plant, ...]
    residual: float  # RMS, in the measurement's unit
    sample_time: float
    noise: float | None = None  # the standard deviation of the measurement's
    rest: float | None = None  # the output at which the loop rests
    # Pairs of a falling frequency in rad/s, and the response at and above it in noise variances.
    evidence_above: tuple[tuple[float, float], ...] = ()
    fopdt: Fopdt | None = None
    points: tuple[FrequencyPoint, ...] = ()
    disturbances: tuple[Disturbance, ...] = ()
    actuator: tuple[tuple[float, float], ...] = ()  # as in `ModelMessage`
    time_proportioning: TimeProportioning | None = None
    lag: float = 0.0  # seconds that held readings and a latched output add to the loop
    warnings: tuple[str, ...] = ()
