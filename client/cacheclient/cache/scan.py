"""Bringing the index into line with the folders of packs.

One mechanism serves a first start on a cache of an earlier release, a lost index, a crash between
a pack and its record, and packs that somebody deleted. It reads only the folders whose time has
changed, so an idle cache costs one `stat` for each thousand packs.
"""

import os
import time
from collections.abc import Collection, Generator, Iterator
from contextlib import suppress
from itertools import islice

from cacheclient.cache import packs
from cacheclient.cache.folder import PACKS, PLAN_AREA
from cacheclient.cache.index import VALUES_A_QUERY
from cacheclient.cache.pack_files import PackFiles
from cacheclient.cache.packs import DamagedPack
from cacheclient.cache.tables import PackPath
from codedcache.system.files import TEMPORARY

_SETTLED_SECONDS = 60
"""By this age, a pack has reached the disk, and a temporary file is that of a killed process."""
_REREAD_SECONDS = 60
"""This often, one folder is read although its time is unchanged, and each gets its turn. On FAT,
Windows does not change a folder's time when a file in it comes or goes."""


class Scanner:
    """Owns the list of the packs that were found damaged. The store runs one scan at a time."""

    def __init__(self, files: PackFiles, whole_areas: Collection[str]) -> None:
        self.damaged: set[PackPath] = set()  # They are in no index, and wait to be removed.
        self.trouble: OSError | None = None  # Why a pack is left out that may well be intact.
        self.vanished = 0  # Packs that the index had, and the disk had not. The store clears it.
        self._files = files
        self._index = files.index
        self._whole_areas = whole_areas
        self._turn = -1

    def scan(self, everything: bool = False) -> Iterator[None]:
        """Yields after each small step, so that the caller can pause. Raises OSError."""
        self.damaged, self.trouble = set(), None
        scanned = {folder.path: folder.scanned_mtime for folder in self._index.folders()}
        present = self._folders()
        turn, last_turn = int(time.monotonic() // _REREAD_SECONDS), self._turn
        self._turn = turn
        for number, folder in enumerate(present):
            with suppress(FileNotFoundError, NotADirectoryError):
                mtime = os.stat(self._files.on_disk(folder)).st_mtime_ns
                changed = everything or mtime != scanned.get(folder) or not mtime
                if changed or (turn != last_turn and number == turn % len(present)):
                    is_sound = yield from self._scan_folder(folder)
                    settled = is_sound and abs(time.time() - mtime / 1e9) > _SETTLED_SECONDS
                    if everything or (mtime if settled else 0) != scanned.get(folder, 0):
                        self._index.set_scanned(folder, mtime if settled else 0)
        for folder in scanned.keys() - set(present):
            yield from self._forget_absent(folder)
            self._index.forget_folder(folder)

    def _folders(self) -> list[str]:
        """Those of whole segments come first, since a gateway may be waiting to serve them."""
        plans = filter(PLAN_AREA.fullmatch, self._subfolders(PACKS))
        numbered = [
            f"{PACKS}/{area}/{name}"
            for area in (*self._whole_areas, *plans)
            for name in self._subfolders(f"{PACKS}/{area}")
            if name.isascii() and name.isdigit()
        ]
        return [*numbered, *filter(PLAN_AREA.fullmatch, self._subfolders(""))]

    def _subfolders(self, folder: str) -> list[str]:
        try:
            with os.scandir(self._files.on_disk(folder)) as entries:
                return sorted(entry.name for entry in entries if entry.is_dir())
        except (FileNotFoundError, NotADirectoryError):
            return []

    def _scan_folder(self, folder: str) -> Generator[None, None, bool]:
        """Returns whether all in it is in order. A flat folder's names may not fit in memory."""
        is_sound, listed = True, 0
        with os.scandir(self._files.on_disk(folder)) as entries:
            while page := [entry.name for entry in islice(entries, VALUES_A_QUERY)]:
                for name in page:
                    if name.endswith(TEMPORARY):
                        self._remove_if_abandoned(folder, name)
                names = list(filter(packs.NAME.fullmatch, page))
                sound = self._scan_packs(folder, names)
                is_sound &= sound == len(names)
                listed += sound
                yield
        if listed != self._index.count_packs(folder):
            yield from self._forget_absent(folder)
        return is_sound

    def _scan_packs(self, folder: str, names: list[str]) -> int:
        """Returns how many of these packs are in the index afterwards."""
        known, added, removed = self._index.known_names(folder, names), [], []
        start = self._files.on_disk(folder, "")
        for name in names:
            try:
                if name not in known or os.stat(start + name).st_size != packs.size_in_name(name):
                    added.append(self._files.describe(PackPath(folder, name)))
            except FileNotFoundError:
                removed.append(PackPath(folder, name))
            except (OSError, DamagedPack) as error:
                self._files.disk.require()
                if self._files.is_damage(error):
                    self.damaged.add(PackPath(folder, name))
                    removed.append(PackPath(folder, name))
                elif isinstance(error, OSError):
                    self.trouble = error
        removed = [path for path in removed if path.name in known]
        self._files.record(added, removed)
        return len(known.union(record.path.name for record in added)) - len(removed)

    def _forget_absent(self, folder: str) -> Iterator[None]:
        names = self._index.names(folder)
        while page := [PackPath(folder, name) for name in islice(names, VALUES_A_QUERY)]:
            absent = [path for path in page if self._is_absent(path)]
            self._files.disk.require()
            self._files.record(removed=absent)
            self.vanished += len(absent)
            yield

    def _is_absent(self, path: PackPath) -> bool:
        try:
            os.stat(self._files.on_disk(*path))
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return True
        except OSError as error:
            self.trouble = error
        return False

    def _remove_if_abandoned(self, folder: str, name: str) -> None:
        with suppress(OSError):
            path = self._files.on_disk(folder, name)
            if abs(time.time() - os.stat(path).st_mtime) > _SETTLED_SECONDS:
                os.unlink(path)
