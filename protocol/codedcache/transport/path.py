"""What one client's feedback says about the path to it.

Delays come from arrival times on the client's clock, so neither a late client nor a late server
reads as a queue. Sizes count the Ethernet, IP and UDP headers.
"""

from bisect import bisect_right
from collections import deque
from math import inf
from typing import NamedTuple

from codedcache.errors import ProtocolError
from codedcache.wire.messages import Feedback

ARRIVALS = 6
"""Arrival times in one feedback."""
_DRIFT = 2e-4
"""How fast two clocks may drift apart."""
_LOGGED_BATCHES = 8192
"""Several seconds at any rate. Feedback on anything older is of no use."""
_LOGGED_RESTS = 16
"""More than can fall within the longest round trip."""
_LONGEST_TRIP = 1.0
"""Seconds. A satellite takes less, so anything longer is a client that is late."""
_CLOCK_SLACK = 0.001
"""Seconds by which a delay may pass the time since sending before the client's clock is suspect."""
_SHAPER_SECONDS = 0.002
"""A shaper passes about this much of a burst at once, which makes its link look faster."""
_SPARSE_SECONDS = 0.25
"""A sample ends after this long, however few datagrams it has."""
_MOST_SQUEEZED = 8
"""A sample that arrived this many times faster than it was sent was held up, and shows no rate."""
_SHORTEST_ARRIVAL = 0.5
"""Nor does one that arrived within this share of the time that a sample should take."""
_SHORTEST_SENDING = 1e-4
"""Seconds that a sample took to send if it was a single batch."""


class Sent(NamedTuple):
    at: float
    total: int  # Bytes sent up to and including this datagram.
    batch: int
    burst: int  # Bytes of its batch up to and including it.


