import queue
import threading

import pytest

from margintune.config.store import StoreConfig
from margintune.loop.memory import Memory
from margintune.store import schema
from margintune.store.database import Database
from margintune.store.history import History
from margintune.store.writer import Writer
from tests.support.broker import PATIENCE
from tests.support.runs import a_run, an_answer, transactions


class Disk(Database):
    room = "all"

    def save(self, memories, entries):
        if self.room == "none" or (self.room == "journal" and entries):
            raise schema.StoreUnavailable("database or disk is full")
        super().save(memories, entries)


@pytest.fixture
def disk(tmp_path):
    return Disk(tmp_path, StoreConfig())


@pytest.fixture
def writer(disk):
    writer = Writer(disk)
    yield writer
    writer.close(PATIENCE)


def remember(writer, memory, loop="a"):
    errors = queue.SimpleQueue()
    writer.remember(loop, memory, errors.put)
    return errors.get(timeout=PATIENCE)


def test_what_nobody_waits_for_shares_a_later_write(writer, tmp_path):
    assert remember(writer, Memory(revision=1)) is None
    before = transactions(tmp_path / schema.FILE_NAME)
    for number in range(30):
        writer.add("a", an_answer(str(number), "refused"), urgent=False)
    writer.close(PATIENCE)
    assert transactions(tmp_path / schema.FILE_NAME) == before + 1
    assert len(History(tmp_path).responses("a", 100)) == 30


def test_what_a_full_disk_refused_is_written_when_there_is_room(writer, disk, tmp_path):
    disk.room = "none"
    writer.add("a", a_run())
    assert "full" in remember(writer, Memory(revision=1))
    disk.room = "all"
    assert remember(writer, Memory(revision=5), "b") is None
    assert disk.recover(["a"])["a"].memory == Memory(revision=1)
    assert len(History(tmp_path).runs("a", 5)) == 1


def test_the_journal_gets_the_last_room_but_the_error_stands(writer, disk):
    disk.room = "journal"
    writer.add("a", a_run())
    assert "full" in remember(writer, Memory(revision=2))
    assert disk.recover(["a"])["a"].memory == Memory(revision=2)


def test_a_long_outage_keeps_only_the_latest_runs_in_memory(writer, disk, tmp_path):
    disk.room = "none"
    for samples in range(1, 21):
        writer.add("a", a_run(samples))
        remember(writer, Memory())
    disk.room = "all"
    remember(writer, Memory())
    assert [row["samples"] for row in History(tmp_path).runs("a", 50)] == [20, 19, 18, 17]


def test_a_memory_that_could_not_be_read_back_is_not_written(writer, disk):
    remember(writer, Memory(revision=1))
    assert "internal error" in remember(writer, Memory(revision=float("inf")))
    assert remember(writer, Memory(revision=9), "b") is None
    assert disk.recover(["a"])["a"].memory == Memory(revision=1)


def test_what_waits_for_a_disk_that_hangs_is_bounded(writer, disk, tmp_path, monkeypatch):
    hangs, free, save = threading.Event(), threading.Event(), disk.save
    disk.save = lambda *arguments: (hangs.set(), free.wait(PATIENCE), save(*arguments))
    monkeypatch.setattr("margintune.store.writer._HANG_SECONDS", 0.0)
    monkeypatch.setattr("margintune.store.writer._MOST_ENTRIES", 10)
    writer.add("a", an_answer("first"))
    assert hangs.wait(PATIENCE)
    for number in range(50):
        writer.add("a", a_run())
        writer.add("a", an_answer(str(number)))
        assert remember(writer, Memory(revision=number)) == "the disk does not answer"
    free.set()
    writer.close(PATIENCE)
    assert len(History(tmp_path).runs("a", 100)) == 4
    assert len(History(tmp_path).responses("a", 100)) == 11
    assert disk.recover(["a"])["a"].memory.revision == 49
