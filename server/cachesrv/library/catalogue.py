"""The library at one moment: its files, their segments, and where each segment lies."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from cachesrv.library.scan import Stamp
from codedcache import names
from codedcache.segments import Segment, segments_of, set_digest
from codedcache.wire.messages import MAX_LIST, File, Found, Signed, Unmatched


class Entry(NamedTuple):
    stamp: Stamp
    ids: bytes


class Location(NamedTuple):
    name: bytes
    offset: int
    size: int


class Catalogue:
    """Never changes. A file that is being rewritten keeps its old entry until it settles,
    so that clients do not free shares that the new version will need again."""

    def __init__(self, files: dict[bytes, Entry], settling: set[bytes], segment_bytes: int) -> None:
        self.files = files
        self.settling = settling
        self.size = sum(entry.stamp.size for entry in files.values())
        self.locations: dict[bytes, Location] = {}
        for name in sorted(files):  # Neighbours are then placed together, and read together.
            entry, offset = files[name], 0
            for segment in segments_of(entry.stamp.size, entry.ids, segment_bytes):
                if name not in settling or segment.id not in self.locations:
                    self.locations[segment.id] = Location(name, offset, segment.size)
                offset += segment.size
        self.digest = set_digest(self.locations)
        self.distinct_bytes = sum(location.size for location in self.locations.values())
        self._names = sorted(files.keys() | settling)

    def segment(self, segment_id: bytes) -> Segment | None:
        location = self.locations.get(segment_id)
        return Segment(segment_id, location.size) if location else None

    def find(self, demands: Iterable[bytes]) -> Iterator[Found]:
        """The answer to a Find, in pages."""
        chosen: dict[bytes, None] = {}
        unmatched: list[Unmatched] = []
        for demand in demands:
            matches = names.select(self._names, demand)
            known = [name for name in matches if name in self.files]
            chosen.update((name, None) for name in known if name not in self.settling)
            if not known or not self.settling.isdisjoint(known):
                near = [] if matches or unmatched else names.near(self._names, demand)
                unmatched.append(Unmatched(demand, tuple(near), settling=bool(matches)))
        page: list[File] = []
        size = 0
        for name in chosen:
            stamp, ids = self.files[name]
            page.append(File(name, stamp.size, Signed(stamp.mtime_ns), stamp.executable, ids))
            size += len(name) + len(ids)
            if len(page) == MAX_LIST or size > 1 << 19:
                yield Found(tuple(page), (), more=True)
                page, size = [], 0
        yield Found(tuple(page), tuple(unmatched), more=False)
