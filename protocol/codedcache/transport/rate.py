"""Congestion control: the stream follows the slowest path, and leaves room for other flows.

A deep queue keeps the link full, but starves a TCP flow that keeps few packets in flight. So now
and then the stream is sent a little below the link's capacity. If a queue forms all the same, or
if the rate falls at any time, somebody else wants the link: the stream holds to a fixed share for
a while, and tests again.
"""

from collections.abc import Collection
from math import inf

from codedcache.transport.bottleneck import DEEP, MIN_RATE, SHALLOW, Bottleneck

_INITIAL_RATE = 2.5e6
_CATCH_UP_SECONDS = 0.004
_FIRST_TEST = 0.55
_TEST_EVERY = 9
"""In lengths of a test, and at least two seconds."""
_OWN_DATAGRAMS = 16
"""So many may always be queued, or a flow that fills the queue would leave us nothing."""
_TEST_SHARE, _HOLD_SHARE = 0.94, 0.6
_DOUBTS = 3
"""Samples with a queue in one test that prove another flow."""
_SLOWED = 0.8
_HOLD_SECONDS = 0.25, 0.9, 2.5


class RateControl:
    """Rates are in bytes a second."""

    def __init__(self, max_rate: float = inf) -> None:
        self.max_rate = max_rate
        self._rate = _INITIAL_RATE
        self._paid_until = -inf
        self._paused_until = -inf
        self._test_at = inf
        self._test_seconds = 0.13
        self._testing_until = -inf
        self._doubts = 0
        self._capacity = 0.0
        self._recent: list[tuple[float, float, float]] = []  # Carried, modelled rate, fit.
        self._judged_at = -inf
        self._hold_until: float | None = None
        self._holds = 0  # In a row.
        self._hold_was_queued = False
        self._held_at = -inf

    @property
    def rate(self) -> float:
        return min(self._rate if self._hold_until is None else inf, self._limit(inf))

    @property
    def free_at(self) -> float:
        """Until then the rate limit allows nothing."""
        return self._paid_until

    def allowance(self, links: Collection[Bottleneck], size: int, now: float) -> tuple[int, float]:
        """How many datagrams of this size may leave now, or else when to ask again."""
        self._keep_schedule(links, now)
        if now < (free_at := max(self._paid_until, self._paused_until)):
            return 0, free_at
        due = min(now - self._paid_until, _CATCH_UP_SECONDS) + 1e-9
        allowed = min(due * self._limit(now) + size, 1e9)
        deepest, own = (SHALLOW, 2) if now < self._testing_until else (DEEP, _OWN_DATAGRAMS)
        # This runs a thousand times a second for every client, so it avoids calls.
        for link in links if self._hold_until is None else ():
            one, drained_at = size / link.rate, link.drained_at
            depth = link.depth if link.depth < deepest else deepest
            depth = depth if depth > own * one else own * one
            if (
                room := (depth if drained_at < now else depth + now - drained_at) * link.rate
            ) < allowed:
                allowed = room
            if (
                at := drained_at - depth + (depth / 4 if depth > 4.004 * one else 1.001 * one)
            ) > free_at:
                free_at = at
        return (0, free_at) if now < free_at else (max(1, int(allowed / size)), now)

    def on_sent(self, size: int, now: float) -> None:
        self._paid_until = max(self._paid_until, now - _CATCH_UP_SECONDS) + size / self._limit(now)
        if self._test_at == inf:
            self._test_at = now + _FIRST_TEST

    def forget(self) -> None:
        """The slowest path is now another one, so what the last one carried says nothing."""
        self._capacity, self._hold_until, self._recent = 0.0, None, []

    def judge(self, links: Collection[Bottleneck], now: float) -> None:
        """Call after feedback."""
        slowest = min(links, key=lambda link: link.rate, default=None)
        if not slowest:
            return
        self._rate, sample = slowest.rate, slowest.sample
        if not sample or slowest.sampled_at < self._judged_at + max(0.015, sample.sending / 2):
            return
        self._judged_at = slowest.sampled_at
        self._test_seconds = max(0.13, min(5 * sample.sending, 2 * self._test_seconds, 0.7))
        fit = sample.goodput * sample.sending / sample.size
        self._recent = [*self._recent[-4:], (slowest.carried, slowest.rate, fit)]
        carried, rates, fits = zip(*self._recent, strict=True)
        if len(self._recent) == 5:
            if (usual := sorted(carried)[2]) > 1.08 * self._capacity:
                self._test_at = max(self._test_at, now + 0.12)  # It waits for the rise to end.
            self._capacity = max(self._capacity, usual)
        if self._hold_until is not None:
            limited = slowest.limited_at > now - 0.1
            self._hold_was_queued &= limited
            if limited and len(fits) == 5 and sorted(fits)[3] < 0.92:
                self.forget()  # Even the share does not fit: the link itself has slowed.
            return
        if self._paused_until <= slowest.sampled_at < self._testing_until:
            self._doubts += slowest.queued
            if slowest.queued:
                self._testing_until = max(self._testing_until, now + self._test_seconds / 4)
        slowed = len(rates) == 5 and max(rates[-3:]) < _SLOWED * self._capacity
        if self._capacity and (slowed or self._doubts >= _DOUBTS):
            seconds = _HOLD_SECONDS[min(self._holds, len(_HOLD_SECONDS) - 1)]
            self._hold_until, self._hold_was_queued = now + seconds, True
            self._testing_until, self._doubts = now, 0

    def _keep_schedule(self, links: Collection[Bottleneck], now: float) -> None:
        if self._hold_until is None:
            if now < self._test_at:
                return
            if now > self._held_at + 1.5:
                self._holds = 0
            # The queue is emptied first, which also shows every path's delay without it.
            drained_at = max((link.drained_at for link in links), default=now)
            self._paused_until = min(max(now, drained_at), now + DEEP) + 0.001
            seconds = self._test_seconds
        elif now >= self._hold_until:
            if not self._hold_was_queued:
                self._capacity *= 0.97  # Perhaps nobody else is there, and the link slowed.
            for link in links:
                link.assume(self._capacity)
            self._hold_until, self._recent, self._paused_until = None, [], now
            self._held_at, self._holds = now, self._holds + 1
            if self._holds >= len(_HOLD_SECONDS):
                # A spell at full depth measures the capacity anew.
                self._test_at = now + 0.3
                return
            seconds = 2 * self._test_seconds
        else:
            return
        self._testing_until, self._doubts = self._paused_until + seconds, 0
        self._test_at = now + max(2, _TEST_EVERY * self._test_seconds)

    def _limit(self, now: float) -> float:
        if self._hold_until is not None:
            return min(self.max_rate, max(MIN_RATE, _HOLD_SHARE * self._capacity))
        if now < self._testing_until and self._capacity:
            return min(self.max_rate, max(MIN_RATE, _TEST_SHARE * self._capacity))
        return self.max_rate
