"""From ranked files to the ranked list of segments, with the segments to hold whole on top."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cachesrv.library.catalogue import Catalogue
from cachesrv.library.segment_table import Numbers
from cachesrv.placement.line import TierLine
from cachesrv.placement.ranked_list import RankedList
from cachesrv.planning.demand import Fleet
from cachesrv.planning.tiers import ONLY_WHOLE, TierLayout
from cachesrv.setup.settings import Settings, parse_patterns
from cachesrv.setup.stored_plan import StoredPlan
from codedcache.lists.tree import BlockTree


class TierSizes(NamedTuple):
    """The fields are those of `tiers` in `cachesrv status --json`."""

    viewers: int | None
    whole_files: int
    whole_bytes: int
    openings: int
    shared_files: int
    shared_bytes: int
    uncached_files: int
    uncached_bytes: int
    left_out_bytes: int  # Of the files of --whole, what the budget has no space for.


class Tiers:
    """Makes each version of the ranked list, in the ranker's thread.

    The list has the files of --whole, then small files and the openings of long videos, then the
    whole tier, and then the rest by rank. Without --viewers it has only the first and the last.
    """

    def __init__(
        self,
        stored: StoredPlan,
        settings: Settings,
        given: Mapping[bytes, float],
        record: Mapping[str, Any] | None,
    ) -> None:
        """`given` has the counts of a popularity file, and `record` is the line's."""
        fleet = Fleet(stored.options.active or stored.plan.K, settings.viewers or 0)
        self.line = TierLine(fleet, stored.plan, given, record)
        self.sizes: TierSizes | None = None  # Of the latest list, if there are tiers.
        self._stored, self._whole = stored, parse_patterns(settings.whole)

    def rank(
        self,
        catalogue: Catalogue,
        names: list[bytes],
        counts: Mapping[bytes, float],
        now: float,
        review: bool = False,
        earlier: BlockTree | None = None,
    ) -> RankedList:
        """`names` has all the files by rank. With `review`, the line may move a step."""
        share, table = self._stored.plan.cache, catalogue.locations
        if not self._whole and not self.line.viewers:
            budget = self._stored.budget(catalogue.distinct_bytes)
            return RankedList(catalogue, table.numbers_of_files(names), share, budget, earlier)

        budget = self._stored.disk_bytes(catalogue.distinct_bytes)
        names, forced = self._whole_first(catalogue, names)
        sizes = np.array([catalogue.sizes[name] for name in names], np.int64)
        numbers = table.numbers_of_files(names)
        # Where each file's segments start in `numbers`, and where the last file's end.
        starts = np.concatenate(([0], np.cumsum(-(-sizes // catalogue.segment_bytes))))
        ordered, whole = numbers, int(starts[forced])
        openings = np.zeros(0, np.intp)
        if self.line.viewers and len(numbers):
            layout = TierLayout(names, sizes, forced, budget, catalogue.segment_bytes)
            line = self.line.current(layout, names, counts, now, review)
            top, small, openings = layout.whole_files(line)
            quick = np.union1d(small, openings)
            ends = _both_ends(starts[quick], starts[quick + 1] - 1, layout.opening_segments)
            ordered = np.concatenate((numbers[:whole], numbers[ends], numbers[whole:]))
            whole = len(ordered) if line >= ONLY_WHOLE else int(starts[top]) + len(ends)
        ranked = RankedList(catalogue, ordered, share, budget, earlier, whole)
        self.sizes = self._measure(ranked, numbers, starts, forced, openings)
        return ranked

    def _whole_first(self, catalogue: Catalogue, names: list[bytes]) -> tuple[list[bytes], int]:
        """The names with the matches of --whole first, pattern by pattern, and their number."""
        first: dict[bytes, None] = {}
        for pattern in self._whole:
            matches = set(catalogue.select(pattern))
            first.update((name, None) for name in names if name in matches)
        return [*first, *(name for name in names if name not in first)], len(first)

    def _measure(
        self,
        ranked: RankedList,
        numbers: Numbers,
        starts: NDArray[np.int64],
        forced: int,
        openings: NDArray[np.intp],
    ) -> TierSizes:
        positions = ranked.positions_of(numbers)

        def segments_within(length: int) -> NDArray[np.int64]:
            """For each file, how many of its segments lie in the prefix of that length."""
            return np.diff(np.concatenate(([0], np.cumsum(positions < length)))[starts])

        held_whole = segments_within(ranked.whole_length)
        is_whole = held_whole == np.diff(starts)
        is_shared = segments_within(ranked.prefix_length) > held_whole
        forced_length = int(positions[: starts[forced]].max(initial=-1)) + 1
        return TierSizes(
            viewers=self.line.viewers or None,
            whole_files=int(is_whole.sum()),
            whole_bytes=ranked.whole_bytes,
            openings=int(np.count_nonzero(~is_whole[openings])),
            shared_files=int(is_shared.sum()),
            shared_bytes=ranked.prefix_bytes - ranked.whole_bytes,
            uncached_files=int(np.count_nonzero(~is_whole & ~is_shared)),
            uncached_bytes=ranked.bytes_of(len(ranked)) - ranked.prefix_bytes,
            left_out_bytes=max(0, ranked.bytes_of(forced_length) - ranked.whole_bytes),
        )


def _both_ends(first: NDArray[np.int64], last: NDArray[np.int64], count: int) -> NDArray[np.int64]:
    """For each range of places in turn, its first and last `count`. A short range has repeats."""
    steps, first, last = np.arange(count), first[:, None], last[:, None]
    ends: NDArray[np.int64] = np.hstack((first + steps, last - steps[::-1])).clip(first, last)
    return ends.ravel()
