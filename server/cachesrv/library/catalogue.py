"""The library at one moment: its files, their segments, and where each segment lies."""

import re
import time
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from cachesrv.library.browsing import Browser
from cachesrv.library.outages import covering
from cachesrv.library.scan import Stamp
from codedcache import names
from codedcache.segments import Segment, segments_of, set_digest
from codedcache.wire.messages import MAX_LIST, File, Found, Problem, Signed, Unmatched

_PAGE_BYTES = 1 << 19
"""Of names and ids in one answer, so that other messages are not held up behind it."""
_MOST_PROBLEMS = 100
"""Named in one answer, as are so many files that are settling. Any one makes a fetch fail."""
_TURN_SECONDS = 0.02
"""Demands are matched for this long at a time, so that slow patterns hold up nobody else."""
BREATHER = Found((), (), more=True)
"""A page that only ends such a turn."""


class Entry(NamedTuple):
    stamp: Stamp
    ids: bytes


class Location(NamedTuple):
    name: bytes
    offset: int
    size: int


class Catalogue:
    """Never changes. A file that is being rewritten, or can't be read, keeps its old entry, so
    that clients do not free shares that they will need again."""

    def __init__(
        self,
        files: dict[bytes, Entry],
        settling: set[bytes],
        segment_bytes: int,
        problems: dict[bytes, Problem] | None = None,
        empty: set[bytes] | None = None,
    ) -> None:
        self.files = files
        self.settling = settling
        self.problems = problems or {}
        self.empty = empty or set()  # Folders.
        self.segment_bytes = segment_bytes
        self.size = sum(entry.stamp.size for entry in files.values())
        self.locations: dict[bytes, Location] = {}
        for name in sorted(files):  # Neighbours are then placed together, and read together.
            offset, readable = 0, self.serves(name)
            for segment in self.segments(name):
                if readable or segment.id not in self.locations:
                    self.locations[segment.id] = Location(name, offset, segment.size)
                offset += segment.size
        self.digest = set_digest(self.locations)
        self.distinct_bytes = sum(location.size for location in self.locations.values())
        self._names = sorted(files.keys() | settling | self.problems.keys() - {b""} | self.empty)

    def serves(self, name: bytes) -> bool:
        return name in self.files and name not in self.settling and not self.problem(name)

    def problem(self, name: bytes) -> Problem | None:
        return covering(self.problems, name) if self.problems else None

    def segments(self, name: bytes) -> list[Segment]:
        stamp, ids = self.files[name]
        return segments_of(stamp.size, ids, self.segment_bytes)

    def segment(self, segment_id: bytes) -> Segment | None:
        location = self.locations.get(segment_id)
        return Segment(segment_id, location.size) if location else None

    @cached_property
    def sizes(self) -> dict[bytes, int]:
        return {name: entry.stamp.size for name, entry in self.files.items()}

    @cached_property
    def browser(self) -> Browser:
        stamps = {name: entry.stamp for name, entry in self.files.items()}
        return Browser(stamps, self.empty)

    def select(self, demand: bytes) -> Sequence[bytes]:
        """The files, empty folders and unreadable folders that a demand means."""
        return names.select(self._names, demand)

    def near(self, demand: bytes) -> list[bytes]:
        return names.near(self._names, demand)

    def find(self, demands: Iterable[bytes], exact: bool = False) -> Iterator[Found]:
        """The answer to a Find, in pages."""
        chosen: dict[bytes, None] = {}
        unmatched: list[Unmatched] = []
        problems: dict[Problem, None] = {}
        turn_ends = time.monotonic() + _TURN_SECONDS
        for demand in demands:
            if time.monotonic() > turn_ends:
                yield BREATHER
                turn_ends = time.monotonic() + _TURN_SECONDS
            if exact:
                matches: Sequence[bytes] = (
                    [demand] if demand in self.files or demand in self.settling else []
                )
            else:
                matches = self.select(demand)
            chosen.update(dict.fromkeys(matches))
            troubles = self._troubles(demand, matches)
            problems.update(dict.fromkeys(troubles))
            if self._awaited(matches):
                unmatched.append(Unmatched(demand, (), settling=True))
            elif not matches and not troubles:
                near = [] if unmatched or exact else self.near(demand)
                unmatched.append(Unmatched(demand, tuple(near), settling=False))
        yield from self._pages(chosen)
        young = tuple(self._young(chosen)[:_MOST_PROBLEMS])
        yield Found((), tuple(unmatched), False, tuple(problems)[:_MOST_PROBLEMS], (), young)

    def _young(self, matches: Iterable[bytes]) -> list[bytes]:
        return sorted(n for n in self.settling.intersection(matches) if not self.problem(n))

    def _awaited(self, matches: Sequence[bytes]) -> bool:
        """A fetch waits for a file that is being rewritten, and for new ones if it has no other."""
        if not (settling := self._young(matches)):
            return False
        return any(name in self.files for name in settling) or not any(map(self.serves, matches))

    def _troubles(self, demand: bytes, matches: Sequence[bytes]) -> list[Problem]:
        """The problems of the matches, and of folders in which more could match."""
        if not self.problems:
            return []
        found = [self.problem(name) for name in (demand, *matches)]
        start, *pattern = re.split(rb"[*?[]", demand, maxsplit=1)
        if pattern and demand not in self.files:
            folders = (name for name in self.problems if name not in self.settling)
            found += (self.problems[name] for name in folders if name.startswith(start))
        return [problem for problem in found if problem]

    def _pages(self, chosen: Iterable[bytes]) -> Iterator[Found]:
        files: list[File] = []
        folders: list[bytes] = []
        size = 0
        for name in chosen:
            if name in self.empty:
                folders.append(name)
            elif self.serves(name):
                stamp, ids = self.files[name]
                files.append(File(name, stamp.size, Signed(stamp.mtime_ns), stamp.executable, ids))
                size += len(ids)
            size += len(name)
            if len(files) + len(folders) == MAX_LIST or size > _PAGE_BYTES:
                yield Found(tuple(files), (), True, (), tuple(folders))
                files, folders, size = [], [], 0
        if files or folders:
            yield Found(tuple(files), (), True, (), tuple(folders))
