"""What one client's feedback says about the path to it."""

from bisect import bisect_right
from math import inf, sqrt
from typing import NamedTuple

from codedcache.errors import ProtocolError
from codedcache.messages import Feedback


class Sent(NamedTuple):
    at: float
    total: int  # Bytes sent up to and including this datagram.
    idle: float  # Seconds so far with nothing to send.


class SendLog:
    """When recent datagrams left, by sequence number."""

    def __init__(self) -> None:
        self.sequence = 0
        self.total = 0
        self._starts: list[int] = []
        self._batches: list[tuple[float, int, int, float]] = []

    def add(self, count: int, size: int, now: float, idle: float) -> None:
        if len(self._starts) > 16384:
            del self._starts[:8192], self._batches[:8192]
        self._starts.append(self.sequence)
        self._batches.append((now, self.total, size // count, idle))
        self.sequence += count
        self.total += size

    def find(self, sequence: int) -> Sent | None:
        at = bisect_right(self._starts, sequence) - 1
        if at < 0 or sequence >= self.sequence:
            return None
        now, before, each, idle = self._batches[at]
        return Sent(now, before + (sequence - self._starts[at] + 1) * each, idle)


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
    idle: float

    @property
    def delivered(self) -> float:
        return self.size * (1 - self.lost / self.datagrams) / self.arriving


class Path:
    def __init__(self, since: int, window: int, now: float) -> None:
        self.window = window
        self.seen = since
        self.received = 0
        self.heard_at = now
        self.queue = 0.0
        self.round_trip = inf
        self.latest: Point | None = None
        self.anchor: Point | None = None
        self._since = since
        # The least one-way delay in this and the previous ten seconds. Clocks drift, so it ages.
        self._least = [inf, inf]
        self._least_until = now + 10
        self._calm_sent = 0.0
        self._calm_lost = 0.0

    @property
    def loss(self) -> float:
        return max(0.0, 1 - self.received / (self.seen - self._since)) if self.received else 0.0

    @property
    def baseline(self) -> float:
        """The share of datagrams lost while the path is not congested."""
        return min(0.6, self._calm_lost / self._calm_sent) if self._calm_sent else 0.0

    def on_feedback(self, feedback: Feedback, log: SendLog, now: float) -> bool:
        """Returns whether it shows progress."""
        if feedback.seen > log.sequence or any(len(pair) != 2 for pair in feedback.arrivals):
            raise ProtocolError("The client's feedback is malformed.")
        if feedback.seen <= self.seen:
            return False
        self.seen, self.received, self.heard_at = feedback.seen, feedback.received, now
        timed = [(s, us / 1e6) for n, us in feedback.arrivals[-16:] if (s := log.find(n))]
        if timed:
            sent, arrived = timed[-1]
            self.latest = Point(feedback.seen, feedback.received, sent, arrived)
            self.round_trip = min(self.round_trip, now - sent.at)
            # The least of several delays leaves out the queue that our own bursts make.
            delay = min(arrived - sent.at for sent, arrived in timed)
            if now > self._least_until:
                self._least, self._least_until = [inf, self._least[0]], now + 10
            self._least[0] = min(self._least[0], delay)
            self.queue = delay - min(self._least)
        return True

    def sample(self) -> Sample | None:
        """The stretch between the anchor and the latest feedback."""
        first, last = self.anchor, self.latest
        if not first or not last or last.sent.at <= first.sent.at:
            return None
        count = last.seen - first.seen
        return Sample(
            count,
            min(count, max(0, count - (last.received - first.received))),
            last.sent.total - first.sent.total,
            last.sent.at - first.sent.at,
            max(last.arrived - first.arrived, 1e-4),
            last.sent.idle - first.sent.idle,
        )

    def excess_loss(self, sample: Sample) -> bool:
        """Whether the loss is more than chance allows at the baseline."""
        expected = sample.datagrams * self.baseline
        doubt = 1 + sample.datagrams / max(self._calm_sent, 1)
        return sample.lost > expected + 3.5 * sqrt(expected * doubt)

    def learn(self, sample: Sample, *, afresh: bool = False) -> None:
        keep = 0 if afresh else min(1, 4000 / (self._calm_sent + sample.datagrams))
        self._calm_sent = self._calm_sent * keep + sample.datagrams
        self._calm_lost = self._calm_lost * keep + sample.lost
