"""Placement, XOR encoding and decoding for any placement delivery array.

A demand is a matrix of F packets. Demands may differ in width: an X_T is as long as its longest
packet, and shorter ones count as padded with zeros. A round's bytes (`stream`) are the X_T that
are sent, longest first and otherwise in order of label. A round may name columns whose X_T come
ahead of others of their length, so that those clients are done early.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from math import gcd

import numpy as np

from codedcache.coding.packets import Matrix, Rows, copy_rows, xor_rows
from codedcache.schemes import repeats
from codedcache.schemes.array import STAR, Array

Demands = tuple[int | None, ...]
"""For each client the number of its demand, or None if it is absent."""

_GOLDEN_PERMILLE = 618
"""A stride of the golden ratio spreads any first few rows evenly over the array."""
_CLIENTS_KEPT = 8
"""For how many clients the large decoding tables are kept. Only experiments need more than one."""
_CODES_KEPT = 4
"""For how many demand vectors a Code is kept. Rounds mostly repeat one, and planning tries two."""


def interleaved(array: Array) -> Array:
    """The array with its rows spread by a stride near F × 0.618. Part of the cache format.

    A small segment fills only the first rows. In a family's own order some clients would cache
    all of those and others none.
    """
    return array.take_rows(interleaving(array.F))


def interleaving(F: int) -> Rows:
    """For each packet of a segment, the row of the plan's array that it takes."""
    stride = max(1, F * _GOLDEN_PERMILLE // 1000)
    while gcd(stride, F) != 1:
        stride += 1
    return (np.arange(F, dtype=np.int64) * stride % F).astype(np.intp)


class Engine:
    """An array, and the index tables that coding needs. The server and each client keep one."""

    def __init__(self, array: Array) -> None:
        self.array = array
        self.F = array.F
        self.cached = lru_cache(None)(self._cached)
        self.missing = lru_cache(None)(self._missing)
        self.labels = lru_cache(None)(self._labels)
        self.interference = lru_cache(_CLIENTS_KEPT)(self._interference)
        self.code = lru_cache(_CODES_KEPT)(self._code)

    @property
    def covers_segment(self) -> bool:
        """Whether each packet is in the share of some column."""
        return bool((self.array.cells == STAR).any(axis=1).all())

    def _cached(self, client: int) -> Rows:
        return np.flatnonzero(self.array.cells[:, client] == STAR)

    def _missing(self, client: int) -> Rows:
        return np.flatnonzero(self.array.cells[:, client] != STAR)

    def _labels(self, client: int) -> Rows:
        """The X_T that carries each of the client's missing packets."""
        return np.asarray(self.array.cells[self.missing(client), client], np.intp)

    def _interference(self, client: int) -> list[tuple[Rows, Rows]]:
        """For each column: the rows that `client` lacks whose X_T also carries a packet for that
        column, and the positions in the client's share that cancel those packets."""
        row_of = np.full(self.array.transmissions + 1, -1, np.intp)  # The extra entry is STAR's.
        row_of[self.labels(client)] = self.missing(client)
        pairs = []
        for column in self.array.cells.take(self.cached(client), axis=0).T:
            rows = row_of.take(column)
            positions = np.flatnonzero(rows >= 0)
            pairs.append((rows[positions], positions))
        return pairs

    def _code(
        self, demands: Demands, widths: tuple[int, ...], first: tuple[int, ...] = ()
    ) -> "Code":
        return Code(self, demands, widths, first)


class Code:
    """The delivery phase for one demand vector: which X_T are sent, and where each one lies.

    `RoundCode` encodes and decodes through it. `widths[d]` is demand d's packet size in bytes.
    """

    def __init__(
        self, engine: Engine, demands: Demands, widths: Sequence[int], first: Sequence[int] = ()
    ) -> None:
        self._engine = engine
        self._demands = demands
        self._widths = widths
        self._clients: dict[int, list[int]] = {}
        for client, demand in enumerate(demands):
            if demand is not None:
                self._clients.setdefault(demand, []).append(client)

        length = np.zeros(engine.array.transmissions, np.int64)
        for demand in sorted(self._clients, key=widths.__getitem__):
            for client in self._clients[demand]:
                length[engine.labels(client)] = widths[demand]
        length[repeats.omitted(engine.array, demands)] = 0
        places = np.full(len(length), len(first))
        for place, client in reversed(list(enumerate(first))):
            places[engine.labels(client)] = place
        order = np.argsort(places - length * (len(first) + 1), kind="stable")
        sent = order[length[order] > 0]
        self._sent = sent
        self._slot = np.full(len(length), -1, np.intp)
        self._slot[sent] = np.arange(len(sent))
        self._lengths = length[sent]
        self._ends = np.cumsum(self._lengths)
        self._sources = lru_cache(1)(self._find_sources)
        self.packets = len(sent)
        self.size = int(self._lengths.sum())

    def encode(self, packets: Callable[[int], Matrix]) -> Matrix:
        """The stream. `packets(d)` gives all F packets of demand d, and is asked once for each."""
        sums = np.zeros((self.packets, int(self._lengths.max(initial=0))), np.uint8)
        for demand, clients in self._clients.items():
            matrix = packets(demand)
            for client in clients:
                rows = self._engine.missing(client)
                slots = self._slot.take(self._engine.labels(client))
                if not (sent := slots >= 0).all():
                    rows, slots = rows[sent], slots[sent]
                xor_rows(sums, slots, matrix, rows)
        if sums.size == self.size:
            return sums.reshape(-1)
        return np.concatenate([sums[rows, :width].ravel() for rows, width, _ in self._blocks()])

    def layout(self) -> Iterator[tuple[int, int, int]]:
        """The label, the offset and the length of each X_T in the stream."""
        starts = self._ends - self._lengths
        return zip(self._sent.tolist(), starts.tolist(), self._lengths.tolist(), strict=True)

    def byte_ranges(self, client: int) -> tuple[Rows, Rows]:
        """Starts and ends of the parts of the stream that the client decodes from."""
        slots = np.concatenate([slots for _, slots in self._sources(client)])
        starts = self._ends[slots] - self._lengths[slots]
        return starts, starts + np.minimum(self._lengths[slots], self._width(client))

    def decode(self, client: int, stream: Matrix, share: Callable[[int], Matrix]) -> Matrix:
        """All F packets of the client's demand. `share(d)` gives its cached rows of demand d."""
        engine, width = self._engine, self._width(client)
        sums = self._unpack(stream, width)
        (rows, slots), *more = self._sources(client)
        packets = np.empty((engine.F, width), np.uint8)
        copy_rows(packets, rows, sums, slots)
        for rows, slots in more:
            xor_rows(packets, rows, sums, slots)
        interference = engine.interference(client)
        for demand, others in self._clients.items():
            pairs = [interference[other] for other in others if len(interference[other][0])]
            if pairs or client in others:
                cached = share(demand)
                for rows, positions in pairs:
                    xor_rows(packets, rows, cached, positions)
                if client in others:
                    packets[engine.cached(client)] = cached
        return packets

    def _width(self, client: int) -> int:
        demand = self._demands[client]
        assert demand is not None
        return self._widths[demand]

    def _find_sources(self, client: int) -> list[tuple[Rows, Rows]]:
        """Layers of (missing row, slot) whose XOR is the X_T of each missing row.

        The first layer has every missing row; only an omitted X_T reaches into later ones.
        No layer has a row twice.
        """
        rows, labels = self._engine.missing(client), self._engine.labels(client)
        slots = self._slot[labels]
        sent = slots >= 0
        if sent.all() or not self._width(client):
            return [(rows[sent], slots[sent])]
        targets, sources = repeats.rebuild(self._engine.array, self._demands, labels[~sent])
        row_of = np.empty(len(self._slot), np.intp)
        row_of[labels] = rows
        nonempty = self._slot[sources] >= 0
        rows = np.concatenate([rows[sent], row_of[targets[nonempty]]])
        slots = np.concatenate([slots[sent], self._slot[sources[nonempty]]])
        order = np.argsort(rows, kind="stable")
        rows, slots = rows[order], slots[order]
        depth = np.arange(len(rows)) - rows.searchsorted(rows)
        order = np.argsort(depth, kind="stable")
        bounds = np.cumsum(np.bincount(depth))[:-1]
        return list(zip(np.split(rows[order], bounds), np.split(slots[order], bounds), strict=True))

    def _blocks(self) -> list[tuple[slice, int, slice]]:
        """Each run of equally long X_T: its slots, their length, and its place in the stream."""
        starts = np.flatnonzero(np.diff(self._lengths, prepend=0)).tolist()
        blocks = []
        for first, stop in zip(starts, [*starts[1:], self.packets], strict=False):
            length = int(self._lengths[first])
            place = slice(int(self._ends[first]) - length, int(self._ends[stop - 1]))
            blocks.append((slice(first, stop), length, place))
        return blocks

    def _unpack(self, stream: Matrix, width: int) -> Matrix:
        """One X_T a row, cut or padded to the width."""
        blocks = self._blocks()
        if len(blocks) == 1 and blocks[0][1] >= width:
            return stream[: self.size].reshape(self.packets, -1)[:, :width]
        sums = np.zeros((self.packets, width), np.uint8)
        for rows, length, place in blocks:
            sums[rows, :length] = stream[place].reshape(-1, length)[:, :width]
        return sums
