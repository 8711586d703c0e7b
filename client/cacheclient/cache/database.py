"""An SQLite file whose content can be made again, so that its troubles need stop nothing."""

import logging
import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from cacheclient.cache.folder import CacheFolder, give_to_owner
from codedcache.errors import StorageError
from codedcache.system.files import disk_space

log = logging.getLogger(__name__)

T = TypeVar("T")

_FORMAT = 1
_BUSY_SECONDS = 5.0
"""Transactions take milliseconds, so a process that holds the lock this long is frozen."""
_BUSY_PAUSE = 0.01
_SPACE_TO_RETURN = 16 << 20
"""The file is tried again once its disk has this many bytes free, so that it won't fail at once."""
_ATTEMPTS = 4
"""Enough for the file, a new file, a temporary file and memory."""
_TEMPORARY_FILE, _MEMORY = "", ":memory:"
_DISK_TROUBLE = "BUSY", "LOCKED", "FULL", "IOERR", "READONLY", "CANTOPEN", "PERM", "PROTOCOL"
"""SQLite's errors that say nothing against the file's content. Any other is taken for damage."""
_FAILURES = sqlite3.Error, UnicodeDecodeError
"""A rotten byte in the schema makes an error message that Python can't decode."""


class _Connections:
    """With a file, reading has a connection of its own, and so never waits for a writer."""

    def __init__(self, where: str, schema: str) -> None:
        self.where = where
        self.is_shared = where not in (_TEMPORARY_FILE, _MEMORY)
        self.writer = self._connect()
        self.write_lock = threading.Lock()
        try:
            _prepare(self.writer, schema)
        except _FAILURES:
            self.writer.close()
            raise
        self.reader = self._connect() if self.is_shared else self.writer
        self.read_lock = threading.Lock() if self.is_shared else self.write_lock
        self.inode = _inode(where) if self.is_shared else None

    def close(self) -> None:
        """Windows deletes no file that is open. A thread that still uses these gets an error."""
        for lock, connection in (self.write_lock, self.writer), (self.read_lock, self.reader):
            with lock:
                connection.close()

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(
            self.where, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False
        )
        weakref.finalize(self, connection.close).atexit = False
        return connection


