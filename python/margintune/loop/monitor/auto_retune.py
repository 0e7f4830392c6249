"""When a loop retunes without a request. Intervals are monotonic, so a clock step changes none."""

from margintune.loop.events import Tick
from margintune.loop.rig.journal import Journal
from margintune.loop.settings import LoopSettings
from margintune.loop.tasks import Port
from margintune.messages import MarginsMessage, Request
from margintune.reasons import Reason

_DAY, _HOUR = 86_400.0, 3600.0
_DRIFT = 1.15  # the shortfall against the target that counts as drift
_CAUSES = {
    Reason.OSCILLATING: "The loop oscillates",
    Reason.DRIFT: "The measured margins have left the target",
    Reason.SCHEDULED: "The scheduled retune is due",
}


class AutoRetuner:
    """Owns the times of automatic retunes, and whether the margins have drifted."""

    def __init__(self, settings: LoopSettings, port: Port, journal: Journal) -> None:
        self._settings, self._target = settings.auto, settings.target
        self._port, self._journal = port, journal
        self._runs: list[float] = []
        self._since = 0.0  # when the interval `every` began
        self._drifted = False

    def start(self) -> None:
        """Call once the time is known."""
        memory = self._journal.memory
        self._runs = [self._monotonic(time) for time in memory.automatic_runs]
        start = memory.interval_start or max(memory.automatic_runs, default=None)
        if start is None or start > self._port.unix_time:
            self._begin_interval()
        else:
            self._since = self._monotonic(start)

    def measured(self, margins: MarginsMessage) -> None:
        self._drifted = self._settings.on_drift and self._target.shortfall(margins) > _DRIFT

    def retuned(self) -> None:
        self._drifted = False
        self._begin_interval()

    def due(self, tick: Tick, oscillating: bool) -> Reason | None:
        """The reason to start now, if there is one."""
        settings, now = self._settings, self._port.now
        self._runs = [time for time in self._runs if now - time < max(_DAY, settings.cooldown)]
        today = sum(now - time < _DAY for time in self._runs)
        cooling = bool(self._runs) and now - self._runs[-1] < settings.cooldown
        if cooling or today >= settings.daily_limit or not self._allowed_hour(tick):
            return None
        if settings.on_drift and oscillating:
            return Reason.OSCILLATING
        if self._drifted:
            return Reason.DRIFT
        if settings.every is not None and now - self._since >= settings.every:
            return Reason.SCHEDULED
        return None

    def request(self, cause: Reason) -> Request:
        """Count a run, announce it, and return its request."""
        port = self._port
        self._runs.append(port.now)
        self._journal.update(
            automatic_runs=tuple(port.unix_time - (port.now - time) for time in self._runs)
        )
        port.tell(cause, f"{_CAUSES[cause]}: retuning")
        id = f"auto-{port.unix_time:.0f}-{self._journal.memory.revision}"
        return Request(id=id, action="retune")

    def _begin_interval(self) -> None:
        self._since = self._port.now
        if self._settings.every is not None:
            self._journal.update(interval_start=self._port.unix_time)

    def _monotonic(self, unix_time: float) -> float:
        return self._port.now - max(self._port.unix_time - unix_time, 0.0)

    def _allowed_hour(self, tick: Tick) -> bool:
        if self._settings.hours is None:
            return True
        start, end = self._settings.hours
        hour = (tick.unix_time + tick.utc_offset) % _DAY / _HOUR
        return start <= hour < end if start < end else not end <= hour < start
