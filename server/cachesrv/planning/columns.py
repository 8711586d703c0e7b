"""Giving sites their columns by expected load. A round serves one site of each column."""

import heapq
from collections.abc import Iterable, Sequence

MAX_IDS = 8192
"""In a listed fleet. A site's id is its column plus a multiple of K, so ids are spread thinly."""


def assign_columns(
    loads: Sequence[float], K: int, taken: Iterable[tuple[int, float]] = ()
) -> list[int]:
    """A column for each load: the busiest site first, into the column with the least so far.

    `taken` has the column and the load of each site that stays where it is.
    """
    totals, counts = [0.0] * K, [0] * K
    for column, load in taken:
        totals[column] += load
        counts[column] += 1
    most = MAX_IDS // K
    free = [(counts[x] >= most, totals[x], counts[x], x) for x in range(K)]
    heapq.heapify(free)
    columns = [0] * len(loads)
    for site in sorted(range(len(loads)), key=lambda site: -loads[site]):
        _, total, count, columns[site] = free[0]
        heapq.heapreplace(free, (count + 1 >= most, total + loads[site], count + 1, columns[site]))
    return columns
