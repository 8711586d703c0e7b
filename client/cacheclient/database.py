"""An SQLite file whose content can be made again or done without, so its troubles stop nothing."""

import logging
import os
import sqlite3
import sys
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from codedcache.errors import StorageError
from codedcache.system.files import disk_space, give_to_owner

log = logging.getLogger(__name__)

T = TypeVar("T")

_FORMAT = 1
_LATER_FORMATS = range(_FORMAT + 1, 100)
"""A file of one of these is left alone. Any other number is damage."""
_BUSY_SECONDS = 10.0
"""Transactions take milliseconds, so a process that holds the lock this long is frozen."""
_BUSY_PAUSE = 0.01
_SPACE_TO_RETURN = 16 << 20
"""The file is tried again once its disk has this many bytes free, so that it won't fail at once."""
_ATTEMPTS = 4
"""Enough for the file, a new file, a temporary file and memory."""
_TEMPORARY_FILE, _MEMORY = "", ":memory:"
_WITHOUT_LOCKS = "win32-none" if sys.platform == "win32" else "unix-none"
_DISK_TROUBLE = "BUSY", "LOCKED", "FULL", "IOERR", "READONLY", "CANTOPEN", "PERM", "PROTOCOL"
"""SQLite's errors that say nothing against the file's content. Any other is taken for damage."""
_FAILURES = sqlite3.Error, UnicodeDecodeError, MemoryError
"""Python raises the last two for some damaged files."""


class Schema(NamedTuple):
    """The tables of one kind of file, and how SQLite should keep it."""

    tables: str  # Statements that may be run again.
    creation: str = "PRAGMA page_size = 1024"  # The log of 1,000 such pages is about a megabyte.
    opening: str = "PRAGMA synchronous = NORMAL"  # A power cut then loses only the last changes.
    is_exclusive: bool = False  # One process has the file, and any other gets a private one.


class _LaterFormat(OSError):
    """A later release wrote the file."""


class _Connections:
    """With a shared file, reading has a connection of its own, and so never waits for a writer."""

    def __init__(self, where: str, schema: Schema) -> None:
        self.is_file = where not in (_TEMPORARY_FILE, _MEMORY)
        self.reader = self.writer = self._connect(where, schema)
        self.read_lock = self.write_lock = threading.Lock()
        try:
            _prepare(self.writer, schema)
        except (OSError, *_FAILURES):
            self.writer.close()
            raise
        if self.is_file and not schema.is_exclusive:
            self.reader, self.read_lock = self._connect(where, schema), threading.Lock()
        self.identity = _identity(where) if self.is_file else None

    def copy_from(self, source: sqlite3.Connection) -> bool:
        with suppress(*_FAILURES):
            # Copying would wait without end for a file that can't be read, so this asks first.
            if source.execute("SELECT 1 FROM sqlite_master").fetchall():
                source.backup(self.writer)
                return True
        return False

    def close(self) -> None:
        """A thread that still uses these gets an error, and goes on with their successors."""
        for lock, connection in (self.read_lock, self.reader), (self.write_lock, self.writer):
            with lock:
                connection.close()

    def _connect(self, where: str, schema: Schema) -> sqlite3.Connection:
        patience = 0 if schema.is_exclusive else _BUSY_SECONDS
        connection = sqlite3.connect(
            where, timeout=patience, isolation_level=None, check_same_thread=False
        )
        weakref.finalize(self, connection.close).atexit = False
        return connection


