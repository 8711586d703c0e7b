"""Which files a box holds whole, once the planner has chosen the line below the whole tier."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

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
        videos = [rank for rank in long if names[rank].lower().endswith(_VIDEO_SUFFIXES)]
        rest = self.sizes[videos] % segment_bytes
        # `cut` spreads a file's shortfall from whole segments evenly over its last two, so an end
        # of one segment has half of that shortfall, and a longer end has all of it.
        lacking = -(-((segment_bytes - rest) % segment_bytes) * min(2, self.opening_segments) // 2)
        self.quick_start_bytes[videos] = 2 * opening - lacking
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

    def _top(self, line: float) -> int:
        """How many files lie above the line. It is moved to the nearest end of a file that fits."""
        ends, wanted = self._ends, line * self.tier_budget
        count = int(ends.searchsorted(wanted, side="right")) - 1
        if count + 1 < len(ends) and ends[count + 1] <= self.tier_budget:
            count += bool(ends[count + 1] - wanted < wanted - ends[count])
        return max(count, self.forced)
