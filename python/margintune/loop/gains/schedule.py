"""The gain schedule: each operating point keeps the gains that were last put in force there.

Which gains are due follows from the present setpoint alone, however it came about. The schedule
does not age: old gains for the right point are safer than new ones for another.
"""

import msgspec

from margintune.errors import Refused
from margintune.loop.bench import Bench
from margintune.loop.gains.operating_points import OperatingPoints
from margintune.loop.memory import TunedPoint
from margintune.loop.rig import bounds
from margintune.loop.rig.gains_channel import same_gains
from margintune.loop.rig.journal import Journal
from margintune.loop.tasks import Backoff
from margintune.pid import PID
from margintune.reasons import Reason

_MOST_POINTS = 64  # keeps the journal small


class Schedule:
    """Owns the tuned points, and says which gains the present setpoint calls for."""

    def __init__(self, bench: Bench, journal: Journal, points: OperatingPoints) -> None:
        self._settings, self._port, self._journal = bench.settings, bench.port, journal
        self._setpoint, self._gains = bench.actuator.setpoint, bench.actuator.gains
        self._points = points
        self._enabled = bench.settings.regions.schedule
        self._found_right: object = None  # the circumstances in which nothing was last due
        self.retry = Backoff(bench.port)

    def assign(self, pid: PID) -> None:
        """Make these the gains of the present operating point."""
        if not self._enabled or (setpoint := self._setpoint.kept) is None:
            return
        side, width = self._points.side(), self._settings.region_width
        others = [p for p in self._tuned if p.side != side or abs(p.setpoint - setpoint) > width]
        if len(others) >= _MOST_POINTS:
            message = f"The schedule is full, and has dropped setpoint {others.pop().setpoint:g}"
            self._port.tell(Reason.SCHEDULE_FULL, message)
        here = TunedPoint(setpoint=setpoint, side=side, gains=pid)
        self._journal.update(schedule=(here, *others))

    def replace(self, old: PID, new: PID) -> None:
        """Give other gains to the point whose gains were in force."""
        if not self._enabled:
            return
        if (active := self._active(old)) is None:
            self.assign(new)
            return
        changed = msgspec.structs.replace(active, gains=new)
        self._journal.update(schedule=tuple(changed if p is active else p for p in self._tuned))

    def due(self) -> PID | None:
        """The gains to write now, if any. This runs for each sample."""
        if not self._enabled or self.retry.waiting:
            return None
        setpoint, pid = self._setpoint.kept, self._gains.kept
        circumstances = (setpoint, pid, self._tuned)
        if circumstances == self._found_right or setpoint is None or pid is None:
            return None
        # The point in force holds a little past half-way to the next.
        hysteresis, active = self._settings.regions.hysteresis, self._active(pid)
        bonus = 2.0 * (self._settings.region_width / 4.0 if hysteresis is None else hysteresis)
        nearest = min(
            self._tuned,
            key=lambda point: abs(point.setpoint - setpoint) - (bonus if point is active else 0.0),
            default=None,
        )
        if nearest is not None and not self._is_in_force(nearest, pid):
            return self._writable(nearest.gains)
        self._found_right = circumstances
        self.retry.reset()
        return None

    @property
    def _tuned(self) -> tuple[TunedPoint, ...]:
        return self._journal.memory.schedule

    def _active(self, pid: PID) -> TunedPoint | None:
        setpoint = self._setpoint.kept or 0.0
        in_force = (point for point in self._tuned if self._is_in_force(point, pid))
        return min(in_force, key=lambda point: abs(point.setpoint - setpoint), default=None)

    def _is_in_force(self, point: TunedPoint, pid: PID) -> bool:
        return same_gains(point.gains, pid) or same_gains(self._writable(point.gains), pid)

    def _writable(self, pid: PID) -> PID:
        """An operator's gains, or those from before `bounds` were set, may lie outside them."""
        if bounds.allows(self._settings.bounds, pid):
            return pid
        try:
            return bounds.nearest_allowed(self._settings, pid)
        except Refused:
            return pid  # its write is then refused, with the cause
