"""The store's index: which packs are in which folder, and what is in each. Every method blocks.

The packs are the truth, and all of this can be rebuilt from them. An *area* is the packs that are
held for one reason: the shares of one plan, or the whole segments that are pinned, for example.
"""

import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from cacheclient.cache.folder import area_of
from cacheclient.cache.packs import PackEntry
from cacheclient.cache.tables import (
    PACK_OF_ENTRY,
    SCHEMA,
    PackPath,
    PackRecord,
    count_disk_bytes,
    folder_number,
    short_number,
    update_packs,
)
from cacheclient.database import Database, Schema
from codedcache.segments import ID_BYTES

VALUES_A_QUERY = 500
"""Old builds of SQLite take at most 999 values in a statement."""
_ENTRIES_OF_FOLDER = (
    "FROM folders f CROSS JOIN packs p ON p.folder = f.number "
    "CROSS JOIN entries e ON e.pack = p.number WHERE f.path = ?"
)


class PackLocation(NamedTuple):
    """Where one share or one whole segment is."""

    segment_id: bytes
    area: str
    folder: str
    name: str
    offset: int
    size: int

    @property
    def path(self) -> PackPath:
        return PackPath(self.folder, self.name)


class Usage(NamedTuple):
    entries: int = 0
    data_bytes: int = 0  # Of the shares or segments alone.
    disk_bytes: int = 0  # Of their packs, in whole blocks.


class Folder(NamedTuple):
    path: str
    scanned_mtime: int  # Its time in nanoseconds when it last matched the index, or 0.
    packs: int


class Change(NamedTuple):
    """A row of the journal, by which each process follows what all of them store and free."""

    number: int
    area: str
    held: int
    ids: bytes


