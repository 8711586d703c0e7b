"""What one connection has asked the server for, and how much of it is left."""

from collections import OrderedDict, deque
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import count
from math import inf

from codedcache.scheduling.backlog import Backlog
from codedcache.segments import Segment

SegmentQueue = OrderedDict[Segment, None]
"""Segments in the order in which they should be sent, each once."""

_MOST_PENDING = 32_768
"""Clients before 1.2 ask for all that their cache lacks at once, and a pending segment takes about
300 bytes. This many take 10 MB, and cover 64 GB in which clients can be placed together."""


class Kind(Enum):
    FETCH = auto()  # Whole files, as soon as the link allows.
    VIEW = auto()  # Segments that each have a deadline.
    PLACE = auto()  # Shares for the cache, with what deliveries leave of the link.
    PLACE_WHOLE = auto()  # Whole segments for the cache, with what deliveries leave of the link.

    @property
    def is_placement(self) -> bool:
        return self in (Kind.PLACE, Kind.PLACE_WHOLE)


@dataclass(eq=False)
class Request:
    """One connection's part in a delivery or a placement.

    A segment moves from `pending` into `backlog` when a round for it is announced, and leaves
    `undelivered` when the client confirms it. A client can have several requests at once.
    """

    client: int
    kind: Kind
    level: int = 1  # The protocol level that the client understands.
    # Gathers for a fixed short time, and ignores `--max-wait`.
    skips_max_wait: bool = False
    rate_limit: float = inf  # Bytes a second that the client allows for placement.
    buffer_bytes: int = 0  # Of the client's multicast socket; 0 if it has none.
    datagram_bytes: int = 0  # The largest datagram that reaches the client.
    id: int = field(default_factory=count().__next__)
    files: dict[bytes, int] = field(default_factory=dict)  # Sizes by name, for the report.
    pending: SegmentQueue = field(default_factory=OrderedDict)
    # Pages of a very long placement, which move into `pending` as that gets shorter.
    deferred: deque[Callable[[], Iterable[Segment]]] = field(default_factory=deque)
    undecodable: SegmentQueue = field(default_factory=OrderedDict)  # To be resent over TCP.
    undelivered: set[Segment] = field(default_factory=set)
    # Of all that a viewer wants, sent or not. What a download wants has the deadline `inf`.
    deadlines: dict[Segment, float] = field(default_factory=dict)
    # For a segment that a player waits for: the deadline that gives it its place in the queue,
    # and the later time until which the player may be kept waiting.
    starts: dict[Segment, tuple[float, float]] = field(default_factory=dict)
    backlog: Backlog = field(default_factory=Backlog)
    unasked: int = 0  # Segments that a placing client lacks, and has yet to ask for.
    wanted_bytes: int = 0
    delivered_bytes: int = 0
    changes: int = 0  # It grows whenever `pending` or a deadline changes.
    rounds_missed: int = 0  # Rounds in a row that it was chosen for, but that had no column free.
    served_at: float = -inf  # When it was last chosen for a round with its most important segment.

    @property
    def is_downloading(self) -> bool:
        """Whether it is a viewer with segments that have no deadline, which are queued last."""
        return bool(self.deadlines and self.pending) and (
            self.deadlines.get(next(reversed(self.pending))) == inf
        )

    @property
    def next_deadline(self) -> float:
        if self.kind is not Kind.VIEW or not self.pending:
            return inf
        return self.deadlines.get(next(iter(self.pending)), -inf)

    def needed_at(self, segment: Segment) -> float:
        """The deadline, or a later time if that only gives a start its place in the queue."""
        deadline = self.deadlines[segment]
        start = self.starts.get(segment) if self.starts else None
        return start[1] if start and start[0] == deadline else deadline

    def add(self, segments: Iterable[Segment]) -> None:
        self.changes += 1
        for segment in segments:
            self.pending[segment] = None
            if segment not in self.undelivered:
                self.undelivered.add(segment)
                self.wanted_bytes += segment.size

    def add_page(self, page: Callable[[], Iterable[Segment]]) -> None:
        """Adds the segments that `page` returns. It is called only once there is space for them."""
        self.deferred.append(page)
        self._refill()

    def dequeue(self, segments: Iterable[Segment]) -> None:
        for segment in segments:
            self.pending.pop(segment, None)
            self.undecodable.pop(segment, None)
            self.starts.pop(segment, None)
        self._refill()

    def withdraw(self, segments: Sequence[Segment]) -> None:
        self.dequeue(segments)
        for segment in segments:
            self.deadlines.pop(segment, None)
            if segment in self.undelivered:
                self.undelivered.remove(segment)
                self.wanted_bytes -= segment.size

    def set_deadlines(self, deadlines: Mapping[Segment, float]) -> None:
        """Replaces all that a viewer wants."""
        self.update_deadlines(deadlines, self.deadlines.keys() - deadlines.keys())

    def update_deadlines(
        self, changed: Mapping[Segment, float], withdrawn: Collection[Segment]
    ) -> None:
        """A segment with a deadline that is not pending is on its way, and is not sent twice."""
        self.withdraw([segment for segment in withdrawn if segment in self.pending])
        for segment in withdrawn:
            self.deadlines.pop(segment, None)
        self.add([segment for segment in changed if segment not in self.deadlines])
        self.deadlines.update(changed)
        self._sort_by_deadline()

    def note_delivered(self, segments: Iterable[Segment]) -> list[Segment]:
        """Returns those of the segments that had not been delivered before."""
        new = [segment for segment in segments if segment in self.undelivered]
        self.undelivered.difference_update(new)
        self.delivered_bytes += sum(segment.size for segment in new)
        return new

    def requeue(self) -> None:
        """Takes back the segments of rounds that the client will not finish."""
        for segments, _ in reversed(self.backlog.rounds.values()):
            for segment in reversed(segments):
                self.pending[segment] = None
                self.pending.move_to_end(segment, last=False)
        self.backlog = Backlog()
        if self.kind is Kind.VIEW:
            self._sort_by_deadline()

    def _refill(self) -> None:
        self.changes += 1
        while self.deferred and len(self.pending) < _MOST_PENDING:
            self.add(self.deferred.popleft()())

    def _sort_by_deadline(self) -> None:
        self.changes += 1
        wanted = (segment for segment in self.pending if segment in self.deadlines)
        self.pending = OrderedDict.fromkeys(sorted(wanted, key=self.deadlines.__getitem__))
