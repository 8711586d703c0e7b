"""A round of placement: each packet goes out once, and every client keeps those of its share.

The stream holds, segment by segment, the rows that any of that segment's clients caches. A client
can't check a share against the segment's id, so the announcement brings a hash of its shares.
"""

from collections.abc import Container, Iterable, Mapping, Sequence
from functools import lru_cache, partial

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from codedcache.coding import packets
from codedcache.coding.engine import Engine
from codedcache.coding.packets import Rows
from codedcache.coding.rounds import Demand, ReadSegment, check_layout, covering_pieces
from codedcache.segments import SHORT_ID_BYTES, Buffer, Segment, packet_bytes


def check_of(shares: Iterable[tuple[bytes, Buffer]]) -> bytes:
    """The hash of (segment id, share) pairs. Both sides know their lengths from the layout."""
    hasher = blake3()
    for segment_id, share in shares:
        hasher.update(segment_id).update(share)
    return hasher.digest()


class ShareCode:
    """The layout of a round of placement. One demand serves a column and all its twins."""

    def __init__(
        self, engine: Engine, segments: Sequence[Segment], demands: Sequence[Demand]
    ) -> None:
        check_layout(engine, segments, demands)
        self.segments = tuple(segments)
        self.demands = {demand.column: demand for demand in demands}
        self._engine = engine
        # The hundreds of small segments in a round mostly go to the same columns, so a few row
        # lists serve them all.
        self._cached_by = lru_cache(16)(partial(_cached_by, engine))
        columns: list[list[int]] = [[] for _ in segments]
        for demand in demands:
            for i in demand.segments:
                columns[i].append(demand.column)
        self._columns = list(map(tuple, columns))  # For each segment, those that get a share of it.
        self._starts = [0]  # Where each segment's rows begin in the stream, and where it ends.
        for i, segment in enumerate(segments):
            size = packets.chosen_bytes(segment.size, engine.F, self._rows(i))
            self._starts.append(self._starts[-1] + size)
        self.size = self._starts[-1]

    def segments_for(self, column: int) -> list[Segment]:
        return [self.segments[i] for i in self.demands[column].segments]

    def encode(self, read: ReadSegment) -> memoryview:
        F = self._engine.F
        parts = [packets.choose(read(s), F, self._rows(i)) for i, s in enumerate(self.segments)]
        return parts[0] if len(parts) == 1 else memoryview(b"".join(parts))

    def needed(self, column: int, piece_bytes: int) -> NDArray[np.bool_]:
        """For each piece of the stream, whether that column needs it."""
        starts, ends = [], []
        for i in self.demands[column].segments:
            width = packet_bytes(self.segments[i].size, self._engine.F)
            offsets = self._starts[i] + width * self._positions(i, column)
            starts.append(offsets[offsets < self._starts[i + 1]])
            ends.append(np.minimum(starts[-1] + width, self._starts[i + 1]))
        return covering_pieces(np.concatenate(starts), np.concatenate(ends), self.size, piece_bytes)

    def decode(self, column: int, stream: Buffer) -> list[memoryview]:
        """That column's shares, unchecked."""
        F, shares = self._engine.F, []
        for i in self.demands[column].segments:
            size = self.segments[i].size
            part = memoryview(stream)[self._starts[i] : self._starts[i + 1]]
            matrix = packets.as_matrix(part, len(self._rows(i)), packet_bytes(size, F))
            own = matrix.take(self._positions(i, column), axis=0)
            shares.append(
                packets.flat(own, packets.chosen_bytes(size, F, self._engine.cached(column)))
            )
        return shares

    def check(
        self, column: int, stream: Buffer, others: Container[Segment] = (), can_skip: bool = True
    ) -> bytes:
        """The hash by which a client of that column verifies its shares.

        It has not asked for the `others`. If it can't skip them, it hashes them under the short ids
        by which the round names them.
        """
        pairs = zip(self.segments_for(column), self.decode(column, stream), strict=True)
        return check_of(
            (segment.id[:SHORT_ID_BYTES] if segment in others else segment.id, share)
            for segment, share in pairs
            if not (can_skip and segment in others)
        )

    def _rows(self, i: int) -> Rows:
        """The numbers of the packets that are sent of segment i, which are rows of the array."""
        return self._cached_by(self._columns[i])

    def _positions(self, i: int, column: int) -> Rows:
        """Where the column's rows are among those that are sent of segment i."""
        rows, own = self._rows(i), self._engine.cached(column)
        return own if len(rows) == self._engine.F else rows.searchsorted(own)


def _cached_by(engine: Engine, columns: tuple[int, ...]) -> Rows:
    cached = np.zeros(engine.F, bool)
    for column in columns:
        cached[engine.cached(column)] = True
    return np.flatnonzero(cached)


def plan_shares(engine: Engine, bundles: Mapping[int, Iterable[Segment]]) -> ShareCode:
    """The round that gives each column its shares of those segments."""
    numbers: dict[Segment, int] = {}  # Each segment's position in the round.
    demands = []
    for column, bundle in sorted(bundles.items()):
        positions = {numbers.setdefault(segment, len(numbers)) for segment in bundle}
        demands.append(Demand(column, tuple(sorted(positions)), uncached=(), coded=False))
    return ShareCode(engine, list(numbers), demands)
