"""Values by name in SQLite: the blocks of the server's lists, and what is built from them."""

import sqlite3
import threading
from collections.abc import Callable, Mapping, Set
from contextlib import suppress
from pathlib import Path

from cacheclient.database import Database, Schema
from codedcache.errors import StorageError
from codedcache.segments import digest

_CHECKSUM_BYTES = 16
_BATCH_BYTES = 1 << 20
"""New values are written once there are this many, so a first download never sits in memory."""


class BlobsLost(Exception):
    """A value that should be stored is missing or damaged."""


class BlockFile:
    """Holds the blocks of the ranked list, which a ListCopy checks against their names.

    Any thread may call it, and it raises no error of the disk. The methods block.
    """

    _TABLE = "blocks"
    _SCHEMA = Schema("CREATE TABLE IF NOT EXISTS blocks (name BLOB PRIMARY KEY, block BLOB)")

    def __init__(self, path: Path, may_use: Callable[[], bool]) -> None:
        self.database = Database(path, self._SCHEMA, may_use)
        self.may_write = True  # It is cleared for a disk that accepts values and then loses them.
        self._lock = threading.Lock()
        self._unsaved: dict[bytes, bytes] = {}
        self._batch_bytes = 0

    def get(self, name: bytes, /) -> bytes | None:
        if (value := self._unsaved.get(name)) is not None:
            return value
        with suppress(StorageError):
            return self._load(name)
        return None

    def __getitem__(self, name: bytes, /) -> bytes:
        if (value := self.get(name)) is None:
            raise BlobsLost
        return value

    def __setitem__(self, name: bytes, value: bytes, /) -> None:
        with self._lock:
            self._unsaved[name] = value
            self._batch_bytes += len(value)
            if self._batch_bytes > _BATCH_BYTES:
                self._save(None)

    def commit(self, values: Mapping[bytes, bytes], keep: Set[bytes]) -> None:
        """In one step, writes these values and the unsaved ones, and deletes any not in `keep`."""
        with self._lock:
            kept = {name: self._unsaved[name] for name in self._unsaved.keys() & keep}
            self._unsaved = {**kept, **values}
            self._save(keep)

    def is_saved(self, name: bytes) -> bool:
        with suppress(StorageError):
            return name not in self._unsaved and self._load(name) is not None
        return False

    def _save(self, keep: Set[bytes] | None) -> None:
        def work(connection: sqlite3.Connection) -> None:
            if keep is not None:
                stored = connection.execute(f"SELECT name FROM {self._TABLE}")
                dropped = [row for row in stored if row[0] not in keep]
                connection.executemany(f"DELETE FROM {self._TABLE} WHERE name = ?", dropped)
            self._insert(connection, self._unsaved)

        self._batch_bytes = 0
        if self.may_write:
            with suppress(StorageError):  # The values stay in memory.
                self.database.write(work, settle=keep is not None and self._SCHEMA.is_exclusive)
                self._unsaved = {}

    def _load(self, name: bytes) -> bytes | None:
        rows = self.database.peek((bytes,), "SELECT block FROM blocks WHERE name = ?", [name])
        return rows[0][0] if rows else None

    def _insert(self, connection: sqlite3.Connection, values: Mapping[bytes, bytes]) -> None:
        connection.executemany("REPLACE INTO blocks VALUES (?, ?)", values.items())


class BlobStore(BlockFile):
    """Holds the catalogue. Each value has a checksum, and a damaged one reads as missing."""

    _TABLE = "blobs"
    _SCHEMA = Schema(
        "CREATE TABLE IF NOT EXISTS blobs (name BLOB PRIMARY KEY, checksum BLOB, value BLOB)",
        creation="PRAGMA page_size = 8192; PRAGMA auto_vacuum = FULL",
        opening="PRAGMA synchronous = NORMAL; PRAGMA fullfsync = ON; PRAGMA cell_size_check = ON;"
        "PRAGMA wal_autocheckpoint = 256",
        is_exclusive=True,
    )

    def _load(self, name: bytes) -> bytes | None:
        sql = "SELECT checksum, value FROM blobs WHERE name = ?"
        rows = self.database.peek((bytes, bytes), sql, [name])
        return next((value for checksum, value in rows if checksum == _checksum(name, value)), None)

    def _insert(self, connection: sqlite3.Connection, values: Mapping[bytes, bytes]) -> None:
        rows = ((name, _checksum(name, value), value) for name, value in values.items())
        connection.executemany("REPLACE INTO blobs VALUES (?, ?, ?)", rows)


def _checksum(name: bytes, value: bytes) -> bytes:
    return digest(name + digest(value))[:_CHECKSUM_BYTES]
