"""Whole segments in the store: why each is held, reading them, and evicting those only kept."""

import logging
from collections import deque
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from functools import partial
from itertools import count
from math import inf

from cacheclient.cache import packs
from cacheclient.cache.budget import Budget
from cacheclient.cache.folder import Reason
from cacheclient.cache.id_set import Mask, prefixes_of
from cacheclient.cache.index import PackLocation, Usage
from cacheclient.cache.memory import MEMORY_BYTES, SegmentsInMemory
from cacheclient.cache.pack_files import PackFiles
from cacheclient.cache.packs import DamagedPack
from cacheclient.cache.tables import PackPath
from codedcache.errors import StorageError
from codedcache.segments import ID_BYTES, MAX_SEGMENT_BYTES, Buffer, Segment
from codedcache.wire.messages import DiskState

log = logging.getLogger(__name__)

_DAMAGED_REMEMBERED = 1024
"""The next copy of a damaged segment also stays in memory, in case the disk damages all it gets."""
_UNREAD_BYTES = 20 << 20
"""This much of what has just been written stays in memory until its readers have passed it. That
covers one reader's window, and spares a fast one from reading back and checking every byte."""
_FIRST_CANDIDATES = 16
"""An eviction mostly takes one segment, so it asks the index for few, and for more if need be."""


_STRENGTH = {reason: number for number, reason in enumerate(Reason)}


