"""The segments that a transfer should fetch, with a Python object for only a few at a time."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from cacheclient.cache.folder import Reason
from cacheclient.cache.id_set import Mask, Prefixes, prefixes_of
from cacheclient.placement.ranked import prefixes_in, segments_in
from codedcache.lists.ranked import Records
from codedcache.segments import Segment

_PAGE = 1024
"""This many segments become objects at once."""


class Lacking:
    """Hands out each of some segments of a list once: by rank, or out of turn by id."""

    def __init__(self, records: Records, chosen: Mask, size: int, reason: Reason | None) -> None:
        self.size = size  # The bytes that they will take in the cache.
        self.reason = reason  # Why they are wanted whole, or None if their shares are wanted.
        self.left = int(np.count_nonzero(chosen))  # How many have not been handed out.
        self._records = records
        self._left = chosen.copy()
        self._next = 0  # No position before this one is left.
        self._by_prefix: tuple[Prefixes, NDArray[np.int32]] | None = None

    def __iter__(self) -> Iterator[Segment]:
        while segments := self.take(_PAGE):
            yield from segments

    def take(self, count: int) -> list[Segment]:
        """The highest-ranked that are left."""
        segments: list[Segment] = []
        while self.left and len(segments) < count:
            page = self._left[self._next : self._next + _PAGE]
            positions = self._next + np.flatnonzero(page)[: count - len(segments)]
            segments += self._hand_out(positions)
            self._next = int(positions[-1]) + 1 if len(positions) else self._next + _PAGE
        return segments

    def prepare_lookup(self) -> None:
        """Makes `take_these` quick. It sorts the list, so it belongs in a thread."""
        prefixes = prefixes_in(self._records)
        order = np.argsort(prefixes).astype(np.int32)
        self._by_prefix = prefixes[order], order

    def take_these(self, ids: bytes, most: int) -> list[Segment]:
        """Those of these joined ids that are left, in the order given."""
        if not self._by_prefix:
            return []
        (ordered, order), prefixes = self._by_prefix, prefixes_of(ids)
        at = ordered.searchsorted(prefixes).clip(max=len(ordered) - 1)
        positions = order[at[ordered[at] == prefixes]]
        return self._hand_out(list(dict.fromkeys(positions[self._left[positions]].tolist()))[:most])

    def _hand_out(self, positions: Iterable[int]) -> list[Segment]:
        chosen = np.array(positions, np.intp)
        self._left[chosen] = False
        self.left -= len(chosen)
        return segments_in(self._records[chosen])
