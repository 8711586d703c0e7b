"""The sending end of a stream: paces rounds, marks the end of each pass, and repairs.

Rounds overlap: while one waits for its clients' reports the next is on the wire. Repairs of
older rounds go first. A round is over when each of its clients has enough or has left.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from codedcache.errors import ProtocolError
from codedcache.segments import Buffer
from codedcache.transport import datagram
from codedcache.transport.audience import SILENCE_SECONDS, SILENT, SLOW, Audience
from codedcache.transport.datagram import MARK, MAX_RUN, OVERHEAD, Sealer
from codedcache.transport.repair import group_losses, xor_pieces
from codedcache.wire.messages import MAX_LIST, Feedback, Message, Missing, Repair, Stream

_MAX_BATCH_BYTES = 65_000
_LINK_HEADERS = 42
"""Ethernet, IP and UDP headers count too, so that a rate limit holds on the wire."""
_REVIEW_SECONDS = 0.05
_PROBE_SECONDS = 0.25
_MAX_ATTEMPTS = 60


class Batch(NamedTuple):
    data: bytes  # Datagrams back to back; the last may be shorter.
    datagram_bytes: int
    coded_bytes: int = 0
    repair_bytes: int = 0


@dataclass
class _Round:
    number: int
    data: memoryview
    piece_bytes: int
    waiting: set[int]
    attempt: int = 0
    # The current pass sends indices next..stop. Those of a repair pass start at `first`.
    first: int = 0
    next: int = 0
    stop: int = 0
    groups: list[list[int]] = field(default_factory=list)
    reports: dict[int, tuple[int, int]] = field(default_factory=dict)
    ended_at: float = inf

    def piece(self, index: int) -> memoryview:
        return self.data[index * self.piece_bytes : (index + 1) * self.piece_bytes]

    def take(self, count: int) -> Buffer:
        start, size = self.next, self.piece_bytes
        self.next += count
        if not self.attempt:
            return self.data[start * size : self.next * size]
        groups = self.groups[start - self.first : self.next - self.first]
        return b"".join(xor_pieces(map(self.piece, group), size) for group in groups)


class Sender:
    """Call `poll` until it gives None, then again at `deadline` or after any input.

    `take_messages` gives what must go to single clients over TCP.
    """

    def __init__(self, stream: int, key: bytes, now: float, max_rate: float = inf) -> None:
        self.audience = Audience(max_rate)
        self.deadline = now
        self.paced = False  # Only the pace holds data back, so input can wait for the deadline.
        self.datagram_bytes = datagram.MIN_BYTES
        self._stream = stream
        self._key = key
        self._sealer = Sealer(stream, key)
        self._rounds: dict[int, _Round] = {}
        self._messages: list[tuple[int, Message]] = []
        self._reviewed_at = now
        self._marked_at = -inf
        self._mark_wait = inf
        self._last_sent_at = now

    @property
    def sequence(self) -> int:
        return self._sealer.sequence

    @property
    def open_rounds(self) -> int:
        return len(self._rounds)

    @property
    def unsent_bytes(self) -> int:
        return sum((r.stop - r.next) * r.piece_bytes for r in self._rounds.values())

    @property
    def rate(self) -> float:
        """Bytes a second that the stream may send at present."""
        return self.audience.control.rate

    @property
    def max_rate(self) -> float:
        return self.audience.control.max_rate

    @max_rate.setter
    def max_rate(self, rate: float) -> None:
        self.audience.control.max_rate = rate

    def loss(self, client: int) -> float | None:
        """The share of datagrams that a client has missed, or None if it does not listen."""
        listener = self.audience.listeners.get(client)
        return listener.path.loss if listener else None

    def link_limit(self, now: float) -> float | None:
        """The narrowest link's rate, if that link and nothing else has held the stream of late."""
        return self.audience.link_limit(now)

    def dismiss(self, client: int, cause: str, now: float) -> None:
        """Moves a client to TCP, as SILENT or SLOW."""
        self.audience.dismiss(client, cause, now)

    def add(self, client: int, window: int, now: float) -> None:
        """Admits a client whose socket buffer holds `window` datagrams."""
        if not self.audience.listeners:
            self._reviewed_at = now
        self.audience.add(client, window, now)
        self._messages.append((client, Stream(self._stream, self._key, self.sequence)))

    def remove(self, client: int) -> None:
        self.audience.remove(client)
        self._release(client)

    def start_round(self, number: int, data: memoryview, clients: Iterable[int]) -> None:
        """Queues a round, cut for the current `datagram_bytes`."""
        size = self.datagram_bytes - OVERHEAD
        if data and (waiting := self.audience.present().keys() & clients):
            self._rounds[number] = _Round(number, data, size, waiting, stop=-(-len(data) // size))

    def on_feedback(self, client: int, feedback: Feedback, now: float) -> None:
        if feedback.stream == self._stream and client in self.audience.listeners:
            self.audience.on_feedback(client, feedback, now)

    def on_missing(self, client: int, missing: Missing, now: float) -> None:
        round_ = self._rounds.get(missing.round)
        if not round_ or client not in round_.waiting:
            return
        lacks, needs = (int.from_bytes(mask, "little") for mask in (missing.lacks, missing.needs))
        if (lacks | needs).bit_length() > -(-len(round_.data) // round_.piece_bytes):
            raise ProtocolError("The client asked for pieces that the round does not have.")
        if not needs:
            round_.waiting.remove(client)
        elif round_.attempt >= _MAX_ATTEMPTS or 2 * round_.stop >= MARK:
            self.audience.dismiss(client, SLOW, now)
        elif missing.attempt == round_.attempt and round_.next == round_.stop:
            round_.reports[client] = lacks, needs
        self._advance(round_)

    def take_messages(self) -> list[tuple[int, Message]]:
        self._follow_moves()
        messages, self._messages = self._messages, []
        return messages

    def review(self, now: float) -> None:
        """Moves clients that don't answer. `poll` does this too."""
        if (waited := now - self._reviewed_at) < _REVIEW_SECONDS:
            return
        self._reviewed_at = now
        if waited > 2 * _PROBE_SECONDS:
            self.audience.excuse(waited - _PROBE_SECONDS)
            for round_ in self._rounds.values():
                round_.ended_at += waited - _PROBE_SECONDS
        self.audience.review(now)
        for round_ in self._rounds.values():
            if now - round_.ended_at > 2 * SILENCE_SECONDS:
                for client in round_.waiting - round_.reports.keys():
                    self.audience.dismiss(client, SILENT, now)

    def poll(self, now: float) -> Batch | None:
        """The next datagrams, if any are due. They must be sent at once."""
        self.review(now)
        self._follow_moves()
        count, data_at = 0, inf
        if sending := next((r for r in self._rounds.values() if r.next < r.stop), None):
            size = sending.piece_bytes + OVERHEAD + _LINK_HEADERS
            count, data_at = self.audience.allowance(size, now)
        self.paced = data_at < inf
        blocked = bool(sending) and not self.paced
        mark_at = max(self._next_mark(blocked), self.audience.control.free_at)
        if now >= mark_at:
            return self._mark(now)
        if sending and count:
            return self._data(sending, count, now)
        self.deadline = min(data_at, mark_at, now + _PROBE_SECONDS)
        return None

    def _data(self, round_: _Round, allowed: int, now: float) -> Batch:
        size = round_.piece_bytes + OVERHEAD
        count = min(allowed, round_.stop - round_.next, MAX_RUN, _MAX_BATCH_BYTES // size)
        data = self._sealer.seal(round_.number, round_.next, round_.take(count), size - OVERHEAD)
        if round_.next == round_.stop:
            round_.ended_at, self._mark_wait = now, 0.0
        self._sent(count, len(data), now)
        payload = len(data) - count * OVERHEAD
        return Batch(data, size, *((0, payload) if round_.attempt else (payload, 0)))

    def _next_mark(self, blocked: bool) -> float:
        """Marks end a pass, uncover lost tails, and let clients on TCP notice multicast again."""
        if not self._mark_wait:
            return -inf
        if any(r.next == r.stop for r in self._rounds.values()):
            return self._marked_at + self._mark_wait
        if blocked:
            return self._last_sent_at + min(self._mark_wait, _PROBE_SECONDS)
        listeners = self.audience.listeners.values()
        if any(
            listener.away == SILENT or (not listener.away and listener.path.seen < self.sequence)
            for listener in listeners
        ):
            return self._last_sent_at + _PROBE_SECONDS
        return inf

    def _mark(self, now: float) -> Batch:
        passes = [(r.number, r.attempt) for r in self._rounds.values() if r.next == r.stop]
        payload = datagram.pack_mark(passes, self.datagram_bytes - OVERHEAD)
        data = self._sealer.seal(0, MARK, payload, len(payload))
        trips = [path.round_trip + path.queue for path in self.audience.present().values()]
        usual = 0.015 + 1.5 * max((trip for trip in trips if trip < inf), default=0)
        self._mark_wait = min(max(usual, 1.3 * self._mark_wait), max(usual, 0.1))
        self._marked_at = now
        self._sent(1, len(data), now)
        return Batch(data, len(data))

    def _sent(self, count: int, size: int, now: float) -> None:
        self.audience.on_sent(count, size + _LINK_HEADERS * count, now)
        self._last_sent_at = now

    def _follow_moves(self) -> None:
        moves, self.audience.moves = self.audience.moves, []
        for client, route in moves:
            self._messages.append((client, route))
            if route.cause:
                self._release(client)

    def _release(self, client: int) -> None:
        for round_ in list(self._rounds.values()):
            round_.waiting.discard(client)
            self._advance(round_)

    def _advance(self, round_: _Round) -> None:
        """Ends the round, or starts a repair pass once every client has reported."""
        if not round_.waiting:
            del self._rounds[round_.number]
            return
        if not round_.waiting <= round_.reports.keys():
            return
        lacks = {client: round_.reports[client][0] for client in round_.waiting}
        needs = {client: round_.reports[client][1] for client in round_.waiting}
        round_.groups = group_losses(lacks, needs)
        round_.first, round_.stop = round_.stop, round_.stop + len(round_.groups)
        round_.attempt += 1
        round_.reports, round_.ended_at = {}, inf
        masks = [sum(1 << piece for piece in group) for group in round_.groups]
        for client, needed in needs.items():
            recipes = [
                (index, *group)
                for index, (group, mask) in enumerate(
                    zip(round_.groups, masks, strict=True), round_.first
                )
                if mask & needed
            ]
            for at in range(0, len(recipes), MAX_LIST):
                # Only the last part raises the attempt, so the client waits for all of them.
                attempt = round_.attempt - (at + MAX_LIST < len(recipes))
                part = tuple(recipes[at : at + MAX_LIST])
                self._messages.append((client, Repair(round_.number, attempt, part)))
