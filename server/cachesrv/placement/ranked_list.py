"""The library's segments by rank. A client holds its share from the top, while its budget lasts."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Self

import numpy as np

from cachesrv.in_steps import with_rests
from cachesrv.library.catalogue import Catalogue
from cachesrv.planning.ranked_segments import Numbers, RankedSegments
from codedcache.lists.ranked import RECORD, ranked_leaves
from codedcache.lists.tree import BlockTree
from codedcache.segments import Buffer, digest
from codedcache.wire.messages import RankedRoot, Signed

_COPIED_AT_ONCE = 1 << 16
"""Ids are gathered this many at a time, so that no second copy of them all is made."""
_NO_DIGEST = b"none"
"""It equals no client's digest, so the client is sent the list."""


class RankedList(RankedSegments):
    """One version of the list. It is made in a thread, never changes, and connections share it."""

    def __init__(
        self,
        catalogue: Catalogue,
        numbers: Numbers,
        share: Fraction,
        budget: int | None,
        earlier: BlockTree | None = None,
        whole: int = 0,
        forced: int = 0,
    ) -> None:
        super().__init__(numbers, catalogue.locations.sizes, share, budget, whole, forced)
        self._by_disk: dict[int, Self] | None = {}  # None in a list that is for one disk.
        self.catalogue = catalogue
        self._table = table = catalogue.locations
        self.prefix_digest = table.set_digest(self._positions[:-1] < self.prefix_length)
        self.tree = BlockTree(with_rests(self._leaves()), earlier)
        lines = f"{self.whole_bytes} {self.prefix_bytes} {budget}"
        self.version = digest(self.tree.root + lines.encode())

    def for_disk(self, disk: int) -> Self:
        assert self._by_disk is not None
        if disk not in self._by_disk:
            own = self._by_disk[disk] = super().for_disk(disk)
            own._by_disk = None
            if own.prefix_length != self.prefix_length:
                own.prefix_digest = _NO_DIGEST
        return self._by_disk[disk]

    def position(self, segment_id: bytes) -> int:
        """-1 if the library does not have the segment."""
        return self._positions.item(self._table.number(segment_id))

    def positions(self, ids: Buffer) -> Numbers:
        """As `position`, for concatenated ids."""
        return self.positions_of(self._table.numbers(ids))

    def positions_in(self, other: "RankedList") -> Numbers:
        """For each position of this list, that of its segment in the other one, or -1."""
        numbers: Numbers = self._table.numbers_in(other._table)[self._numbers]
        return other._positions[numbers]

    def summary(self, held: int, same: bool) -> RankedRoot:
        """What a client is told about this list, as yet without any blocks."""
        away = (problem for problem in self.catalogue.problems.values() if problem.passing)
        return RankedRoot(
            self.tree.root,
            (),
            same,
            prefix_bytes=Signed(self.prefix_bytes if self.prefix_length < len(self) else -1),
            budget=Signed(-1 if self.budget is None else self.budget),
            held=held,
            unavailable=next((problem.describe() for problem in away), ""),
            whole_bytes=self.whole_bytes,
            least_whole_bytes=Signed(self.forced_bytes if self._by_disk is None else -1),
        )

    def _leaves(self) -> Iterator[bytes]:
        """The same as `ranked_leaves` gives for the whole list."""
        start = 0
        while start < len(self):
            part = slice(start, start + _COPIED_AT_ONCE)
            records = np.empty(len(sizes := self.sizes[part]), RECORD)
            records["id"], records["size"] = self._table.ids(self._numbers[part]), sizes
            leaves = list(ranked_leaves(records))
            if part.stop < len(self):
                leaves.pop()  # It may go on in the next part.
            start += sum(len(leaf) // RECORD.itemsize for leaf in leaves)
            yield from leaves
