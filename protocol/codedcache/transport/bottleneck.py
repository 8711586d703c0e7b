"""A model of the narrowest link on the way to one client: its rate, and when its queue drains.

The sender keeps the modelled queue at a set depth, and feedback corrects the model. A queue
that was shorter than predicted lets more out, which finds spare capacity; one that was longer
lowers the rate. Time that the sender loses to the scheduler surprises nobody and changes nothing.
"""

from math import inf
from statistics import median

from codedcache.transport.loss import LossHistory
from codedcache.transport.path import Path, Sample, SendLog, Sent
from codedcache.transport.policer import Policer

MIN_RATE = 32e3
SHALLOW = 0.0015
"""Seconds of queue that keep a link busy between two ticks of a millisecond timer."""
DEEP = 0.04
"""Seconds of queue that keep it busy while the sender waits for a CPU."""

_SEARCHING = 7
"""Samples without a queue after which the rate doubles with each."""
_CALM_A_TRIP = 2
"""No more of them count in one round trip, as a rise in rate can show no queue sooner."""
_SEARCH_SAMPLE, _STEADY_SAMPLE = (16, 0.003), (32, 0.02)
"""The fewest datagrams and seconds in a sample. A search must be quick, and needn't be exact."""
_JITTER_SECONDS, _JITTER_DATAGRAMS = 0.001, 1.5
"""A delay under either of these is not a queue."""
_STILL_RISING = 1.3
"""In a search, loss is no overflow if this many times as much got through as ever before."""
_NEAR_BEST = 0.9
"""A sample under this share of the best goodput has not tried the link."""
_MOST_FALL, _MOST_RISE = 0.5, 0.2
"""The share by which one sample's surprise may change the rate."""
_MOST_LEAD, _SLOWEST_FALL = 1.5, 0.95
"""The rate may lead the goodput by this share. From further ahead it sinks by this factor."""
_OVERSHOOT_SECONDS = 0.15
"""A lead is checked only a round trip later, so a long path's is cut to lose this much at most."""
_BACK_OFF = 0.97
"""After an overflow, the rate is this share of what got through."""
_SAFE_DEPTH, _REGROWTH, _REGROWTH_SECONDS = 0.6, 1.3, 20
"""And the depth this share of the queue that overflowed. It regrows by a factor a second."""
_BOLDNESS = 1.5
"""The depth may be this many times the longest queue that has been seen."""
_BURST_TRUST = 0.75
"""The rate rises to this share of a batch's, since feedback that comes late surprises nobody."""
_WARY_SECONDS, _WARY_GAIN = 0.3, 0.02
"""For this long after an overflow, a short queue speeds the stream up by no more than this."""
_LIMIT_SECONDS = 0.3
"""A link counts as the limit once it has been full for this long."""
_FULL_SECONDS, _FULL_SAMPLES = 0.4, 4
"""A link was full of late if it showed so within the longer of these."""
_LONG_SAMPLE = 0.3
"""Seconds. A longer sample spans a pause, and does not stretch that time further."""


