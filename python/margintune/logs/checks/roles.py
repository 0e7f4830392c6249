"""Holds the columns' roles against the data, and mends or questions those that were guessed."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from margintune.errors import InvalidInput
from margintune.logs.cells import syntax
from margintune.logs.cells.numbers import NumberReader
from margintune.logs.cells.table import Column, Roles, Table
from margintune.logs.checks.following import Following, following
from margintune.logs.checks.response import FEWEST_SAMPLES, Fit, Responses
from margintune.logs.columns.names import SURE
from margintune.logs.columns.signals import Signals
from margintune.logs.timeline.order import Track
from margintune.logs.wording import listed
from margintune.reasons import Reason
from margintune.record import Signal

_NEARER = 3.0  # times nearer to the setpoint, for a column to displace the measurement
# Shares of a signal's variance that the rough model leaves: below the first the signal clearly
# answers, and above the second it hardly does.
_ANSWERS, _UNRELATED = 0.15, 0.5
# Times more left unexplained with cause and effect exchanged: a hint, and clear evidence.
_LEANS, _ONE_WAY = 1.5, 4.0
_FEWEST_SWITCHES = 6  # three cycles, to recognise a relay
# Shares of the output's changes that a PID law leaves: it visibly acts on a signal below the
# first, for all its limits and rounding, and does nothing else below the second.
_ACTS, _ONLY_ACTS = 0.7, 0.05
_SAME_BAND = 0.35  # of the error's deviation: the scatter that noise and sampling give its switches
_JUMP = 0.2  # share of its range that a signal set by hand or by a relay crosses in one sample
_KICK = 0.05  # share of its range, above which a change of the setpoint is a step and no ramp
_HELD = 0.5  # share of the samples in which such a signal stays as it is
_MOST_RIVALS = 50  # columns that are fitted, at some milliseconds each
_MOST_LAW_SAMPLES = 20_000  # in succession, to which a PID law is fitted


class RoleCheck:
    """The measurement follows the setpoint, and the output drives it."""

    def __init__(
        self, track: Track, table: Table, signals: Signals, numbers: NumberReader, notes: list[str]
    ) -> None:
        self._track, self._table, self._signals = track, table, signals
        self._numbers, self._notes = numbers, notes
        self._roles = signals.roles
        self._values = {column: track.values[role] for role, column in signals.roles.items()}
        self._fits: dict[tuple[Column, Column], Fit] = {}

    def mended(self) -> Roles:
        """The roles that the data supports. Raises InvalidInput where the user has to choose."""
        if len(self._track.time) < FEWEST_SAMPLES:
            return self._roles
        pv, setpoint = self._roles["pv"], self._roles.get("setpoint")
        follows = False
        if setpoint is not None:
            own = following(self._values[setpoint], self._values[pv])
            follows = own.follows
            if not own.tracks and (roles := self._by_setpoint(setpoint, own.gap, follows)):
                return roles
        if "output" not in self._roles:
            return self._roles
        return self._by_response(pv, self._roles["output"], follows)

    def _by_setpoint(self, setpoint: Column, gap: float, sits: bool) -> Roles | None:
        """Looks for a column that follows the setpoint much better than the measurement."""
        pv, output = self._roles["pv"], self._roles.get("output")
        wanted = self._values[setpoint]
        if sits and np.ptp(wanted) == 0.0:
            return None
        rivals = {}
        for column in [*filter(None, [output]), *self._spare]:
            found = following(wanted, self._values[column])
            nearer = _NEARER * found.gap < gap and (found.tracks or not sits)
            if nearer and self._may_be_measurement(column, found):
                rivals[column] = found
        if not rivals:
            if np.ptp(wanted) > 0.0 and gap > np.ptp(wanted) + np.ptp(self._values[pv]):
                self._notes.append(
                    f"The measurement, {pv}, stays about {gap:.3g} away from the setpoint, "
                    f"{setpoint}. Check that they belong to one loop and have the same unit."
                )
            return None
        best, *others = sorted(rivals, key=lambda column: rivals[column].gap)
        finding = f"{best} follows the setpoint, and {pv} does not"
        # In manual mode, any signal may lie near a setpoint that nothing uses.
        if best is output:
            sure = rivals[best].tracks or self._acts_on(best, pv) or self._drives(pv, best)
            return self._settle({"pv": best, "output": pv}, finding, sure)
        controlled = rivals[best].tracks or (output is not None and self._acts_on(best, output))
        close = [c for c in others if rivals[c].gap <= _NEARER * rivals[best].gap]
        if close:
            finding += f"; {listed([str(column) for column in close])} may be meant too"
        return self._settle({"pv": best}, finding, sure=controlled and not close)

    def _may_be_measurement(self, column: Column, found: Following) -> bool:
        """Nearness alone is not enough: the column must also be tied to the output."""
        pv, output = self._roles["pv"], self._roles.get("output")
        wanted, values = self._values[self._roles["setpoint"]], self._values[column]
        if np.array_equal(wanted, values):
            return False
        if column is output:
            return found.follows and not (self._drives(column, pv) or _is_stepped(values))
        if found.tracks:
            return not _is_stepped(values)
        if output is None or self._law(pv, output) < min(_ACTS, self._law(column, output)):
            return False
        if not found.sits:  # as in a slow loop, or one with a large offset
            return found.gap < float(np.ptp(values)) and self._acts_on(column, output)
        # A sensor beside the plant answers the output too, but less closely than the measurement.
        fit = self._fit(output, column)
        answers = fit.unexplained < _UNRELATED and fit.left < self._fit(output, pv).left
        return answers or self._acts_on(column, output)

    def _acts_on(self, pv: Column, output: Column) -> bool:
        """Whether the output is that of a PID or a relay on this signal."""
        if self._law(pv, output) < _ACTS:
            return True
        if not _is_stepped(self._values[output]):
            return False
        moves = np.diff(self._values[output])
        errors = (self._values[self._roles["setpoint"]] - self._values[pv])[1:]
        # A relay switches at one error on either side, which a timed square wave does not.
        bands = (np.sign(moves) * errors)[moves != 0.0]
        if len(bands) < _FEWEST_SWITCHES:
            return False
        return bool(
            np.quantile(np.abs(bands - np.median(bands)), 0.8) < _SAME_BAND * np.std(errors)
        )

    def _by_response(self, pv: Column, output: Column, follows: bool) -> Roles:
        """Looks for a better pair of cause and effect, where this one is weak."""
        if roles := self._swapped(pv, output, follows):
            return roles
        if not follows and (roles := self._by_input(pv, output)):
            return roles
        if self._fit(output, pv).unexplained < _UNRELATED:
            return self._roles
        for column in self._spare[:_MOST_RIVALS]:
            if column.heading.is_bystander:
                continue
            if not follows and self._drives(output, column):
                finding = f"{column} answers the output, and {pv} hardly does"
                return self._settle({"pv": column}, finding, sure=False)
            role = column.heading.role
            if (role is None or role[0] == "output") and self._drives(column, pv):
                finding = f"the measurement answers {column}, and hardly {output}"
                if role is not None:
                    return self._settle({"output": column}, finding, sure=False)
                # It may as well be a load that was logged.
                self._notes.append(f"In the data, {finding}. If that is the output, give --output.")
                break
        return self._roles

    def _swapped(self, pv: Column, output: Column, follows: bool) -> Roles | None:
        stepped = _is_stepped(self._values[pv]) and not _is_stepped(self._values[output])
        setpoint = self._track.values.get("setpoint")
        still = setpoint is None or np.ptp(setpoint) == 0.0
        if follows and not (stepped and still):  # an output may step around an unused setpoint
            return None
        answers = self._fit(pv, output).unexplained < _UNRELATED
        lead = self._lead(pv, output)
        if not (lead > _LEANS if stepped else answers and lead > _ONE_WAY):
            return None
        # A controller that only answers loads is a case for the analysis to explain.
        controller = still and self._law(pv, output) < _ONLY_ACTS
        if controller and (follows or not stepped):
            return None
        sure = stepped and answers and not (controller or follows)
        finding = f"{output} answers {pv}, and not the other way round"
        if not sure:
            finding += ", so they are swapped or the controller only answers loads"
        return self._settle({"pv": output, "output": pv}, finding, sure)

    def _by_input(self, pv: Column, output: Column) -> Roles | None:
        """Beside `output`, `input` is as likely the measurement as a name that only hints at it."""
        inputs = [column for column in self._signals.others if column.heading.key == "input"]
        if not inputs or "pv" in self._signals.given or pv.heading.role == ("pv", SURE):
            return None
        if inputs[0] not in self._spare or self._lead(output, inputs[0]) < _LEANS:
            return None
        finding = f"{inputs[0]} answers the output, and may be meant rather than {pv}"
        return self._settle({"pv": inputs[0]}, finding, sure=False)

    def _settle(self, changes: Roles, finding: str, sure: bool) -> Roles:
        """Keeps what the user named, goes by the data where it is sure, and otherwise asks."""
        theirs = _options(changes)
        if not self._signals.given.isdisjoint(changes):
            self._notes.append(
                f"The columns were used as given, but in the data {finding}. "
                f"If {theirs} is right, this model and its gains are wrong."
            )
            return self._roles
        ours = _options({role: self._roles[role] for role in changes})
        if not sure:
            raise InvalidInput(
                f"The names and the data disagree: {finding}. "
                f"Give {theirs} to go by the data, or {ours} to go by the names",
                reason=Reason.UNCLEAR_COLUMNS,
            )
        self._notes.append(
            f"The columns were chosen by the data, against their names: {finding}. "
            f"{ours} goes by the names."
        )
        return self._roles | changes

    def _drives(self, cause: Column, effect: Column) -> bool:
        answers = self._fit(cause, effect).unexplained < _ANSWERS
        return answers and self._lead(cause, effect) > _ONE_WAY

    def _lead(self, cause: Column, effect: Column) -> float:
        """How many times more is left unexplained with cause and effect exchanged."""
        return self._fit(effect, cause).left / self._fit(cause, effect).left

    def _fit(self, cause: Column, effect: Column) -> Fit:
        if (cause, effect) not in self._fits:
            values = self._values[cause], self._values[effect]
            self._fits[cause, effect] = self._responses.fit(*values)
        return self._fits[cause, effect]

    def _law(self, pv: Column, output: Column) -> float:
        """The share of the output's changes that a PID on this signal leaves unexplained."""
        y, u = (self._values[column][-_MOST_LAW_SAMPLES:] for column in (pv, output))
        inside = (u > u.min()) & (u < u.max())  # no law holds at the output's limits
        wanted = self._track.values.get("setpoint", np.zeros(len(u)))[-len(u) :]
        # The kick after a step of the setpoint says nothing of the measurement.
        calm = np.abs(wanted[3:] - wanted[:-3]) <= _KICK * np.ptp(wanted)
        rows = np.flatnonzero(inside[3:] & inside[2:-1] & calm) + 3
        y, moves = y - y.mean(), u[rows] - u[rows - 1]
        if len(rows) < FEWEST_SAMPLES or np.var(moves) == 0.0:
            return 1.0
        past = [y[rows - age] for age in range(4)]
        terms = np.column_stack([np.ones(len(rows)), wanted[rows], *past])
        return float(np.var(moves - terms @ np.linalg.lstsq(terms, moves, None)[0]) / np.var(moves))

    @cached_property
    def _responses(self) -> Responses:
        return Responses(self._track.time)

    @cached_property
    def _spare(self) -> list[Column]:
        """The other columns that move. They are read only once there is a doubt."""
        found = dict(self._read_spare())
        self._values |= found
        return list(found)

    def _read_spare(self) -> Iterator[tuple[Column, Signal]]:
        clocks = set(self._signals.clocks.values())
        if len(clocks) > 1:  # each column has its own times, and those of the others are unread
            return
        seconds = clocks.pop().seconds
        loop = _numbers_in(self._roles["pv"]) & _numbers_in(self._roles.get("output"))
        for column in self._signals.others:
            role, own = column.heading.role, _numbers_in(column)
            foreign = loop and own and not loop & own  # as T2 is to T1 and Q1
            numeric = any(
                syntax.is_number(c) or c.lower() in syntax.SWITCH_STATES for c in column.sample
            )
            if foreign or not numeric or (role and role[0] == "setpoint"):
                continue
            try:
                read = self._numbers(column)
            except InvalidInput:  # its decimal mark is in doubt, which must not stop the reading
                continue
            if column.number is None:
                at = seconds[np.searchsorted(self._table.lines, column.lines)]
                wanted = self._track.time
            else:
                at, wanted = column.lines.astype(np.float64), self._track.lines.astype(np.float64)
            known = np.flatnonzero(~np.isnan(at + read.values))
            if read.varies and len(known):
                known = known[np.argsort(at[known], kind="stable")]
                yield column, np.interp(wanted, at[known], read.values[known])


def _numbers_in(column: Column | None) -> set[str]:
    return set(filter(str.isdigit, column.heading.words)) if column else set()


def _is_stepped(values: Signal) -> bool:
    """Whether the signal is held, and moves in large jumps, as no plant's measurement does."""
    moves = np.abs(np.diff(values))
    jumps = moves[moves > 0.0]
    held = 0 < len(jumps) < (1.0 - _HELD) * len(moves)
    return bool(held and np.median(jumps) >= _JUMP * np.ptp(values))


def _options(roles: Roles) -> str:
    return " ".join(
        f"--{role} {column.number or repr(column.heading.text)}" for role, column in roles.items()
    )
