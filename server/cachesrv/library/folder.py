"""The library on disk: noticing changes, hashing settled files, and reading segments.

Every method blocks, and may run in any thread. `catalogue` is replaced, never changed.
A file leaves it only when its folder could be read and the file was not there.
"""

import heapq
import logging
import os
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from io import FileIO
from pathlib import Path

from cachesrv.library.catalogue import Catalogue, FileEntry
from cachesrv.library.identity import birth_time, is_remounted, is_renamed
from cachesrv.library.index import Index
from cachesrv.library.outages import Failure, absent_folders, covering, is_unmounted, problem_from
from cachesrv.library.scan import ScannedFolders, Stamp, open_for_writing, walk
from codedcache.lists.limits import MAX_LIBRARY_SEGMENTS
from codedcache.names import as_text
from codedcache.segments import Segment, cut, digest
from codedcache.system.progress import Progress
from codedcache.units import counted, format_size
from codedcache.wire.messages import Problem

log = logging.getLogger(__name__)

_NONBLOCKING = getattr(os, "O_NONBLOCK", 0)
_OPEN_FILE_SECONDS = 60
"""An unchanged file is served after this long even if a writer still has it open."""
_PUBLISH_SECONDS = 10
"""While a large library is hashed, what is done so far is served and saved this often."""
_MOST_NOTICES = 10_000
"""This many skipped names are remembered, so that each is logged once. No more are logged."""
_LOGGED_PROBLEMS = 5
"""At most this many new problems are logged after a scan, since a failing disk has thousands."""


