"""The library's hashes on disk, so that a restart does not read an unchanged library again."""

import logging
import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path

import msgpack

from cachesrv.library.catalogue import FileEntry
from cachesrv.library.scan import FolderIdentity, Stamp
from codedcache.errors import StorageError
from codedcache.segments import ID_BYTES

log = logging.getLogger(__name__)

FORMAT = 1
_BIRTHS = "CREATE {} TABLE IF NOT EXISTS births (name BLOB PRIMARY KEY, born INTEGER)"
"""A table of its own, since earlier releases take a longer row of `files` for damage."""


class Index:
    """Owns `index.sqlite`, which has each file's stamp and ids, and each folder's identity.

    Everything in it can be computed again, so damage or a full disk only costs time.
    """

    def __init__(self, path: Path, segment_bytes: int) -> None:
        self._path = path
        self._segment_bytes = segment_bytes

    def load(self) -> dict[bytes, FileEntry]:
        try:
            return self._load()
        except (sqlite3.Error, OSError, ValueError, TypeError) as error:
            log.warning("%s is damaged (%s), so the library is hashed again.", self._path, error)
            with suppress(OSError):
                self._path.unlink()
            return {}

    def save(self, changed: Mapping[bytes, FileEntry], removed: Sequence[bytes]) -> None:
        rows = (
            (name, self._segment_bytes, msgpack.packb(entry.stamp), entry.ids)
            for name, entry in changed.items()
        )
        births = ((name, entry.born) for name, entry in changed.items())
        try:
            with closing(self._connect()) as database, database:
                database.execute(_BIRTHS.format(""))
                database.executemany("DELETE FROM files WHERE name = ?", zip(removed))
                database.executemany("REPLACE INTO files VALUES (?, ?, ?, ?)", rows)
                database.executemany("DELETE FROM births WHERE name = ?", zip(removed))
                database.executemany("REPLACE INTO births VALUES (?, ?)", births)
        except (sqlite3.Error, OSError) as error:
            log.warning("Can't save hashes in %s (%s); a restart redoes them.", self._path, error)

    def load_folders(self, root: bytes) -> dict[bytes, FolderIdentity]:
        """The folders of the library at that path, as they were when they last held its files."""
        with suppress(sqlite3.Error, OSError), closing(self._connect()) as database:
            rows = database.execute(
                "SELECT name, inode, mounted FROM folders WHERE root = ?", (root,)
            )
            return {
                bytes(name): FolderIdentity(inode, bool(mounted)) for name, inode, mounted in rows
            }
        return {}

    def save_folders(self, root: bytes, identities: Mapping[bytes, FolderIdentity]) -> None:
        rows = ((root, name, *identity) for name, identity in identities.items())
        with suppress(sqlite3.Error, OSError), closing(self._connect()) as database, database:
            database.execute("CREATE TABLE IF NOT EXISTS folders (root, name, inode, mounted)")
            database.execute("DELETE FROM folders")
            database.executemany("INSERT INTO folders VALUES (?, ?, ?, ?)", rows)

    def _load(self) -> dict[bytes, FileEntry]:
        database = self._connect()
        try:
            if not database.execute("PRAGMA table_info(births)").fetchall():
                database.execute(_BIRTHS.format("TEMPORARY"))  # Loading must work on a full disk.
            query = (
                "SELECT name, stamp, ids, ifnull(born, 0) "
                "FROM files LEFT JOIN births USING (name) WHERE segment_bytes = ?"
            )
            entries = {
                bytes(name): FileEntry(Stamp(*msgpack.unpackb(stamp)), ids, born)
                for name, stamp, ids, born in database.execute(query, (self._segment_bytes,))
            }
        finally:
            database.close()
        for entry in entries.values():
            if entry.stamp.size < 0 or type(entry.ids) is not bytes:
                raise ValueError("a file's row is malformed")
            if len(entry.ids) != ID_BYTES * -(-entry.stamp.size // self._segment_bytes):
                raise ValueError("a file's size does not match its hashes")
        return entries

    def _connect(self) -> sqlite3.Connection:
        self._path.touch(0o600)
        database = sqlite3.connect(self._path)
        try:
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if not version:
                database.executescript(
                    "CREATE TABLE IF NOT EXISTS files "
                    "(name BLOB PRIMARY KEY, segment_bytes INTEGER, stamp BLOB, ids BLOB);"
                    f"PRAGMA user_version = {FORMAT}"
                )
            elif version != FORMAT:
                raise StorageError(
                    f"{self._path} has format {version}, and this release reads format {FORMAT}; "
                    "upgrade codedcache or use another --state-dir."
                )
        except BaseException:
            database.close()
            raise
        return database
