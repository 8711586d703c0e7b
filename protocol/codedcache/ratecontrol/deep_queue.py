"""Leaves space for a TCP flow at a deep queue.

A deep queue keeps the link full, but starves a flow that keeps few packets in flight. So now and
then the stream lets the queue drain, as BBR does in its ProbeRTT state, and is then sent a little
below the link's capacity. If a queue forms all the same, another flow is making it. The stream then
yields a fixed part of the link for a while, and probes again.

    State     The stream is sent            Next state
    --------  ----------------------------  --------------------------------------------------
    FILLING   to keep the queue deep        DRAINING when a probe is due and the capacity is known
    DRAINING  not at all                    PROBING once the modelled queue is empty
    PROBING   at 94% of the capacity        FILLING when the probe's time is over
    YIELDING  at 60% of the capacity        PROBING when its time is over; from the third time
                                            in a row, FILLING, to measure the capacity anew

Any state gives way to YIELDING once three samples from a probe have met a queue, or the modelled
rate has fallen well below the capacity while the link is full.
"""

from collections import deque
from collections.abc import Collection
from enum import Enum, auto
from math import inf
from statistics import median
from typing import NamedTuple

from codedcache.ratecontrol.bottleneck import DEEP, TICK, Bottleneck
from codedcache.ratecontrol.path import Sample

_RECENT = 5
"""The capacity is the highest median of this many samples in a row."""
_FIRST_PROBE_SECONDS = 0.55
"""The time from a stream's start to its first probe. On a LAN, startup is over by then."""
_PROBE_SAMPLES, _SHORTEST_PROBE, _LONGEST_PROBE = 5, 0.13, 0.7
"""A probe lasts this many samples, within these seconds."""
_REPROBE_FACTOR = 2
"""A probe just after yielding is this many times longer, since a flow is likely to be there."""
_PROBE_EVERY_SECONDS, _PROBE_EVERY_TRIPS = 2.0, 12
"""The time between probes is the longer of these. TCP needs that many round trips to speed up."""
_NOTICE_SECONDS = 0.15
"""Quiet receivers are asked to report often this long before a probe. A marker tells them."""
_FEEDBACK_SECONDS = 0.06
"""A queue prolongs a probe only if it is reported this soon after the probe's end. Later, the
stream's own queue is back."""
_PROBE_FRACTION, _YIELD_FRACTION = 0.94, 0.6
"""Fractions of the capacity: just too little to form a queue alone, and fair beside one flow."""
_PROOF_SAMPLES = 3
"""This many samples prove another flow, if they met a queue in one probe or were slow in a row."""
_SLOW_FRACTION = 0.8
"""A sample is slow if the modelled rate is under this fraction of the capacity."""
_YIELD_SECONDS = 0.25, 0.9, 2.5
"""How long the stream yields the first, second and later times in a row. A false alarm is then
cheap, and a lasting flow is seldom disturbed."""
_ALONE_SECONDS = 1.5
"""After this long without yielding, the next time counts as the first."""
_ARRIVED_FRACTION, _FULL_SECONDS = 0.92, 0.1
"""If less than this fraction gets through while the stream yields, on a link that was full within
these seconds, the link itself has slowed."""
_UNQUEUED_DECAY = 0.97
"""The capacity shrinks by this factor if yielding met no queue, since the link may have slowed."""
_REMEASURE_SECONDS = 0.3
"""How long the stream fills the link to measure the capacity anew."""


class DeepQueueState(Enum):
    FILLING = auto()
    DRAINING = auto()
    PROBING = auto()
    YIELDING = auto()


class _Measurement(NamedTuple):
    carried: float
    modelled_rate: float
    arrived_fraction: float  # The goodput over the sending rate.


