"""Segments by rank, and how far down them a cache goes. The server and the forecast both use it."""

from copy import copy
from fractions import Fraction
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Numbers = NDArray[np.int32]
"""Segments, each by its number in some table of them."""


def cut_all(file_sizes: ArrayLike, segment_bytes: int) -> tuple[NDArray[np.intp], Numbers]:
    """`codedcache.segments.cut` for many files: where each one's segments start, and all sizes."""
    full, rest = np.divmod(np.asarray(file_sizes, np.int64), segment_bytes)
    starts = np.concatenate([[0], np.cumsum(full + (rest > 0))]).astype(np.intp)
    sizes = np.full(starts[-1], segment_bytes, np.int32)
    lasts = starts[1:] - 1
    short, uneven = (rest > 0) & (full == 0), (rest > 0) & (full > 0)
    sizes[lasts[short]] = rest[short]
    tails = segment_bytes + rest[uneven]
    sizes[lasts[uneven] - 1], sizes[lasts[uneven]] = tails - tails // 2, tails // 2
    return starts, sizes


class RankedSegments:
    """A position counts segments from the top. A prefix is the top of the list, and is measured in
    segments as a `length` or in the library's `bytes`. Caches hold the one that fits the budget:
    whole up to `whole_length`, and as shares from there on.
    """

    def __init__(
        self,
        numbers: Numbers,
        sizes: Numbers,
        share: Fraction,
        budget: int | None,
        whole: int,
        forced: int = 0,
    ) -> None:
        """`sizes` is by number. `numbers` has every segment, and each takes its first place in
        that. Its first `whole` entries are held whole, as far as the budget goes, and the first
        `forced` of those come before any share."""
        self.share, self.budget = share, budget
        places = np.arange(len(numbers), dtype=np.int32)
        first_places = np.full(len(sizes), len(numbers), np.int32)
        np.minimum.at(first_places, numbers, places)
        is_first = first_places[numbers] == places
        self._numbers = numbers = numbers[is_first]
        # The extra entry at the end takes the number -1 to the position -1.
        self._positions = np.full(len(sizes) + 1, -1, np.int32)
        self._positions[numbers] = places[: len(numbers)]
        self.sizes = sizes[numbers]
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
        self.forced_bytes = self.bytes_of(int(np.count_nonzero(is_first[:forced])))

    @property
    def whole_bytes(self) -> int:
        return self.bytes_of(self.whole_length)

    @property
    def prefix_bytes(self) -> int:
        return self.bytes_of(self.prefix_length)

    def for_disk(self, disk: int) -> Self:
        """The list as a box with that many bytes holds it, sharing the arrays of this one.

        It has shares down to the same bottom line, and spends the rest on its own whole tier. A
        disk that is too small for those shares holds only whole segments.
        """
        own = copy(self)
        own.budget = disk
        own.whole_length = own.prefix_length = self.length_within(disk)
        has_shares = self.whole_length < self.prefix_length and self.share < 1
        if has_shares and own.whole_length < self.prefix_length:  # Not all of those fit whole.
            whole_bytes = (disk - self.share * self.prefix_bytes) // (1 - self.share)
            if whole_bytes >= self.forced_bytes:
                own.whole_length = self.length_within(whole_bytes)
                own.prefix_length = self.prefix_length
        return own

    def __len__(self) -> int:
        return len(self.sizes)

    def positions_of(self, numbers: Numbers) -> Numbers:
        return self._positions[numbers]

    def length_within(self, size: int) -> int:
        """The length of the longest prefix that has no more than this many bytes."""
        return int(np.searchsorted(self._ends, min(size, self.bytes_of(len(self))), side="right"))

    def bytes_of(self, length: int) -> int:
        return self._ends.item(length - 1) if length else 0
