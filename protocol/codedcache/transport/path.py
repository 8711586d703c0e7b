"""What one client's feedback says about the path to it.

Delays come from arrival times on the client's clock, so neither a late client nor a late server
reads as a queue. Sizes count the Ethernet, IP and UDP headers.
"""

from bisect import bisect_right
from math import inf
from typing import NamedTuple

from codedcache.errors import ProtocolError
from codedcache.wire.messages import Feedback

ARRIVALS = 6
"""Arrival times in one feedback."""
_DRIFT = 2e-4
"""How fast two clocks may drift apart."""
_LOGGED_BATCHES = 8192


class Sent(NamedTuple):
    at: float
    total: int  # Bytes sent up to and including this datagram.
    batch: int


class SendLog:
    """When recent datagrams left, by sequence number."""

    def __init__(self) -> None:
        self.sequence = 0
        self.total = 0
        self._starts: list[int] = []
        self._batches: list[tuple[float, int, int]] = []

    def add(self, count: int, size: int, now: float) -> None:
        if len(self._starts) > 2 * _LOGGED_BATCHES:
            del self._starts[:_LOGGED_BATCHES], self._batches[:_LOGGED_BATCHES]
        self._starts.append(self.sequence)
        self._batches.append((now, self.total + size, size // count))
        self.sequence += count
        self.total += size

    def find(self, sequence: int) -> Sent | None:
        batch = bisect_right(self._starts, sequence) - 1
        if batch < 0 or sequence >= self.sequence:
            return None
        at, total, each = self._batches[batch]
        stop = self._starts[batch + 1] if batch + 1 < len(self._starts) else self.sequence
        return Sent(at, total - (stop - 1 - sequence) * each, batch)

    def drained_at(self, sent: Sent, queued: float, rate: float) -> float:
        """When a link of this rate has carried everything, if `sent` waited `queued` for it."""
        time, carried = sent.at + queued, sent.total
        for at, total, _ in self._batches[sent.batch :]:
            time = (time if time > at else at) + (total - carried) / rate
            carried = total
        return time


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
        self.round_trip = inf
        self.latest: Point | None = None
        self._anchor: Point | None = None
        self._since = since
        self._least_delay = inf
        self._timed_at = now

    @property
    def loss(self) -> float:
        return max(0.0, 1 - self.received / (self.seen - self._since)) if self.received else 0.0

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
        self.seen, self.received, self.heard_at = feedback.seen, feedback.received, now
        if not timed:
            return None
        delay, sent = timed[-1]
        self.latest = Point(feedback.seen, feedback.received, sent, sent.at + delay)
        self.round_trip = min(self.round_trip, now - sent.at)
        # The least of several delays leaves out jitter, and the queue that a burst makes itself.
        delay, sent = min(timed)
        self._least_delay = min(self._least_delay + _DRIFT * (now - self._timed_at), delay)
        self._timed_at = now
        if delay - self._least_delay > now - sent.at + 0.001:  # Only a clock that was set can.
            self._least_delay, self._anchor = delay, None
        self.queue = delay - self._least_delay
        self.longest_queue = max(timed)[0] - self._least_delay
        self._anchor = self._anchor or self.latest
        return sent

    def take_sample(self, datagrams: int, seconds: float) -> Sample | None:
        """The stretch since the last sample, once it is this long."""
        first, last = self._anchor, self.latest
        if not first or not last:
            return None
        count, sending = last.seen - first.seen, last.sent.at - first.sent.at
        arriving = last.arrived - first.arrived
        if max(sending, arriving) < (seconds if count >= datagrams else 0.25):
            return None
        self._anchor = last
        if count < 1 or arriving < sending / 8 or arriving < seconds / 2:
            return None
        lost = min(count, max(0, count - (last.received - first.received)))
        return Sample(count, lost, last.sent.total - first.sent.total, max(sending, 1e-4), arriving)
