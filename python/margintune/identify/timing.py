"""Rows whose timing is not the fit's: readings that are held, and outputs logged a row late."""

from typing import NamedTuple

import numpy as np

from margintune._core import fit
from margintune.identify.signals import signals
from margintune.record import Record


class Retimed(NamedTuple):
    """A record in which each reading is fresh, and each output is held until the next row."""

    record: Record
    age: float = 0.0  # seconds; the mean age of a reading in the rows that were given
    warnings: tuple[str, ...] = ()


def retimed(record: Record) -> Retimed:
    time, output, pv = signals(record)
    if len(record) < 2:
        return Retimed(record)
    if (fresh := fit.fresh_readings(pv)) is not None:
        return _at_updates(record, np.array(fresh))
    if record.setpoint is None and fit.excitation((time, output, pv)) == "logged_late":
        warning = (
            "Each reading already answers the output in its row, so that output is taken to "
            "have acted since the row before."
        )
        return Retimed(Record(time, pv, np.append(output[1:], output[-1])), warnings=(warning,))
    return Retimed(record)


def _at_updates(record: Record, fresh: np.ndarray) -> Retimed:
    time, rows = record.time, np.diff(fresh, append=len(record))
    output = np.add.reduceat(record.output, fresh) / rows
    # A mean of equal values must stay equal to them, as limits and steps are told by that.
    is_held = np.maximum.reduceat(record.output, fresh) == np.minimum.reduceat(record.output, fresh)
    output[is_held] = record.output[fresh][is_held]
    setpoint = None if record.setpoint is None else record.setpoint[fresh]
    age = float(np.mean(time[fresh[0] :] - np.repeat(time[fresh], rows)))
    warning = (
        f"The sensor updates every {rows.mean():.3g} rows and holds its reading in between. The "
        f"model is that of the fresh readings, and the margins allow for their age, {age:.3g} s."
    )
    return Retimed(Record(time[fresh], record.pv[fresh], output, setpoint), age, (warning,))
