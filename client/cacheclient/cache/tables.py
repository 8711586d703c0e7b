"""The tables of the store's index, and the one transaction that adds and removes packs."""

import sqlite3
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from cacheclient.cache import packs
from cacheclient.cache.folder import area_of
from cacheclient.cache.id_set import PREFIX_BYTES
from cacheclient.cache.packs import PackEntry
from cacheclient.database import select
from codedcache.segments import ID_BYTES, SHORT_ID_BYTES

SCHEMA = """
CREATE TABLE IF NOT EXISTS folders (
    number INTEGER PRIMARY KEY, path TEXT UNIQUE, area TEXT, scanned_mtime INTEGER DEFAULT 0,
    packs INTEGER DEFAULT 0, disk_bytes INTEGER DEFAULT 0,
    entries INTEGER DEFAULT 0, data_bytes INTEGER DEFAULT 0);
CREATE TABLE IF NOT EXISTS packs (
    number INTEGER PRIMARY KEY, folder INTEGER, name TEXT, size INTEGER, read_at REAL,
    has_copies INTEGER DEFAULT 0, UNIQUE (folder, name));
CREATE INDEX IF NOT EXISTS packs_by_last_read ON packs (folder, read_at) WHERE read_at > 0;
CREATE INDEX IF NOT EXISTS packs_with_copies ON packs (has_copies) WHERE has_copies;
CREATE TABLE IF NOT EXISTS entries (
    pack INTEGER, position INTEGER, short_id INTEGER, id BLOB, offset INTEGER, size INTEGER,
    PRIMARY KEY (pack, position)) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS entries_by_short_id ON entries (short_id);
CREATE TABLE IF NOT EXISTS journal (number INTEGER PRIMARY KEY, area TEXT, held INTEGER, ids BLOB)
"""
_JOURNAL_ROWS = 1000
"""A process that falls further behind than this many changes loads what is held afresh."""
PACK_OF_ENTRY = (
    "CROSS JOIN packs p ON p.number = e.pack CROSS JOIN folders f ON f.number = p.folder"
)


class PackPath(NamedTuple):
    folder: str  # From the top of the cache, with slashes.
    name: str

    @property
    def area(self) -> str:
        return area_of(self.folder)


class PackRecord(NamedTuple):
    path: PackPath
    entries: Sequence[PackEntry]
    read_at: float = 0  # Orders whole segments by their last use. It is 0 for shares.


def _counted_block(connection: sqlite3.Connection) -> int:
    """The size of the blocks that `disk_bytes` counts. Release 1.2 counted single bytes."""
    return max(1, int(connection.execute("PRAGMA application_id").fetchone()[0]))


def count_disk_bytes(connection: sqlite3.Connection, folder: int | None = None) -> None:
    """Counts afresh for that folder, or for all."""
    connection.execute(
        "UPDATE folders SET disk_bytes = (SELECT total((size + :block - 1) / :block * :block) "
        "FROM packs WHERE folder = folders.number) WHERE ifnull(number = :folder, 1)",
        {"block": _counted_block(connection), "folder": folder},
    )


def update_packs(
    connection: sqlite3.Connection, added: Sequence[PackRecord], removed: Sequence[PackPath]
) -> None:
    came: dict[str, set[bytes]] = defaultdict(set)
    went: dict[str, set[bytes]] = defaultdict(set)
    for path in removed:
        went[path.area].update(_delete_pack(connection, path))
    for record in added:
        _insert_pack(connection, record)
        came[record.path.area].update(entry.segment_id for entry in record.entries)
    still_held = (
        f"SELECT 1 FROM entries e {PACK_OF_ENTRY} WHERE short_id = ? AND id = ? AND area = ?"
    )
    rows = [(area, True, b"".join(ids)) for area, ids in came.items()]
    for area, ids in went.items():
        # A rotten id that is being corrected may start as the right one does, which must stay.
        staying = {segment_id[:PREFIX_BYTES] for segment_id in came[area]}
        gone = b"".join(
            segment_id
            for segment_id in ids
            if segment_id[:PREFIX_BYTES] not in staying
            and not connection.execute(
                still_held, (short_number(segment_id), segment_id, area)
            ).fetchall()
        )
        if gone or not came[area]:  # Even without ids, a row says that the totals have changed.
            rows.append((area, False, gone))
    connection.executemany("INSERT INTO journal (area, held, ids) VALUES (?, ?, ?)", rows)
    connection.execute(
        f"DELETE FROM journal WHERE number <= (SELECT max(number) FROM journal) - {_JOURNAL_ROWS}"
    )


def _insert_pack(connection: sqlite3.Connection, record: PackRecord) -> None:
    path, entries, read_at = record
    folder, size = folder_number(connection, path.folder), packs.size_in_name(path.name)
    pack = connection.execute(
        "INSERT INTO packs (folder, name, size, read_at) VALUES (?, ?, ?, ?)",
        (folder, path.name, size, read_at),
    ).lastrowid
    connection.executemany(
        "INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?)",
        ((pack, at, short_number(entry.segment_id), *entry) for at, entry in enumerate(entries)),
    )
    connection.execute(
        "UPDATE packs SET has_copies = 1 WHERE number = :pack AND EXISTS (SELECT 1 "
        f"FROM entries own CROSS JOIN entries e ON e.short_id = own.short_id {PACK_OF_ENTRY} "
        "WHERE own.pack = :pack AND e.pack != :pack AND e.id = own.id AND f.area = :area)",
        {"pack": pack, "area": path.area},
    )
    _count(connection, folder, 1, size, [entry.size for entry in entries])


def _delete_pack(connection: sqlite3.Connection, path: PackPath) -> list[bytes]:
    """Returns the ids that the pack held."""
    sql = (
        "SELECT p.number, p.folder, p.size FROM folders f CROSS JOIN packs p "
        "ON p.folder = f.number WHERE f.path = ? AND p.name = ?"
    )
    ids = []
    for pack, folder, size in select(connection, (int, int, int), sql, path):
        rows = select(
            connection, (bytes, int), "SELECT id, size FROM entries WHERE pack = ?", [pack]
        )
        connection.execute("DELETE FROM entries WHERE pack = ?", [pack])
        connection.execute("DELETE FROM packs WHERE number = ?", [pack])
        _count(connection, folder, -1, size, [entry_size for _, entry_size in rows])
        ids += [segment_id for segment_id, _ in rows if len(segment_id) == ID_BYTES]
    return ids


def _count(
    connection: sqlite3.Connection, folder: int, sign: int, size: int, entry_sizes: Sequence[int]
) -> None:
    size = packs.in_blocks(size, _counted_block(connection))
    connection.execute(
        "UPDATE folders SET scanned_mtime = 0, packs = packs + ?, disk_bytes = disk_bytes + ?, "
        "entries = entries + ?, data_bytes = data_bytes + ? WHERE number = ?",
        (sign, sign * size, sign * len(entry_sizes), sign * sum(entry_sizes), folder),
    )


def folder_number(connection: sqlite3.Connection, path: str) -> int:
    if rows := select(connection, (int,), "SELECT number FROM folders WHERE path = ?", [path]):
        return int(rows[0][0])
    sql = "INSERT INTO folders (path, area) VALUES (?, ?)"
    return connection.execute(sql, (path, area_of(path))).lastrowid or 0


def short_number(segment_id: bytes) -> int:
    return int.from_bytes(segment_id[:SHORT_ID_BYTES])
