"""Writing, moving and removing packs, each together with its record in the index.

Packs appear whole by rename and never change, so processes need no lock for them. They are not
synced to disk: what a power cut damages is found like any other damage, and fetched again. The
file always changes before the index, so a scan mends whatever a crash leaves between the two.

An area is the packs of one kind: the shares of one plan, or the segments that are whole for one
reason. Its packs lie in numbered folders.
"""

import errno
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import count
from typing import BinaryIO, TypeVar

from cacheclient.cache import packs
from cacheclient.cache.contents import Contents
from cacheclient.cache.disk import Disk
from cacheclient.cache.folder import PACKS, PLAN_AREA, CacheFolder, Reason
from cacheclient.cache.index import StoreIndex
from cacheclient.cache.packs import DamagedPack, Pack, PackEntry
from cacheclient.cache.tables import PackPath, PackRecord
from codedcache.errors import StorageError
from codedcache.system.files import give_to_owner, rename_over, write_file

T = TypeVar("T")

PACKS_A_FOLDER = 1000
"""A folder on FAT32 is full at 9,360 of our names, and exFAT searches one from its start."""


class PackFiles:
    """Owns the choice of folder for each pack. The store's parts change packs only through it.

    Every method blocks. `lock` is for a caller whose change depends on what it has just read.
    """

    def __init__(
        self, cache: CacheFolder, disk: Disk, index: StoreIndex, contents: Contents
    ) -> None:
        self.disk = disk
        self.block_bytes = 1  # Of the disk. The store sets it at each refresh.
        self.has_found_damage = False  # Since the store last cleared this.
        self.lock = threading.RLock()
        self.index = index
        self.contents = contents
        self.is_verifying = False  # Somebody has asked for a check of every pack.
        self._cache = cache
        self._left_out: set[PackPath] = set()  # They return to the index only if read in full.
        self._root = str(cache.folder)
        self._may_be_flat = True  # In the layout of 1.1, a plan's packs are in one folder.
        self._filling: dict[str, tuple[str, int]] = {}  # By area, a folder and its free slots.

    def on_disk(self, *parts: str) -> str:
        """The path of a folder or a pack, for the operating system."""
        return os.path.join(self._root, *parts)

    def write(self, area: str, new: Iterable[Pack], replaced: Sequence[PackPath] = ()) -> None:
        """Writes packs, and then removes those that they replace."""
        added, removed = [], []
        with self.lock:
            try:
                with self.disk.writing():
                    read_at = self._next_read(area)
                    for name, entries, parts in new:
                        path = PackPath(self._next_folder(area), name)
                        try:
                            write_file(self.on_disk(*path), *parts, durable=False)
                        except FileNotFoundError:
                            self._make_folder(path.folder)
                            write_file(self.on_disk(*path), *parts, durable=False)
                        added.append(self._new_record(path, entries, read_at))
                        self.disk.note_write()
                    for path in set(replaced).difference(record.path for record in added):
                        with suppress(FileNotFoundError, NotADirectoryError):
                            os.unlink(self.on_disk(*path))
                        removed.append(path)
            finally:
                self.record(added, removed)

    def remove(self, paths: Sequence[PackPath]) -> None:
        if paths:
            self.write(area="", new=(), replaced=paths)

    def read(self, path: PackPath, parse: Callable[[str, BinaryIO], T]) -> T | None:
        """None if the pack is gone. Raises DamagedPack, or StorageError if it may be intact."""
        with self.disk.reading():
            try:
                with open(self.on_disk(*path), "rb") as file:
                    return parse(path.name, file)
            except (FileNotFoundError, NotADirectoryError, ValueError):
                self.disk.require()
                return None
            except OSError as error:
                if self.is_damage(error) and self.disk.is_present():
                    raise DamagedPack(f"The pack {path.name} can't be read.") from error
                if error.errno == errno.EIO:
                    self.leave_out(path)
                raise

    def is_damage(self, error: Exception) -> bool:
        """Other errors, such as a lack of descriptors or of permission, say nothing about a pack.

        EIO may be a bad sector or a loose cable, so unless somebody has asked, it frees nothing.
        """
        numbers = [errno.EBADMSG, errno.EISDIR] + ([errno.EIO] if self.is_verifying else [])
        return isinstance(error, DamagedPack) or getattr(error, "errno", None) in numbers

    def drop_damaged(self, path: PackPath, area: str = "", intact: Iterable[Pack] = ()) -> None:
        """Replaces a damaged pack with what is intact in it. A failing disk may refuse that."""
        self.has_found_damage = True
        try:
            self.write(area, intact, [path])
        except StorageError:
            self.leave_out(path)

    def leave_out(self, path: PackPath) -> None:
        """The pack stays on the disk, and counts as absent for as long as it can't be read."""
        with self.lock:
            if self.disk.is_present():
                self._left_out.add(path)
                self.record(removed=[path])

    def cost(self, pack_bytes: packs.Bytes) -> packs.Bytes:
        return packs.in_blocks(pack_bytes, self.block_bytes)

    def move(self, paths: Sequence[PackPath], area: str) -> None:
        """Renames packs into the numbered folders of an area."""
        if not paths:
            return
        added, removed = [], []
        with self.lock:
            try:
                with self.disk.writing():
                    read_at = self._next_read(area)
                    for path in paths:
                        entries = self.index.entries(path)
                        target = PackPath(self._next_folder(area), path.name)
                        self._make_folder(target.folder)
                        with suppress(FileNotFoundError):
                            rename_over(self.on_disk(*path), self.on_disk(*target))
                            if entries:
                                added.append(self._new_record(target, entries, read_at))
                        removed.append(path)
            finally:
                self.record(added, removed)

    def record(self, added: Sequence[PackRecord] = (), removed: Sequence[PackPath] = ()) -> None:
        """Notes packs that have come or gone, in the index and in memory."""
        if added or removed:
            self.index.update(added, removed)
            self.contents.catch_up()

    def describe(self, path: PackPath) -> PackRecord:
        """What a pack holds, from the pack itself. Raises OSError or DamagedPack."""
        status = os.stat(self.on_disk(*path))
        if status.st_size != packs.size_in_name(path.name):
            raise DamagedPack(f"The pack {path.name} has the wrong size.")
        if path in self._left_out:
            with open(self.on_disk(*path), "rb") as file:
                packs.check_content(path.name, file)
            self._left_out.discard(path)
        if (entries := packs.entries_in_name(path.name)) is None:
            with open(self.on_disk(*path), "rb") as file:
                entries = packs.read_entries(path.name, file)
        return self._new_record(path, entries, status.st_mtime)

    def _new_record(self, path: PackPath, entries: list[PackEntry], read_at: float) -> PackRecord:
        """A place of 0 stands for a pack of shares, so that of a whole segment is at least 1."""
        return PackRecord(path, entries, max(1, read_at) if packs.is_whole(path.name) else 0)

    def _next_read(self, area: str) -> float:
        """Only kept segments are evicted, so only they need a place in the order of use."""
        return 1 + (self.index.latest_read(area) if area == Reason.KEPT else 0)

    def _next_folder(self, area: str) -> str:
        """Takes a slot for one pack. Folders that have half emptied are filled again."""
        self._may_be_flat = self._may_be_flat and self._cache.is_flat
        if self._may_be_flat and PLAN_AREA.fullmatch(area):
            return area
        folder, slots = self._filling.get(area, ("", 0))
        if not slots:
            sizes = {each.path: each.packs for each in self.index.folders(area)}
            sizes[folder] = PACKS_A_FOLDER  # Its latest packs may not be in the index yet.
            # A new process goes on with any folder that has a slot, or each would start its own.
            most = PACKS_A_FOLDER // 2 if folder else PACKS_A_FOLDER - 1
            candidates = (f"{PACKS}/{area}/{number}" for number in count())
            folder = next(each for each in candidates if sizes.get(each, 0) <= most)
            slots = PACKS_A_FOLDER - max(0, sizes.get(folder, 0))
        self._filling[area] = folder, slots - 1
        return folder

    def _make_folder(self, folder: str) -> None:
        if os.path.isdir(self.on_disk(folder)):
            return
        self.disk.require()  # It may have dropped off since the first pack of this batch.
        os.makedirs(self._root, 0o700, exist_ok=True)
        parts = folder.split("/")
        for depth in range(len(parts)):
            with suppress(FileExistsError):
                os.mkdir(path := self.on_disk(*parts[: depth + 1]), 0o700)
                give_to_owner(path)