class StoreIndex(Database):
    """Owns `index.sqlite`, which says which pack holds each share or segment, and its queries.

    The store and its parts share one.
    """

    def __init__(self, folder: Path, may_use: Callable[[], bool]) -> None:
        super().__init__(folder / "index.sqlite", Schema(SCHEMA), may_use)

    def count_in_blocks(self, block_bytes: int) -> bool:
        """Returns whether the totals had been counted otherwise, as on another disk."""

        def work(connection: sqlite3.Connection) -> None:
            connection.execute(f"PRAGMA application_id = {block_bytes}")
            count_disk_bytes(connection)

        if differs := self.read((int,), "PRAGMA application_id") != [(block_bytes,)]:
            self.write(work)
        return differs

    def update(self, added: Sequence[PackRecord] = (), removed: Iterable[PackPath] = ()) -> None:
        """Records packs, in place of any of the same paths, and forgets others."""
        removed = [*removed, *(record.path for record in added)]
        if removed:
            self.write(partial(update_packs, added=added, removed=removed))

    def locate(self, ids: Iterable[bytes]) -> Iterator[PackLocation]:
        """All that is held under these ids or short ids, and perhaps others that start alike."""
        shorts = sorted(set(map(short_number, ids)))
        for at in range(0, len(shorts), VALUES_A_QUERY):
            page = shorts[at : at + VALUES_A_QUERY]
            sql = (
                "SELECT e.id, f.area, f.path, p.name, e.offset, e.size "
                f"FROM entries e {PACK_OF_ENTRY} WHERE e.short_id IN ({_placeholders(page)})"
            )
            yield from map(
                PackLocation._make, self.read((bytes, str, str, str, int, int), sql, page)
            )

    def entries(self, path: PackPath) -> list[PackEntry]:
        sql = f"SELECT e.id, e.offset, e.size {_ENTRIES_OF_FOLDER} AND p.name = ? ORDER BY position"
        return list(map(PackEntry._make, self.read((bytes, int, int), sql, path)))

    def ids(self, area: str, length: int = ID_BYTES) -> bytearray:
        """The first `length` bytes of each id in an area, joined."""
        sql = (
            f"SELECT ifnull(group_concat(hex(substr(e.id, 1, {length})), ''), '') "
            f"{_ENTRIES_OF_FOLDER} AND typeof(e.id) = 'blob' AND length(e.id) = {ID_BYTES}"
        )
        joined = bytearray()
        for folder in self.folders(area):
            joined += bytes.fromhex(self.read((str,), sql, [folder.path])[0][0])
        return joined

    def folders(self, area: str | None = None) -> list[Folder]:
        sql = "SELECT path, scanned_mtime, packs FROM folders WHERE ifnull(area = ?, 1)"
        return list(map(Folder._make, self.read((str, int, int), sql, [area])))

    def names(self, folder: str) -> Iterator[str]:
        """The names of a folder's packs. They are read in pages, so the caller may remove some."""
        sql = (
            "SELECT p.name FROM folders f CROSS JOIN packs p ON p.folder = f.number "
            f"WHERE f.path = ? AND p.name > ? ORDER BY p.name LIMIT {VALUES_A_QUERY}"
        )
        last = ""
        while (rows := self.read((str,), sql, [folder, last])) and rows[-1][0] > last:
            yield from (name for (name,) in rows)
            last = rows[-1][0]

    def count_packs(self, folder: str) -> int:
        sql = (
            "SELECT count(*) FROM packs WHERE folder = (SELECT number FROM folders WHERE path = ?)"
        )
        count: int = self.read((int,), sql, [folder])[0][0]
        return count

    def known_names(self, folder: str, names: Sequence[str]) -> set[str]:
        sql = (
            "SELECT p.name FROM folders f CROSS JOIN packs p ON p.folder = f.number "
            f"WHERE f.path = ? AND p.name IN ({_placeholders(names)})"
        )
        return {name for (name,) in self.read((str,), sql, [folder, *names])}

    def usage(self) -> dict[str, Usage]:
        sql = (
            "SELECT area, total(entries), total(data_bytes), total(disk_bytes) "
            "FROM folders WHERE packs > 0 GROUP BY area"
        )
        rows = self.read((str, float, float, float), sql)
        return {area: Usage(*map(int, totals)) for area, *totals in rows}

    def packs_with_copies(self) -> list[PackPath]:
        """Packs that repeat what another in their area had, as when two processes place at once."""
        sql = (
            "SELECT f.path, p.name FROM packs p CROSS JOIN folders f ON f.number = p.folder "
            "WHERE p.has_copies"
        )
        return list(map(PackPath._make, self.read((str, str), sql)))

    def least_recently_read(self, area: str, count: int) -> list[PackPath]:
        sql = (
            "SELECT f.path, p.name FROM folders f CROSS JOIN packs p ON p.folder = f.number "
            "WHERE f.area = ? AND p.read_at > 0 ORDER BY p.read_at LIMIT ?"
        )
        return list(map(PackPath._make, self.read((str, str), sql, [area, count])))

    def latest_read(self, area: str) -> float:
        sql = (
            "SELECT total(latest) FROM (SELECT max((SELECT max(read_at) FROM packs "
            "WHERE folder = f.number AND read_at > 0)) AS latest FROM folders f WHERE area = ?)"
        )
        latest: float = self.read((float,), sql, [area])[0][0]
        return latest

    def mark_read(self, area: str, ids: Iterable[bytes]) -> None:
        """Puts these after all others of the area, in this order. The date plays no part."""
        sql = (
            "UPDATE packs SET read_at = ? WHERE read_at > 0 AND number IN "
            "(SELECT pack FROM entries WHERE short_id = ?)"
        )
        rows = list(enumerate(map(short_number, ids), int(self.latest_read(area)) + 1))
        self.write(lambda connection: connection.executemany(sql, rows))

    def newest_packs(self, count: int) -> list[PackPath]:
        sql = (
            "SELECT f.path, p.name FROM packs p CROSS JOIN folders f ON f.number = p.folder "
            "ORDER BY p.number DESC LIMIT ?"
        )
        return list(map(PackPath._make, self.read((str, str), sql, [count])))

    def set_scanned(self, folder: str, mtime: int) -> None:
        """Also counts the folder's totals afresh, which mends them if they have rotted."""

        def work(connection: sqlite3.Connection) -> None:
            connection.execute(
                "UPDATE folders SET scanned_mtime = ?, area = ?, packs = "
                "(SELECT count(*) FROM packs WHERE folder = folders.number), "
                f"(entries, data_bytes) = (SELECT count(*), total(e.size) {_ENTRIES_OF_FOLDER}) "
                "WHERE number = ?",
                (mtime, area_of(folder), folder, number := folder_number(connection, folder)),
            )
            count_disk_bytes(connection, number)

        self.write(work)

    def forget_folder(self, folder: str) -> None:
        sql = (
            "DELETE FROM folders WHERE path = ? "
            "AND NOT EXISTS (SELECT 1 FROM packs WHERE folder = folders.number)"
        )
        self.write(lambda connection: connection.execute(sql, [folder]))

    def last_change(self) -> int:
        number: int = self.read((int,), "SELECT ifnull(max(number), 0) FROM journal")[0][0]
        return number

    def changes_after(self, number: int) -> list[Change]:
        sql = "SELECT number, area, held, ids FROM journal WHERE number > ? ORDER BY number"
        return list(map(Change._make, self.read((int, str, int, bytes), sql, [number])))


def _placeholders(values: Sequence[object]) -> str:
    return ",".join("?" * len(values))