class Database:
    """Owns the connections to one file, for any thread. Every method blocks.

    A damaged file is replaced by an empty one. While the file can't be written, or `may_use` says
    no, the process works on a private copy. `generation` rises whenever the content is no longer
    what this process left, which tells the owner to fill it again.
    """

    def __init__(
        self, path: Path, schema: Schema, may_use: Callable[[], bool], level: int = logging.DEBUG
    ) -> None:
        """Trouble with the file is logged at that level."""
        self.generation = 0
        self._path = path
        self._schema = schema
        self._may_use = may_use
        self._level = level
        self._connections: _Connections | None = None
        self._has_failed = False
        self._has_missed_file = False  # The private copy was made while the file was away.
        self._is_closed = False
        self._switch_lock = threading.Lock()

    def read(self, types: tuple[type, ...], sql: str, values: Sequence[Any] = ()) -> list[Any]:
        """The rows of a query, which are sure to have these types."""

        def attempt(connections: _Connections) -> list[Any]:
            with connections.read_lock:
                return select(connections.reader, types, sql, values)

        return self._persist(attempt)

    def peek(self, types: tuple[type, ...], sql: str, values: Sequence[Any] = ()) -> list[Any]:
        """As `read`, but damage gives no rows, and the rest of the file stays in use."""

        def attempt(connections: _Connections) -> list[Any]:
            try:
                with connections.read_lock:
                    return select(connections.reader, types, sql, values)
            except _FAILURES as error:
                if _is_damage(error) and connections is self._connections:
                    return []
                raise

        return self._persist(attempt)

    def write(self, work: Callable[[sqlite3.Connection], T], settle: bool = False) -> T:
        """Runs the work in a transaction, and again if the database had to be replaced.

        With `settle`, the change goes from the log into the file, and so outlasts a lost log.
        """

        def attempt(connections: _Connections) -> T:
            with connections.write_lock:
                with connections.writer as writer:
                    writer.execute("BEGIN IMMEDIATE")
                    result = work(writer)
                if settle:
                    writer.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
                return result

        return self._persist(attempt)

    def check(self) -> None:
        """Reads the whole file, and replaces it if its structure is damaged."""

        def attempt(connections: _Connections) -> None:
            with connections.read_lock:
                if select(connections.reader, (str,), "PRAGMA integrity_check(1)") != [("ok",)]:
                    raise sqlite3.DatabaseError("it fails SQLite's check")

        self._persist(attempt)

    def follow_file(self, carry: bool = False) -> None:
        """Leaves a file that is gone or replaced, and goes back to one that can be used again.

        With `carry`, the content in use goes along, and replaces that of the file.
        """
        with self._switch_lock:
            if not (current := self._connections):
                return
            if current.is_file:
                if current.identity == _identity(self._path) and self._may_use():
                    return
                successor = self._open_file() or self._read_only_copy()
            elif self._has_space() and (file := self._open_file(try_writing=True)):
                successor = file
            elif self._has_missed_file and not carry and self._may_use():
                successor = self._read_only_copy()
            else:
                return
            with current.read_lock:
                is_same = carry and successor.copy_from(current.reader)
            if carry and not is_same and not current.is_file:
                successor.close()
            else:
                self._switch(successor, is_same)

    def close(self) -> None:
        with self._switch_lock:
            self._is_closed = True
            self._switch(None)

    def _persist(self, attempt: Callable[[_Connections], T]) -> T:
        for _ in range(_ATTEMPTS):
            connections = self._connections or self._open()
            try:
                return attempt(connections)
            except _FAILURES as error:
                cause = str(error)
                with self._switch_lock:
                    if connections is self._connections:
                        self._recover(connections, error)
        raise StorageError(f"Can't use {self._path}: {cause}.")

    def _open(self) -> _Connections:
        with self._switch_lock:
            if self._is_closed:
                raise StorageError(f"{self._path} is closed.")
            self._connections = self._connections or self._open_file() or self._read_only_copy()
            return self._connections

    def _private(self, where: str = _TEMPORARY_FILE) -> _Connections:
        try:
            return _Connections(where, self._schema)
        except sqlite3.Error:
            return _Connections(_MEMORY, self._schema)

    def _read_only_copy(self) -> _Connections:
        """A failing disk is often made read-only, and SQLite then can't open a file as usual."""
        private = self._private()
        self._has_missed_file, ways = not self._may_use(), ["immutable=1"]
        if not os.access(self._path.parent, os.W_OK):
            # This also reads what a power cut left in the log. Where it could, it would delete it.
            ways.insert(0, f"mode=ro&vfs={_WITHOUT_LOCKS}")
        for way in [] if self._has_missed_file else ways:
            address = f"{self._path.absolute().as_uri()}?{way}"
            with suppress(*_FAILURES), closing(sqlite3.connect(address, uri=True)) as file:
                file.execute("PRAGMA locking_mode = EXCLUSIVE")
                if _format_of(file) == _FORMAT and private.copy_from(file):
                    break
        return private

    def _has_space(self) -> bool:
        space = disk_space(self._path.parent) if self._has_failed else None
        return not space or space[0] > min(_SPACE_TO_RETURN, space[1] // 20)

    def _switch(self, successor: _Connections | None, is_same: bool = False) -> None:
        earlier, self._connections = self._connections, successor
        self.generation += not is_same
        if earlier:
            earlier.close()

    def _recover(self, failed: _Connections, error: Exception) -> None:
        if failed.is_file and _is_damage(error):
            failed.close()  # Windows deletes no file that is open.
            if failed.identity == _identity(self._path):
                self._delete_file(error)
            if not self._has_failed and (file := self._open_file()):
                self._switch(file)
                return
        self._note_failure(error)
        private = self._private(_TEMPORARY_FILE if failed.is_file else _MEMORY)
        with failed.read_lock:
            is_same = not _is_damage(error) and private.copy_from(failed.reader)
        self._switch(private, is_same)

    def _open_file(self, try_writing: bool = False) -> _Connections | None:
        for _ in range(2 if self._may_use() else 0):
            try:
                _keep_to_owner(self._path)
                connections = _Connections(str(self._path), self._schema)
                if try_writing:
                    connections.writer.execute(f"PRAGMA user_version = {_FORMAT}")
            except (OSError, *_FAILURES) as error:
                if not _is_damage(error) or not self._delete_file(error):
                    self._note_failure(error)
                    break
            else:
                self._has_failed = False
                return connections
        return None

    def _note_failure(self, error: Exception) -> None:
        if not self._has_failed:
            log.log(self._level, "Can't use %s (%s); going on without it.", self._path, error)
        self._has_failed = True

    def _delete_file(self, error: Exception) -> bool:
        try:
            for suffix in "", "-wal", "-shm":
                Path(f"{self._path}{suffix}").unlink(missing_ok=True)
        except OSError:  # On Windows, another process may have it open.
            self._note_failure(error)
            return False
        level = max(self._level, logging.INFO)
        log.log(level, "%s is damaged (%s), so it is made again.", self._path, error)
        return True


def select(
    connection: sqlite3.Connection, types: tuple[type, ...], sql: str, values: Sequence[Any] = ()
) -> list[Any]:
    """SQLite has no checksums, so a rotten byte can give a value of any type."""
    rows = connection.execute(sql, values).fetchall()
    if any(tuple(map(type, row)) != types for row in rows):
        raise sqlite3.DatabaseError("a value has the wrong type")
    return rows


def _keep_to_owner(path: Path) -> None:
    """Makes the file, or takes from one of an earlier release what others may do with it."""
    if not path.exists():
        with suppress(FileExistsError):
            os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
            give_to_owner(path)
    elif path.is_file() and path.stat().st_mode & 0o077:
        for suffix in "", "-wal", "-shm":
            with suppress(OSError):  # Some file systems have no modes.
                os.chmod(f"{path}{suffix}", 0o600)


def _prepare(connection: sqlite3.Connection, schema: Schema) -> None:
    """Makes the tables if they are absent. Another process may be doing just the same."""
    if schema.is_exclusive:  # The log then needs no shared memory, which some file systems lack.
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
    deadline = time.monotonic() + _BUSY_SECONDS
    while not (found := _format_of(connection)):
        try:
            connection.executescript(
                f"{schema.creation}; PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL;"
                f"BEGIN IMMEDIATE; {schema.tables}; PRAGMA user_version = {_FORMAT}; COMMIT"
            )
        except sqlite3.OperationalError as error:
            connection.rollback()
            if "BUSY" not in _name_of(error) or time.monotonic() > deadline:
                raise
            time.sleep(_BUSY_PAUSE)  # Changing the journal mode does not wait by itself.
    if found in _LATER_FORMATS:
        raise _LaterFormat(f"it has format {found}; upgrade codedcache")
    if found != _FORMAT:
        raise sqlite3.DatabaseError(f"it has format {found}")
    connection.executescript(f"PRAGMA journal_size_limit = 1048576; {schema.opening}")


def _format_of(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA user_version").fetchone()[0])


def _name_of(error: Exception) -> str:
    return getattr(error, "sqlite_errorname", "")


def _is_damage(error: Exception) -> bool:
    names = tuple(f"SQLITE_{name}" for name in _DISK_TROUBLE)
    return not isinstance(error, OSError) and not _name_of(error).startswith(names)


def _identity(path: str | Path) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino
