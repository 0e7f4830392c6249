"""Keeps two services out of one data_dir."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from margintune.errors import InvalidInput, MargintuneError
from margintune.reasons import Reason


@contextmanager
def exclusive(data_dir: Path) -> Iterator[None]:
    """Locks the folder itself: that needs no disk space, and ends however the process does."""
    try:
        data_dir.mkdir(parents=True, exist_ok=True)
        folder = os.open(data_dir, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise InvalidInput(f"data_dir {data_dir} cannot be used: {error.strerror}") from None
    try:
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise MargintuneError(
                f"Another service is already running with the data_dir {data_dir}",
                reason=Reason.ALREADY_RUNNING,
            ) from None
        yield
    finally:
        os.close(folder)
