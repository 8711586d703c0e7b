"""The client's copy of the server's ranked list, as one array. Nothing here does I/O."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cacheclient.cache.id_set import Prefixes, prefixes_of
from codedcache.lists.ranked import RECORD, Records
from codedcache.segments import Segment
from codedcache.wire.messages import RankedRoot

Sizes = NDArray[np.int64]
NO_RECORDS: Records = np.empty(0, RECORD)


class RankedCopy(NamedTuple):
    records: Records  # Each segment's id and size, by rank.
    summary: RankedRoot  # What the server said with it. An Inventory is put in the same form.

    @property
    def offered(self) -> int:
        """How many segments from the top the server's budget allows."""
        size = self.summary.prefix_bytes
        return len(self.records) if size < 0 else count_fitting(self.records["size"], size)

    @property
    def whole(self) -> int:
        """How many segments from the top the plan holds whole."""
        size = self.summary.whole_bytes
        return count_fitting(self.records["size"], size) if size else 0


def count_fitting(costs: Sizes, space: float) -> int:
    """How many fit from the top, with no gaps, so that all clients leave out the same ones."""
    ends = np.cumsum(costs, dtype=np.int64)
    return (
        len(ends)
        if not len(ends) or ends[-1] <= space
        else int(ends.searchsorted(int(space), "right"))
    )


def sizes_of(records: Records) -> Sizes:
    return records["size"].astype(np.int64)


def prefixes_in(records: Records) -> Prefixes:
    return prefixes_of(np.ascontiguousarray(records).view(np.uint8).data, RECORD.itemsize)


def segments_in(records: Records) -> list[Segment]:
    return list(map(Segment._make, records.tolist()))