class Library:
    """Owns the catalogue, the stored index, and the files that wait to be hashed.

    `RankedLibrary` has it scan and hash in threads, and the encoder reads segments through it.
    """

    def __init__(self, root: Path, index: Index, segment_bytes: int, settle: float) -> None:
        self.root = root
        self.stopping = False
        self.scan_seconds = 0.0
        self.outside_links: list[bytes] = []  # Links to folders that the last scan left out.
        self.scanned_at = 0.0
        self.catalogue = Catalogue(index.load(), set(), segment_bytes)
        self._prefix = os.fsencode(os.path.join(os.path.abspath(root), ""))
        self._index = index
        self.segment_bytes = segment_bytes
        self._settle = settle
        self._lock = threading.Lock()
        self._unhashed: dict[bytes, tuple[Stamp, float]] = {}  # Each stamp, and since when.
        self._failures: dict[bytes, Failure] = {}  # The files that could not be hashed.
        self._absent: dict[bytes, Problem] = {}  # What the last scan could not see.
        self._vanished: set[bytes] = set()  # Names that are gone, and still in the catalogue.
        self._empty: set[bytes] = set()
        self._known_folders = index.load_folders(self._prefix)
        self._to_rehash: set[bytes] = set()  # Files whose stamp may hide a change.
        self._noticed: set[tuple[str, str]] = set()

    def scan(self) -> None:
        """Compares the folder with the catalogue. It reads no file's content."""
        asked = time.monotonic()
        with self._lock:
            if self.scanned_at > asked:
                return
            started = time.monotonic()
            self._scan()
            self.scanned_at, self.scan_seconds = started, time.monotonic() - started

    def rescan(self, names: Iterable[bytes], folders: Iterable[bytes]) -> None:
        """Hashes these files again, and takes what is missing from those folders as deleted."""
        with self._lock:
            self._to_rehash.update(names)
            self._failures = {}
            self._scan(dict.fromkeys(folders, True))

    def hash_settled(self, progress: Progress | None = None) -> None:
        """Adds the files that have stopped changing."""
        with self._lock:
            now = time.monotonic()
            ready = {
                name: (stamp, changed_at)
                for name, (stamp, changed_at) in self._unhashed.items()
                if now - changed_at >= self._settle and self._may_try(name)
            }
        total, done = sum(stamp.size for stamp, _ in ready.values()), 0

        def advance(size: int) -> None:
            nonlocal done
            done += size
            if progress:
                progress("Hashing", done, total)

        hashed: dict[bytes, FileEntry] = {}
        publish_at = time.monotonic() + _PUBLISH_SECONDS
        for name, (stamp, changed_at) in ready.items():
            if self.stopping:
                break
            born = birth_time(self._prefix + name)  # The stamp is checked after this, not before.
            ids = self._hash(name, stamp, now - changed_at < _OPEN_FILE_SECONDS, advance)
            if ids is not None:
                hashed[name] = FileEntry(stamp, ids, born)
            if time.monotonic() > publish_at:
                self._add(hashed)
                hashed, publish_at = {}, time.monotonic() + _PUBLISH_SECONDS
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
        self._to_rehash.add(location.name)  # Hashing it again shows whether the disk is at fault.
        self.scanned_at = 0.0
        return None

    def _scan(self, taken_as_seen: Mapping[bytes, bool] | None = None) -> None:
        old, now, date = self.catalogue.files, time.monotonic(), time.time()
        to_rehash, self._to_rehash = self._to_rehash, set()
        unseen = old.copy()  # Keeping the scan's own copy of each name would take more memory.
        unhashed: dict[bytes, tuple[Stamp, float]] = {}
        scanned = ScannedFolders()
        segments = 0
        for name, stamp in walk(self.root, self._notice, scanned):
            if self.stopping:
                return
            if segments + (more := -(-stamp.size // self.segment_bytes)) > MAX_LIBRARY_SEGMENTS:
                self._notice(
                    as_text(name), f"a library holds at most {MAX_LIBRARY_SEGMENTS:,} segments"
                )
                continue
            segments += more
            entry = unseen.pop(name, None)
            if not entry or entry.stamp != stamp or name in to_rehash or name in self._unhashed:
                unchanged_for = date - stamp.ctime_ns / 1e9
                before = self._unhashed.get(name) or (stamp, min(now, now - unchanged_for))
                unhashed[name] = before if before[0] == stamp else (stamp, now)
        self.outside_links = scanned.outside_links
        self._note_absences(scanned, taken_as_seen or {})
        self._vanished = {name for name in unseen if not covering(self._absent, name)}
        settling = self._unhashed
        del unseen  # Its table is as large as the catalogue's, however few names are left.
        # A rename changes only the last field of the stamp.
        vanished = {old[x].stamp[:-1]: old[x] for x in self._vanished if x not in settling}
        known: dict[bytes, FileEntry] = {}
        for name, (stamp, _) in unhashed.items():
            in_doubt = name in to_rehash or name in settling
            for entry, is_same in (
                (vanished.get(stamp[:-1]), is_renamed),
                (None if in_doubt else old.get(name), is_remounted),
            ):
                if entry and is_same(entry, stamp, self._prefix + name):
                    known[name] = entry._replace(stamp=stamp)
        self._unhashed = {name: value for name, value in unhashed.items() if name not in known}
        self._failures = {
            name: failure
            for name, failure in self._failures.items()
            if name in self._unhashed and self._unhashed[name][0] == failure.stamp
        }
        self._publish(known)

    def _note_absences(self, scanned: ScannedFolders, taken_as_seen: Mapping[bytes, bool]) -> None:
        before = {
            name: identity
            for name, identity in self._known_folders.items()
            if not covering(taken_as_seen, name)
        }
        had_files = bool(self.catalogue.files or before) and b"" not in taken_as_seen
        self._absent = absent_folders(before, had_files, scanned)
        self._empty = scanned.empty - self._absent.keys() - {b""}
        away = {name: identity for name, identity in before.items() if covering(self._absent, name)}
        # The identity of an empty folder would make it seem unmounted if it were made anew.
        identities = {
            n: identity for n, identity in scanned.folders.items() if n not in scanned.empty
        } | away
        if identities != self._known_folders:
            self._known_folders = identities
            self._index.save_folders(self._prefix, identities)

    def _may_try(self, name: bytes) -> bool:
        failure = self._failures.get(name)
        return not failure or time.monotonic() >= failure.retry_at

    def _add(self, hashed: dict[bytes, FileEntry]) -> None:
        with self._lock:
            current = {
                name: entry
                for name, entry in hashed.items()
                if name in self._unhashed and self._unhashed[name][0] == entry.stamp
            }
            for name in current:
                del self._unhashed[name]
                self._failures.pop(name, None)
            if current:
                size = format_size(sum(entry.stamp.size for entry in current.values()))
                log.info("Hashed %s, %s.", counted(len(current), "new or changed file"), size)
            self._publish(current)

    def _publish(self, changed: dict[bytes, FileEntry]) -> None:
        """A vanished file stays listed, as settling, while a file of its size waits to be hashed.
        That may be the same one under another name, so no cache should free it meanwhile. The other
        files of its title stay with it, so that the title keeps its rank."""
        before, removed = self.catalogue, list[bytes]()
        kept = before.files
        if self._vanished:
            sizes = {
                x.size for name, (x, _) in self._unhashed.items() if name not in self._failures
            }
            title_of = before.titles.name_of
            awaited = {title_of(x) for x in self._vanished if kept[x].stamp.size in sizes}
            gone = {name for name in self._vanished if title_of(name) not in awaited}
            kept = {name: entry for name, entry in kept.items() if name not in gone}
            self._vanished -= gone
            removed = list(gone)
        if changed or removed:
            self._index.save(changed, removed)
        if removed:
            log.info("%s left the library.", counted(len(removed), "name"))
        problems = self._absent | {name: each.problem for name, each in self._failures.items()}
        _log_problems(before.problems, problems)
        settling = self._vanished.union(self._unhashed)
        now = settling, problems, self._empty
        if changed or removed or now != (before.settling, before.problems, before.empty):
            self.catalogue = Catalogue(
                kept | changed if changed else kept,
                settling,
                self.segment_bytes,
                problems,
                self._empty,
                before,
            )

    def _hash(
        self, name: bytes, stamp: Stamp, unless_open: bool, advance: Callable[[int], None]
    ) -> bytes | None:
        ids = []
        try:
            with self._open(name) as file:
                if Stamp.of(os.fstat(file.fileno())) != stamp:
                    return None
                if unless_open and open_for_writing(file.fileno()):
                    return None
                for size in cut(stamp.size, self.segment_bytes):
                    if self.stopping:
                        return None
                    if len(data := file.read(size)) < size:
                        return None
                    ids.append(digest(data))
                    advance(size)
                return b"".join(ids) if Stamp.of(os.fstat(file.fileno())) == stamp else None
        except OSError as error:
            if not isinstance(error, FileNotFoundError):  # The next scan sees that.
                with self._lock:
                    problem, last = problem_from(name, error), self._failures.get(name)
                    self._failures[name] = Failure.after(last, stamp, problem, time.monotonic())
            return None

    def _open(self, name: bytes) -> FileIO:
        # The file may have been swapped for a pipe, which must not hang us.
        return FileIO(
            self._prefix + name, opener=lambda path, mode: os.open(path, mode | _NONBLOCKING)
        )

    def _notice(self, name: str, why: str) -> None:
        if (name, why) not in self._noticed and len(self._noticed) < _MOST_NOTICES:
            self._noticed.add((name, why))
            log.warning("Skipping %s: %s.", name, why)


def _log_problems(before: dict[bytes, Problem], now: dict[bytes, Problem]) -> None:
    for name in heapq.nsmallest(_LOGGED_PROBLEMS, (name for name in now if name not in before)):
        advice = (
            "; if it is gone for good, run `cachesrv rescan`" if is_unmounted(now[name]) else ""
        )
        log.warning("%s Caches keep their shares of it%s.", now[name].describe(), advice)
    if before and not now:
        log.info("All of the library can be read again.")