class Database:
    """Owns the connections to one file in a cache folder, for any thread. Every method blocks.

    A damaged file is replaced by an empty one. While the file can't be written, or the folder is
    not a cache yet, the process works on a private copy. `generation` rises whenever the content
    is no longer what this process left, which tells the owner to fill it again.
    """

    def __init__(self, cache: CacheFolder, name: str, schema: str) -> None:
        self.generation = 0
        self._cache = cache
        self._path = str(cache.folder / name)
        self._schema = schema
        self._connections: _Connections | None = None
        self._has_failed = False
        self._switch_lock = threading.Lock()

    def read(self, types: tuple[type, ...], sql: str, values: Sequence[Any] = ()) -> list[Any]:
        """The rows of a query, which are sure to have these types."""

        def attempt(connections: _Connections) -> list[Any]:
            with connections.read_lock:
                return select(connections.reader, types, sql, values)

        return self._persist(attempt)

    def write(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """Runs the work in a transaction, and again if the database had to be replaced."""

        def attempt(connections: _Connections) -> T:
            with connections.write_lock, connections.writer as writer:
                writer.execute("BEGIN IMMEDIATE")
                return work(writer)

        return self._persist(attempt)

    def check(self) -> None:
        """Reads the whole file, and replaces it if its structure is damaged."""

        def attempt(connections: _Connections) -> None:
            with connections.read_lock:
                if select(connections.reader, (str,), "PRAGMA integrity_check(1)") != [("ok",)]:
                    raise sqlite3.DatabaseError("it fails SQLite's check")

        self._persist(attempt)

    def follow_file(self) -> None:
        """Goes back to the file if that can be used again, or if another process replaced it."""
        with self._switch_lock:
            if not (current := self._connections):
                return
            if current.is_shared:
                if current.inode != _inode(self._path):
                    self._switch(self._open_file() or _Connections(_TEMPORARY_FILE, self._schema))
                return
            space = disk_space(self._cache.folder)
            has_space = not self._has_failed or not space or space[0] > _SPACE_TO_RETURN
            if has_space and (shared := self._open_file(try_writing=True)):
                self._switch(shared)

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
            if not self._connections:
                self._connections = self._open_file() or _Connections(_TEMPORARY_FILE, self._schema)
            return self._connections

    def _switch(self, connections: _Connections) -> None:
        self._connections = connections
        self.generation += 1

    def _recover(self, failed: _Connections, error: Exception) -> None:
        if failed.is_shared and _is_damage(error):
            failed.close()
            if failed.inode == _inode(self._path):
                self._delete_file(error)
            if not self._has_failed and (shared := self._open_file()):
                self._switch(shared)
                return
        log.debug("Can't use %s (%s); going on with a private copy.", self._path, error)
        self._has_failed = True
        private = _Connections(_TEMPORARY_FILE if failed.is_shared else _MEMORY, self._schema)
        if not _is_damage(error):
            with suppress(*_FAILURES), failed.read_lock:
                # Copying would wait without end for a file that can't be read, so this asks first.
                failed.reader.execute("SELECT count(*) FROM sqlite_master").fetchall()
                failed.reader.backup(private.writer)
                self._connections = private
                return
        self._switch(private)

    def _open_file(self, try_writing: bool = False) -> _Connections | None:
        if not self._cache.owner():
            return None
        for _ in range(2):
            try:
                with suppress(FileExistsError):
                    os.close(os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
                    give_to_owner(self._path)
                connections = _Connections(self._path, self._schema)
                if try_writing:
                    connections.writer.execute(f"PRAGMA user_version = {_FORMAT}")
            except (OSError, *_FAILURES) as error:
                if not _is_damage(error):
                    log.debug("Can't use %s (%s); going on without it.", self._path, error)
                    break
                self._delete_file(error)
            else:
                self._has_failed = False
                return connections
        self._has_failed = True
        return None

    def _delete_file(self, error: Exception) -> None:
        log.info("%s is damaged (%s), so it is made again.", self._path, error)
        try:
            for suffix in "", "-wal", "-shm":
                Path(self._path + suffix).unlink(missing_ok=True)
        except OSError:  # On Windows, another process may have it open.
            self._has_failed = True


def select(
    connection: sqlite3.Connection, types: tuple[type, ...], sql: str, values: Sequence[Any] = ()
) -> list[Any]:
    """SQLite has no checksums, so a rotten byte can give a value of any type."""
    rows = connection.execute(sql, values).fetchall()
    if any(tuple(map(type, row)) != types for row in rows):
        raise sqlite3.DatabaseError("a value has the wrong type")
    return rows


def _prepare(connection: sqlite3.Connection, schema: str) -> None:
    """Makes the tables if they are absent. Another process may be doing just the same."""
    deadline = time.monotonic() + _BUSY_SECONDS
    while not (found := connection.execute("PRAGMA user_version").fetchone()[0]):
        try:
            # With small pages the log, which holds up to 1,000 of them, stays near one megabyte.
            connection.executescript(
                "PRAGMA page_size = 1024; PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL;"
                f"BEGIN IMMEDIATE; {schema}; PRAGMA user_version = {_FORMAT}; COMMIT"
            )
        except sqlite3.OperationalError as error:
            connection.rollback()
            if "BUSY" not in _name_of(error) or time.monotonic() > deadline:
                raise
            time.sleep(_BUSY_PAUSE)  # Changing the journal mode does not wait by itself.
    if found != _FORMAT:  # A later format would have changed cache.json too, so this is damage.
        raise sqlite3.DatabaseError(f"it has format {found}")
    # In WAL mode, NORMAL syncs only at checkpoints, and a power cut loses only the last changes.
    connection.executescript("PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 1048576")


def _name_of(error: Exception) -> str:
    return getattr(error, "sqlite_errorname", "")


def _is_damage(error: Exception) -> bool:
    names = tuple(f"SQLITE_{name}" for name in _DISK_TROUBLE)
    return not isinstance(error, OSError) and not _name_of(error).startswith(names)


def _inode(path: str) -> int | None:
    try:
        return os.stat(path).st_ino
    except OSError:
        return None
