"""Runs slow work, one piece at a time, away from the samples' path."""

import logging
import queue
import threading
import time
from collections.abc import Callable

from margintune.errors import MargintuneError

_log = logging.getLogger(__name__)

_Job = tuple[Callable[[], object], Callable[[object], None]]


class Worker:
    """The thread that fits and designs for all loops."""

    def __init__(self) -> None:
        self.busy_since: float | None = None
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._closed = False
        threading.Thread(target=self._work, name="compute", daemon=True).start()

    def submit(self, work: Callable[[], object], then: Callable[[object], None]) -> None:
        """`then` gets the result or the exception, on the worker's thread."""
        self._jobs.put((work, then))

    def close(self) -> None:
        """Work that has not begun is dropped."""
        self._closed = True
        self._jobs.put(None)

    def _work(self) -> None:
        while (job := self._jobs.get()) is not None and not self._closed:
            self.busy_since = time.monotonic()
            job[1](_outcome(job[0]))
            self.busy_since = job = None  # lets go of the record


def _outcome(work: Callable[[], object]) -> object:
    try:
        return work()
    except MargintuneError as error:
        return error
    except BaseException as error:  # a panic in Rust is no Exception
        _log.exception("Internal error in a computation")
        return error if isinstance(error, Exception) else RuntimeError(str(error))
