"""The record of what this user's clients have written, which tells their files from a user's edits.

A version is added before its file gets its name, and the older ones go only afterwards, so the
record knows the file whenever a crash comes. Trouble with the record costs only the ability to
update: no method raises.
"""

import logging
import os
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from cacheclient.database import Database, Schema
from cacheclient.outputs.content import Version
from codedcache.errors import StorageError
from codedcache.segments import MAX_SEGMENT_BYTES, digest
from codedcache.system.files import make_folder

MAX_ROWS = 500_000  # About 50 MB. The files written longest ago are forgotten first.

_PATH_ID_BYTES = 16  # A path is stored as this much of its hash: too much to match by chance.

_TABLES = """CREATE TABLE IF NOT EXISTS written (
    path BLOB NOT NULL, size INTEGER NOT NULL, segment_bytes INTEGER NOT NULL, digest BLOB NOT NULL
); CREATE INDEX IF NOT EXISTS written_path ON written (path)"""
_INSERT = "INSERT INTO written VALUES (?, ?, ?, ?)"
_DELETE = "DELETE FROM written WHERE path = ?"
_DELETE_VERSION = _DELETE + " AND size = ? AND segment_bytes = ? AND digest = ?"
_TRIM = "DELETE FROM written WHERE rowid <= (SELECT max(rowid) FROM written) - ?"
_SELECT = """SELECT size, segment_bytes, digest FROM written
    WHERE path = ? AND typeof(segment_bytes) = 'integer' AND segment_bytes BETWEEN 1 AND ?"""
# The paths that were last written as executable. Release 1.1 neither makes nor reads this table.
_EXECUTABLE_TABLE = "CREATE TABLE IF NOT EXISTS executable (path BLOB PRIMARY KEY) WITHOUT ROWID"
_IS_EXECUTABLE = "SELECT 1 FROM executable WHERE path = ?"
_ADD_EXECUTABLE = "INSERT OR IGNORE INTO executable VALUES (?)"
_DELETE_EXECUTABLE = "DELETE FROM executable WHERE path = ?"
_TRIM_EXECUTABLE = "DELETE FROM executable WHERE path NOT IN (SELECT path FROM written)"


# Without `fullfsync`, macOS does not flush the drive.
_SCHEMA = Schema(
    _TABLES, opening=f"PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; {_EXECUTABLE_TABLE}"
)


class WriteRecord:
    """The part of the record that concerns one folder. Any thread may call it."""

    def __init__(self, record: Path, folder: Path, needed: bool) -> None:
        self._record = record
        self._folder = folder
        level = logging.WARNING if needed else logging.DEBUG
        self._database = Database(record, _SCHEMA, self._make_home, level)
        self._is_trimmed = False
        self._real_parents: dict[str, str] = {}  # Each folder's real path, with a last separator.

    def versions(self, path: str) -> list[Version]:
        rows = self._read((int, int, bytes), _SELECT, self._path_id(path), MAX_SEGMENT_BYTES)
        return [Version(*row) for row in rows]

    def add(self, files: Sequence[tuple[str, Version]], alone: bool = False) -> None:
        """Records each path's version, beside its other versions or alone."""

        def work(connection: sqlite3.Connection) -> None:
            if alone:
                connection.executemany(_DELETE, [row[:1] for row in rows])
            else:
                connection.executemany(_DELETE_VERSION, rows)
            connection.executemany(_INSERT, rows)

        if rows := [(self._path_id(path), *version) for path, version in files]:
            self._write(work)

    def was_executable(self, path: str) -> bool:
        """Whether the library had the file as executable when it was last written."""
        return bool(self._read((int,), _IS_EXECUTABLE, self._path_id(path)))

    def set_executable(self, flags: Mapping[str, bool]) -> None:
        """Records the library's executable bit for each path. No change costs no sync."""

        def work(connection: sqlite3.Connection) -> None:
            for path, executable in flags.items():
                statement = _ADD_EXECUTABLE if executable else _DELETE_EXECUTABLE
                connection.execute(statement, (self._path_id(path),))

        if flags:
            self._write(work)

    @cached_property
    def _real_folder(self) -> str:
        return os.path.realpath(self._folder)

    def _path_id(self, path: str) -> bytes:
        folder, name = os.path.split(path)
        if (start := self._real_parents.get(folder)) is None:  # `relpath` is slow for many files.
            relative = os.path.relpath(folder or os.curdir, self._folder)
            start = os.path.join(self._real_folder, "" if relative == os.curdir else relative, "")
            self._real_parents[folder] = start
        whole = start + name
        return digest(os.fsencode(whole))[:_PATH_ID_BYTES]

    def _make_home(self) -> bool:
        with suppress(OSError):  # Opening the file fails then, and says why.
            make_folder(self._record.parent, 0o700)
        return True

    def _read(self, types: tuple[type, ...], sql: str, *values: object) -> list[Any]:
        with suppress(StorageError):
            self._trim_once()
            return self._database.read(types, sql, values)
        return []

    def _write(self, work: Callable[[sqlite3.Connection], None]) -> None:
        with suppress(StorageError):
            self._trim_once()
            self._database.write(work)

    def _trim_once(self) -> None:
        """Rows are trimmed only at the start, so that none goes while its file is being updated."""

        def work(connection: sqlite3.Connection) -> None:
            if connection.execute(_TRIM, (MAX_ROWS,)).rowcount:
                connection.execute(_TRIM_EXECUTABLE)

        if not self._is_trimmed:
            self._is_trimmed = True
            self._database.write(work)
