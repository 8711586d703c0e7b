"""Moving items up a list past those that they clearly beat, in n log n time."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence

from cachesrv.in_steps import sorted_in_steps

_LEVELS = 4
"""Of a tree with 64 branches to a node, which then holds more numbers than a library has files."""


def promote(strengths: Sequence[float], bars: Sequence[float]) -> list[int]:
    """The order that results if each item in turn is put at the end of a list, and then moves up
    while its strength is above the bar of the item before it. No strength is above its own bar.

    An item stops behind the last one whose bar it does not clear. That one's bar is above all
    later bars, so only such items are kept in mind, by the rank of their bar.
    """
    ascending = sorted_in_steps(dict.fromkeys(bars))
    top, end = len(bars), -1  # `top` stands before the first item, and has the highest bar.
    following = [end] * (top + 1)
    stoppers = {len(ascending): top}
    ranks = _NumberSet()
    ranks.add(len(ascending))
    for item, (strength, bar) in enumerate(zip(strengths, bars, strict=True)):
        rank, own_rank = (
            ranks.first_from(bisect_left(ascending, strength)),
            bisect_left(ascending, bar),
        )
        stopper = stoppers[rank]
        following[item], following[stopper] = following[stopper], item
        while rank <= own_rank:
            ranks.remove(rank)
            rank = ranks.first_from(rank)
        ranks.add(own_rank)
        stoppers[own_rank] = item
    order, item = [], top
    while (item := following[item]) != end:
        order.append(item)
    return order


class _NumberSet:
    """Finds the next member in logarithmic time. A node has a bit for each branch in use."""

    def __init__(self) -> None:
        self._levels: list[defaultdict[int, int]] = [defaultdict(int) for _ in range(_LEVELS)]

    def add(self, number: int) -> None:
        for nodes in self._levels:
            number, branch = divmod(number, 64)
            nodes[number] |= 1 << branch

    def remove(self, number: int) -> None:
        for nodes in self._levels:
            number, branch = divmod(number, 64)
            nodes[number] &= ~(1 << branch)
            if nodes[number]:
                return

    def first_from(self, number: int, level: int = 0) -> int:
        """The lowest member that is not below the number. There must be one."""
        nodes = self._levels[level]
        node, branch = divmod(number, 64)
        if not (branches := nodes[node] >> branch << branch):
            node = self.first_from(node + 1, level + 1)
            branches = nodes[node]
        return 64 * node + (branches & -branches).bit_length() - 1
