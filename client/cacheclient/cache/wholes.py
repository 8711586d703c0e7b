"""Whole segments in the store: why each is held, reading them, and evicting those only kept."""

import logging
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from enum import StrEnum

from cacheclient.cache import packs
from cacheclient.cache.id_set import Mask, prefixes_of
from cacheclient.cache.index import PackLocation, Usage
from cacheclient.cache.memory import MEMORY_BYTES, SegmentsInMemory
from cacheclient.cache.pack_files import PackFiles, is_damage
from cacheclient.cache.packs import DamagedPack
from cacheclient.cache.tables import PackPath
from codedcache.errors import StorageError
from codedcache.segments import DEFAULT_KEEP_BYTES, ID_BYTES, MAX_SEGMENT_BYTES, Buffer, Segment

log = logging.getLogger(__name__)

_DAMAGED_REMEMBERED = 1024
"""The next copy of a damaged segment also stays in memory, in case the disk damages all it gets."""
_UNREAD_BYTES = 20 << 20
"""This much of what has just been written stays in memory until its readers have passed it. That
covers one reader's window, and spares a fast one from reading back and checking every byte."""
_FIRST_CANDIDATES = 16
"""An eviction mostly takes one segment, so it asks the index for few, and for more if need be."""


class Reason(StrEnum):
    """Why a whole segment is held, weakest first. Each is an area of the store."""

    KEPT = "kept"  # It was read ahead or read, and goes when its space is needed.
    TIER = "tier"  # The plan holds it whole.
    PINNED = "pinned"


LASTING = Reason.TIER, Reason.PINNED
"""Segments that are held for these reasons are never evicted, and count in the plan's budget."""
_STRENGTH = {reason: number for number, reason in enumerate(Reason)}


class WholeSegments:
    """Owns the whole segments on disk and in memory, their last reads, and the budget `--keep`.

    The gateway reads from it, and it and placement put segments into it, from any thread. `in`,
    `mask`, `reason`, `usage`, `protect`, `in_memory` and `capacity` never block. The others may.
    """

    def __init__(
        self, files: PackFiles, space_for_kept: Callable[[], float], catch_up: Callable[[], object]
    ) -> None:
        """`catch_up` follows other processes, and goes on with rebuilding a lost index."""
        self.keep_bytes = DEFAULT_KEEP_BYTES
        self.capacity = MEMORY_BYTES  # How many bytes of protected segments are sure to stay.
        self._files = files
        self._index = files.index
        self._contents = files.contents
        self._space_for_kept = space_for_kept
        self._catch_up = catch_up
        self._sets = {reason: files.contents.ids(reason) for reason in Reason}
        self._memory = SegmentsInMemory()
        self._protected: Collection[bytes] = frozenset()
        self._unread = SegmentsInMemory(_UNREAD_BYTES)  # Copies of protected segments on disk.
        self._read_times: dict[bytes, float] = {}  # Those that are not in the index yet.
        self._is_failing = False
        self._damaged: deque[bytes] = deque(maxlen=_DAMAGED_REMEMBERED)

    def __contains__(self, segment_id: bytes) -> bool:
        return self.reason(segment_id) is not None or segment_id in self._memory.ids

    def mask(self, ids: Buffer) -> Mask:
        """For each of these joined ids, whether the segment can be read here."""
        prefixes = prefixes_of(ids)
        found = self._memory.ids.mask(prefixes)
        for held in self._sets.values():
            found |= held.mask(prefixes)
        return found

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

    def read(
        self, segment_id: bytes, start: int = 0, stop: int = MAX_SEGMENT_BYTES
    ) -> bytes | None:
        """Checked bytes of a segment, or None if it is absent. A damaged one is dropped."""
        if (data := self.in_memory(segment_id)) is not None:
            return data[start:stop]
        if (data := self.read_from_disk(segment_id, start, stop)) is not None:
            self._read_times[segment_id] = time.time()
        return data

    def read_from_disk(
        self, segment_id: bytes, start: int = 0, stop: int = MAX_SEGMENT_BYTES
    ) -> bytes | None:
        """As `read`, but it does not count as a reader's use of the segment."""
        with suppress(StorageError):
            for is_last_try in False, True:  # Another thread may be moving the pack.
                for location in self._locate([segment_id]):
                    if (data := self._read_pack(location.path, start, stop)) is not None:
                        return data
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

    def trim(self, coming: int = 0) -> int:
        """Evicts until `coming` more bytes fit the budget. Returns how many more bytes do fit."""
        with self._files.lock:
            allowed = int(max(0, min(self.keep_bytes, self._space_for_kept())))
            self.capacity = max(MEMORY_BYTES, 0 if self._is_failing else allowed)
            excess = self.usage(Reason.KEPT).disk_bytes - allowed + (coming <= allowed) * coming
            if excess > 0:
                self._evict(excess)
            return allowed - self.usage(Reason.KEPT).disk_bytes

    def give_way(self, size: int) -> None:
        """Evicts kept segments if the plan's next `size` bytes would not fit beside them."""
        with self._files.lock:
            kept = self.usage(Reason.KEPT).disk_bytes
            if kept and (excess := kept + size - self._space_for_kept()) > 0:
                self._evict(int(excess))

    def save_read_times(self) -> None:
        times, self._read_times = self._read_times, {}
        if times:
            self._index.set_read_times(times.copy())

    def _keep(self, data: dict[bytes, Buffer]) -> None:
        on_disk: set[bytes] = set()
        try:
            with self._files.lock:
                on_disk = {location.segment_id for location in self._locate(data)}
                self._read_times.update(dict.fromkeys(on_disk, time.time()))
                new = {x: packs.whole_pack_bytes(len(data[x])) for x in data if x not in on_disk}
                space, fitting = self.trim(sum(new.values())), {}
                for segment_id, size in new.items():
                    if (space := space - size) >= 0:
                        fitting[segment_id] = data[segment_id]
                self._write(fitting, Reason.KEPT)
                on_disk.update(fitting)
                self._is_failing &= not fitting
        except StorageError as error:
            if not self._is_failing:
                log.warning("%s What is being read stays in memory meanwhile.", error)
            self._is_failing, self.capacity = True, MEMORY_BYTES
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
            self._files.write(
                reason, (packs.pack_whole(*x) for x in data.items() if x[0] not in on_disk)
            )
        for segment_id in data.keys() - self._damaged.copy():
            self._memory.discard(segment_id)

    def _evict(self, size: int) -> None:
        self.save_read_times()
        count = _FIRST_CANDIDATES
        while True:
            candidates, chosen, freed = self._index.least_recently_read(Reason.KEPT, count), [], 0
            for path in candidates:
                if freed < size and path.area == Reason.KEPT and not self._is_protected(path):
                    chosen.append(path)
                    freed += packs.size_in_name(path.name)
            if freed >= size or len(candidates) < count:
                self._files.remove(chosen)
                return
            count *= 4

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
        with self._files.reading():
            try:
                with open(self._files.on_disk(*path), "rb") as file:
                    return packs.read_range(path.name, file, start, stop)
            except (FileNotFoundError, NotADirectoryError, ValueError):
                with self._files.lock:  # Waits for a move or an eviction that is under way.
                    self._files.record(removed=[path])
                return None
            except (OSError, DamagedPack) as error:
                if not is_damage(error):
                    raise
        log.warning("A segment in the cache is damaged, and is dropped.")
        self._damaged.append(bytes.fromhex(path.name[: 2 * ID_BYTES]))
        try:
            self._files.remove([path])
        except StorageError:  # A failing disk may refuse that too.
            self._files.record(removed=[path])
        return None
