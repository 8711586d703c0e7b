"""The receiving end of a stream: authenticates datagrams and gathers them into rounds.

A client keeps every piece of its rounds, also those it does not need: they unlock repairs.
It reports what a round lacks only when a mark says that the pass is over.
"""

from collections import deque
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from codedcache.errors import ProtocolError
from codedcache.messages import Feedback, Message, Missing, Repair, Round, Stream
from codedcache.transport import datagram
from codedcache.transport.datagram import INDEX_BITS, MARK, NEXT, OVERHEAD, ROUND_MASK
from codedcache.transport.path import ARRIVALS
from codedcache.transport.repair import MAX_GROUP, xor_pieces

_REORDER = 8192
"""A datagram this far behind the newest may be dropped like a replay."""
_EARLY_BYTES = 12 << 20
"""Kept of datagrams that may have outrun their round's announcement."""


@dataclass
class Gathered:
    """A round's pieces, by index."""

    number: int
    piece_bytes: int
    needed: NDArray[np.bool_]
    pieces: dict[int, bytes] = field(default_factory=dict)
    recipes: list[tuple[int, ...]] = field(default_factory=list)
    attempt: int = 0
    reported: int = -1

    def stream(self) -> bytes:
        """The round's stream, with zeros for pieces that the client did without."""
        get, blank = self.pieces.get, bytes(self.piece_bytes)
        return b"".join([get(index, blank) for index in range(len(self.needed))])

    def lacks(self) -> NDArray[np.bool_]:
        """Applies the repairs that have arrived, and tells which pieces are still absent."""
        for index, *group in self.recipes:
            absent = [piece for piece in group if piece not in self.pieces]
            if index in self.pieces and len(absent) == 1:
                known = (self.pieces[piece] for piece in (index, *group) if piece != absent[0])
                self.pieces[absent[0]] = xor_pieces(known, self.piece_bytes)
        self.recipes.clear()
        present = np.fromiter(self.pieces, np.intp, len(self.pieces))
        lacks = np.ones(len(self.needed), bool)
        lacks[present[present < len(lacks)]] = False
        return lacks


