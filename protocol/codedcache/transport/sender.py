"""The sending end of a stream: paces rounds, ends each pass with a marker, and repairs.

Rounds overlap: while one waits for its clients' reports the next is on the wire. Repairs of
older rounds go first. A round is over when each of its clients has enough or has left.
"""

from collections.abc import Iterable
from math import inf
from typing import NamedTuple

from codedcache.errors import ProtocolError
from codedcache.ratecontrol.controller import RateController
from codedcache.scheduling.routes import Cause, Routes, RouteState
from codedcache.transport import datagram
from codedcache.transport.datagram import MARKER, MAX_RUN, OVERHEAD, Sealer
from codedcache.transport.outgoing import OutgoingRound
from codedcache.transport.receiver_set import LinkLimit, ReceiverSet
from codedcache.transport.silence import SilenceLimit
from codedcache.wire.messages import Feedback, Missing, Repair, Reporting, Signed, Stream

_MAX_BATCH_BYTES = 65_000
"""A kernel takes a batch as one UDP datagram, which must stay under 64 KiB, and cuts it later."""
_LINK_HEADERS = 42
"""Bytes of Ethernet, IP and UDP headers. They are counted, so a rate limit holds on the wire."""
_REVIEW_SECONDS = 0.05
"""The time between reviews. A review visits every receiver, so it is not done at every poll."""
_POLL_SECONDS = 0.25
"""The longest wait between polls, and between markers for a receiver that owes feedback."""
_SERVER_PAUSE_SECONDS = 2 * _POLL_SECONDS
"""A longer gap between two reviews means that the server itself was stopped."""
_UNANSWERED_FACTOR = 2
"""A receiver that reports but answers no marker moves to TCP after this many silence limits."""
_IDLE_MARKER_SECONDS = 4.0
"""On an idle stream, markers for clients that hear nothing thin out to one in this long."""
_HEAVY_LOSS = 0.05
"""A resting receiver that misses more of a round may have a narrow link, and so must report."""
_MAX_ATTEMPTS = 60
"""The most passes of one round. Even at a loss of 80%, a piece has got through by then."""
_IDLE_SECONDS = 0.06
"""After this long without data, the longest queue has drained and the link counts as idle."""
_ANSWER_SECONDS, _ANSWER_TRIPS = 0.015, 1.5
"""An answer to a marker usually takes these seconds of the reader's pause, plus round trips."""
_MARKER_BACK_OFF, _LONGEST_MARKER_WAIT = 1.3, 0.1
"""The wait between unanswered markers grows by this factor, up to these seconds. It is never
shorter than an answer usually takes while there is data to send."""


class Batch(NamedTuple):
    data: bytes  # Datagrams back to back; the last may be shorter.
    datagram_bytes: int
    coded_bytes: int = 0
    repair_bytes: int = 0
    background: bool = False  # Whether the datagrams belong to a background round.
    round: int = 0  # The number of their round. A marker has none.


