"""Which titles a box holds whole, once the planner has chosen the line below the whole tier."""

from collections.abc import Sequence
from itertools import groupby
from math import ceil
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cachesrv.planning.ranked_segments import Numbers, RankedSegments, cut_all
from codedcache.schemes.load import Floats
from codedcache.titles.films import is_video
from codedcache.titles.streams import is_manifest

ONLY_WHOLE = 1.0
"""The line at which a box spends all its budget on whole segments, and holds no shares."""
SMALL_FILE_BYTES = 256 << 10
"""Stylesheets, subtitles and most pictures are smaller. Each costs a whole wait if it is absent."""

_OPENING_BYTES = 2 << 20
"""About this much of each end of a long video is held whole. A 4 Mbit/s film plays from it for as
long as the next segment takes to come, and the index of an MP4 may be at its end."""
_LONG_VIDEO_OPENINGS = 12
"""A video is long from this many times its opening. Both ends are then a sixth of it at most."""
_QUICK_START_FRACTION = 1 / 20
"""Of the budget, for small files and openings. They save waiting, but hardly any bytes."""
_LINES_TRIED = 64
"""The load is flat near its least, so a finer scan would gain under 1%."""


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


class Grouping(NamedTuple):
    """How a list of files makes up a list of titles. Both are counted from 0."""

    starts: list[int]  # The first file of each title, and then the number of files.
    renditions: list[
        tuple[int, int, int]
    ]  # The title of each, its first file, and one past its last.


class WholeFiles(NamedTuple):
    """What is held whole, by the ranks of titles."""

    top: int  # This many titles from the top, beginning with those of --whole.
    small: NDArray[np.intp]  # Titles further down, for their small files.
    openings: NDArray[np.intp]  # Long videos further down, for their openings too.


