"""The library's segments by rank. A client holds its share from the top, while its budget lasts."""

from fractions import Fraction

import numpy as np

from cachesrv.library.catalogue import Catalogue
from cachesrv.library.in_steps import with_rests
from cachesrv.library.segment_table import Numbers
from codedcache.lists.ranked import RECORD, ranked_leaves
from codedcache.lists.tree import BlockTree
from codedcache.segments import Buffer, digest
from codedcache.wire.messages import RankedRoot, Signed

_COPIED_AT_ONCE = 1 << 16
"""Ids are gathered this many at a time, so that no second copy of them all is made."""


class RankedList:
    """One version of the list. It is made in a thread, never changes, and all connections share it.

    A position counts segments from the top. A prefix is the top of the list, and is measured in
    segments as a `length` or in the library's `bytes`. Caches hold the one that fits the budget:
    whole up to `whole_length`, and as shares from there on. Clients of 1.0 and 1.1 hold shares
    of all of it.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        numbers: Numbers,
        share: Fraction,
        budget: int | None,
        earlier: BlockTree | None = None,
        whole: int = 0,
    ) -> None:
        """`numbers` has every segment of the catalogue, and each takes its first place in that.

        Its first `whole` entries are held whole, as far as the budget goes.
        """
        self.catalogue = catalogue
        self.share, self.budget = share, budget
        self._table = table = catalogue.locations
        places = np.arange(len(numbers), dtype=np.int32)
        first_places = np.full(len(table), len(numbers), np.int32)
        np.minimum.at(first_places, numbers, places)
        is_first = first_places[numbers] == places
        self._numbers = numbers = numbers[is_first]
        # The extra entry at the end takes the number -1 to the position -1.
        self._positions = np.full(len(table) + 1, -1, np.int32)
        self._positions[numbers] = places[: len(numbers)]
        self.sizes = table.sizes[numbers]
        self._ends = np.cumsum(self.sizes, dtype=np.int64)
        self.whole_length = int(np.count_nonzero(is_first[:whole]))
        self.prefix_length = len(numbers)
        if budget is not None and self.length_within(budget) < self.whole_length:
            self.whole_length = self.prefix_length = self.length_within(budget)
        elif budget is not None and share:
            above = self.bytes_of(self.whole_length)
            self.prefix_length = self.length_within(above + (budget - above) // share)
        elif self.whole_length:
            self.prefix_length = self.whole_length
        self.whole_bytes = self.bytes_of(self.whole_length)
        self.prefix_bytes = self.bytes_of(self.prefix_length)
        self.prefix_digest = table.set_digest(self._positions[:-1] < self.prefix_length)

        records = np.empty(len(numbers), RECORD)
        records["size"] = self.sizes
        for at in range(0, len(numbers), _COPIED_AT_ONCE):
            part = slice(at, at + _COPIED_AT_ONCE)
            records["id"][part] = table.ids(numbers[part])
        self.tree = BlockTree(with_rests(ranked_leaves(records)), earlier)
        lines = f"{self.whole_bytes} {self.prefix_bytes} {budget}"
        self.version = digest(self.tree.root + lines.encode())

    def __len__(self) -> int:
        return len(self.sizes)

    def position(self, segment_id: bytes) -> int:
        """-1 if the library does not have the segment."""
        return self._positions.item(self._table.number(segment_id))

    def positions(self, ids: Buffer) -> Numbers:
        """As `position`, for concatenated ids."""
        return self.positions_of(self._table.numbers(ids))

    def positions_of(self, numbers: Numbers) -> Numbers:
        """As `position`, for segments by their numbers in the catalogue's table."""
        return self._positions[numbers]

    def positions_in(self, other: "RankedList") -> Numbers:
        """For each position of this list, that of its segment in the other one, or -1."""
        numbers: Numbers = self._table.numbers_in(other._table)[self._numbers]
        return other._positions[numbers]

    def length_within(self, size: int) -> int:
        """The length of the longest prefix that has no more than this many bytes."""
        size = min(size, self.catalogue.distinct_bytes)
        return int(np.searchsorted(self._ends, size, side="right"))

    def bytes_of(self, length: int) -> int:
        return self._ends.item(length - 1) if length else 0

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
        )