class Sender:
    """The server's end of one stream. It owns the key, the open rounds and their passes.

    A Transmission adds receivers and rounds, and passes on the receivers' messages. Its driver
    calls `poll` until that gives None, then again at `deadline` or after any input. `take_messages`
    gives the announcements that must go to single clients over TCP.
    """

    def __init__(
        self, stream: int, key: bytes, routes: Routes, now: float, max_rate: float = inf
    ) -> None:
        self._controller = RateController(max_rate)
        self._silence = SilenceLimit()
        self._receivers = ReceiverSet(routes, self._controller, self._silence)
        self._routes = routes
        self.deadline = now
        self.paced = False  # Only the pace holds data back, so input can wait for the deadline.
        self.datagram_bytes = datagram.MIN_BYTES
        self._stream = stream
        self._key = key
        self._sealer = Sealer(stream, key)
        self._rounds: dict[int, OutgoingRound] = {}
        self._repairs: list[tuple[int, Repair]] = []
        self._reviewed_at = now
        self._marker_at = -inf
        self._marker_wait = inf  # From the last marker to the next; 0 when a pass has just ended.
        self._last_sent_at = now
        self._idle_since = now  # When the data ran out; `inf` while there is some.
        self._announced_quiet = 0  # The quiet slots, as of the last marker.

    @property
    def sequence(self) -> int:
        return self._sealer.sequence

    @property
    def open_rounds(self) -> int:
        return len(self._rounds)

    @property
    def unsent_bytes(self) -> int:
        return sum(r.unsent * r.piece_bytes for r in self._rounds.values())

    @property
    def unsent_background_bytes(self) -> int:
        """The part of `unsent_bytes` that belongs to background rounds."""
        return sum(r.unsent * r.piece_bytes for r in self._rounds.values() if r.background)

    @property
    def rate(self) -> float:
        """Bytes a second that the stream may send at present."""
        return self._controller.rate

    @property
    def max_rate(self) -> float:
        return self._controller.max_rate

    @max_rate.setter
    def max_rate(self, rate: float) -> None:
        self._controller.max_rate = rate

    def loss(self, client: int) -> float | None:
        """The fraction of datagrams that a client has missed, or None if it is no receiver."""
        receiver = self._receivers.states.get(client)
        return receiver.path.loss if receiver else None

    def awaits(self, client: int, number: int) -> bool:
        """Whether a round is kept because that client does not have enough of it yet."""
        return number in self._rounds and client in self._rounds[number].waiting

    def link_limit(self, now: float) -> LinkLimit | None:
        """The rate of most clients' links, if their queue and nothing else holds the stream."""
        return self._receivers.link_limit(now)

    def move_to_tcp(self, client: int, cause: Cause, now: float) -> None:
        self._receivers.move_to_tcp(client, cause, now)

    def add(self, client: int, window: int, now: float, may_rest: bool = False) -> Stream:
        """Admits a client whose socket buffer holds `window` datagrams. Send it the result.

        `may_rest` says that it can be told to send no feedback.
        """
        if not self._receivers.states:
            self._reviewed_at = now
        slot = Signed(self._receivers.add(client, window, now, may_rest))
        return Stream(
            self._stream, self._key, self.sequence, slot, client in self._receivers.states
        )

    def remove(self, client: int) -> None:
        self._receivers.remove(client)
        self._release(client)

    def start_round(
        self, number: int, data: memoryview, clients: Iterable[int], background: bool = False
    ) -> None:
        """Queues a round, cut for the current `datagram_bytes`.

        The pieces and repairs of a background round leave only while no other round has any.
        """
        size = self.datagram_bytes - OVERHEAD
        if data and (waiting := set(filter(self._receivers.is_present, clients))):
            self._rounds[number] = OutgoingRound(number, data, size, waiting, background)

    def on_feedback(self, client: int, feedback: Feedback, now: float) -> None:
        if feedback.stream != self._stream or client not in self._receivers.states:
            return
        if feedback.seen > self.sequence:
            # This client may be honest: any member has the key, and can forge a later datagram.
            self._receivers.move_to_tcp(client, Cause.SILENT, now)
        else:
            self._receivers.on_feedback(client, feedback, now)

    def on_missing(self, client: int, missing: Missing, now: float) -> None:
        round_ = self._rounds.get(missing.round)
        if not round_ or client not in round_.waiting:
            return
        lacks, needs = (int.from_bytes(mask, "little") for mask in (missing.lacks, missing.needs))
        if (lacks | needs).bit_length() > round_.pieces:
            raise ProtocolError("The client asked for pieces that the round does not have.")
        if not needs:
            round_.release(client)
        elif round_.attempt >= _MAX_ATTEMPTS or round_.stop + round_.pieces >= MARKER:
            self._receivers.move_to_tcp(client, Cause.SLOW_LINK, now)
        elif missing.attempt == round_.attempt and not round_.unsent:
            round_.reports[client] = lacks, needs
            if not round_.attempt and lacks.bit_count() > _HEAVY_LOSS * round_.pieces:
                self._receivers.wake(client, now)
        self._advance(round_)

    def take_messages(self) -> list[tuple[int, Repair | Reporting]]:
        self._release_moved()
        switched, self._receivers.switched = self._receivers.switched, []
        repairs, self._repairs = self._repairs, []
        return [*((k, Reporting(self._stream, wanted)) for k, wanted in switched), *repairs]

    def review(self, now: float) -> None:
        """Moves the clients that don't answer to TCP. `poll` does this too."""
        if (waited := now - self._reviewed_at) < _REVIEW_SECONDS:
            return
        self._reviewed_at = now
        if waited > _SERVER_PAUSE_SECONDS:
            self._receivers.on_server_pause(waited - _POLL_SECONDS, now)
            for round_ in self._rounds.values():
                round_.ended_at += waited - _POLL_SECONDS
        self._receivers.review(now)
        for round_ in self._rounds.values():
            if now - round_.ended_at > _UNANSWERED_FACTOR * self._silence.seconds:
                for client in round_.unanswered:
                    self._receivers.move_to_tcp(client, Cause.SILENT, now)
            elif round_.reports and all(
                self._receivers.is_overdue(client, now, round_.ended_at)
                for client in round_.unanswered
            ):  # A site in a fade must not hold up the repairs of the others.
                self._repairs += round_.start_repair()

    def poll(self, now: float) -> Batch | None:
        """The next datagrams, if any are due. They must be sent at once."""
        self.review(now)
        self._release_moved()
        count, data_at = 0, inf
        unsent = (round_ for round_ in self._rounds.values() if round_.unsent)
        if sending := min(unsent, key=lambda round_: round_.background, default=None):
            size = sending.piece_bytes + OVERHEAD + _LINK_HEADERS
            count, data_at = self._receivers.allowance(size, now)
        else:
            self._idle_since = min(self._idle_since, now)
        self.paced = data_at < inf
        marker_at = max(self._next_marker_at(bool(sending)), self._controller.free_at)
        if now >= marker_at:
            return self._marker(now)
        if sending and count:
            return self._data(sending, count, now)
        self.deadline = min(data_at, marker_at, now + _POLL_SECONDS)
        return None

    def _data(self, round_: OutgoingRound, allowed: int, now: float) -> Batch:
        size = round_.piece_bytes + OVERHEAD
        count = min(allowed, round_.unsent, MAX_RUN, _MAX_BATCH_BYTES // size)
        data = self._sealer.seal(round_.number, round_.next, round_.take(count), size - OVERHEAD)
        if not round_.unsent:
            round_.ended_at, self._marker_wait = now, 0.0
        self._sent(count, len(data), now)
        self._idle_since = inf
        payload = len(data) - count * OVERHEAD
        coded, repair = (0, payload) if round_.attempt else (payload, 0)
        return Batch(data, size, coded, repair, round_.background, round_.number)

    def _next_marker_at(self, sending: bool) -> float:
        """When a marker is due; `inf` if none is.

        Markers end a pass, name the quiet receivers, and show a receiver that it has lost the last
        datagrams. They also let a client on TCP notice that multicast reaches it again.
        """
        if not self._marker_wait:
            return -inf
        stretch = self._silence.stretch
        if any(not round_.unsent for round_ in self._rounds.values()):
            if sending:
                return self._marker_at + stretch * self._marker_wait
            return self._marker_at + stretch * min(self._marker_wait, _LONGEST_MARKER_WAIT)
        if sending:
            if self._receivers.quiet_slots != self._announced_quiet:
                return self._marker_at + _REVIEW_SECONDS
            if self.paced:
                return self._last_sent_at + _POLL_SECONDS
            return self._last_sent_at + stretch * min(self._marker_wait, _POLL_SECONDS)
        receivers = self._receivers.states.values()
        trip = max((receiver.path.credible_round_trip for receiver in receivers), default=0)
        if any(each.path.seen < self.sequence for each in self._receivers.present().values()):
            return self._last_sent_at + _POLL_SECONDS + trip
        if any(self._routes[k].state is RouteState.LISTENING for k in self._receivers.states):
            idle = self._last_sent_at - self._idle_since
            return self._last_sent_at + min(max(idle, _POLL_SECONDS), _IDLE_MARKER_SECONDS)
        return inf

    def _marker(self, now: float) -> Batch:
        passes = [(r.number, r.attempt) for r in self._rounds.values() if not r.unsent]
        self._announced_quiet = self._receivers.quiet_slots
        payload = datagram.pack_marker(
            passes, self.datagram_bytes - OVERHEAD, self._announced_quiet
        )
        data = self._sealer.seal(0, MARKER, payload, len(payload))
        paths = (receiver.path for receiver in self._receivers.present().values())
        trip = max((path.answer_seconds for path in paths), default=0)
        usual = _ANSWER_SECONDS + _ANSWER_TRIPS * trip
        self._marker_wait = max(
            usual, min(_MARKER_BACK_OFF * self._marker_wait, _LONGEST_MARKER_WAIT)
        )
        self._marker_at = now
        self._sent(1, len(data), now)
        return Batch(data, len(data))

    def _sent(self, count: int, size: int, now: float) -> None:
        if now - self._idle_since > _IDLE_SECONDS:
            self._receivers.on_idle(now - self._last_sent_at, now)
        self._receivers.on_sent(count, size + _LINK_HEADERS * count, now)
        self._last_sent_at = now

    def _release_moved(self) -> None:
        while self._receivers.moved:
            self._release(self._receivers.moved.pop())

    def _release(self, client: int) -> None:
        for round_ in list(self._rounds.values()):
            round_.release(client)
            self._advance(round_)

    def _advance(self, round_: OutgoingRound) -> None:
        """Ends the round, or starts a repair pass once every client has reported."""
        if not round_.waiting:
            del self._rounds[round_.number]
        elif len(round_.reports) == len(round_.waiting):
            self._repairs += round_.start_repair()
