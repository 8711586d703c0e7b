"""A cache's data and index on disk, as one object for all the threads of a process."""

import os
import shutil
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from math import inf
from pathlib import Path
from weakref import WeakValueDictionary

from cacheclient.cache import mounts, packs
from cacheclient.cache.blobs import BlockFile
from cacheclient.cache.budget import Budget
from cacheclient.cache.contents import Contents
from cacheclient.cache.disk import Disk
from cacheclient.cache.folder import LASTING, PACKS, PLAN_AREA, CacheFolder, Reason
from cacheclient.cache.hints import CacheSettings
from cacheclient.cache.id_set import Mask, prefixes_of
from cacheclient.cache.index import StoreIndex
from cacheclient.cache.migration import migrate
from cacheclient.cache.pack_files import PackFiles
from cacheclient.cache.scan import Scanner
from cacheclient.cache.shares import PlanShares
from cacheclient.cache.tables import PackPath
from cacheclient.cache.wholes import WholeSegments
from codedcache.errors import CodedCacheError, StorageError
from codedcache.segments import Buffer
from codedcache.system.files import block_bytes
from codedcache.system.progress import Progress
from codedcache.wire.messages import DiskState

STEP_SECONDS = 0.5
"""Long work is done in steps of this length, so that a process which is told to stop soon does."""

_in_use: WeakValueDictionary[Path, "Store"] = WeakValueDictionary()


