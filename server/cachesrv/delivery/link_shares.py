"""Dividing the link's bytes among those that they were sent for. This does no I/O."""

from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable

from codedcache.segments import Segment
from codedcache.wire.messages import TCP_OVERHEAD

_DATAGRAM_HEADERS = 42
"""Of UDP, IPv4 and Ethernet."""
_ROUNDS_KEPT = 256
"""Repairs of a round follow within a few round trips, in which far fewer rounds start."""


class LinkShares:
    """Owns each client's part of the recent rounds, by title, until it is taken for the record."""

    def __init__(self, title_of: Callable[[bytes], int | None]) -> None:
        """`title_of` gives the title's number for a segment's id."""
        self._title_of = title_of
        self._lacked: OrderedDict[int, Counter[tuple[int, int]]] = OrderedDict()  # By round.
        self._sent: Counter[int] = Counter()  # By round, and not yet divided.
        self._divided: Counter[tuple[int, int]] = Counter()
        self._fetched: Counter[tuple[int, int]] = Counter()

    def on_round(self, number: int, lacked: Iterable[tuple[int, Segment, int]]) -> None:
        """Takes each client's segments in that round, with the bytes that it lacks of each."""
        self._divide()  # Numbers start again with each transmission.
        self._lacked.pop(number, None)
        self._lacked[number] = parts = Counter[tuple[int, int]]()
        for client, segment, size in lacked:
            if title := self._title_of(segment.id):
                parts[client, title] += size
        if len(self._lacked) > _ROUNDS_KEPT:
            self._lacked.popitem(last=False)

    def on_multicast(self, number: int, size: int, datagram_bytes: int) -> None:
        self._sent[number] += size + _DATAGRAM_HEADERS * -(-size // datagram_bytes)

    def on_tcp(self, client: int, segment: Segment, size: int) -> None:
        if title := self._title_of(segment.id):
            self._divided[client, title] += round(size * TCP_OVERHEAD)

    def on_fetched(self, client: int, segment: Segment) -> None:
        """A fetch reports no plays, so what reaches it counts as played."""
        if title := self._title_of(segment.id):
            self._fetched[client, title] += segment.size

    def take(self) -> list[tuple[int, int, int, int]]:
        """Since the last call: each client and title, with its link's and its fetched bytes."""
        self._divide()
        link, fetched = self._divided, self._fetched
        self._divided, self._fetched = Counter(), Counter()
        return [(*part, link[part], fetched[part]) for part in link.keys() | fetched.keys()]

    def _divide(self) -> None:
        for number, size in self._sent.items():
            parts = self._lacked.get(number, Counter())
            total = parts.total()
            for part, lacked in parts.items() if total else ():
                self._divided[part] += round(size * lacked / total)
        self._sent.clear()
