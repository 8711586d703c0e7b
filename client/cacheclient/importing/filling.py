"""Storing those segments of local files that a cache lacks. It all blocks.

A file is cut as the server would cut it, and each segment is looked up by its hash. So names count
for nothing, and what is intact of a damaged or outdated file is still used.
"""

from collections.abc import Callable
from enum import StrEnum

import numpy as np

from cacheclient.cache.client_plan import ClientPlan
from cacheclient.cache.folder import Reason
from cacheclient.cache.id_set import are_in, prefixes_of
from cacheclient.cache.packs import SHARES_A_PACK
from cacheclient.importing.sources import Source
from cacheclient.placement.lacking import Lacking
from cacheclient.placement.ranked import prefixes_in
from codedcache.lists.ranked import Records
from codedcache.segments import Segment, cut, digest
from codedcache.wire.messages import Share


class Verdict(StrEnum):
    MATCHED = "matched"  # The library has all of it.
    DAMAGED = "damaged"  # The library has part of it, so it is damaged or an earlier edition.
    FOREIGN = "foreign"  # The library has none of it.
    UNREADABLE = "unreadable"


class Filler:
    """Owns the segments that have been read and are not stored yet, which make one pack."""

    def __init__(
        self, client_plan: ClientPlan, library: Records, lacking: list[Lacking], segment_bytes: int
    ) -> None:
        self.imported_bytes = 0
        self._client_plan = client_plan
        self._library = np.sort(prefixes_in(library))
        self._lacking = lacking
        self._segment_bytes = segment_bytes
        self._unstored: list[tuple[Reason | None, Segment, bytes]] = []
        self._unstored_bytes = 0
        for each in lacking:
            each.prepare_lookup()

    def take(self, source: Source, on_read: Callable[[int], None]) -> Verdict:
        """Raises OSError if the file can't be read, and StorageError if the cache refuses."""
        known, sizes = 0, cut(source.size, self._segment_bytes)
        with source.path.open("rb") as file:
            for size in sizes:
                data = file.read(size)
                segment = Segment(digest(data), len(data))
                if are_in(self._library, prefixes_of(segment.id))[0]:
                    known += 1
                    self._offer(segment, data)
                on_read(size)
        if known == len(sizes):
            return Verdict.MATCHED
        return Verdict.DAMAGED if known else Verdict.FOREIGN

    def store(self) -> None:
        unstored, self._unstored, self._unstored_bytes = self._unstored, [], 0
        plan = self._client_plan
        for reason in Reason:
            if whole := [(segment, data) for why, segment, data in unstored if why is reason]:
                plan.space.place_whole(whole, reason)
                self.imported_bytes += sum(segment.size for segment, _ in whole)
        if shares := [Share(x.id, plan.share_of(data)) for why, x, data in unstored if not why]:
            plan.space.place(shares)
            self.imported_bytes += sum(len(share.data) for share in shares)

    def _offer(self, segment: Segment, data: bytes) -> None:
        for lacking in self._lacking:
            if lacking.take_these(segment.id, 1) == [segment]:
                if self._unstored_bytes + segment.size > self._segment_bytes:
                    self.store()
                self._unstored.append((lacking.reason, segment, data))
                self._unstored_bytes += segment.size
                if len(self._unstored) == SHARES_A_PACK:
                    self.store()
                return
