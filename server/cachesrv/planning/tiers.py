"""Which files a box holds whole, once the planner has chosen the line below the whole tier."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cachesrv.planning.ranked_segments import Numbers, RankedSegments, cut_all
from codedcache.schemes.load import Floats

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
_VIDEO_SUFFIXES = (
    *(b".mp4", b".m4v", b".mov", b".mkv", b".webm", b".ogv", b".avi", b".wmv", b".flv", b".3gp"),
    *(b".mpg", b".mpeg", b".ts", b".m2ts", b".mts"),
)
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


class WholeFiles(NamedTuple):
    """What is held whole, by the ranks of files."""

    top: int  # This many files from the top, beginning with those of --whole.
    small: NDArray[np.intp]  # Small files further down.
    openings: NDArray[np.intp]  # Long videos further down, for the segments at both ends.


class TierLayout:
    """A ranked library and a box's budget, from which any line gives the files to hold whole.

    A line is the whole tier's fraction of `tier_budget`, which is the budget less what is set
    aside for small files and openings. The first `forced` files are those of --whole.
    """

    def __init__(
        self,
        names: Sequence[bytes],
        sizes: ArrayLike,
        forced: int,
        budget: float,
        segment_bytes: int,
    ) -> None:
        self.sizes = np.asarray(sizes, dtype=np.float64)
        self.forced, self.budget = forced, budget
        self._ends = np.concatenate(([0.0], np.cumsum(self.sizes)))
        self._is_small = (self.sizes > 0) & (self.sizes <= SMALL_FILE_BYTES)
        self.quick_start_bytes = np.where(self._is_small, self.sizes, 0)  # For each file.
        self.opening_segments = max(1, round(_OPENING_BYTES / segment_bytes))  # At each end.
        opening = self.opening_segments * segment_bytes
        long = np.flatnonzero(self.sizes >= _LONG_VIDEO_OPENINGS * opening).tolist()
        videos = np.array([x for x in long if names[x].lower().endswith(_VIDEO_SUFFIXES)], np.intp)
        self._starts, self.segment_sizes = cut_all(sizes, segment_bytes)
        self.quick_start_bytes[videos] = self.segment_sizes[self._both_ends(videos)].sum(axis=1)
        self._set_aside = min(
            budget * _QUICK_START_FRACTION,
            max(0.0, budget - self._ends[forced]),
            self.quick_start_bytes[forced:].sum(),
        )
        self.tier_budget = float(budget - self._set_aside)

    def lines(self) -> Floats:
        """The lines worth trying, from the lowest to ONLY_WHOLE. The others end with a file."""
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
        small = self._is_small[chosen]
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
        ends = self._both_ends(np.union1d(small, openings)).ravel()
        places = np.concatenate((places[:forced], ends, places[forced:]))
        return places, len(places) if line >= ONLY_WHOLE else int(self._starts[top]) + len(ends)

    @property
    def forced_segments(self) -> int:
        return int(self._starts[self.forced])

    def bytes_within(self, positions: Numbers, length: int) -> NDArray[np.int64]:
        """For each file, its bytes in a prefix. `positions` has each segment's in the list."""
        totals = np.cumsum(self.segment_sizes * (positions < length), dtype=np.int64)
        return np.diff(np.concatenate(([0], totals))[self._starts])

    def measure(
        self, ranked: RankedSegments, numbers: Numbers, line: float | None, viewers: int
    ) -> TierSizes:
        """`numbers` has the number of the segment in each place."""
        positions = ranked.positions_of(numbers)
        held_whole = self.bytes_within(positions, ranked.whole_length)
        is_whole = held_whole == self.sizes
        is_shared = self.bytes_within(positions, ranked.prefix_length) > held_whole
        return TierSizes(
            viewers=viewers or None,
            whole_files=int(is_whole.sum()),
            whole_bytes=ranked.whole_bytes,
            openings=0 if line is None else int((~is_whole[self.whole_files(line).openings]).sum()),
            shared_files=int(is_shared.sum()),
            shared_bytes=ranked.prefix_bytes - ranked.whole_bytes,
            uncached_files=int(np.count_nonzero(~is_whole & ~is_shared)),
            uncached_bytes=ranked.bytes_of(len(ranked)) - ranked.prefix_bytes,
            left_out_bytes=max(0, ranked.forced_bytes - ranked.whole_bytes),
        )

    def _both_ends(self, files: NDArray[np.intp]) -> NDArray[np.intp]:
        """For each file, the places of its opening and its end. A short one has repeats."""
        first, last = self._starts[files, None], self._starts[files + 1, None] - 1
        steps = np.arange(self.opening_segments)
        ends: NDArray[np.intp] = np.hstack((first + steps, last - steps[::-1])).clip(first, last)
        return ends

    def _top(self, line: float) -> int:
        """How many files lie above the line. It is moved to the nearest end of a file that fits."""
        ends, wanted = self._ends, line * self.tier_budget
        count = int(ends.searchsorted(wanted, side="right")) - 1
        if count + 1 < len(ends) and ends[count + 1] <= self.tier_budget:
            count += bool(ends[count + 1] - wanted < wanted - ends[count])
        return max(count, self.forced)