class WholeSegments:
    """Owns the whole segments on disk and in memory, and the order in which they were used.

    The gateway reads from it, and it and placement put segments into it, from any thread. `in`,
    `mask`, `reason`, `usage`, `protect`, `in_memory` and `capacity` never block. The others may.
    """

    def __init__(self, files: PackFiles, budget: Budget, catch_up: Callable[[], object]) -> None:
        """`catch_up` follows other processes, and goes on with rebuilding a lost index."""
        self._allowed: float = 0  # For kept segments, at the last look.
        self._files = files
        self._index = files.index
        self._contents = files.contents
        self._budget = budget
        self._catch_up = catch_up
        self._sets = {reason: files.contents.ids(reason) for reason in Reason}
        self._memory = SegmentsInMemory()
        self._protected: Collection[bytes] = frozenset()
        self._unread = SegmentsInMemory(_UNREAD_BYTES)  # Copies of protected segments on disk.
        self._reads: dict[bytes, int] = {}  # The number of each one's last read, until saved.
        self._read_numbers = count()
        self._damaged: deque[bytes] = deque(maxlen=_DAMAGED_REMEMBERED)

    def __contains__(self, segment_id: bytes) -> bool:
        return self.reason(segment_id) is not None or segment_id in self._memory.ids

    @property
    def capacity(self) -> float:
        """How many bytes of protected segments are sure to stay."""
        is_known = self._files.disk.state is DiskState.WORKING and self._allowed < inf
        return max(MEMORY_BYTES, self._allowed if is_known else 0)

    def mask(self, ids: Buffer) -> Mask:
        """For each of these joined ids, whether the segment can be read here."""
        prefixes = prefixes_of(ids)
        return self._memory.ids.mask(prefixes) | self._contents.mask(Reason, prefixes)

    def has_stored(self, ids: Buffer) -> bool:
        """Whether all of these joined ids are on the disk, and so outlast a restart."""
        return bool(self._contents.mask(Reason, prefixes_of(ids)).all())

    def reason(self, segment_id: bytes) -> Reason | None:
        """None if the segment is not on disk."""
        return next((each for each in reversed(Reason) if segment_id in self._sets[each]), None)

    def usage(self, reason: Reason) -> Usage:
        return self._contents.usage.get(reason, Usage())

    def protect(self, ids: Collection[bytes]) -> None:
        """Replaces the set that readers have yet to reach. The caller must not change it."""
        self._protected = ids
        self._unread.keep_only(ids)

    def in_memory(self, segment_id: bytes) -> bytes | None:
        """The segment, if it can be had without the disk."""
        return self._unread.get(segment_id) or self._memory.get(segment_id)

    def put(self, segments: Iterable[tuple[Segment, Buffer]], reason: Reason = Reason.KEPT) -> None:
        """Stores verified segments, or strengthens the reason of those that are here already.

        A kept segment that the disk can't take stays in memory. For others it raises StorageError.
        """
        data = {segment.id: each for segment, each in segments}
        if reason is not Reason.KEPT:
            self._write(data, reason)
        elif data:
            self._keep(data)

    def put_in_memory(self, segments: Iterable[tuple[Segment, Buffer]]) -> None:
        for segment, data in segments:
            self._memory.put(segment.id, bytes(data), self._protected)

    def read(
        self, segment_id: bytes, start: int = 0, stop: int = MAX_SEGMENT_BYTES
    ) -> bytes | None:
        """Checked bytes of a segment, or None if it is absent. A damaged one is dropped."""
        if (data := self.in_memory(segment_id)) is not None:
            return data[start:stop]
        if (data := self.read_from_disk(segment_id, start, stop)) is not None:
            self._reads[segment_id] = next(self._read_numbers)
        return data

    def read_from_disk(
        self, segment_id: bytes, start: int = 0, stop: int = MAX_SEGMENT_BYTES
    ) -> bytes | None:
        """As `read`, but it does not count as a reader's use of the segment."""
        with suppress(StorageError):
            for is_last_try in False, True:  # Another thread may be moving the pack.
                for location in self._locate([segment_id]):
                    try:
                        if (data := self._read_pack(location.path, start, stop)) is not None:
                            return data
                    except StorageError:  # So that the segment is asked of the server.
                        self._files.leave_out(location.path)
                if not is_last_try:
                    self._catch_up()
        return None

    def set_reason(self, ids: Iterable[bytes], reason: Reason) -> None:
        """Renames the packs of those that are on disk."""
        with self._files.lock:
            self._files.move([x.path for x in self._locate(ids) if x.area != reason], reason)

    def discard(self, ids: Iterable[bytes]) -> None:
        """Frees these segments. Those that a reader has yet to reach are kept instead."""
        with self._files.lock:
            paths = [location.path for location in self._locate(ids)]
            self._files.remove([path for path in paths if not self._is_protected(path)])
            self._files.move([path for path in paths if self._is_protected(path)], Reason.KEPT)

    def check(self, path: PackPath) -> bool:
        """Reads a pack, and drops it if it is damaged. Returns whether it was intact."""
        if self._read_pack(path, 0, MAX_SEGMENT_BYTES) is None:
            return False
        with self._files.lock, suppress(OSError, DamagedPack):
            if (record := self._files.describe(path)).entries != self._index.entries(path):
                self._files.record([record])
        return True

    def trim(self, coming: int = 0) -> float:
        """Evicts until `coming` more bytes fit the budget. Returns how many more bytes do fit."""
        with self._files.lock:
            budget = self._budget
            self._allowed = allowed = max(0, min(budget.keep_bytes, budget.space_for_kept()))
            if coming > allowed:  # It can't fit, so nothing goes for its sake.
                coming = 0
            if (excess := budget.kept_bytes + coming - allowed) > 0:
                self._evict(excess)
            return allowed - budget.kept_bytes

    def give_way(self, size: float) -> None:
        """Evicts kept segments if the plan's next `size` bytes would not fit beside them."""
        with self._files.lock:
            kept = self._budget.kept_bytes
            if kept and (excess := kept + size - self._budget.space_for_kept()) > 0:
                self._evict(excess)

    def save_reads(self) -> None:
        reads, self._reads = self._reads.copy(), {}
        if reads:
            self._index.mark_read(Reason.KEPT, sorted(reads, key=reads.__getitem__))

    def cost(self, segment_size: packs.Bytes) -> packs.Bytes:
        """What a whole segment takes on the disk."""
        return self._files.cost(packs.whole_pack_bytes(segment_size))

    def _keep(self, data: dict[bytes, Buffer]) -> None:
        on_disk: set[bytes] = set()
        self._reads.update(zip(data, self._read_numbers, strict=False))
        if self._files.disk.state is not DiskState.AWAY:
            with suppress(StorageError), self._files.lock:  # The disk has noted the trouble.
                on_disk = {location.segment_id for location in self._locate(data)}
                new = {x: self.cost(len(data[x])) for x in data if x not in on_disk}
                space, fitting = self.trim(sum(new.values())), {}
                for segment_id, size in new.items():
                    if (space := space - size) >= 0:
                        fitting[segment_id] = data[segment_id]
                self._write(fitting, Reason.KEPT)
                on_disk.update(fitting)
        for segment_id, each in data.items():
            if segment_id not in on_disk or segment_id in self._damaged:
                self._memory.put(segment_id, bytes(each), self._protected)
            elif segment_id in self._protected:
                self._unread.put(segment_id, bytes(each), self._protected)

    def _write(self, data: dict[bytes, Buffer], reason: Reason) -> None:
        with self._files.lock:
            held = self._locate(data)
            weaker = [x.path for x in held if _STRENGTH[Reason(x.area)] < _STRENGTH[reason]]
            self._files.move(weaker, reason)
            on_disk = {location.segment_id for location in held}
            if new := [each for each in data if each not in on_disk]:
                self._files.write(reason, (packs.pack_whole(each, data[each]) for each in new))
        for segment_id in data.keys() - self._damaged.copy():
            self._memory.discard(segment_id)

    def _evict(self, size: float) -> None:
        self.save_reads()
        most = _FIRST_CANDIDATES
        while True:
            candidates, chosen, freed = self._index.least_recently_read(Reason.KEPT, most), [], 0
            for path in candidates:
                if freed < size and path.area == Reason.KEPT and not self._is_protected(path):
                    chosen.append(path)
                    freed += self._files.cost(packs.size_in_name(path.name))
            if freed >= size or len(candidates) < most:
                self._files.remove(chosen)
                return
            most *= 4

    def _is_protected(self, path: PackPath) -> bool:
        match = packs.NAME.fullmatch(path.name)
        return match is not None and bytes.fromhex(match[1]) in self._protected

    def _locate(self, ids: Iterable[bytes]) -> list[PackLocation]:
        """The name is compared too, since the checksums in a pack vouch only for that."""
        ids = set(ids)
        return [
            each
            for each in self._index.locate(ids)
            if each.area in _STRENGTH
            and each.segment_id in ids
            and each.name[: 2 * ID_BYTES] == each.segment_id.hex()
        ]

    def _read_pack(self, path: PackPath, start: int, stop: int) -> bytes | None:
        """Raises StorageError if the pack can't be read just now, and may well be intact."""
        try:
            data = self._files.read(path, partial(packs.read_range, start=start, stop=stop))
        except DamagedPack:
            log.warning("A segment in the cache is damaged, and is dropped.")
            self._damaged.append(bytes.fromhex(path.name[: 2 * ID_BYTES]))
            self._files.drop_damaged(path)
            return None
        if data is None:
            with self._files.lock:  # Waits for a move or an eviction that is under way.
                self._files.record(removed=[path])
        return data
