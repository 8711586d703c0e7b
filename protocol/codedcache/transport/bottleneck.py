"""A model of the narrowest link on the way to one client: its rate, and when its queue drains.

The sender keeps the modelled queue at a set depth, and feedback corrects the model. A queue
that was shorter than predicted lets more out, which finds spare capacity; one that was longer
lowers the rate. Time that the sender loses to the scheduler surprises nobody and changes nothing.
"""

from math import inf

from codedcache.transport.loss import LossHistory
from codedcache.transport.path import Path, Sample, SendLog, Sent

MIN_RATE = 32e3
SHALLOW = 0.0015
"""Seconds of queue that keep a link busy between two ticks of a millisecond timer."""
DEEP = 0.04
"""Seconds of queue that keep it busy while the sender waits for a CPU."""
_SEARCHING = 7
"""Samples without a queue after which the rate doubles with each."""
_LIMIT_SECONDS = 0.3
"""A link counts as the limit once it has been full for this long, and until this long after."""


class Bottleneck:
    """Rates are in bytes a second."""

    def __init__(self, rate: float, now: float) -> None:
        self.rate = rate
        self.depth = SHALLOW  # The queue that the link is trusted to hold.
        self.drained_at = now
        self.limited_at = -inf  # When it last showed a queue or an overload.
        self.carried = 0.0  # The rate at which the last sample got through.
        self.sample: Sample | None = None
        self.sampled_at = -inf  # When the end of that sample was sent.
        self.queued = False  # Whether a queue stood at the end of that sample.
        self._limited_since = inf
        self._losses = LossHistory()
        self._calm = _SEARCHING
        self._surprise = 0.0  # Seconds by which the queue outlasted the model in this sample.
        self._shortfall = 0.0  # The same as a share of the sample before.
        self._tried = 0.0
        self._corrected_at = now
        self._overflowed_at = -inf
        self._overflow_depth = DEEP
        self._evidence: Sample | None = None  # What showed the last overflow.

    def search(self) -> None:
        """Doubles again, because what held the stream back is gone."""
        self._calm = _SEARCHING

    def assume(self, rate: float) -> None:
        self.rate, self._calm, self._surprise = max(rate, MIN_RATE), 0, 0.0

    def is_limit(self, now: float) -> bool:
        """Whether the link has been full for a while, and still is."""
        busy = now < min(self.limited_at + _LIMIT_SECONDS, self.drained_at + DEEP)
        return busy and now - self._limited_since >= _LIMIT_SECONDS

    def on_sent(self, size: int, now: float) -> None:
        if now > self.drained_at + DEEP:
            self._limited_since = inf
        self.drained_at = max(self.drained_at, now) + size / self.rate

    def on_feedback(self, path: Path, sent: Sent, log: SendLog, now: float) -> None:
        predicted, earliest = max(self.drained_at, now), now
        if now - self._overflowed_at < 0.3:
            # A queue can also be short because it was dropped, so little is made of that.
            earliest = max(now, min(predicted - 0.02 * (now - self._corrected_at), now + 2 * DEEP))
        self._corrected_at = now
        self.drained_at = max(earliest, log.drained_at(sent, path.queue, self.rate))
        self._surprise += self.drained_at - predicted
        self._tried = max(self._tried, path.longest_queue)
        shortest = (16, 0.003) if self._calm >= _SEARCHING else (32, 0.02)
        if sample := path.take_sample(*shortest):
            self.sampled_at = sent.at
            self._learn(sample, path.queue, now)
            self.drained_at = max(earliest, log.drained_at(sent, path.queue, self.rate))

    def _learn(self, sample: Sample, queue: float, now: float) -> None:
        losses, searching = self._losses, self._calm >= _SEARCHING
        best, excessive = losses.goodput, losses.excessive(sample)
        overflow = excessive and not (searching and sample.goodput > 1.3 * best)
        slight = max(0.001, 1.5 * sample.size / sample.datagrams / self.rate)
        losses.add(sample, excessive and self._tried > slight + SHALLOW, now)
        if self._evidence and not losses.excessive(self._evidence):
            # That turns out to be what this path loses at any rate.
            self._evidence, self._overflowed_at, self._overflow_depth = None, -inf, DEEP
            if self._tried <= slight:
                self.search()
        self.sample, self.queued = sample, queue > slight
        self.carried = min(sample.pace, sample.goodput / (1 - losses.baseline))
        # A link that stalls once is no slower, so only what two samples agree on counts.
        shortfall = min(0.5, max(-0.2, self._surprise / sample.arriving))
        factor = 1 - sorted((0, shortfall, self._shortfall))[1]
        if overflow or (queue if searching else self._tried) > slight:
            self._calm, factor = 0, min(factor, 0.5) if searching else factor
            if overflow or self.queued:
                if now - self.limited_at > 2 * _LIMIT_SECONDS or self._limited_since == inf:
                    self._limited_since = now
                self.limited_at = now
        elif searching:
            factor = 2
        elif sample.goodput > 0.9 * best:
            self._calm += 1
        # Slowly near the last limit, then ever faster.
        probe = (1 + (self._calm / _SEARCHING) ** 3) * self.carried
        ceiling = max(0.95 * self.rate, 2.5 * losses.goodput)
        self.rate = max(probe, min(factor * self.rate, ceiling), MIN_RATE)
        if overflow:
            self.rate = max(min(self.rate, 0.97 * losses.goodput / (1 - losses.baseline)), MIN_RATE)
            self._evidence, self._overflowed_at = sample, now
            self._overflow_depth = max(SHALLOW, 0.6 * self._tried)
        # The depth grows only as far as the queue has been tried, and slowly after an overflow.
        trusted = self._overflow_depth * 1.3 ** min(now - self._overflowed_at, 20)
        self.depth = min(max(self.depth, 2 * SHALLOW + 1.5 * self._tried), trusted, DEEP)
        self._surprise, self._shortfall, self._tried = 0.0, shortfall, 0.0
