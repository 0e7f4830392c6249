"""The only way to write a setpoint or gains, and to put them back.

Every write passes the same checks in the same order: authority, bounds, journal, last will,
command, echo. `restore` undoes whatever was not committed. It runs after every task, and again
after a crash or an outage, until the rig confirms it. It needs no authority: it only takes back
what an earlier write did.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise

from margintune.errors import Refused
from margintune.loop.actions import ArmWill, DisarmWill, SaveGains, SetSetpoint, WriteGains
from margintune.loop.memory import Intent
from margintune.loop.rig import bounds
from margintune.loop.rig.gains_channel import GainsChannel, same_gains
from margintune.loop.rig.journal import Journal
from margintune.loop.rig.samples import Samples
from margintune.loop.rig.setpoint_channel import SetpointChannel
from margintune.loop.safety import amplitude
from margintune.loop.settings import LoopSettings, Writes
from margintune.loop.states import Status, Step
from margintune.loop.tasks import Port, Steps, Tasks
from margintune.pid import PID
from margintune.reasons import Reason

_WILL_TIMEOUT = 15.0  # seconds for the will's own connection to be made

SETPOINT_IGNORED = (
    "The rig does not follow the setpoint commands. If it rounds them, set commands.setpoint_step. "
    "The broker's ACL may also deny the topic"
)


class Actuator:
    """Owns the two channels to the rig, the last will, and the journal's record of both."""

    def __init__(
        self,
        settings: LoopSettings,
        port: Port,
        tasks: Tasks,
        journal: Journal,
        samples: Samples,
        after_test: Callable[[], None],
    ) -> None:
        self._settings, self._port, self._tasks = settings, port, tasks
        self._journal, self._samples, self._after_test = journal, samples, after_test
        memory = journal.memory
        remembered = memory.gains if memory.configured == settings.gains else None
        self.setpoint = SetpointChannel(settings.excursion)
        self.gains = GainsChannel(remembered or settings.gains)
        self.link_up = False
        self.heard = False  # a sample has arrived since the link came up
        self.testing = False  # we are moving the setpoint, so the loop's health cannot be judged
        self.gains_cause = ""  # for the history: why the latest gains were written
        self.on_the_way = False  # they are a step towards others, and get no row of their own

        self._declared = Writes.SETPOINT | Writes.GAINS
        self._will: float | None = None  # the setpoint that the broker was asked to restore
        self._will_armed = False
        self._send_from = -math.inf
        self._writes = 0
        if memory.intent is not None:
            self._adopt(memory.intent)

    @property
    def unfinished(self) -> bool:
        """The rig may not be as it should be left."""
        intent = self._journal.memory.intent
        return intent is not None or self.setpoint.pending or self.gains.pending

    @contextmanager
    def limited_to(self, declared: Writes) -> Iterator[None]:
        """Refuse, within the block, any write that was not declared."""
        outer, self._declared = self._declared, declared
        try:
            yield
        finally:
            self._declared = outer

    def prepare_test(self) -> Steps[None]:
        """Return once the setpoint may be moved."""
        self._check_authority(Writes.SETPOINT)
        kept, intent = self.setpoint.kept, self._journal.memory.intent
        assert kept is not None
        if intent is None or not intent.levels:
            self.setpoint.begin_test()
            levels = amplitude.levels(kept, self._settings)
            yield from self._journal.update_durably(intent=self._intent(levels=levels))
        if self._will != kept:
            self._will, self._will_armed = kept, False
            self._port.emit(ArmWill(kept))
        deadline = self._port.now + _WILL_TIMEOUT
        while not self._will_armed:
            if self._port.now > deadline:
                raise Refused("The broker did not accept the last will", reason=Reason.LINK_LOST)
            yield from self._tasks.wait()

    def move_setpoint(self, offset: float) -> None:
        """Command the operator's setpoint plus `offset`: 0, or one of the test's sizes."""
        self._check_authority(Writes.SETPOINT)
        kept, intent = self.setpoint.kept, self._journal.memory.intent
        assert kept is not None
        level = amplitude.level(kept, offset) if offset else kept
        if offset and not (self._will_armed and intent and level in intent.levels):
            raise Refused(
                f"The setpoint {level:g} was not written: it is not a level of a prepared test",
                reason=Reason.BOUNDS,
            )
        self.testing = True
        self.setpoint.command(level)

    def end_test(self) -> None:
        if self.testing:
            self.testing = False
            self._after_test()

    def write_gains(
        self, pid: PID, cause: str, *, in_steps: bool = False, on_the_way: bool = False
    ) -> Steps[None]:
        """Write gains that `restore` takes back unless `commit` is called.

        `in_steps` is for gains that have run before: they may be further away than `max_change`.
        """
        self._check_authority(Writes.GAINS)
        settings, gains = self._settings, self.gains
        if gains.kept is None or gains.seen is None:
            raise unknown_gains()
        steps = bounds.route(settings, gains.seen, pid) if in_steps else [pid]
        # What the rig held before we changed it may be put back, even from outside the ranges.
        if not (in_steps and pid in (gains.kept, self._journal.memory.previous)):
            self._check_bounds([gains.seen, *steps])
        way_back = bounds.route(settings, pid, gains.kept)[:-1]
        yield from self._journal.update_durably(intent=self._intent(trials=(*way_back, *steps)))
        self.gains_cause, self.on_the_way = cause, on_the_way
        for step in steps:
            gains.command(step, always=len(steps) > 1)
            while not gains.settled:
                yield from self._tasks.wait()

    def commit(self, previous: PID | None, *, save: bool = False) -> None:
        """Keep the gains in force. `previous` is what a rollback returns to."""
        self.gains.commit()
        save = save and self._settings.saves_gains
        self._journal.update(
            intent=self._intent(keep_trials=False),
            gains=self.gains.kept,
            configured=self._settings.gains,
            previous=previous,
            to_save=self.gains.kept if save else self._journal.memory.to_save,
        )

    def save_if_due(self) -> bool:
        """Send the save command that a `commit` asked for, if the rig is as it should be left.

        A rig may store its setpoint too, so this never happens during a test.
        """
        due, kept, port = self._journal.memory.to_save, self.gains.kept, self._port
        if due is None or kept is None or self.unfinished or not same_gains(due, kept):
            return False
        reachable = self._may_send() and not self._samples.stale(port.now)
        if not (reachable and self._settings.saves_gains and self._settings.allows("apply")):
            return False
        port.emit(SaveGains())
        self._journal.update(to_save=None, saved=kept)
        return True

    def restore(self, status: Status) -> Steps[bool]:
        """Put setpoint and gains back. Nothing interrupts it. False if the rig did not confirm."""
        self.on_the_way = False
        if not self.unfinished:
            return True
        port, channels = self._port, (self.setpoint, self.gains)
        for channel in channels:
            channel.restart_timeout()
        if self.setpoint.kept is not None:
            self.setpoint.command(self.setpoint.kept)
        if self._start_back() or not self.gains.settled:
            self.gains_cause = Reason.ROLLED_BACK
            status.take(Step.ROLL_BACK, "Putting the last good gains back")
        elif not self.setpoint.settled:
            status.take(Step.RESTORE, "Putting the setpoint back")

        timeout = self._settings.echo_timeout
        deadline = port.now + timeout
        while self.gains.unverified or not all(channel.settled for channel in channels):
            cut_off = not self.link_up or self._samples.stale(port.now)
            overdue = any(channel.overdue(port.now, timeout) for channel in channels)
            if overdue or (cut_off and port.now > deadline):
                return False
            if self.gains.unverified and self.gains.settled:
                self._step_back()
            yield
        self._disarm()
        if self._journal.memory.intent is not None:
            self._journal.update(intent=None)
        self.end_test()
        return True

    def send_commands(self) -> None:
        """Send what is due: a new command, or the repeat of one that has had no echo."""
        port = self._port
        if not self._may_send():
            return
        if (setpoint := self.setpoint.due(port.now)) is not None:
            port.emit(SetSetpoint(setpoint))
        if (pid := self.gains.due(port.now)) is not None:
            self._writes += 1
            origin = self._tasks.request_id or f"margintune-{port.unix_time:.0f}"
            port.emit(WriteGains(f"{origin}-{self._writes}", pid))

    def hold_commands(self, until: float) -> None:
        self._send_from = until

    def set_link(self, up: bool) -> None:
        self.link_up, self.heard = up, False

    def will_armed(self) -> None:
        self._will_armed = self._will is not None

    def will_lost(self, message: str) -> None:
        if self._will is not None:
            self._will, self._will_armed = None, False
            self._tasks.interrupt(Reason.LINK_LOST, message)

    def observe_setpoint(self, value: float) -> bool:
        """Take the rig's report. True if someone else has changed the setpoint."""
        self.heard = True
        if self.setpoint.observe(value):
            return True
        if self.testing:
            self._note_echo()
        return False

    def follow_operator(self) -> None:
        """Make the journal and the will respect a value that someone else has set."""
        if self._will != self.setpoint.kept:
            self._disarm()
        if self._journal.memory.intent is not None:
            self._journal.update(intent=self._intent())

    def remember_gains(self, *, keep_previous: bool = False) -> None:
        """Take gains that we did not write as the last good ones."""
        self._journal.update(
            gains=self.gains.seen,
            configured=self._settings.gains,
            previous=self._journal.memory.previous if keep_previous else None,
        )

    def check_answers(self) -> None:
        """Interrupt a task whose rig does not obey."""
        now, timeout, gains = self._port.now, self._settings.echo_timeout, self.gains
        if self.setpoint.overdue(now, timeout):
            self._tasks.interrupt(Reason.NO_ECHO, SETPOINT_IGNORED)
        if gains.overdue(now, timeout):
            message = f"The rig was sent {gains.commanded}, but reports {gains.seen}"
            self._tasks.interrupt(Reason.NO_ECHO, message)

    def _may_send(self) -> bool:
        return self.link_up and self.heard and self._port.now >= self._send_from

    def _check_authority(self, write: Writes) -> None:
        what = "gains" if write is Writes.GAINS else "the setpoint"
        self._settings.check_authority(write, f"Writing {what}")
        if write not in self._declared:
            message = f"The experiment did not declare that it writes {what}"
            raise Refused(message, reason=Reason.NOT_AUTHORIZED)

    def _check_bounds(self, sequence: list[PID]) -> None:
        for old, new in pairwise(sequence):
            if not bounds.allows(self._settings.bounds, new, old):
                message = f"{new} was not written: bounds do not allow it after {old}"
                raise Refused(message, reason=Reason.BOUNDS)

    def _start_back(self) -> bool:
        """Command the last good gains. True if `bounds` call for steps instead."""
        gains = self.gains
        if gains.kept is None or gains.seen is None or gains.commanded is None:
            return False
        starts = (gains.commanded, gains.seen)
        in_steps = any(len(bounds.route(self._settings, at, gains.kept)) > 1 for at in starts)
        if not in_steps:
            gains.command(gains.kept)
        elif gains.pending:
            # The rig may hold either of two sets. The one that it reports is a step from both.
            gains.command(gains.seen)
        return in_steps

    def _step_back(self) -> None:
        gains, intent = self.gains, self._journal.memory.intent
        assert gains.commanded is not None
        assert gains.kept is not None
        step = bounds.route(self._settings, gains.commanded, gains.kept)[0]
        if step != gains.kept and not (intent and step in intent.trials):
            # A restore does not wait for the disk, which may be what has failed.
            self._journal.update(intent=self._intent(trials=(step,)))
        gains.command(step, always=True)

    def _note_echo(self) -> None:
        """Journal how the rig reports our levels, so that a restart knows them for ours."""
        intent, setpoint = self._journal.memory.intent, self.setpoint
        learnt = (setpoint.max_rounding, setpoint.rest_samples)
        if intent is not None and learnt != (intent.max_rounding, intent.rest_samples):
            self._journal.update(intent=self._intent())

    def _adopt(self, intent: Intent) -> None:
        """Take up what a process that died has left unfinished."""
        self.setpoint.adopt(intent)
        if intent.gains is not None and intent.trials:
            self.gains.adopt(intent.gains, intent.trials)
            self.gains_cause = Reason.ROLLED_BACK

    def _disarm(self) -> None:
        if self._will is not None:
            self._will, self._will_armed = None, False
            self._port.emit(DisarmWill())

    def _intent(
        self, levels: tuple[float, ...] = (), trials: tuple[PID, ...] = (), keep_trials: bool = True
    ) -> Intent:
        old, kept = self._journal.memory.intent, self.setpoint.kept
        assert kept is not None
        return Intent(
            setpoint=kept,
            levels=levels or (old.levels if old else ()),
            gains=self.gains.kept,
            trials=(*(old.trials if old and keep_trials else ()), *trials),
            max_rounding=self.setpoint.max_rounding,
            rest_samples=self.setpoint.rest_samples,
        )


def unknown_gains() -> Refused:
    return Refused(
        "The gains in force are unknown, so new ones could not be rolled back. Have the rig report "
        "them, or set `gains`",
        reason=Reason.UNKNOWN_GAINS,
    )