class SendLog:
    """When recent datagrams left, by sequence number, and when the stream rested."""

    def __init__(self) -> None:
        self.sequence = 0
        self.total = 0
        self.batches = 0
        self.rested = 0.0  # Seconds in all.
        self.resumed_at = -inf
        self._forgotten = 0  # Batches.
        self._starts: list[int] = []
        self._batches: list[tuple[float, int, int, int]] = []  # Time, size, total, size of each.
        self._resumptions: deque[float] = deque([-inf], maxlen=_LOGGED_RESTS)

    def add(self, count: int, size: int, now: float) -> None:
        if len(self._starts) > 2 * _LOGGED_BATCHES:
            del self._starts[:_LOGGED_BATCHES], self._batches[:_LOGGED_BATCHES]
            self._forgotten += _LOGGED_BATCHES
        self._starts.append(self.sequence)
        self._batches.append((now, size, self.total + size, size // count))
        self.sequence += count
        self.total += size
        self.batches += 1

    def rest(self, seconds: float, now: float) -> None:
        self.rested += seconds
        self.resumed_at = now
        self._resumptions.append(now)

    def rested_between(self, first: Sent, last: Sent) -> bool:
        return first.at < self.resumed_at and any(
            first.at < resumed_at <= last.at for resumed_at in self._resumptions
        )

    def find(self, sequence: int) -> Sent | None:
        place = bisect_right(self._starts, sequence) - 1
        if place < 0 or sequence >= self.sequence:
            return None
        at, size, total, each = self._batches[place]
        stop = self._starts[place + 1] if place + 1 < len(self._starts) else self.sequence
        later = (stop - 1 - sequence) * each
        return Sent(at, total - later, self._forgotten + place, size - later)

    def carry(self, batch: int, free_at: float, rate: float) -> float:
        """When a link of this rate, busy until `free_at`, has carried this batch and all later."""
        for at, size, _, _ in self._batches[max(0, batch - self._forgotten) :]:
            free_at = (free_at if free_at > at else at) + size / rate  # Far faster than max().
        return free_at

    def drained_at(self, sent: Sent, queued: float, rate: float) -> float:
        """When a link of this rate has carried everything, if `sent` waited `queued` for it."""
        rest_of_batch = self._batches[sent.batch - self._forgotten][2] - sent.total
        return self.carry(sent.batch + 1, sent.at + queued + rest_of_batch / rate, rate)


class Point(NamedTuple):
    seen: int
    received: int
    sent: Sent
    arrived: float  # On the client's clock.


class Sample(NamedTuple):
    """A stretch of the stream as one client saw it."""

    datagrams: int
    lost: int
    size: int
    sending: float  # Seconds that it took to send.
    arriving: float  # Seconds that it took to arrive.
    flooded: bool = False  # The client's socket buffer may have overflowed meanwhile.

    @property
    def pace(self) -> float:
        """Bytes a second that passed, had none been lost."""
        return self.size / self.arriving

    @property
    def goodput(self) -> float:
        return self.pace * (1 - self.lost / self.datagrams)


class Path:
    def __init__(self, since: int, window: int, now: float) -> None:
        self.window = window
        self.seen = since
        self.received = 0
        self.heard_at = now
        self.queue = 0.0  # Seconds that the luckiest recent datagram waited.
        self.longest_queue = 0.0  # And the unluckiest.
        self.burst_rate = 0.0  # The highest rate at which a recent batch got through.
        self.round_trip = inf
        self.latest: Point | None = None
        self._anchor: Point | None = None
        self._since = since
        self._least_delay = inf
        self._timed_at = now
        self._flooded_until = since  # Datagrams before this one may have found the socket full.

    @property
    def loss(self) -> float:
        return max(0.0, 1 - self.received / (self.seen - self._since)) if self.received else 0.0

    @property
    def usual_trip(self) -> float:
        """The round trip as far as it is known and credible."""
        return min(self.round_trip, _LONGEST_TRIP) if self.latest else 0.0

    @property
    def answer_seconds(self) -> float:
        """The same with the present queue."""
        return min(self.usual_trip + self.queue, _LONGEST_TRIP)

    def on_feedback(self, feedback: Feedback, log: SendLog, now: float) -> Sent | None:
        """Returns the datagram that `queue` now stands for, if the feedback times a new one."""
        if feedback.seen > log.sequence or any(len(pair) != 2 for pair in feedback.arrivals):
            raise ProtocolError("The client's feedback is malformed.")
        if feedback.seen <= self.seen:
            return None
        timed = [
            (microseconds / 1e6 - sent.at, sent)
            for sequence, microseconds in feedback.arrivals[-ARRIVALS:]
            if self.seen <= sequence < feedback.seen and (sent := log.find(sequence))
        ]
        if feedback.received - self.received >= self.window:  # It was late, and read all at once.
            self._flooded_until = log.sequence
        self.seen, self.heard_at = feedback.seen, now
        self.received = min(feedback.received, feedback.seen - self._since)
        if not timed:
            return None
        delay, sent = timed[-1]
        self.latest = Point(feedback.seen, feedback.received, sent, sent.at + delay)
        self.round_trip = min(self.round_trip, now - sent.at)
        # The least of several delays leaves out jitter, and the queue that a burst makes itself.
        delay, sent = min(timed)
        self._least_delay = min(self._least_delay + _DRIFT * (now - self._timed_at), delay)
        self._timed_at = now
        clock_was_set = delay - self._least_delay > now - sent.at + _CLOCK_SLACK
        if clock_was_set:
            self._least_delay, self._anchor = delay, None
        self.queue = delay - self._least_delay
        self.longest_queue = max(timed)[0] - self._least_delay
        self.burst_rate = max(
            each.burst / (max(0.0, waited - self._least_delay) + _SHAPER_SECONDS)
            for waited, each in timed
        )
        if not self._anchor or log.rested_between(self._anchor.sent, self.latest.sent):
            self._anchor = self.latest
        return sent

    def take_sample(self, datagrams: int, seconds: float) -> Sample | None:
        """The stretch since the last sample, once it is this long."""
        first, last = self._anchor, self.latest
        if not first or not last:
            return None
        count, sending = last.seen - first.seen, last.sent.at - first.sent.at
        arriving = last.arrived - first.arrived
        if max(sending, arriving) < (seconds if count >= datagrams else _SPARSE_SECONDS):
            return None
        self._anchor = last
        if (
            count < 1
            or arriving < sending / _MOST_SQUEEZED
            or arriving < _SHORTEST_ARRIVAL * seconds
        ):
            return None
        lost = min(count, max(0, count - (last.received - first.received)))
        return Sample(
            count,
            lost,
            last.sent.total - first.sent.total,
            max(sending, _SHORTEST_SENDING),
            arriving,
            first.seen < self._flooded_until,
        )
