"""The database's tables, and how a file of an older version is brought up to date."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from margintune.errors import InvalidInput, MargintuneError
from margintune.reasons import Reason

FILE_NAME = "margintune.db"

# Step n takes a database from version n to n + 1. Add steps; never edit a released one.
MIGRATIONS: tuple[tuple[str, ...], ...] = (
    (
        "CREATE TABLE memories (loop TEXT PRIMARY KEY, memory TEXT NOT NULL)",
        # AUTOINCREMENT, so that the number of a pruned run never names another.
        """CREATE TABLE runs (
            id INTEGER PRIMARY KEY AUTOINCREMENT, loop TEXT NOT NULL, summary TEXT NOT NULL,
            samples INTEGER NOT NULL, signals BLOB NOT NULL)""",
        "CREATE INDEX runs_by_loop ON runs (loop)",
        """CREATE TABLE gain_changes (
            id INTEGER PRIMARY KEY, loop TEXT NOT NULL, summary TEXT NOT NULL)""",
        """CREATE TABLE responses (
            id INTEGER PRIMARY KEY, loop TEXT NOT NULL, request_id TEXT, status TEXT NOT NULL,
            summary TEXT NOT NULL)""",
    ),
)

_APPLICATION_ID = 0x4D54554E  # "MTUN"
_LOCK_WAIT_SECONDS = 10.0
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class StoreUnavailable(MargintuneError):
    """The disk is full, read-only or failing. That may pass."""

    reason = Reason.STORE_UNAVAILABLE


def damaged(path: Path, cause: object) -> InvalidInput:
    return InvalidInput(
        f"{path} is damaged ({cause}). It was left as it is. Restore a backup, or check the rig's "
        "setpoint and gains and move the file away to start with an empty history",
        reason=Reason.STORE_DAMAGED,
    )


def exists(path: Path) -> bool:
    """A folder that we may not look into must not pass for an empty history."""
    try:
        path.stat()
    except FileNotFoundError:
        return False
    except OSError as error:
        raise InvalidInput(f"{path} cannot be read: {error.strerror}") from None
    return True


@contextmanager
def connect(path: Path, *, create: bool = False) -> Iterator[sqlite3.Connection]:
    """A connection whose failures become our errors. Closing it rolls back what is unfinished."""
    # Readers ask for "rw" too, to roll back what a power cut left; SQLite falls back to reading.
    address = f"{path.absolute().as_uri()}?mode={'rwc' if create else 'rw'}"
    try:
        database = sqlite3.connect(address, _LOCK_WAIT_SECONDS, isolation_level=None, uri=True)
        try:
            # EXTRA also syncs the folder, without which a power cut could undo a commit.
            database.execute("PRAGMA synchronous = EXTRA")
            yield database
        finally:
            database.close()
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE:
            raise damaged(path, error) from None
        raise StoreUnavailable(f"{path}: {error}") from None


def version(database: sqlite3.Connection, path: Path) -> int:
    """0 for an empty database. Refuses one that is newer than this program, or not ours."""
    found, application, tables = database.execute(
        """SELECT user_version, application_id, (SELECT count(*) FROM sqlite_master)
        FROM pragma_user_version, pragma_application_id"""
    ).fetchone()
    if found > len(MIGRATIONS):
        raise InvalidInput(
            f"{path} has schema version {found}, from a newer margintune; this one knows version "
            f"{len(MIGRATIONS)}. It was left as it is. Upgrade, or use another data_dir",
            reason=Reason.STORE_TOO_NEW,
        )
    if (found or tables) and (application != _APPLICATION_ID or found < 1):
        raise damaged(path, "it is another program's database")
    return int(found)


def migrate(database: sqlite3.Connection, path: Path) -> None:
    """All steps in one transaction: a failure leaves the old version whole."""
    found = version(database, path)
    if found == len(MIGRATIONS):
        return
    if found == 0:
        database.execute("PRAGMA auto_vacuum = FULL")  # pruning then shrinks the file
    database.execute("BEGIN IMMEDIATE")
    for step in MIGRATIONS[found:]:
        for statement in step:
            database.execute(statement)
    database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    database.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")
    database.execute("COMMIT")
