"""The derivative filter of a rig that does not report it.

Gains are written with their filter. Unless the old one is known by then, putting the old gains back
would switch it off.
"""

from dataclasses import replace
from functools import partial

from margintune.analysis import Measurement
from margintune.errors import Refused
from margintune.identify.controller import check_controller
from margintune.loop.rig.actuator import Actuator
from margintune.loop.rig.gains_channel import same_gains
from margintune.loop.rig.samples import Samples
from margintune.loop.settings import LoopSettings
from margintune.loop.tasks import Steps, Tasks
from margintune.pid import PID


class FilterFinder:
    """Completes the gains in force with the filter that the samples show."""

    def __init__(
        self, settings: LoopSettings, tasks: Tasks, samples: Samples, actuator: Actuator
    ) -> None:
        self._settings, self._tasks, self._samples = settings, tasks, samples
        self._gains = actuator.gains

    def from_test(self, model: Measurement) -> None:
        if (pid := self._incomplete_gains()) and not model.mismatch:
            self._complete(model.as_run(pid))

    def from_samples(self) -> Steps[None]:
        """At rest, the noise alone may show the filter."""
        if pid := self._incomplete_gains():
            record = self._samples.history.tail(self._samples.uniform).record()
            check = yield from self._tasks.compute(
                partial(check_controller, record, pid, self._settings.law)
            )
            if check.running and not check.mismatch:
                self._complete(check.running)

    def _incomplete_gains(self) -> PID | None:
        pid = self._gains.kept
        return pid if pid and pid.td and not pid.tf and self._gains.settled else None

    def _complete(self, running: PID) -> None:
        pid = replace(running, tf=float(f"{running.tf:.3g}"))
        try:
            written = self._settings.as_written(pid)
        except Refused:
            return
        # A filter that no command sets stays as it is, and one longer than Td is a poor fit.
        if 0.0 < written.tf <= pid.td and same_gains(written, pid):
            self._gains.assume(pid)
