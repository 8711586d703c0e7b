"""The server's ranked list, and which of it a cache should hold. Nothing here does I/O."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from codedcache.errors import ProtocolError
from codedcache.segments import Segment
from codedcache.wire.messages import MAX_LIBRARY_SEGMENTS, Inventory


class Ranked(NamedTuple):
    segments: list[Segment]
    summary: Inventory  # The last page of the server's answer.

    def changed(self, middle: Sequence[Segment], summary: Inventory) -> "Ranked":
        """The list that an answer describes, which may share a start and an end with this one."""
        old = self.segments
        if summary.head + summary.tail > min(len(old), MAX_LIBRARY_SEGMENTS - len(middle)):
            raise ProtocolError("The server's list of segments does not fit the one before.")
        return Ranked([*old[: summary.head], *middle, *old[len(old) - summary.tail :]], summary)

    def within_budget(self) -> list[Segment]:
        span = self.summary.span
        return self.segments if span < 0 else from_the_top(self.segments, span, lambda size: size)


NOTHING = Ranked([], Inventory((), same=False, more=False))


def from_the_top(
    segments: Sequence[Segment], room: float, cost: Callable[[int], int]
) -> list[Segment]:
    """As many as fit, with no gaps, so that all clients leave out the same ones."""
    for count, segment in enumerate(segments):
        room -= cost(segment.size)
        if room < 0:
            return list(segments[:count])
    return list(segments)