class Receiver:
    """`outbox` collects messages for the server, and `complete` the rounds that can be decoded."""

    def __init__(self, stream: Stream, window: int, clients: int) -> None:
        if len(stream.key) != datagram.KEY_BYTES or stream.id >> 32:
            raise ProtocolError("The server announced a malformed stream.")
        self.outbox: list[Message] = []
        self.complete: list[Gathered] = []
        self.received = 0
        self.rejected = 0
        self._stream = stream
        self._opener = datagram.Opener(stream.id, stream.key)
        self._window = window
        self._clients = clients
        self._seen = stream.since
        self._gaps: set[int] = set()
        self._rounds: dict[int, Gathered] = {}
        self._early: deque[tuple[int, bytes]] = deque()
        self._early_bytes = 0
        self._marks: dict[int, int] = {}
        self._arrivals: deque[tuple[int, int]] = deque(maxlen=ARRIVALS)
        self._reported = stream.since
        self._reported_at = 0.0
        self._prompted = False

    @property
    def lost(self) -> int:
        return self._seen - self._stream.since - self.received

    def on_round(self, announcement: Round, needed: NDArray[np.bool_]) -> None:
        gathered = Gathered(announcement.number, announcement.piece_bytes, needed)
        short = announcement.number & ROUND_MASK
        early, self._early, self._early_bytes = self._early, deque(), 0
        for position, piece in early:
            if position >> 32 < announcement.since:
                continue
            if position >> INDEX_BITS & ROUND_MASK == short:
                gathered.pieces[position & MARK] = piece
            else:
                self._keep(position, piece)
        self._rounds[short] = gathered
        if not needed.any():
            self._report(gathered)
        self._answer_marks()

    def on_repair(self, repair: Repair) -> None:
        gathered = self._rounds.get(repair.round & ROUND_MASK)
        if gathered and gathered.number == repair.round:
            # A pass has at most one recipe for each piece, and its indices follow the pieces'.
            count = len(gathered.needed)
            if len(gathered.recipes) + len(repair.recipes) > count or not all(
                1 < len(recipe) <= 1 + MAX_GROUP and max(recipe[1:]) < count <= recipe[0]
                for recipe in repair.recipes
            ):
                raise ProtocolError("The server announced a malformed repair.")
            gathered.recipes += repair.recipes
            gathered.attempt = repair.attempt
            self._answer_marks()

    def abandon(self) -> list[int]:
        """Forgets the unfinished rounds, and returns their numbers."""
        numbers = [gathered.number for gathered in self._rounds.values()]
        self._rounds.clear()
        return numbers

    def on_datagrams(self, data: memoryview, size: int, microseconds: int) -> None:
        """Datagrams of `size` bytes back to back; the last may be shorter."""
        positions, pieces = self._opener.open(data, size)
        self.rejected += -(-len(data) // size) - len(pieces)
        if not pieces:
            return
        first, count, seen = positions[0], len(pieces), self._seen
        gathered, index = self._rounds.get(first >> INDEX_BITS & ROUND_MASK), first & MARK
        if (
            gathered
            and first >> 32 == seen
            and index + count <= MARK
            and positions == tuple(range(first, first + count * NEXT, NEXT))
        ):
            gathered.pieces.update(zip(range(index, index + count), pieces, strict=True))
            self._seen += count
            self.received += count
        else:
            for position, piece in zip(positions, pieces, strict=True):
                self._accept(position, piece)
        if seen < self._seen == (positions[-1] >> 32) + 1:
            self._arrivals.append((self._seen - 1, microseconds))

    def flush(self, now: float) -> None:
        """Call after a batch of datagrams. Answers marks, and gives feedback when it is due.

        Feedback is frequent while the stream is young and the sender is finding the rate. Later
        it thins out with the number of clients, since the server acknowledges each message.
        """
        fresh, waited = self._seen - self._reported, now - self._reported_at
        answered = self._prompted and self._answer_marks()
        if fresh and (
            answered
            or (self._prompted and fresh < 4)
            or fresh >= min(self._window // 4, max(8, self.received // 4))
            or (fresh >= 8 * self._clients and waited >= 0.018)
            or waited >= 0.1
        ):
            arrivals = tuple(self._arrivals)
            self._arrivals.clear()
            self.outbox.append(Feedback(self._stream.id, self._seen, self.received, arrivals))
            self._reported, self._reported_at = self._seen, now
        self._prompted = False

    def _keep(self, position: int, piece: bytes) -> None:
        self._early.append((position, piece))
        self._early_bytes += len(piece) + OVERHEAD
        while self._early_bytes > _EARLY_BYTES:
            self._early_bytes -= len(self._early.popleft()[1]) + OVERHEAD

    def _accept(self, position: int, piece: bytes) -> None:
        sequence = position >> 32
        if sequence >= self._seen:
            if sequence > self._seen:
                self._gaps.update(range(max(self._seen, sequence - _REORDER), sequence))
                if len(self._gaps) > 2 * _REORDER:
                    self._gaps = {gap for gap in self._gaps if gap >= sequence - _REORDER}
            self._seen = sequence + 1
        elif sequence in self._gaps:
            self._gaps.remove(sequence)
        else:
            self.rejected += sequence >= self._stream.since
            return
        self.received += 1
        if position & MARK == MARK:
            self._marks = datagram.unpack_mark(piece)
            self._prompted = True
        elif gathered := self._rounds.get(position >> INDEX_BITS & ROUND_MASK):
            gathered.pieces[position & MARK] = piece
        else:
            self._keep(position, piece)

    def _answer_marks(self) -> bool:
        due = [
            gathered
            for gathered in self._rounds.values()
            if gathered.reported < gathered.attempt == self._marks.get(gathered.number)
        ]
        for gathered in due:
            self._report(gathered)
        return bool(due)

    def _report(self, gathered: Gathered) -> None:
        lacks = gathered.lacks()
        needs = lacks & gathered.needed
        gathered.reported = gathered.attempt
        maps = [b"", b""]
        if needs.any():
            maps = [np.packbits(flags, bitorder="little").tobytes() for flags in (lacks, needs)]
        else:
            del self._rounds[gathered.number & ROUND_MASK]
            self.complete.append(gathered)
        self.outbox.append(Missing(gathered.number, gathered.attempt, *maps))