class Bottleneck:
    """Rates are in bytes a second."""

    def __init__(self, rate: float, log: SendLog, now: float) -> None:
        self.rate = max(rate, MIN_RATE)
        self.ceiling = inf  # What a policer allows, however short the queue.
        self.depth = SHALLOW  # The queue that the link is trusted to hold.
        self.drained_at = now
        self.limited_at = -inf  # When it last showed a queue or an overload.
        self.carried = 0.0  # The rate at which the last sample got through.
        self.samples = 0
        self.sample: Sample | None = None
        self.sampled_at = -inf  # When the end of that sample was sent.
        self.queued = False  # Whether a queue stood at the end of that sample.
        self.queue = 0.0  # Its seconds.
        self.longest_queue = 0.0  # At any time in that sample.
        self.round_trip = 0.0
        self._counted = log.batches  # Those that `drained_at` includes.
        self._limited_since = inf
        self._losses = LossHistory()
        self._policer = Policer()
        self._calm: float = _SEARCHING
        self._surprise = 0.0  # Seconds by which the queue outlasted the model in this sample.
        self._shortfall = 0.0  # The same as a share of the sample before.
        self._tried = 0.0  # The longest queue in this sample.
        self._burst_rate = 0.0  # The highest in this sample.
        self._corrected_at = now
        self._overflowed_at = -inf
        self._overflow_depth = DEEP
        self._evidence: Sample | None = None  # What showed the last overflow.

    def start_like(self, other: "Bottleneck") -> None:
        self.rate, self.drained_at, self._calm = other.rate, other.drained_at, other._calm
        self.depth = other.depth

    def search(self) -> None:
        """Doubles again, because what held the stream back is gone."""
        self._calm = _SEARCHING

    def assume(self, rate: float) -> None:
        self.rate, self._calm, self._surprise = max(rate, MIN_RATE), 0, 0.0

    def deepen(self, now: float) -> None:
        """Trusts the link with a longer queue than it has shown, unless it overflowed of late."""
        self._set_depth(_BOLDNESS * self.depth, now)

    def restart(self, rate: float) -> None:
        """Searches from this rate, since the losses so far were another flow's doing."""
        self._losses, self._policer, self.ceiling = LossHistory(), Policer(), inf
        self._evidence, self._overflowed_at = None, -inf
        self.assume(rate)
        self.search()

    @property
    def goodput(self) -> float:
        """The best of late."""
        return self._losses.goodput

    def overflowed_since(self, moment: float) -> bool:
        return self._overflowed_at > moment

    def was_full(self, now: float) -> bool:
        sampling = self.sample.sending if self.sample else 0.0
        return now - self.limited_at < max(
            _FULL_SECONDS, _FULL_SAMPLES * min(sampling, _LONG_SAMPLE)
        )

    def is_overflowing(self, now: float) -> bool:
        last_sign = self._evidence is not None and self._overflowed_at == self.limited_at
        return last_sign or now - self._overflowed_at < _FULL_SECONDS

    def is_limit(self, log: SendLog, now: float) -> bool:
        """Whether the link's queue has been full for a while, and still is.

        A policer does not count. It lets any short burst pass, so TCP would seem faster.
        """
        full = self.was_full(now) and self.longest_queue > SHALLOW and self.ceiling == inf
        since = max(self._limited_since, log.resumed_at)
        return full and now < self.drained_at + DEEP and now - since >= _LIMIT_SECONDS

    def catch_up(self, log: SendLog) -> None:
        """Adds what has been sent since the last call to the queue."""
        self.drained_at = log.carry(self._counted, self.drained_at, self.rate)
        self._counted = log.batches

    def on_feedback(self, path: Path, sent: Sent, log: SendLog, now: float) -> None:
        self.catch_up(log)
        predicted, earliest = max(self.drained_at, now), now
        if now - self._overflowed_at < _WARY_SECONDS:
            # A queue can also be short because it was dropped, so little is made of that.
            gain = _WARY_GAIN * (now - self._corrected_at)
            earliest = max(now, min(predicted - gain, now + 2 * DEEP))
        self._corrected_at, self.round_trip = now, path.usual_trip
        self.drained_at = max(earliest, log.drained_at(sent, path.queue, self.rate))
        self._surprise += self.drained_at - predicted
        self._tried = max(self._tried, path.longest_queue)
        self._burst_rate = max(self._burst_rate, path.burst_rate)
        shortest = _SEARCH_SAMPLE if self._calm >= _SEARCHING else _STEADY_SAMPLE
        if sample := path.take_sample(*shortest):
            self.sampled_at = sent.at
            self._learn(sample, path.queue, now, now - log.rested)
            self.drained_at = max(earliest, log.drained_at(sent, path.queue, self.rate))

    def _learn(self, sample: Sample, queue: float, now: float, busy_time: float) -> None:
        """`busy_time` stands still while the stream rests, so a rest makes nothing forgotten."""
        losses, searching = self._losses, self._calm >= _SEARCHING
        best, excessive = losses.goodput, losses.excessive(sample)
        overflow = excessive and not (searching and sample.goodput > _STILL_RISING * best)
        one = sample.size / sample.datagrams / self.rate
        slight = max(_JITTER_SECONDS, _JITTER_DATAGRAMS * one)
        self.sample, self.queued = sample, queue > slight
        self.queue, self.longest_queue = queue, self._tried
        self.samples += 1
        met_queue = self._tried > slight + SHALLOW
        losses.add(sample, excessive and met_queue, busy_time)
        if self._evidence and not losses.excessive(self._evidence):
            # That turns out to be what this path loses at any rate.
            self._evidence, self._overflowed_at, self._overflow_depth = None, -inf, DEEP
            if self._tried <= slight:
                self.search()
        self.carried = min(sample.pace, sample.goodput / (1 - losses.baseline))
        self._policer.on_sample(sample, met_queue, busy_time)
        self.ceiling = max(self._policer.ceiling(busy_time), MIN_RATE)

        factor = self._correction(sample)
        delay = queue if searching else self._tried  # A search sends bursts, which queue.
        if overflow or delay > slight:
            self._calm = 0
            if searching:  # The last doubling was one too many.
                factor = min(factor, 1 - _MOST_FALL)
            if overflow or self.queued:
                self._note_full(now)
        elif searching:
            factor = 2
        elif sample.goodput > _NEAR_BEST * best:
            self._calm += min(1, _CALM_A_TRIP * sample.arriving / max(self.round_trip, SHALLOW))
        if not sample.lost and now - self._overflowed_at > _REGROWTH_SECONDS:
            factor = max(factor, _BURST_TRUST * self._burst_rate / self.rate)
        self._set_rate(factor)
        if overflow:
            through = losses.goodput / (1 - losses.baseline)
            self.rate = max(min(self.rate, _BACK_OFF * through), MIN_RATE)
            self._evidence, self._overflowed_at = sample, now
            self._overflow_depth = max(SHALLOW, _SAFE_DEPTH * self._tried)
        self._set_depth(2 * SHALLOW + _BOLDNESS * self._tried, now)
        self._surprise = self._tried = self._burst_rate = 0.0

    def _correction(self, sample: Sample) -> float:
        """The factor by which the surprise says that the rate is out.

        A link that stalls once is no slower, so only what two samples agree on counts.
        """
        before = self._shortfall
        self._shortfall = min(_MOST_FALL, max(-_MOST_RISE, self._surprise / sample.arriving))
        agreed = median((0.0, before, self._shortfall))
        return 1 - agreed

    def _set_rate(self, factor: float) -> None:
        lead = min(_MOST_LEAD, _OVERSHOOT_SECONDS / max(self.round_trip, SHALLOW))
        # Slowly near the last limit, then ever faster.
        probe = (1 + min(lead, (self._calm / _SEARCHING) ** 3)) * self.carried
        most = max(_SLOWEST_FALL * self.rate, (1 + lead) * self._losses.goodput)
        self.rate = max(min(max(probe, min(factor * self.rate, most)), self.ceiling), MIN_RATE)

    def _set_depth(self, tried: float, now: float) -> None:
        """It grows only as far as the queue has been tried, and slowly after an overflow."""
        regrowth = _REGROWTH ** min(now - self._overflowed_at, _REGROWTH_SECONDS)
        self.depth = min(max(self.depth, tried), regrowth * self._overflow_depth, DEEP)

    def _note_full(self, now: float) -> None:
        if not self.was_full(now - _LIMIT_SECONDS):
            self._limited_since = now
        self.limited_at = now