class TierLayout:
    """A ranked library and a box's budget, from which any line gives the titles to hold whole.

    A line is the whole tier's fraction of `tier_budget`, which is the budget less what is set
    aside for small files and openings. The first `forced` titles are those of --whole.
    """

    def __init__(
        self,
        names: Sequence[bytes],
        sizes: ArrayLike,
        forced: int,
        budget: float,
        segment_bytes: int,
        grouping: Grouping | None = None,
    ) -> None:
        """`names` and `sizes` are those of files. Without a `grouping`, each is a title."""
        self._file_sizes = np.asarray(sizes, dtype=np.float64)
        firsts = np.arange(len(names) + 1) if grouping is None else np.array(grouping.starts)
        self._ends = np.concatenate(([0.0], np.cumsum(self._file_sizes)))[firsts]
        self.sizes = np.diff(self._ends)  # Of each title.
        self.forced, self.budget = forced, budget
        self._file_starts, self.segment_sizes = cut_all(sizes, segment_bytes)
        self._starts = self._file_starts[firsts]
        self._is_opening, is_small = self._quick_start(names, segment_bytes, grouping)
        self._is_quick = self._is_opening | is_small  # For each segment.
        self.quick_start_bytes = self._sums(self._is_quick, self._starts)  # For each title.
        self._set_aside = min(
            budget * _QUICK_START_FRACTION,
            max(0.0, budget - self._ends[forced]),
            self.quick_start_bytes[forced:].sum(),
        )
        self.tier_budget = float(budget - self._set_aside)

    def lines(self) -> Floats:
        """The lines worth trying, from the lowest to ONLY_WHOLE. The others end with a title."""
        if self.tier_budget <= 0:
            return np.array([ONLY_WHOLE])
        ends = {self.whole_bytes(line) for line in np.arange(_LINES_TRIED) / _LINES_TRIED}
        return np.unique([*(np.array(list(ends)) / self.tier_budget), ONLY_WHOLE])

    def whole_bytes(self, line: float) -> float:
        """The size of the whole tier, with the files of --whole."""
        end = self.tier_budget if line >= ONLY_WHOLE else self._ends[self._top(line)]
        return min(float(end), self.tier_budget)

    def whole_files(self, line: float) -> WholeFiles:
        top = self._top(line)
        costs = self.quick_start_bytes[top:]
        chosen = top + np.flatnonzero((costs > 0) & (np.cumsum(costs) <= self._set_aside))
        small = self._sums(self._is_opening, self._starts)[chosen] == 0
        return WholeFiles(top, chosen[small], chosen[~small])

    def order(self, line: float | None) -> tuple[NDArray[np.intp], int]:
        """The ranked list, as places among the files' segments, and how many of those are whole.

        It has the files of --whole, then small files and the openings of long videos, then the
        whole tier, and then the rest. With no line it has only the first and the last.
        """
        places, forced = np.arange(self._starts[-1]), self.forced_segments
        if line is None:
            return places, forced
        top, small, openings = self.whole_files(line)
        is_chosen = np.zeros(len(self.sizes), np.bool_)
        is_chosen[small] = is_chosen[openings] = True
        ends = np.flatnonzero(self._is_quick & np.repeat(is_chosen, np.diff(self._starts)))
        places = np.concatenate((places[:forced], ends, places[forced:]))
        return places, len(places) if line >= ONLY_WHOLE else int(self._starts[top]) + len(ends)

    @property
    def forced_segments(self) -> int:
        return int(self._starts[self.forced])

    def bytes_within(self, positions: Numbers, length: int) -> NDArray[np.int64]:
        """For each file, its bytes in a prefix. `positions` has each segment's in the list."""
        return self._sums(positions < length, self._file_starts)

    def measure(
        self, ranked: RankedSegments, numbers: Numbers, line: float | None, viewers: int
    ) -> TierSizes:
        """`numbers` has the number of the segment in each place."""
        positions = ranked.positions_of(numbers)
        held_whole = self.bytes_within(positions, ranked.whole_length)
        is_whole = held_whole == self._file_sizes
        is_partial = self._sums(positions >= ranked.whole_length, self._starts) > 0  # By title.
        is_shared = self.bytes_within(positions, ranked.prefix_length) > held_whole
        return TierSizes(
            viewers=viewers or None,
            whole_files=int(is_whole.sum()),
            whole_bytes=ranked.whole_bytes,
            openings=0 if line is None else int(is_partial[self.whole_files(line).openings].sum()),
            shared_files=int(is_shared.sum()),
            shared_bytes=ranked.prefix_bytes - ranked.whole_bytes,
            uncached_files=int(np.count_nonzero(~is_whole & ~is_shared)),
            uncached_bytes=ranked.bytes_of(len(ranked)) - ranked.prefix_bytes,
            left_out_bytes=max(0, ranked.forced_bytes - ranked.whole_bytes),
        )

    def _quick_start(
        self, names: Sequence[bytes], segment_bytes: int, grouping: Grouping | None
    ) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """For each segment, whether it is of an opening, and whether it is of a small file."""
        sizes, starts = self._file_sizes, self._file_starts
        count = max(1, round(_OPENING_BYTES / segment_bytes))  # Segments at each end.
        opening = count * segment_bytes
        is_small, is_long = sizes <= SMALL_FILE_BYTES, sizes >= _LONG_VIDEO_OPENINGS * opening
        is_opening = np.zeros(len(self.segment_sizes), np.bool_)
        for _, group in groupby(grouping.renditions if grouping else (), itemgetter(0)):
            runs = [(first, stop) for _, first, stop in group]
            largest = max(sizes[first:stop].sum() for first, stop in runs)
            for first, stop in runs:
                is_small[first:stop] = is_long[first:stop] = False
                if largest >= _LONG_VIDEO_OPENINGS * opening:  # Each gets as many seconds.
                    length = ceil((starts[stop] - starts[first]) * opening / largest)
                    is_opening[starts[first] : starts[first] + length] = True
        for at in np.flatnonzero(is_long).tolist():
            # A forecast knows a stream only as one long file, under its manifest's name.
            if is_video(names[at]) or is_manifest(names[at]):
                first, stop = starts[at : at + 2]
                is_opening[first : first + count] = is_opening[stop - count : stop] = True
        return is_opening, np.repeat(is_small, np.diff(starts))

    def _sums(self, chosen: NDArray[np.bool_], starts: NDArray[np.intp]) -> NDArray[np.int64]:
        """The bytes of the chosen segments, from each start to the next."""
        totals = np.cumsum(self.segment_sizes * chosen, dtype=np.int64)
        return np.diff(np.concatenate(([0], totals))[starts])

    def _top(self, line: float) -> int:
        """How many titles lie above the line. It is moved to the nearest end of one that fits."""
        ends, wanted = self._ends, line * self.tier_budget
        count = int(ends.searchsorted(wanted, side="right")) - 1
        if count + 1 < len(ends) and ends[count + 1] <= self.tier_budget:
            count += bool(ends[count + 1] - wanted < wanted - ends[count])
        return max(count, self.forced)
