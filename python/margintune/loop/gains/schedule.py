"""The gain schedule: each operating point keeps the gains that were last put in force there."""

import msgspec

from margintune.loop.gains.operating_points import OperatingPoints
from margintune.loop.rig.actuator import Actuator
from margintune.loop.rig.channels import same_gains
from margintune.loop.rig.journal import Journal
from margintune.loop.settings import LoopSettings
from margintune.pid import PID


class Schedule:
    """Says which gains the present setpoint calls for."""

    def __init__(
        self, settings: LoopSettings, journal: Journal, actuator: Actuator, points: OperatingPoints
    ) -> None:
        self._settings, self._journal = settings, journal
        self._actuator, self._points = actuator, points
        self._moved = False

    def setpoint_moved(self) -> None:
        self._moved = self._settings.regions.schedule

    def assign(self, pid: PID) -> None:
        region = self._points.here()
        if self._settings.regions.schedule and region is not None:
            tuned = msgspec.structs.replace(region, gains=pid)
            known = self._journal.memory.regions
            self._journal.update(regions=tuple(tuned if old is region else old for old in known))

    def due(self) -> PID | None:
        moved, self._moved = self._moved, False
        settings, pid, setpoint = (
            self._settings,
            self._actuator.gains.kept,
            self._actuator.setpoint.kept,
        )
        if not moved or pid is None or setpoint is None:
            return None
        tuned = [region for region in self._points.current() if region.gains]
        in_force = [region for region in tuned if region.gains and same_gains(region.gains, pid)]
        active = min(in_force, key=lambda region: abs(region.setpoint - setpoint), default=None)
        hysteresis = settings.regions.hysteresis
        bonus = 2.0 * (settings.region_width / 4.0 if hysteresis is None else hysteresis)
        due = min(
            tuned, key=lambda r: abs(r.setpoint - setpoint) - bonus * (r is active), default=None
        )
        return None if due is None or due in in_force else due.gains
