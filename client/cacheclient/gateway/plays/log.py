"""The plays that the server has not saved yet, which outlast a restart and any time offline."""

import os
import sqlite3
import threading
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgpack

from cacheclient.database import Database, Schema, select
from cacheclient.gateway.plays.viewings import ViewerOfTitle
from codedcache.errors import StorageError
from codedcache.segments import digest
from codedcache.system.age import AgeReading
from codedcache.wire.messages import PlayBatch, Played

FILE_NAME = "plays.sqlite"
_SCHEMA = Schema(
    "CREATE TABLE IF NOT EXISTS batches (run, number, content, PRIMARY KEY (run, number));"
    "CREATE TABLE IF NOT EXISTS latest (content)",
    is_exclusive=True,
)
_RUN_BYTES, _CHECK_BYTES = 12, 8
_BATCH_SECONDS = 15 * 60
"""A batch takes plays for this long, so they are put on the right day to within this time."""
_BATCH_TITLES, _MOST_RENDITIONS = 100, 32
"""A batch with this many of the longest names fits one frame."""
_MOST_ROWS = 100_000
"""Of all batches, in about 30 MB of memory: 250 titles on each of 400 days. The oldest go first."""

_Name = tuple[bytes, int]
"""A batch's run and number."""


@dataclass
class _Batch:
    age: float  # When it was begun.
    titles: dict[int, Played] = field(default_factory=dict)  # By key.


class PlayLog:
    """Owns the batches. The event loop adds and sends, and `save` runs in a thread.

    A batch has its name from the start, and takes no more once it has been sent. So the server
    can tell one that comes again, whichever side was killed and whatever the disk lost.
    """

    def __init__(self, folder: Path, may_use: Callable[[], bool]) -> None:
        self.resumable: set[ViewerOfTitle] = set()  # Those who were watching at the last `save`.
        self._database = Database(folder / FILE_NAME, _SCHEMA, may_use)
        self._generation = -1
        self._clock = AgeReading.resume(None)
        self._run, self._number = os.urandom(_RUN_BYTES), 0
        self._batches: dict[_Name, _Batch] = {}  # From the oldest on.
        self._rows = 0
        self._changed: set[_Name] = set()
        self._lock = threading.Lock()

    @property
    def has_changes(self) -> bool:
        return bool(self._changed)

    @property
    def has_closed_batch(self) -> bool:
        return len(self._batches) > ((self._run, self._number) in self._batches)

    def __bool__(self) -> bool:
        return bool(self._batches)

    def add(self, played: Iterable[Played]) -> None:
        now = self._clock.now().seconds
        with self._lock:
            for new in played:
                batch = self._batches.get((self._run, self._number))
                if batch and (
                    now - batch.age > _BATCH_SECONDS or len(batch.titles) >= _BATCH_TITLES
                ):
                    self._number += 1
                batch = self._batches.setdefault((self._run, self._number), _Batch(now))
                self._rows += new.key not in batch.titles
                batch.titles[new.key] = _joined(batch.titles.get(new.key), new)
                self._changed.add((self._run, self._number))
            while self._rows > _MOST_ROWS:
                self._remove(next(iter(self._batches)))

    def oldest(self) -> PlayBatch:
        """The batch to send. There must be one."""
        with self._lock:
            name, batch = next(iter(self._batches.items()))
            self._number += name == (self._run, self._number)
            seconds_ago = max(0, round(self._clock.now().seconds - batch.age))
            return PlayBatch(*name, seconds_ago, tuple(batch.titles.values()))

    def remove(self, run: bytes, number: int) -> None:
        with self._lock:
            self._remove((run, number))

    def save(self, watching: Collection[ViewerOfTitle] | None) -> None:
        """It blocks. It also takes up the batches of a disk that has come back.

        `watching` is None at the start, when the last run's viewers may yet come back.
        """
        with suppress(StorageError):
            self._database.follow_file()
            if self._generation != self._database.generation:
                self._load()
            with self._lock:
                names, self._changed = self._changed, set()
                rows = [(*x, _pack(self._batches[x])) for x in names if x in self._batches]
                removed = names - self._batches.keys()
            latest = msgpack.packb(
                [self._clock.now(), list(self.resumable if watching is None else watching)]
            )

            def write(database: sqlite3.Connection) -> None:
                database.executemany("REPLACE INTO batches VALUES (?, ?, ?)", rows)
                database.executemany("DELETE FROM batches WHERE run = ? AND number = ?", removed)
                database.execute("REPLACE INTO latest (rowid, content) VALUES (1, ?)", (latest,))

            self._database.write(write)

    def close(self) -> None:
        self._database.close()

    def _load(self) -> None:
        def read(database: sqlite3.Connection) -> tuple[list[Any], list[Any]]:
            return (
                select(database, (bytes,), "SELECT content FROM latest"),
                select(database, (bytes, int, bytes), "SELECT * FROM batches"),
            )

        latest, rows = self._database.write(read)
        self._generation, shift, stored = self._database.generation, 0.0, {}
        for (content,) in latest:
            with suppress(ValueError, TypeError):
                clock, watching = msgpack.unpackb(content)
                shift = self._clock.now().seconds - AgeReading.resume(clock).seconds
                self.resumable |= set(map(tuple, watching))
        for run, number, content in rows:
            with suppress(ValueError, TypeError):
                stored[run, number] = _unpack(content, shift)
        with self._lock:
            # An earlier batch of a run must be sent before a later one.
            merged = sorted((stored | self._batches).items(), key=lambda x: (x[0][1], x[1].age))
            self._batches = dict(merged)
            self._rows = sum(len(batch.titles) for batch in self._batches.values())
            self._changed.update(self._batches, ((run, number) for run, number, _ in rows))

    def _remove(self, name: _Name) -> None:
        if batch := self._batches.pop(name, None):
            self._rows -= len(batch.titles)
            self._changed.add(name)


def _joined(before: Played | None, new: Played) -> Played:
    if not before:
        return new
    renditions = tuple(dict.fromkeys(before.renditions + new.renditions))[:_MOST_RENDITIONS]
    return Played(new.key, new.name, before.plays + new.plays, before.size + new.size, renditions)


def _pack(batch: _Batch) -> bytes:
    content: bytes = msgpack.packb([batch.age, list(batch.titles.values())])
    return digest(content)[:_CHECK_BYTES] + content


def _unpack(stored: bytes, shift: float) -> _Batch:
    """SQLite has no checksums, and the server would refuse a rotten batch for ever."""
    if digest(content := stored[_CHECK_BYTES:])[:_CHECK_BYTES] != stored[:_CHECK_BYTES]:
        raise ValueError
    age, titles = msgpack.unpackb(content, use_list=False)
    return _Batch(age + shift, {row[0]: Played(*row) for row in titles})
