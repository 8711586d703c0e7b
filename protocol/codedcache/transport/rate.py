"""Congestion control: the stream follows the slowest path, and leaves room for other flows.

A deep queue keeps the link full, but starves a TCP flow that keeps few packets in flight. So now
and then the stream is sent a little below the link's capacity. If a queue forms all the same, or
if the rate falls at any time, somebody else wants the link: the stream holds to a fixed share for
a while, and tests again. At a short queue it is the stream that would starve, and there a Contest
sets the rate.
"""

from collections import deque
from collections.abc import Collection
from math import inf
from statistics import median
from typing import NamedTuple

from codedcache.transport.bottleneck import DEEP, MIN_RATE, SHALLOW, Bottleneck
from codedcache.transport.contest import Contest
from codedcache.transport.lateness import Lateness

_INITIAL_RATE = 2.5e6
"""20 Mbit/s: little harm to a slow link, and six doublings from a gigabit."""
_CATCH_UP_SECONDS = 0.004
"""Time lost to a late timer is made up for, but only with a burst of this much."""
_MOST_ALLOWED = 1e9
"""Bytes at once when nothing limits the stream; any finite number would do."""
_OWN_DATAGRAMS, _TEST_DATAGRAMS = 16, 2
"""So many may always be queued, or a flow that fills the queue would leave us nothing."""
_REFILL_SHARE = 0.25
"""The sender sleeps until this share of the queue has drained, and so sends in batches."""
_TICK = 0.001
"""The step of an event loop's timer."""
_ROUNDING = 1.001
"""Keeps a wait from ending a hair before one datagram fits."""

_JUDGED_SECONDS = 0.015
"""Speakers sample the same stretch of the stream, which must count once."""
_RECENT = 5
"""Samples whose median is taken for the capacity."""
_RISING, _SETTLING_SECONDS = 1.08, 0.12
"""While the capacity rises by this factor, a test is put off by this long."""
_FIRST_TEST_SECONDS = 0.55
"""The search for the rate is over by then."""
_TEST_SAMPLES, _SHORTEST_TEST, _LONGEST_TEST = 5, 0.13, 0.7
"""A test lasts this many samples, within these seconds."""
_TEST_GROWTH = 2
"""One long sample lengthens the tests by this factor at most."""
_RETEST = 2
"""A test after a hold is this many times longer, because a flow is likely to be there."""
_TEST_EVERY, _TEST_EVERY_SECONDS = 9, 2.0
"""Lengths of a test from one to the next, and the least seconds. So tests cost under 1%."""
_TEST_EVERY_TRIPS = 12
"""Round trips from one test to the next. TCP needs that many to make use of the room anyway."""
_FEEDBACK_SECONDS = 0.06
"""A doubt prolongs a test only this soon after its end. Later, our own queue is back."""
_TEST_SHARE, _HOLD_SHARE = 0.94, 0.6
"""Of the capacity: just too little to form a queue alone, and what is fair beside one flow."""
_DOUBTS = 3
"""Samples with a queue in one test that prove another flow."""
_SLOWED = 0.8
"""So does a rate under this share of the capacity, in as many samples."""
_HOLD_SECONDS = 0.25, 0.9, 2.5
"""Holds in a row grow, so that a false alarm is cheap and a lasting flow is seldom disturbed."""
_ALONE_SECONDS = 1.5
"""This long without a hold ends the row."""
_FITS, _FULL_SECONDS = 0.92, 0.1
"""If under this share gets through in a hold, on a link full this lately, the link has slowed."""
_UNQUEUED_DECAY = 0.97
"""A hold that met no queue lowers the capacity: perhaps nobody is there, and the link slowed."""
_REMEASURE_SECONDS = 0.3
"""After a long hold, a spell at full depth measures the capacity anew."""


class _Judged(NamedTuple):
    carried: float
    rate: float  # The model's.
    fit: float  # The share of the sending rate that got through.


