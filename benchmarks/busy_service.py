"""`margintune run`, in a process that never stops fitting a record and designing for it."""

import json
import sys

import numpy as np

from benchmarks.live import SimpleRig
from margintune.analysis import margins_message, measure, propose
from margintune.cli import run_command
from margintune.pid import PID
from margintune.record import Record
from margintune.service.worker import Worker
from margintune.target import Target


def square_wave_record(samples: int = 1000) -> Record:
    rig, rows = SimpleRig(seed=0), []
    for step in range(samples):
        rig.setpoint = 30.0 + (step > 100) * (-1.0) ** (step // 15)
        rows.append(json.loads(rig.step()))
    return Record(
        *(np.array([row[key] for row in rows], float) for key in ("t", "pv", "out", "sp"))
    )


def main(config: str) -> int:
    record, pid, worker = square_wave_record(), PID(SimpleRig.KC, SimpleRig.TI), Worker()

    def fit() -> None:
        measurement = measure(record, pid)
        margins_message(measurement, pid, "relay", 0.0, 30.0)
        propose([measurement], Target(), "auto", pid)

    def again(outcome: object) -> None:
        worker.submit(fit, again)

    fit()  # an error must end the benchmark, not lighten its load
    again(None)
    return run_command(["run", config])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
