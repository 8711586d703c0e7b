"""Where each title lies in the ranked library, in bytes from the top."""

from collections.abc import Set

import numpy as np
from numpy.typing import NDArray

from cachesrv.library.catalogue import Catalogue
from cachesrv.placement.lineup import Lineup
from cachesrv.plays.record import NO_TITLE


class TitleSpans:
    """It is made in a thread, and never changes."""

    def __init__(self, lineup: Lineup, catalogue: Catalogue) -> None:
        # With `map`, this would keep the event loop waiting until it is done.
        sizes = np.fromiter((catalogue.files[x].stamp.size for x in lineup.files), np.int64)
        ends = np.concatenate(([0], np.cumsum(sizes)))[lineup.grouping.starts]
        titles = np.array(lineup.titles, np.int64)
        order = np.argsort(titles)[np.count_nonzero(titles == NO_TITLE) :]
        self._titles, self._ends, self._sizes = titles[order], ends[1:][order], np.diff(ends)[order]
        self._largest_first = np.argsort(-self._sizes, kind="stable")

    def beyond(self, title: int, disk: int) -> tuple[int, int]:
        """The bytes of the title that a disk with the top titles whole would lack, and its size."""
        at = int(self._titles.searchsorted(title))
        if at == len(self._titles) or self._titles[at] != title:
            return 0, 0
        size = self._sizes.item(at)
        return min(size, max(0, self._ends.item(at) - disk)), size

    def unplayed(
        self, prefix_bytes: int, pinned: Set[int], played: Set[int]
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Those that are pinned or in that much of the top, and their sizes. Largest first."""
        is_pinned, is_played = (
            np.isin(self._titles, np.fromiter(x, np.int64)) for x in (pinned, played)
        )
        chosen = ((self._ends <= prefix_bytes) | is_pinned) & ~is_played
        order = self._largest_first[chosen[self._largest_first]]
        return self._titles[order], self._sizes[order]