class RateControl:
    """Rates are in bytes a second."""

    def __init__(self, max_rate: float = inf) -> None:
        self.max_rate = max_rate
        self._rate = _INITIAL_RATE
        self._ceiling = inf
        self._paid_until = -inf
        self._paused_until = -inf
        self._test_at = inf
        self._test_seconds = _SHORTEST_TEST
        self._testing_until = -inf
        self._doubts = 0
        self._capacity = 0.0
        self._recent: deque[_Judged] = deque(maxlen=_RECENT)
        self._judged_at = -inf
        self._hold_until: float | None = None
        self._holds = 0  # In a row.
        self._hold_was_queued = False
        self._held_at = -inf
        self._contest = Contest()
        self._lateness = Lateness()

    @property
    def contested(self) -> bool:
        return self._contest.rate is not None

    @property
    def rate(self) -> float:
        limit = self._limit(inf)
        return min(self._rate, limit) if self._follows_queues else limit

    @property
    def _follows_queues(self) -> bool:
        return self._hold_until is None and not self.contested

    @property
    def free_at(self) -> float:
        """Until then the rate limit allows nothing."""
        return self._paid_until

    def allowance(self, links: Collection[Bottleneck], size: int, now: float) -> tuple[int, float]:
        """How many datagrams of this size may leave now, or else when to ask again."""
        self._lateness.on_wake(now)
        self._keep_schedule(links, now)
        if now < (free_at := max(self._paid_until, self._paused_until)):
            self._lateness.on_sleep(free_at + _CATCH_UP_SECONDS)
            return 0, free_at
        due = min(now - self._paid_until, _CATCH_UP_SECONDS)
        limit = self._limit(now)
        allowed = due * limit + size if limit < inf else _MOST_ALLOWED
        testing = now < self._testing_until
        deepest, own = (SHALLOW, _TEST_DATAGRAMS) if testing else (DEEP, _OWN_DATAGRAMS)
        if self._follows_queues:
            for link in links:
                one = size / link.rate
                depth = max(min(link.depth, deepest), own * one)
                queue = max(0.0, link.drained_at - now)
                allowed = min(allowed, (depth - queue) * link.rate)
                refill = max(_REFILL_SHARE * depth, _ROUNDING * one)
                free_at = max(free_at, link.drained_at - depth + refill)
        if now >= free_at:
            return max(1, int(allowed / size)), now
        self._lateness.on_sleep(max(link.drained_at for link in links) + _TICK)
        return 0, free_at

    def on_sent(self, size: int, now: float) -> None:
        self._paid_until = max(self._paid_until, now - _CATCH_UP_SECONDS) + size / self._limit(now)
        if self._test_at == inf:
            self._test_at = now + _FIRST_TEST_SECONDS

    def on_rest(self, seconds: float) -> None:
        """An idle stream starves nobody, so its next test is no nearer."""
        self._test_at += seconds

    def forget(self) -> None:
        """The slowest path is now another one, so what the last one carried says nothing."""
        self._capacity, self._hold_until = 0.0, None
        self._recent.clear()

    def judge(self, links: Collection[Bottleneck], now: float) -> None:
        """Call after feedback."""
        slowest = min(links, key=lambda link: link.rate, default=None)
        if not slowest:
            return
        self._rate, sample = slowest.rate, slowest.sample
        self._ceiling = min(link.ceiling for link in links)
        self._capacity = min(self._capacity, self._ceiling)
        if not sample:
            return
        if slowest.sampled_at < self._judged_at + max(_JUDGED_SECONDS, sample.sending / 2):
            return
        self._judged_at = slowest.sampled_at
        if self._lateness.starved:
            self._make_way_for_bursts(links, now)
        contested = self.contested
        self._contest.on_sample(slowest, sample, now)
        if contested:
            if not self.contested:
                self._end_contest(links, sample.goodput, now)
            return
        seconds = min(
            _TEST_SAMPLES * sample.sending, _TEST_GROWTH * self._test_seconds, _LONGEST_TEST
        )
        self._test_seconds = max(_SHORTEST_TEST, seconds)
        fit = sample.goodput * sample.sending / sample.size
        self._recent.append(_Judged(slowest.carried, slowest.rate, fit))
        if len(self._recent) == _RECENT:
            usual = median(each.carried for each in self._recent)
            if usual > _RISING * self._capacity:
                self._test_at = max(self._test_at, now + _SETTLING_SECONDS)
            self._capacity = max(self._capacity, usual)
        if self._hold_until is None:
            self._look_for_flows(slowest, now)
        else:
            self._check_hold(slowest, now)

    def _make_way_for_bursts(self, links: Collection[Bottleneck], now: float) -> None:
        """A starved sender leaves the link to others anyway, and needs the deepest queue."""
        for link in links:
            link.deepen(now)
        self._hold_until, self._testing_until, self._doubts = None, -inf, 0
        self._capacity = 0.0
        self._test_at = max(self._test_at, now + _TEST_EVERY_SECONDS)

    def _end_contest(self, links: Collection[Bottleneck], goodput: float, now: float) -> None:
        self.forget()
        self._test_at = now + _FIRST_TEST_SECONDS
        if self._contest.won:
            for link in links:
                link.restart(goodput)

    def _look_for_flows(self, slowest: Bottleneck, now: float) -> None:
        if slowest.queued and self._paused_until <= slowest.sampled_at < self._testing_until:
            self._doubts += 1
            another_sample = self._test_seconds / (_TEST_SAMPLES - 1)
            if now < self._testing_until + _FEEDBACK_SECONDS:
                self._testing_until = max(self._testing_until, now + another_sample)
        rates = [each.rate for each in self._recent]
        slowed = len(rates) == _RECENT and max(rates[-_DOUBTS:]) < _SLOWED * self._capacity
        if self._capacity and (slowed or self._doubts >= _DOUBTS):
            seconds = _HOLD_SECONDS[min(self._holds, len(_HOLD_SECONDS) - 1)]
            self._hold_until, self._hold_was_queued = now + seconds, True
            self._testing_until, self._doubts = now, 0

    def _check_hold(self, slowest: Bottleneck, now: float) -> None:
        if slowest.limited_at <= now - _FULL_SECONDS:
            self._hold_was_queued = False
        elif sum(each.fit < _FITS for each in self._recent) >= _RECENT - 1:
            self.forget()

    def _keep_schedule(self, links: Collection[Bottleneck], now: float) -> None:
        if self.contested:
            return
        if self._hold_until is None:
            if now < self._test_at:
                return
            if now > self._held_at + _ALONE_SECONDS:
                self._holds = 0
            # The queue is emptied first, which also shows every path's delay without it.
            drained_at = max((link.drained_at for link in links), default=now)
            self._paused_until = min(max(now, drained_at), now + DEEP) + _TICK
            seconds = self._test_seconds
        elif now >= self._hold_until:
            if not self._hold_was_queued:
                self._capacity *= _UNQUEUED_DECAY
            for link in links:
                link.assume(self._capacity)
            self._hold_until, self._paused_until = None, now
            self._recent.clear()
            self._held_at, self._holds = now, self._holds + 1
            if self._holds >= len(_HOLD_SECONDS):
                self._test_at = now + _REMEASURE_SECONDS
                return
            seconds = _RETEST * self._test_seconds
        else:
            return
        self._testing_until, self._doubts = self._paused_until + seconds, 0
        trips = _TEST_EVERY_TRIPS * max((link.round_trip for link in links), default=0.0)
        self._test_at = now + max(_TEST_EVERY_SECONDS, _TEST_EVERY * self._test_seconds, trips)

    def _limit(self, now: float) -> float:
        if self._contest.rate is not None:
            return min(self.max_rate, max(MIN_RATE, self._contest.rate))
        most = min(self.max_rate, self._ceiling)
        if self._hold_until is not None:
            return min(most, max(MIN_RATE, _HOLD_SHARE * self._capacity))
        if now < self._testing_until and self._capacity:
            return min(most, max(MIN_RATE, _TEST_SHARE * self._capacity))
        return most
