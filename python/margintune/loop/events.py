"""What happens to a loop. A `Sample` and a `Request` are events too."""

import msgspec

from margintune.messages import Request
from margintune.record import Sample


class SampleWithUptime(Sample, gc=False):
    """The first sample after a fresh reading of the rig's uptime."""

    uptime: float = 0.0  # seconds


class Tick(msgspec.Struct, frozen=True):
    """Time has passed. Due at the start and then about five times a second."""

    unix_time: float
    utc_offset: float = 0.0  # seconds by which local time is ahead


class Rejected(msgspec.Struct, frozen=True):
    """A payload from the rig could not be used."""

    message: str


class LinkChanged(msgspec.Struct, frozen=True):
    """Commands can reach the broker (subscriptions are in place), or no longer can.

    A loop starts with the link down.
    """

    up: bool


class WillArmed(msgspec.Struct, frozen=True):
    """The broker has accepted the will of the latest `ArmWill`."""


class WillLost(msgspec.Struct, frozen=True):
    """The will could not be armed, or its connection has ended without a `DisarmWill`."""

    message: str


class Remembered(msgspec.Struct, frozen=True):
    """The `Remember` of this revision is safe on disk, or failed with `error`."""

    revision: int
    error: str | None = None


class Computed(msgspec.Struct, frozen=True):
    """A `Compute` has ended. `result` is what its work returned, or the exception it raised."""

    token: int
    result: object


class Shutdown(msgspec.Struct, frozen=True):
    """The service is stopping: restore the rig and start nothing new."""


Event = (
    Sample
    | Request
    | Tick
    | Rejected
    | LinkChanged
    | WillArmed
    | WillLost
    | Remembered
    | Computed
    | Shutdown
)
