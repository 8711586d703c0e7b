"""What one receiver's feedback says about the path to it: its delay, and samples of its rate.

The queue is measured as in LEDBAT (RFC 6817): the one-way delay, less the least that was ever
seen. The two clocks need not agree, and since arrival times are the kernel's, neither a late client
nor a late server reads as a queue.
"""

from math import inf
from typing import NamedTuple

from codedcache.errors import ProtocolError
from codedcache.ratecontrol.send_log import SendLog, Sent
from codedcache.wire.messages import Feedback

ARRIVALS = 6
"""The most arrival times in one report."""
_DRIFT = 2e-4
"""Seconds a second by which two clocks may drift apart: 100 parts in a million for each."""
_LONGEST_TRIP = 1.0
"""The longest credible round trip. A satellite's is shorter, so more means a late client."""
_CLOCK_SLACK = 0.001
"""If a delay passes the time since sending by this many seconds, the client's clock was set."""
_SHAPER_SECONDS = 0.002
"""A shaper passes about this many seconds of a burst at once, so its link looks faster."""
_SPARSE_SECONDS = 0.25
"""A sample ends after this long, however few datagrams it has."""
_MOST_SQUEEZED = 8
"""A sample that arrived this many times faster than it was sent was held up, and is dropped."""
_SHORTEST_ARRIVAL = 0.5
"""A sample that arrived within this fraction of the least length of a sample is dropped."""
_SHORTEST_SENDING = 1e-4
"""The seconds that a sample of a single batch counts as having taken to send."""


class Point(NamedTuple):
    """One report, with the newest datagram whose arrival it timed."""

    seen: int
    received: int
    sent: Sent
    arrived: float  # On the client's clock.


class Sample(NamedTuple):
    """A stretch of the stream between two reports, as one receiver saw it."""

    datagrams: int
    lost: int
    size: int
    sending: float  # Seconds that it took to send.
    arriving: float  # Seconds that it took to arrive.
    buffer_full: bool = False  # Whether the receiver's socket buffer may have overflowed.

    @property
    def pace(self) -> float:
        """The bytes a second that would have arrived, had none been lost."""
        return self.size / self.arriving

    @property
    def goodput(self) -> float:
        return self.pace * (1 - self.lost / self.datagrams)


class Path:
    """One receiver's reports, matched with the SendLog. Its Bottleneck takes the samples."""

    def __init__(self, since: int, window: int, now: float) -> None:
        self.window = window  # Datagrams that the receiver's socket buffer holds.
        self.seen = since  # One past the highest sequence number that it has reported.
        self.received = 0
        self.heard_at = now
        self.queue = 0.0  # The shortest wait in a queue, among the datagrams of the last report.
        self.longest_queue = 0.0  # The longest wait among them.
        self.burst_rate = 0.0  # The highest rate at which a recent batch got through.
        self.round_trip = inf  # The shortest that was ever seen.
        self.latest: Point | None = None
        self._sample_start: Point | None = None
        self._since = since
        self._least_delay = inf
        self._timed_at = now
        self._buffer_full_until = since  # Earlier datagrams may have found the buffer full.

    @property
    def loss(self) -> float:
        return max(0.0, 1 - self.received / (self.seen - self._since)) if self.received else 0.0

    @property
    def credible_round_trip(self) -> float:
        """The round trip, or 0 until it is known."""
        return min(self.round_trip, _LONGEST_TRIP) if self.latest else 0.0

    @property
    def answer_seconds(self) -> float:
        """The round trip with the present queue."""
        return min(self.credible_round_trip + self.queue, _LONGEST_TRIP)

    def resume(self, sequence: int, now: float) -> None:
        """The receiver was told to send no reports, and owes them again from this datagram on."""
        self.seen, self.heard_at, self.latest, self._sample_start = sequence, now, None, None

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
        if feedback.received - self.received >= self.window:  # The client read late.
            self._buffer_full_until = log.sequence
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
            self._least_delay, self._sample_start = delay, None
        self.queue = delay - self._least_delay
        self.longest_queue = max(timed)[0] - self._least_delay
        self.burst_rate = max(
            each.burst / (max(0.0, waited - self._least_delay) + _SHAPER_SECONDS)
            for waited, each in timed
        )
        if not self._sample_start or log.was_idle_between(
            self._sample_start.sent, self.latest.sent
        ):
            self._sample_start = self.latest
        return sent

    def take_sample(self, datagrams: int, seconds: float) -> Sample | None:
        """The stretch since the last sample, once it has this many datagrams and seconds."""
        first, last = self._sample_start, self.latest
        if not first or not last:
            return None
        count, sending = last.seen - first.seen, last.sent.at - first.sent.at
        arriving = last.arrived - first.arrived
        if max(sending, arriving) < (seconds if count >= datagrams else _SPARSE_SECONDS):
            return None
        self._sample_start = last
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
            first.seen < self._buffer_full_until,
        )