class Store:
    """Owns a cache's packs and index. It needs no server, and touches no disk until it is used.

    `wholes` has the whole segments, and `shares(area)` the shares of a plan. `holds`, `mask` and
    `cached_bytes` answer from memory, as of the last refresh or change. The other methods block.
    """

    def __init__(self, cache: CacheFolder) -> None:
        self.cache = cache
        self.disk = Disk(cache.folder)
        self.settings = CacheSettings(self.disk)
        self.index = StoreIndex(cache.folder, self._is_usable)
        self.ranked_blocks = BlockFile(cache.folder / "ranked.sqlite", self._is_usable)
        self.contents = Contents(self.index)
        self.budget = Budget(self.disk, self.contents, self.settings)
        self.files = PackFiles(cache, self.disk, self.index, self.contents)
        self.wholes = WholeSegments(self.files, self.budget, self.catch_up)
        self._plan_areas: tuple[str, ...] = ()  # That of the current plan, once it is known.
        self._held_areas: tuple[str, ...] = tuple(Reason)
        self._scanner = Scanner(self.files, list(Reason))
        self._scan: Iterator[None] | None = None  # The one that is under way.
        self._scanned_generation: int | None = None  # Of the index, at the last complete scan.
        self._scan_lock = threading.Lock()

    def claim(self, fingerprint: bytes, client: int, replaced: Iterable[bytes] = ()) -> None:
        """Makes the folder that id's cache. `replaced` are servers whose cache it takes over.

        It raises DiskError if the disk refuses, and another error if the cache is somebody's.
        """
        with self.files.lock:
            self.disk.require()
            if self.cache.owner() != (fingerprint.hex(), client):
                with self.disk.writing():
                    for server in replaced:
                        self.cache.take_over(server, fingerprint, client)
                    self.cache.set_owner(fingerprint, client)
                self._scanned_generation = None
            mounts.remember(self.cache.folder)
            self.settings.reload()

    def shares(self, area: str) -> PlanShares:
        return PlanShares(self.files, area)

    def use_plan(self, area: str) -> PlanShares:
        """Makes it the current plan. Its shares count as held from the next refresh on."""
        self._plan_areas, self._held_areas = (area,), (area, *Reason)
        self.contents.ids(area)
        return self.shares(area)

    def holds(self, segment_id: bytes) -> bool:
        """Whether the disk has the segment's share of the current plan, or all of the segment."""
        return any(segment_id in self.contents.ids(area) for area in self._held_areas)

    def mask(self, ids: Buffer) -> Mask:
        """What `holds` says for each of these joined ids."""
        return self.contents.mask(self._held_areas, prefixes_of(ids))

    def belongs_to(self, fingerprint: bytes) -> bool:
        """Whether files may be made beside the packs. A cache of another server is left alone."""
        with suppress(CodedCacheError):
            self.disk.require()
            owner = self.cache.owner()
            return not owner or owner[0] == fingerprint.hex()
        return False

    def has_stored(self, ids: Buffer) -> bool | None:
        """Whether the disk has all these segments whole. None while it is away or being read."""
        is_known = (
            self._scanned_generation == self.index.generation
            and self.disk.state is not DiskState.AWAY
        )
        return self.wholes.has_stored(ids) or (False if is_known else None)

    def plan_areas(self) -> list[str]:
        """Those of the current and of earlier plans that have any shares."""
        return sorted(filter(PLAN_AREA.fullmatch, self.contents.usage))

    @property
    def cached_bytes(self) -> int:
        """The data in the current plan's shares, and in whole segments that are not merely kept.

        Until a server has named the plan, the one with the most data is taken for it.
        """
        areas = self._plan_areas or self.plan_areas()
        shares = max((self.shares(area).usage.data_bytes for area in areas), default=0)
        return shares + sum(self.wholes.usage(reason).data_bytes for reason in LASTING)

    def refresh(self, seconds: float = inf) -> bool:
        """Catches up with other processes and with the folders. Returns whether it finished.

        The next call goes on with a refresh that ran out of time.
        """
        deadline = time.monotonic() + seconds
        if not self._scan_lock.acquire(timeout=-1 if seconds == inf else seconds):
            return False
        try:
            steps, self._scan = self._scan or self._refresh_steps(), None
            with self.disk.reading():
                for _ in steps:
                    if time.monotonic() > deadline:
                        self._scan = steps
                        return False
            return True
        finally:
            self._scan_lock.release()

    def catch_up(self) -> None:
        """Follows the index, after something was not found. It scans only if that is overdue."""
        if self._scanned_generation == self.index.generation and not self._holds_what_is_away():
            self.contents.catch_up()
        else:
            self.refresh(STEP_SECONDS)

    def migrate(self, seconds: float) -> bool:
        """Takes over a cache of an earlier release; `migration.migrate` says when that is safe."""
        self.disk.require()
        return migrate(self.cache, self.files, seconds)

    @property
    def has_damaged_packs(self) -> bool:
        return bool(self._scanner.damaged)

    def take_vanished(self) -> int:
        """How many packs have been found missing since the last call."""
        count, self._scanner.vanished = self._scanner.vanished, 0
        return count

    def remove_damaged(self) -> int:
        """Removes the packs that the last scan found damaged, and returns how many they were."""
        with self.files.lock:
            damaged, self._scanner.damaged = self._scanner.damaged.copy(), set()
            # A pack that is in the index again has been written anew under the same name.
            self.files.remove([path for path in damaged if not self.index.entries(path)])
        self.files.has_found_damage |= bool(damaged)
        return len(damaged)

    def free_copies(self) -> None:
        for path in self.index.packs_with_copies():
            if PLAN_AREA.fullmatch(path.area):
                self.shares(path.area).free_copies(path)

    def remove_plan(self, area: str) -> None:
        self.shares(area).free_packs(inf)
        for path in self.files.on_disk(PACKS, area), self.files.on_disk(area):
            shutil.rmtree(path, ignore_errors=True)
            with suppress(OSError):  # A migration leaves a file in place of the flat folder.
                os.unlink(path)

    def check(self, paths: Iterable[PackPath]) -> int:
        """Reads packs, drops what is damaged, and returns how many shares or segments that was."""
        return sum(
            not self.wholes.check(path)
            if packs.is_whole(path.name)
            else len(self.shares(path.area).check(path))
            for path in paths
        )

    def check_all(self, progress: Progress) -> int:
        """As `check`, for every pack and the index. Raises StorageError if one can't be read."""
        self.disk.require()
        self.index.check()
        with self._scan_lock, self.disk.reading():
            self._scan = None
            for _ in self._refresh_steps(everything=True):
                pass
            if self._scanner.trouble:
                raise self._scanner.trouble
        damaged, done = self.remove_damaged(), 0
        total = sum(usage.disk_bytes for usage in self.contents.usage.values())
        for folder in self.index.folders():
            for name in self.index.names(folder.path):
                damaged += self.check([PackPath(folder.path, name)])
                done += self.files.cost(packs.size_in_name(name))
                progress("Checking", min(done, total), total)
        return damaged

    def _refresh_steps(self, everything: bool = False) -> Iterator[None]:
        self.disk.look()
        self.settings.reload()
        self.index.follow_file()
        self.ranked_blocks.database.follow_file()
        self.contents.catch_up()
        generation, is_recounted = None, False
        while generation != self.index.generation:  # The index may be replaced during a scan.
            generation = self.index.generation
            if self.disk.is_present():
                self.files.block_bytes = block_bytes(self.cache.folder, self.cache.record_path)
                is_recounted |= self.index.count_in_blocks(self.files.block_bytes)
                yield from self._scanner.scan(everything)
            else:  # It has only just gone, so the index has yet to leave its file.
                self.index.follow_file()
        was_replaced = generation != (self._scanned_generation or 0)
        self.contents.catch_up(reload=was_replaced or is_recounted or everything)
        self._scanned_generation = generation

    def _holds_what_is_away(self) -> bool:
        return self.disk.state is DiskState.AWAY and bool(self.contents.usage)

    def _is_usable(self) -> bool:
        """Whether the folder is there, and is a cache."""
        with suppress(StorageError):
            return self.disk.is_present() and bool(self.cache.owner())
        return False


def open_store(cache: CacheFolder) -> Store:
    """The one store of this process for that folder."""
    return _in_use.get(cache.folder) or _in_use.setdefault(cache.folder, Store(cache))
