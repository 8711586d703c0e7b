"""The library at one moment: its files, their segments, and where each segment lies."""

import re
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

from cachesrv.in_steps import sorted_in_steps
from cachesrv.library.browsing import Browser
from cachesrv.library.outages import covering
from cachesrv.library.scan import Stamp
from cachesrv.library.segment_table import SegmentTable
from codedcache import names
from codedcache.lists.catalogue import CatalogueItem
from codedcache.segments import ID_BYTES, Segment, segments_of
from codedcache.titles.find import Titles, find_titles
from codedcache.wire.messages import MAX_LIST, File, Found, Problem, Signed, Unmatched

_PAGE_BYTES = 1 << 19
"""The names and ids in one answer take no more, so that other messages are not held up by it."""
_MOST_PROBLEMS = 100
"""An answer names at most this many problems, and as many settling files. One fails a fetch."""
_TURN_SECONDS = 0.02
"""Demands are matched for this long at a time, so that slow patterns hold up nobody else."""
END_OF_TURN = Found((), (), more=True)
"""A page that `find` yields only to give up its thread. It is not sent."""


class FileEntry(NamedTuple):
    """A file that has been hashed: its stamp at that time, and its segments' ids, joined."""

    stamp: Stamp
    ids: bytes
    born: int = 0  # Its birth time, if that is known.


class _Sizes(Mapping[bytes, int]):
    """The files' sizes by name. A dict of them would take 40 bytes a file."""

    def __init__(self, files: Mapping[bytes, FileEntry]) -> None:
        self._files = files

    def __getitem__(self, name: bytes) -> int:
        return self._files[name].stamp.size

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._files)

    def __len__(self) -> int:
        return len(self._files)


class Catalogue:
    """The library's names and segments at one moment. `Library` makes it in a thread, it never
    changes, and all connections share it.

    A file that is being rewritten, or can't be read, keeps its old entry, so that clients do not
    free shares that they will need again.
    """

    def __init__(
        self,
        files: dict[bytes, FileEntry],
        settling: set[bytes],
        segment_bytes: int,
        problems: dict[bytes, Problem] | None = None,
        empty: set[bytes] | None = None,
        earlier: "Catalogue | None" = None,
    ) -> None:
        """It shares the table of the `earlier` one if it can, as when a new file is settling."""
        self.files = files
        self.settling = settling
        self.problems = problems or {}
        self.empty = empty or set()  # Folders.
        self.segment_bytes = segment_bytes
        self.sizes: Mapping[bytes, int] = _Sizes(files)
        self.size = sum(entry.stamp.size for entry in files.values())
        others = {n for n in chain(settling, self.problems, self.empty) if n and n not in files}
        self._names: list[bytes] = sorted_in_steps(chain(files, others))
        self._folders: set[bytes] = others - settling  # Those that are empty or can't be read.
        self.file_names = [name for name in self._names if name in files]
        if earlier and earlier._names == self._names and earlier._folders == self._folders:
            self.titles: Titles = earlier.titles
        else:  # Files that wait to be hashed count, so that a title is known to be incomplete.
            self.titles = find_titles(x for x in self._names if x in files or x in settling)
        self._served: bytes = bytes(map(self.serves, self.file_names))
        if (
            earlier
            and earlier._served == self._served
            and (earlier.files is files or earlier.files == files)
        ):
            self.locations: SegmentTable = earlier.locations
        else:
            ids = bytearray()  # `join` would take another 80 bytes a file.
            for name in self.file_names:
                ids += files[name].ids
            self.locations = SegmentTable(
                self.file_names,
                [files[name].stamp.size for name in self.file_names],
                ids,
                [bool(served) for served in self._served],
                segment_bytes,
            )
        self.distinct_bytes = int(self.locations.sizes.sum(dtype="int64"))

    def serves(self, name: bytes) -> bool:
        return name in self.files and name not in self.settling and not self.problem(name)

    def problem(self, name: bytes) -> Problem | None:
        return covering(self.problems, name) if self.problems else None

    def segments(self, name: bytes) -> list[Segment]:
        stamp, ids, _ = self.files[name]
        return segments_of(stamp.size, ids, self.segment_bytes)

    def segment(self, segment_id: bytes) -> Segment | None:
        number = self.locations.number(segment_id)
        return Segment(segment_id, self.locations.sizes.item(number)) if number >= 0 else None

    def known_segments(self, ids: bytes) -> list[Segment]:
        """Those of the concatenated ids that the library has. It is quicker than one by one."""
        numbers = self.locations.numbers(ids)
        starts = (numbers >= 0).nonzero()[0] * ID_BYTES
        pairs = zip(
            starts.tolist(), self.locations.sizes[numbers[numbers >= 0]].tolist(), strict=True
        )
        return [Segment(ids[start : start + ID_BYTES], size) for start, size in pairs]

    def items(self) -> Iterator[CatalogueItem]:
        """All that is known about each name, in the order of the names."""
        for name in chain([b""] if b"" in self.problems else [], self._names):
            file = self._file(name) if name in self.files else None
            settling, problem = name in self.settling, self.problems.get(name)
            yield CatalogueItem(name, file, name in self.empty, settling, problem)

    @cached_property
    def browser(self) -> Browser:
        stamps = {name: entry.stamp for name, entry in self.files.items()}
        return Browser(stamps, self.empty)

    def select(self, demand: bytes) -> Sequence[bytes]:
        """The files, empty folders and unreadable folders that a demand means."""
        return names.select(self._names, demand)

    def select_each(self, demands: Sequence[bytes]) -> list[Sequence[bytes]]:
        return names.select_each(self._names, demands)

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
                yield END_OF_TURN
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
        settling = tuple(self._settling_among(chosen)[:_MOST_PROBLEMS])
        yield Found((), tuple(unmatched), False, tuple(problems)[:_MOST_PROBLEMS], (), settling)

    def _settling_among(self, matches: Iterable[bytes]) -> list[bytes]:
        return sorted_in_steps(n for n in matches if n in self.settling and not self.problem(n))

    def _awaited(self, matches: Sequence[bytes]) -> bool:
        """A fetch waits for a file that is being rewritten, and for new ones if it has no other."""
        if not (settling := self._settling_among(matches)):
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

    def _file(self, name: bytes) -> File:
        stamp, ids, _ = self.files[name]
        return File(name, stamp.size, Signed(stamp.mtime_ns), stamp.executable, ids)

    def _pages(self, chosen: Iterable[bytes]) -> Iterator[Found]:
        files: list[File] = []
        folders: list[bytes] = []
        size = 0
        for name in chosen:
            if name in self.empty:
                folders.append(name)
            elif self.serves(name):
                files.append(self._file(name))
                size += len(files[-1].ids)
            size += len(name)
            if len(files) + len(folders) == MAX_LIST or size > _PAGE_BYTES:
                yield Found(tuple(files), (), True, (), tuple(folders))
                files, folders, size = [], [], 0
        if files or folders:
            yield Found(tuple(files), (), True, (), tuple(folders))
