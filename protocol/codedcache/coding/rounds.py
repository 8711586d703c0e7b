"""A round: one delivery phase, over the segments that the waiting clients get next.

A client's demand is one or more segments side by side, so small files share a round. Clients
that hold their share of each other's segments are coded together. The others get the packets
they lack uncoded, after the X_T, each packet once. A stale cache thus costs only bytes.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache, partial, reduce
from itertools import accumulate
from operator import and_
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from codedcache.coding import packets
from codedcache.coding.engine import Engine
from codedcache.coding.packets import Matrix, Rows
from codedcache.errors import ProtocolError
from codedcache.schemes.array import STAR
from codedcache.segments import MAX_SEGMENT_BYTES, Buffer, Segment, packet_bytes
from codedcache.wire.messages import MAX_ROUND_SEGMENTS

ReadSegment = Callable[[Segment], Buffer]

MAX_PIECES = 1 << 20
"""A datagram has 20 bits for its index in the round."""

_Requesters = tuple[int | None, ...]
"""The columns that get a segment uncoded. None is a client without its share."""


class Demand(NamedTuple):
    """One client's bundle in a round. `coded` is whether it comes in the X_T."""

    column: int  # The one that the client takes in this round: its own, or a twin.
    segments: tuple[int, ...]  # Positions in the round's list.
    uncached: tuple[int, ...]  # The positions whose share the client lacks.
    coded: bool


class Term(NamedTuple):
    """One packet of one segment, as a term of an XOR."""

    columns: tuple[int, ...]  # Those that it is for.
    segment: Segment
    row: int
    start: int  # In the segment.
    size: int  # Without padding.
    at: int  # Where it lies in the XOR, which is after the packets of earlier segments.


class SentPacket(NamedTuple):
    """An X_T in a round's stream or, without a label, a packet that is sent uncoded."""

    label: int | None
    offset: int
    size: int
    terms: list[Term]


