"""The shares of one plan in the store."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from cacheclient.cache import packs
from cacheclient.cache.id_set import Mask, Prefixes, prefixes_of
from cacheclient.cache.index import VALUES_A_QUERY, PackLocation, Usage
from cacheclient.cache.pack_files import PackFiles
from cacheclient.cache.packs import SHARES_A_PACK, DamagedPack
from cacheclient.cache.tables import PackPath, PackRecord
from codedcache.errors import DiskError
from codedcache.segments import ID_BYTES, Buffer, digest
from codedcache.wire.messages import DiskState, Share


class PlanShares:
    """Adds, checks and frees the shares in one plan's area, for placement and the decoder.

    `in`, `mask`, `prefixes` and `usage` answer from memory. The other methods block.
    """

    def __init__(self, files: PackFiles, area: str) -> None:
        self.area = area
        self._files = files
        self._index = files.index
        self._contents = files.contents

    def __contains__(self, segment_id: bytes) -> bool:
        return segment_id in self._contents.ids(self.area)

    def mask(self, ids: Buffer) -> Mask:
        """For each of these joined ids, whether its share is here."""
        return self._contents.ids(self.area).mask(prefixes_of(ids))

    def prefixes(self) -> Prefixes:
        return self._contents.ids(self.area).prefixes()

    @property
    def usage(self) -> Usage:
        return self._contents.usage.get(self.area, Usage())

    def add(self, shares: Sequence[Share]) -> None:
        groups = (shares[at : at + SHARES_A_PACK] for at in range(0, len(shares), SHARES_A_PACK))
        self._files.write(self.area, map(packs.pack_shares, groups))

    def locate(self, ids: Iterable[bytes]) -> Iterator[PackLocation]:
        """Takes whole ids only, and gives every copy."""
        ids = set(ids)
        found = self._index.locate(ids)
        return (each for each in found if each.area == self.area and each.segment_id in ids)

    def digest(self) -> bytes:
        """What `set_digest` gives for the ids of these shares, without an object for each."""
        ids = np.frombuffer(self._index.ids(self.area), f"S{ID_BYTES}")
        ids.sort()
        if len(copies := np.flatnonzero(ids[1:] == ids[:-1])):
            ids = np.delete(ids, copies)
        return digest(ids.view(np.uint8).data)

    def discard(self, ids: Iterable[bytes]) -> None:
        with self._files.lock:
            gone = set(ids)
            paths = {location.path for location in self.locate(gone)}
            single = {path for path in paths if _only_id(path) in gone}
            self._files.remove(list(single))
            for path in paths - single:
                self._rewrite(path, gone)

    def free_copies(self, path: PackPath) -> None:
        """Frees those of a pack's shares that are in another pack too, and intact there."""
        with self._files.lock:
            ids = {entry.segment_id for entry in self._index.entries(path)}
            others = {location.path for location in self.locate(ids)} - {path}
            self._rewrite(path, {s.id for other in others for s in self._read_intact(other)})

    def check(self, path: PackPath) -> set[bytes]:
        """Reads a pack, drops what is damaged in it, and returns those ids."""
        with self._files.lock:
            recorded = self._index.entries(path)
            try:
                if (intact := self._files.read(path, packs.read_intact)) is None:
                    self._files.record(removed=[path])
                    return {entry.segment_id for entry in recorded}
            except DamagedPack:
                intact = []
            if intact and (pack := packs.pack_shares(intact)).name == path.name:
                if pack.entries != recorded:  # The pack is sound, so the index has rotted.
                    self._files.record([PackRecord(path, pack.entries)])
                return set()
            self._files.drop_damaged(path, self.area, [packs.pack_shares(intact)] if intact else [])
            return {entry.segment_id for entry in recorded} - {share.id for share in intact}

    def paths(self) -> Iterator[PackPath]:
        for folder in self._index.folders(self.area):
            yield from (PackPath(folder.path, name) for name in self._index.names(folder.path))

    def free_packs(self, size: float) -> int:
        """Removes packs of at least this many bytes, or all. Returns how many bytes went."""
        freed, paths = 0, self.paths()
        while freed < size and (page := list(islice(paths, VALUES_A_QUERY))):
            chosen = []
            for path in page:
                if freed < size:
                    chosen.append(path)
                    freed += self._files.cost(packs.size_in_name(path.name))
            self._files.remove(chosen)
        return freed

    def _rewrite(self, path: PackPath, gone: Collection[bytes]) -> None:
        """The pack's own table says what stays, so a rotten index can't free a wrong share."""
        staying = [share for share in self._read_intact(path) if share.id not in gone]
        new = [packs.pack_shares(staying)] if staying else []
        try:
            self._files.write(self.area, new, [path])
        except DiskError:
            if self._files.disk.state is not DiskState.FULL:
                raise
            self._files.remove([path])  # Only its own space can take what stays of it.
            self._files.write(self.area, new)

    def _read_intact(self, path: PackPath) -> list[Share]:
        with suppress(DamagedPack):
            return self._files.read(path, packs.read_intact) or []
        return []


def _only_id(path: PackPath) -> bytes | None:
    match = packs.NAME.fullmatch(path.name)
    return bytes.fromhex(match[1]) if match and match[3] == "one" else None