class DeepQueueSharing:
    """Owns the state in the module's table and the link's capacity, for the RateController."""

    def __init__(self) -> None:
        self.state = DeepQueueState.FILLING
        self.capacity = 0.0  # 0 while it is unknown.
        self.drained_at = -inf  # The end of the last DRAINING, and so the start of the last probe.
        self._probe_due_at = inf
        self._probe_ends_at = -inf
        self._probe_seconds = _SHORTEST_PROBE
        self._queued_samples = 0  # In the last probe.
        self._yield_ends_at = -inf
        self._yields = 0  # In a row.
        self._yield_was_queued = False
        self._recent: deque[_Measurement] = deque(maxlen=_RECENT)

    @property
    def rate(self) -> float:
        """The most that the stream may send in the present state."""
        if self.state is DeepQueueState.YIELDING:
            return _YIELD_FRACTION * self.capacity
        if self.state is DeepQueueState.PROBING and self.capacity:
            return _PROBE_FRACTION * self.capacity
        return inf

    def is_active(self, now: float) -> bool:
        is_near = now > self._probe_due_at - _NOTICE_SECONDS
        return is_near or self.state is not DeepQueueState.FILLING

    def on_idle(self, seconds: float) -> None:
        """An idle stream starves nobody, so its next probe is no nearer."""
        self._probe_due_at += seconds

    def forget_capacity(self) -> None:
        self.capacity = 0.0
        self._recent.clear()
        if self.state is DeepQueueState.YIELDING:
            self.state = DeepQueueState.FILLING

    def suspend(self, now: float) -> None:
        """Fills the link, and puts off the next probe."""
        self.state, self.capacity = DeepQueueState.FILLING, 0.0
        self._probe_ends_at, self._queued_samples = -inf, 0
        self._probe_due_at = max(self._probe_due_at, now + _PROBE_EVERY_SECONDS)

    def on_time(self, links: Collection[Bottleneck], now: float) -> None:
        """Call whenever the stream has data to send."""
        if self._probe_due_at == inf:
            self._probe_due_at = now + _FIRST_PROBE_SECONDS
        if self.state is DeepQueueState.YIELDING:
            if now >= self._yield_ends_at:
                self._stop_yielding(links, now)
        elif now >= self._probe_due_at and self.capacity:
            if now > self._yield_ends_at + _ALONE_SECONDS:
                self._yields = 0
            empty_at = max((link.drained_at for link in links), default=now)
            start = min(max(now, empty_at), now + DEEP) + TICK
            self._plan_probe(links, start, self._probe_seconds)
        if self.state is DeepQueueState.DRAINING and now >= self.drained_at:
            self.state = DeepQueueState.PROBING
        if self.state is DeepQueueState.PROBING and now >= self._probe_ends_at:
            self.state = DeepQueueState.FILLING

    def on_sample(self, link: Bottleneck, sample: Sample, now: float) -> None:
        """Takes each new sample of the slowest link."""
        in_probe = self.drained_at <= link.sampled_at < self._probe_ends_at
        if in_probe or not link.is_far:  # A far receiver's samples are longer between probes.
            seconds = _PROBE_SAMPLES * sample.sending
            self._probe_seconds = min(max(seconds, _SHORTEST_PROBE), _LONGEST_PROBE)
        arrived = sample.goodput * sample.sending / sample.size
        self._recent.append(_Measurement(link.carried, link.rate, arrived))
        if len(self._recent) == _RECENT:
            self.capacity = max(self.capacity, median(each.carried for each in self._recent))
        if self.state is not DeepQueueState.YIELDING:
            self._look_for_flows(link, in_probe, now)
        elif link.full_at <= now - _FULL_SECONDS:
            self._yield_was_queued = False
        elif sum(each.arrived_fraction < _ARRIVED_FRACTION for each in self._recent) >= _RECENT - 1:
            self.forget_capacity()

    def _plan_probe(self, links: Collection[Bottleneck], start: float, seconds: float) -> None:
        self.state, self._queued_samples = DeepQueueState.DRAINING, 0
        self.drained_at, self._probe_ends_at = start, start + seconds
        trips = _PROBE_EVERY_TRIPS * max((link.round_trip for link in links), default=0.0)
        self._probe_due_at = start + max(_PROBE_EVERY_SECONDS, trips)

    def _look_for_flows(self, link: Bottleneck, in_probe: bool, now: float) -> None:
        if link.queued and in_probe:
            self._queued_samples += 1
            if now < self._probe_ends_at + _FEEDBACK_SECONDS:
                another_sample = self._probe_seconds / (_PROBE_SAMPLES - 1)
                self._probe_ends_at = max(self._probe_ends_at, now + another_sample)
                self.state = DeepQueueState.PROBING
        rates = [each.modelled_rate for each in self._recent]
        slow = (
            len(rates) == _RECENT and max(rates[-_PROOF_SAMPLES:]) < _SLOW_FRACTION * self.capacity
        )
        # On a long path the rate is also low just after yielding, while the link is far from full.
        slow = slow and link.was_full(now)
        if self.capacity and (slow or self._queued_samples >= _PROOF_SAMPLES):
            self.state, self._yield_was_queued = DeepQueueState.YIELDING, True
            self._yield_ends_at = now + _YIELD_SECONDS[min(self._yields, len(_YIELD_SECONDS) - 1)]
            self._probe_ends_at, self._queued_samples = now, 0

    def _stop_yielding(self, links: Collection[Bottleneck], now: float) -> None:
        if not self._yield_was_queued:
            self.capacity *= _UNQUEUED_DECAY
        for link in links:
            link.assume(self.capacity)
        self._recent.clear()
        self._yield_ends_at, self._yields = now, self._yields + 1
        if self._yields < len(_YIELD_SECONDS):
            self._plan_probe(links, now, _REPROBE_FACTOR * self._probe_seconds)
        else:
            self.state, self.drained_at = DeepQueueState.FILLING, now
            self._probe_due_at = now + _REMEASURE_SECONDS
