"""Every error that margintune raises."""

from margintune.reasons import Reason


class MargintuneError(Exception):
    """The base of all errors. `reason` is a stable code for programs; the text is for people."""

    reason = Reason.ERROR

    def __init__(self, message: str, *, reason: Reason | None = None) -> None:
        super().__init__(message)
        if reason is not None:
            self.reason = reason


class InvalidInput(MargintuneError, ValueError):
    """An argument, a setting, a file or a payload is wrong. Exit status 2."""

    reason = Reason.INVALID_INPUT


class Refused(MargintuneError):
    """The input is well formed, but there is no trustworthy answer. Exit status 3."""

    reason = Reason.REFUSED


class Unidentifiable(Refused):
    """The record holds too little information for a model."""

    reason = Reason.TOO_LITTLE_EXCITATION


class Infeasible(Refused):
    """No controller meets the target.

    `nearest` is the closest (gain margin, phase margin) that can be met, where that is known.
    """

    reason = Reason.INFEASIBLE

    def __init__(self, message: str, *, nearest: tuple[float, float] | None = None) -> None:
        super().__init__(message)
        self.nearest = nearest