class RoundCode:
    """The layout of a round's stream. Server and clients derive it from the announcement.

    An announcement that is inconsistent or past a limit raises ProtocolError.
    """

    def __init__(
        self,
        engine: Engine,
        segments: Sequence[Segment],
        demands: Sequence[Demand],
        first: Sequence[int] = (),
    ) -> None:
        """The X_T of the columns in `first` lead the stream, in that order."""
        self.first = tuple(first)
        self.segments = tuple(segments)
        self.demands = {demand.column: demand for demand in demands}
        self._engine = engine
        self._packet = [packet_bytes(segment.size, engine.F) for segment in segments]
        check_layout(engine, segments, demands)
        if len(first) > len(demands) or not self.demands.keys() >= set(first):
            raise ProtocolError("A round begins with a client that it does not have.")

        numbers: dict[tuple[int, ...], int] = {}
        vector: list[int | None] = [None] * engine.array.K
        requesters: dict[int, list[int | None]] = {}
        for demand in self.demands.values():
            if demand.coded:
                vector[demand.column] = numbers.setdefault(demand.segments, len(numbers))
                continue
            uncached = set(demand.uncached)
            for i in demand.segments:
                requesters.setdefault(i, []).append(None if i in uncached else demand.column)
        self._bundles = list(numbers)
        self._code = engine.code(tuple(vector), tuple(map(self._width, self._bundles)), self.first)
        self.size = self._code.size
        self.packets = self._code.packets

        # Thousands of segments may each have their own requesters, so few row lists are kept.
        self._lacked_by = lru_cache(16)(partial(_lacked_by, engine))
        self._plain: dict[int, tuple[_Requesters, slice]] = {}
        for i in sorted(requesters):
            columns = tuple(requesters[i])
            size = packets.chosen_bytes(segments[i].size, engine.F, self._lacked_by(columns))
            self._plain[i] = columns, slice(self.size, self.size + size)
            self.size += size
            self.packets += -(-size // self._packet[i])

    @property
    def bound_bytes(self) -> int:
        """R·F × the largest packet."""
        widest = max((self._width(each.segments) for each in self.demands.values()), default=0)
        return self._engine.array.transmissions * widest

    def sent_packets(self) -> Iterator[SentPacket]:
        """Every X_T and uncoded packet, in the order of the stream."""
        engine = self._engine
        carried: dict[int, list[tuple[Demand, int]]] = {}
        for demand in (each for each in self.demands.values() if each.coded):
            labels, rows = engine.labels(demand.column), engine.missing(demand.column)
            for label, row in zip(labels.tolist(), rows.tolist(), strict=True):
                carried.setdefault(label, []).append((demand, row))
        for label, offset, size in self._code.layout():
            terms = [term for each in carried[label] for term in self._terms(*each)]
            yield SentPacket(label, offset, size, terms)
        for i, (columns, place) in self._plain.items():
            wanting = [x for x in self.demands.values() if not x.coded and i in x.segments]
            offsets = range(place.start, place.stop, self._packet[i])
            for offset, row in zip(offsets, self._lacked_by(columns).tolist(), strict=False):
                cells = engine.array.cells[row]
                lacking = [x.column for x in wanting if i in x.uncached or cells[x.column] != STAR]
                term = self._term(tuple(lacking), i, row, at=0)
                yield SentPacket(None, offset, term.size, [term])

    def segments_for(self, column: int) -> list[Segment]:
        return [self.segments[i] for i in self._demand(column).segments]

    def read_by(self, column: int) -> list[Segment]:
        """The segments whose shares that client may read to decode."""
        if not self._demand(column).coded:
            return self.segments_for(column)
        return [self.segments[i] for bundle in self._bundles for i in bundle]

    def encode(self, read: ReadSegment) -> memoryview:
        """The stream, from whole segments."""
        F = self._engine.F
        coded = self._code.encode(lambda demand: self._bundle(demand, read, F))
        parts = [coded.data] if coded.size else []
        for i, (columns, _) in self._plain.items():
            parts.append(packets.choose(read(self.segments[i]), F, self._lacked_by(columns)))
        return parts[0] if len(parts) == 1 else memoryview(b"".join(parts))

    def needed(self, column: int, piece_bytes: int) -> NDArray[np.bool_]:
        """For each piece of the stream, whether the client needs it."""
        demand = self._demand(column)
        if demand.coded:
            starts, ends = self._code.byte_ranges(column)
        else:
            places = [self._plain[i][1] for i in demand.segments]
            ranges = [(place.start, place.stop) for place in places if place.stop > place.start]
            starts, ends = np.array(ranges, np.intp).reshape(-1, 2).T
        return covering_pieces(starts, ends, self.size, piece_bytes)

    def decode(self, column: int, stream: Buffer, share: ReadSegment) -> list[memoryview]:
        """The client's segments, unverified, from the stream and its shares."""
        demand, cached = self._demand(column), self._engine.cached(column)
        if demand.coded:
            matrix = self._code.decode(
                column,
                np.frombuffer(stream, np.uint8),
                lambda number: self._bundle(number, share, len(cached)),
            )
            edges = list(accumulate((self._packet[i] for i in demand.segments), initial=0))
            return [
                packets.flat(matrix[:, left:right], self.segments[i].size)
                for i, left, right in zip(demand.segments, edges, edges[1:], strict=False)
            ]
        decoded = []
        for i in demand.segments:
            segment, (columns, place) = self.segments[i], self._plain[i]
            data = memoryview(stream)[place]
            if len(data) < segment.size:
                parts = (cached, share(segment)), (self._lacked_by(columns), data)
                data = packets.merge(segment.size, self._engine.F, *parts)
            decoded.append(data)
        return decoded

    def _terms(self, demand: Demand, row: int) -> list[Term]:
        """That packet of each segment of a bundle. Those that are all padding are left out, unless
        the bundle has no other."""
        places = accumulate((self._packet[i] for i in demand.segments), initial=0)
        pairs = zip(demand.segments, places, strict=False)
        terms = [self._term((demand.column,), i, row, at) for i, at in pairs]
        return [term for term in terms if term.size] or terms[:1]

    def _term(self, columns: tuple[int, ...], i: int, row: int, at: int) -> Term:
        segment, width = self.segments[i], self._packet[i]
        start = min(row * width, segment.size)
        return Term(columns, segment, row, start, min(width, segment.size - start), at)

    def _demand(self, column: int) -> Demand:
        if column not in self.demands:
            raise ProtocolError(f"A round has no demand of client {column}.")
        return self.demands[column]

    def _width(self, bundle: Sequence[int]) -> int:
        return sum(self._packet[i] for i in bundle)

    def _bundle(self, number: int, read: ReadSegment, rows: int) -> Matrix:
        return packets.side_by_side(
            [
                packets.as_matrix(read(self.segments[i]), rows, self._packet[i])
                for i in self._bundles[number]
            ]
        )


def check_layout(engine: Engine, segments: Sequence[Segment], demands: Sequence[Demand]) -> None:
    if sum(len(demand.segments) for demand in demands) > MAX_ROUND_SEGMENTS:
        raise ProtocolError(f"A round demands more than {MAX_ROUND_SEGMENTS:,} segments.")
    if len({demand.column for demand in demands}) < len(demands):
        raise ProtocolError("A round names a client twice.")
    if any(segment.size < 1 for segment in segments) or any(
        demand.column >= engine.array.K
        or not demand.segments
        or max(demand.segments) >= len(segments)
        for demand in demands
    ):
        raise ProtocolError("A round names a client or a segment that does not exist.")
    if widest_bundle(engine.F, segments, demands) > packet_bytes(MAX_SEGMENT_BYTES, engine.F):
        raise ProtocolError("A round gives a client more than the largest segment.")


def widest_bundle(F: int, segments: Sequence[Segment], demands: Iterable[Demand]) -> int:
    """The bytes in a packet of the largest demand."""
    widths = [packet_bytes(segment.size, F) for segment in segments]
    return max((sum(widths[i] for i in demand.segments) for demand in demands), default=0)


def covering_pieces(starts: Rows, ends: Rows, size: int, piece_bytes: int) -> NDArray[np.bool_]:
    """For each piece of a stream of that size, whether it overlaps one of the byte ranges."""
    if not 0 < piece_bytes <= MAX_SEGMENT_BYTES or size > MAX_PIECES * piece_bytes:
        raise ProtocolError("A round has too many pieces, or pieces of an impossible size.")
    bins = -(-size // piece_bytes) + 1
    opened = np.bincount((starts // piece_bytes).astype(np.intp), minlength=bins)
    closed = np.bincount((-(-ends // piece_bytes)).astype(np.intp), minlength=bins)
    return np.cumsum(opened - closed)[:-1] > 0


def _lacked_by(engine: Engine, columns: _Requesters) -> Rows:
    """The rows that any of the clients lacks."""
    lacked = np.zeros(engine.F, bool)
    for column in set(columns):
        lacked[slice(None) if column is None else engine.missing(column)] = True
    return np.flatnonzero(lacked)


def plan_round(
    engine: Engine,
    bundles: Mapping[int, Sequence[Segment]],
    holders: Callable[[bytes], int],
    first: Sequence[int] = (),
) -> RoundCode:
    """The cheapest round that gives each client its bundle of segments.

    `holders(id)` has bit k set if the client in column k holds its share of that segment. The
    all-uncoded round is a candidate, so the result never costs more than multicasting each segment
    once or than unicasting the missing packets.
    """
    numbers: dict[Segment, int] = {}
    plain = []
    for column, bundle in sorted(bundles.items()):
        indices = tuple(numbers.setdefault(segment, len(numbers)) for segment in bundle)
        uncached = tuple(numbers[s] for s in bundle if not holders(s.id) >> column & 1)
        plain.append(Demand(column, indices, uncached, coded=False))
    whole = {i for demand in plain for i in demand.uncached}
    coded = _mutual(
        {
            demand.column: reduce(and_, (holders(s.id) for s in bundles[demand.column]))
            for demand in plain
            if not demand.uncached and not whole.issuperset(demand.segments)
        }
    )
    mixed = [demand._replace(coded=demand.column in coded) for demand in plain]
    # The first wins a tie. A segment of one packet goes out uncoded without being copied.
    order = (plain, mixed) if engine.F == 1 else (mixed, plain)
    candidates = (RoundCode(engine, list(numbers), demands, first) for demands in order)
    return min(candidates, key=lambda code: code.size)


def _mutual(holders: dict[int, int]) -> set[int]:
    """A large set of clients in which each holds its share of every other's bundle."""
    columns = set(holders)
    while True:
        everyone = sum(1 << column for column in columns)
        lackers = {c: mask for c in columns if (mask := everyone & ~holders[c])}
        if not lackers:
            return columns
        conflicts = {
            c: sum(mask >> c & 1 for mask in lackers.values()) + lackers.get(c, 0).bit_count()
            for c in sorted(columns)
        }
        columns.remove(max(conflicts, key=lambda c: (conflicts[c], c not in lackers)))
