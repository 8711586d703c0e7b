"""The library on disk: noticing changes, hashing settled files, and reading segments.

Every method blocks, and may run in any thread. `catalogue` is replaced, never changed.
"""

import logging
import os
import threading
import time
from collections.abc import Callable
from io import FileIO
from pathlib import Path

from cachesrv.library import scan
from cachesrv.library.catalogue import Catalogue, Entry
from cachesrv.library.index import Index
from cachesrv.library.scan import Stamp
from codedcache.names import as_text
from codedcache.segments import Segment, cut, digest
from codedcache.units import counted, format_size
from codedcache.wire.messages import MAX_LIBRARY_FILES

log = logging.getLogger(__name__)

_NO_WAIT = getattr(os, "O_NONBLOCK", 0)
_PATIENCE_SECONDS = 60
"""An unchanged file is served after this long even if a writer still has it open."""


class Library:
    def __init__(self, root: Path, index: Index, segment_bytes: int, settle: float) -> None:
        self.root = root
        self.stopping = False
        self.survey_seconds = 0.0
        self.surveyed_at = 0.0
        self.catalogue = Catalogue(index.load(), set(), segment_bytes)
        self._prefix = os.fsencode(os.path.join(root, ""))
        self._index = index
        self._segment_bytes = segment_bytes
        self._settle = settle
        self._lock = threading.Lock()
        self._unhashed: dict[bytes, tuple[Stamp, float]] = {}  # With the time it last changed.
        self._unreadable: dict[bytes, Stamp] = {}
        self._doubted: set[bytes] = set()
        self._noticed: set[tuple[str, str]] = set()

    def survey(self) -> None:
        """Compares the folder with the catalogue. It reads no file's content."""
        asked = time.monotonic()
        with self._lock:
            if self.surveyed_at > asked:
                return
            started = time.monotonic()
            # A share that is unmounted for a while must not empty every client's cache.
            if self.root.is_dir():
                self._survey()
            else:
                self._notice(str(self.root), "the library folder is missing")
            self.surveyed_at, self.survey_seconds = started, time.monotonic() - started

    def hash_settled(self, progress: Callable[[str, int, int], None] | None = None) -> None:
        """Adds the files that have stopped changing."""
        with self._lock:
            now = time.time()
            ready = {n: v for n, v in self._unhashed.items() if now - v[1] >= self._settle}
        total, done = sum(stamp.size for stamp, _ in ready.values()), 0

        def advance(size: int) -> None:
            nonlocal done
            done += size
            if progress:
                progress("Hashing", done, total)

        hashed: dict[bytes, Entry] = {}
        publish_at = time.monotonic() + 10
        for name, (stamp, changed_at) in ready.items():
            if self.stopping:
                break
            ids = self._hash(name, stamp, now - changed_at < _PATIENCE_SECONDS, advance)
            if ids is not None:
                hashed[name] = Entry(stamp, ids)
            if time.monotonic() > publish_at:
                self._add(hashed)
                hashed, publish_at = {}, time.monotonic() + 10
        self._add(hashed)
        advance(total)

    def read(self, segment: Segment, *, verify: bool) -> bytes | None:
        """The segment, or None if its file has changed or vanished.

        Without `verify` an untouched file is trusted; the clients check the hash in any case.
        """
        catalogue = self.catalogue
        if not (location := catalogue.locations.get(segment.id)):
            return None
        try:
            with self._open(location.name) as file:
                file.seek(location.offset)
                data = file.read(location.size)
                stamp = catalogue.files[location.name].stamp
                trusted = not verify and Stamp.of(os.fstat(file.fileno())) == stamp
            if (trusted and len(data) == location.size) or digest(data) == segment.id:
                return data
        except OSError as error:
            log.debug("Can't read %s: %s", as_text(location.name), error.strerror)
        self._doubted.add(location.name)
        self.surveyed_at = 0.0
        return None

    def _survey(self) -> None:
        old, now = self.catalogue.files, time.time()
        doubted, self._doubted = self._doubted, set()
        files: dict[bytes, Entry] = {}
        unhashed: dict[bytes, tuple[Stamp, float]] = {}
        for name, stamp in scan.walk(self.root, self._notice):
            if len(files) + len(unhashed) >= MAX_LIBRARY_FILES:
                self._notice("further files", f"a library holds at most {MAX_LIBRARY_FILES:,}")
                break
            if self._unreadable.get(name) == stamp:
                continue
            if entry := old.get(name):
                files[name] = entry
            if not entry or entry.stamp != stamp or name in doubted or name in self._unhashed:
                before, changed_at = self._unhashed.get(name, (None, stamp.ctime_ns / 1e9))
                unhashed[name] = stamp, min(now, changed_at) if before in (None, stamp) else now
        # A rename changes only the last field of the stamp.
        vanished = {old[name].stamp[:-1]: old[name] for name in old.keys() - files.keys()}
        renamed = {
            name: Entry(stamp, vanished[stamp[:-1]].ids)
            for name, (stamp, _) in unhashed.items()
            if stamp[:-1] in vanished
        }
        self._unhashed = {name: value for name, value in unhashed.items() if name not in renamed}
        self._publish(files, renamed)

    def _add(self, hashed: dict[bytes, Entry]) -> None:
        with self._lock:
            current = {
                name: entry
                for name, entry in hashed.items()
                if name in self._unhashed and self._unhashed[name][0] == entry.stamp
            }
            for name in current:
                del self._unhashed[name]
            if current:
                size = format_size(sum(entry.stamp.size for entry in current.values()))
                log.info("Hashed %s, %s.", counted(len(current), "new or changed file"), size)
                self._publish(self.catalogue.files, current)

    def _publish(self, kept: dict[bytes, Entry], changed: dict[bytes, Entry]) -> None:
        removed = self.catalogue.files.keys() - kept.keys()
        if changed or removed:
            self._index.save(changed, removed)
        if removed:
            log.info("%s left the library.", counted(len(removed), "name"))
        if changed or removed or self.catalogue.settling != self._unhashed.keys():
            self.catalogue = Catalogue(kept | changed, set(self._unhashed), self._segment_bytes)

    def _hash(
        self, name: bytes, stamp: Stamp, wary: bool, advance: Callable[[int], None]
    ) -> bytes | None:
        ids = []
        try:
            with self._open(name) as file:
                if Stamp.of(os.fstat(file.fileno())) != stamp:
                    return None
                if wary and scan.open_for_writing(file.fileno()):
                    return None
                for size in cut(stamp.size, self._segment_bytes):
                    if self.stopping:
                        return None
                    if len(data := file.read(size)) < size:
                        return None
                    ids.append(digest(data))
                    advance(size)
                return b"".join(ids) if Stamp.of(os.fstat(file.fileno())) == stamp else None
        except OSError as error:
            self._notice(as_text(name), error.strerror or "unreadable")
            self._unreadable[name] = stamp
            return None

    def _open(self, name: bytes) -> FileIO:
        # The file may have been swapped for a pipe, which must not hang us.
        return FileIO(self._prefix + name, opener=lambda path, mode: os.open(path, mode | _NO_WAIT))

    def _notice(self, name: str, why: str) -> None:
        if (name, why) not in self._noticed:
            self._noticed.add((name, why))
            log.warning("Skipping %s: %s.", name, why)
