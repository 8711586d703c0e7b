"""The receiving end of a stream: authenticates datagrams and gathers them into rounds.

A client keeps every piece of its rounds, also those it does not need: they unlock repairs. Most
of those stay sealed until a repair is due. It reports what a round lacks only when a marker says
that the pass is over, but in a round that puts urgent columns first it may be done before that.
Datagrams of other rounds stay sealed for good, but for the last of each run.
"""

from collections import deque
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from codedcache.errors import ProtocolError
from codedcache.segments import Buffer
from codedcache.transport import datagram
from codedcache.transport.datagram import (
    INDEX_BITS,
    MARKER,
    MAX_RUN,
    OVERHEAD,
    ROUND_MASK,
    SEQUENCE_SHIFT,
)
from codedcache.transport.feedback import FeedbackTimer
from codedcache.transport.gathered import Gathered
from codedcache.transport.repair import MAX_GROUP
from codedcache.wire.messages import Message, Missing, Repair, Reporting, Round, Stream

_REORDER = 8192
"""A datagram this many sequence numbers behind the newest may be dropped like a replay."""
_EARLY_BYTES = 12 << 20
"""The most bytes that are kept of datagrams whose round has not yet been announced over TCP."""
_ENTRY_BYTES = 160
"""The memory that one early run takes beside its payload. It makes tiny datagrams count too."""
_SHORTEST_RUN = 4
"""A run of fewer datagrams than this is opened one by one, which is then faster."""
_FORGED = -1


class Receiver:
    """One client's end of one stream. It owns the rounds that are still arriving.

    The client passes in datagrams and the server's announcements, and calls `flush` after each
    batch of datagrams. It then empties `outbox`, the messages for the server, and `complete`, the
    rounds that can be decoded.
    """

    def __init__(self, stream: Stream, window: int, clients: int) -> None:
        if len(stream.key) != datagram.KEY_BYTES or stream.id.bit_length() > datagram.STREAM_BITS:
            raise ProtocolError("The server announced a malformed stream.")
        self.outbox: list[Message] = []
        self.complete: list[Gathered] = []
        self.received = 0
        self.rejected = 0
        self.quiet_slots = 0  # As of the last marker.
        self._stream = stream
        self._opener = datagram.Opener(stream.id, stream.key)
        self._feedback = FeedbackTimer(stream, window, clients)
        self._seen = stream.since
        self._gaps: set[int] = set()  # Sequence numbers before `_seen` that may yet arrive.
        self._rounds: dict[int, Gathered] = {}  # By the low bits of their numbers.
        self._early: deque[tuple[int, bytes, int]] = deque()  # Position, sealed run, its length.
        self._early_bytes = 0
        self._ended_passes: dict[int, int] = {}  # By round, as of the last marker.
        self._got_marker = False
        # Its last round was done before its marker, so the stream may have gone on without it.
        self._ends_early = False
        self._opens_all = False  # After a round that needed repair, no piece is left sealed.

    @property
    def lost(self) -> int:
        return self._seen - self._stream.since - self.received

    @property
    def bytes_until_report_is_due(self) -> int:
        """How much more can arrive before the server waits for an answer from this client."""
        timer = self._feedback
        if timer.is_wanted and not timer.quiet:
            return 0
        to_come = (gathered.bytes_to_come for gathered in self._rounds.values())
        return min(to_come, default=0 if timer.is_wanted and not self._ends_early else _EARLY_BYTES)

    def on_round(self, announcement: Round, needed: NDArray[np.bool_]) -> None:
        gathered = Gathered(announcement.number, announcement.piece_bytes, needed)
        short = announcement.number & ROUND_MASK
        early, self._early, self._early_bytes = self._early, deque(), 0
        for position, run, count in early:
            if position >> SEQUENCE_SHIFT < announcement.since:
                continue
            if position >> INDEX_BITS & ROUND_MASK != short:
                self._keep(position, run, count)
            else:
                self._open_early(gathered, position, memoryview(run), count)
        self._rounds[short] = gathered
        gathered.may_end_early = self._ends_early = bool(announcement.first)
        if not needed.any():
            self._report(gathered)
        self._answer_markers()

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
            self._answer_markers()

    def on_reporting(self, reporting: Reporting) -> None:
        if reporting.stream == self._stream.id:
            self._feedback.is_wanted = reporting.wanted

    def abandon(self) -> list[int]:
        """Forgets the unfinished rounds, and returns their numbers."""
        numbers = [gathered.number for gathered in self._rounds.values()]
        self._rounds.clear()
        return numbers

    def on_datagrams(self, data: memoryview, size: int, microseconds: int) -> None:
        """Datagrams of `size` bytes back to back; the last may be shorter."""
        at, in_runs = 0, True
        while at < len(data):
            before, taken = self._seen, 0
            if in_runs:
                taken = self._take_run(data[at:], size)
                in_runs = taken != _FORGED
            if taken < 1:
                self._take_one(data[at : at + size])
                taken = 1
            at += size * taken
            if at >= len(data) and self._seen > before:
                self._feedback.arrivals.append((self._seen - 1, microseconds))

    def flush(self, now: float) -> None:
        """Call after a batch of datagrams. Answers markers, and gives feedback when it is due."""
        timer, got_marker, self._got_marker = self._feedback, self._got_marker, False
        for gathered in [each for each in self._rounds.values() if each.has_enough_early]:
            self._report(gathered)
        answered = got_marker and self._answer_markers()
        busy = timer.quiet and bool(self._rounds)  # Its feedback can wait for more datagrams.
        if (answered and not busy) or timer.is_due(self._seen, self.received, got_marker, now):
            self.outbox += timer.report(self._seen, self.received, now)

    def _take_run(self, data: memoryview, size: int) -> int:
        """Takes the leading datagrams that belong to one first pass and are in order.

        Returns how many, or _FORGED if a forged one is among them. The last is always opened,
        which proves that the server has come that far.
        """
        most = min(len(data) // size, MAX_RUN)
        if most < _SHORTEST_RUN or (first := self._opener.peek(data[:size])) is None:
            return 0
        sequence, index = first >> SEQUENCE_SHIFT, first & MARKER
        gathered = self._rounds.get(first >> INDEX_BITS & ROUND_MASK)
        pieces_left = (len(gathered.needed) if gathered else MARKER) - index
        if pieces_left < _SHORTEST_RUN or sequence < self._seen:
            return 0
        steps = datagram.run_steps(data, size, most)
        if steps[-1] >= min(pieces_left, _REORDER):
            steps = steps[steps < min(pieces_left, _REORDER)]
        if not gathered:
            steps = steps[steps == np.arange(len(steps))]  # Early runs are kept without gaps.
        count, covered = len(steps), int(steps[-1]) + 1
        run, chosen = data[: count * size], b"\1" * count
        if not gathered:
            chosen = bytes(count - 1) + b"\1"
        elif not self._opens_all:
            needed = np.frombuffer(gathered.needed, np.uint8, offset=index)
            chosen = needed.take(steps[:-1]).tobytes() + b"\1"
        if (pieces := self._opener.open_run(run, size, chosen)) is None:
            return _FORGED
        if not gathered:
            self._keep(first, bytes(run), count)
        elif covered == count:
            gathered.put_run(index, pieces, chosen)
        else:
            gathered.put_scattered(index + steps, pieces, chosen)
        if gathered and 0 in chosen and size == gathered.piece_bytes + OVERHEAD:
            gathered.keep_sealed(run, chosen)
        self._advance(sequence)
        if covered > count:
            self._note_gaps((sequence + np.flatnonzero(np.bincount(steps) == 0)).tolist())
        self._seen = sequence + covered
        self.received += count
        return count

    def _take_one(self, frame: memoryview) -> None:
        if not (opened := self._opener.open(frame)):
            self.rejected += 1
            return
        position, piece = opened
        sequence = position >> SEQUENCE_SHIFT
        if sequence >= self._seen:
            self._advance(sequence)
        elif sequence in self._gaps:
            self._gaps.remove(sequence)
        else:
            if sequence >= self._stream.since:  # Earlier ones were meant for other clients.
                self.rejected += 1
            return
        self.received += 1
        if position & MARKER == MARKER:
            self._ended_passes, self.quiet_slots = datagram.unpack_marker(piece)
            slot = self._stream.slot
            self._feedback.quiet = slot >= 0 and bool(self.quiet_slots >> slot & 1)
            self._got_marker = True
        elif gathered := self._rounds.get(position >> INDEX_BITS & ROUND_MASK):
            gathered.put(position & MARKER, piece)
        else:
            self._keep(position, bytes(frame), 1)

    def _open_early(self, gathered: Gathered, position: int, run: memoryview, count: int) -> None:
        size, every = len(run) // count, b"\1" * count
        if count > 1 and (pieces := self._opener.open_run(run, size, every)) is not None:
            gathered.put_run(position & MARKER, pieces, every)
        else:
            self._open_each(gathered, (run[at : at + size] for at in range(0, len(run), size)))

    def _advance(self, sequence: int) -> None:
        """Notes the newest datagram, and that those before it may yet come."""
        if sequence > self._seen:
            self._note_gaps(range(max(self._seen, sequence - _REORDER), sequence))
        self._seen = sequence + 1

    def _note_gaps(self, sequences: Iterable[int]) -> None:
        self._gaps.update(sequences)
        if len(self._gaps) > 2 * _REORDER:
            oldest = max(self._gaps) - _REORDER
            self._gaps = {gap for gap in self._gaps if gap > oldest}

    def _unseal(self, gathered: Gathered) -> None:
        for frames in gathered.sealed:
            self._open_each(gathered, frames.tolist())

    def _open_each(self, gathered: Gathered, frames: Iterable[Buffer]) -> None:
        for frame in frames:
            if found := self._opener.open(frame):
                gathered.put(found[0] & MARKER, found[1])
            else:
                self.rejected += 1

    def _keep(self, position: int, run: bytes, count: int) -> None:
        self._early.append((position, run, count))
        self._early_bytes += len(run) + _ENTRY_BYTES
        while self._early_bytes > _EARLY_BYTES:
            self._early_bytes -= len(self._early.popleft()[1]) + _ENTRY_BYTES

    def _answer_markers(self) -> bool:
        due = [
            gathered
            for gathered in self._rounds.values()
            if gathered.reported < gathered.attempt == self._ended_passes.get(gathered.number)
        ]
        for gathered in due:
            self._report(gathered)
        return bool(due)

    def _report(self, gathered: Gathered) -> None:
        gathered.apply_repairs()
        needs = gathered.needs()
        gathered.reported = gathered.attempt
        maps = [b"", b""]
        self._opens_all = bool(gathered.attempt or needs.any())
        if needs.any():
            self._unseal(gathered)
            lacks = gathered.lacks()
            maps = [np.packbits(flags, bitorder="little").tobytes() for flags in (lacks, needs)]
        else:
            del self._rounds[gathered.number & ROUND_MASK]
            self.complete.append(gathered)
        gathered.sealed.clear()
        self.outbox.append(Missing(gathered.number, gathered.attempt, *maps))
