"""Congestion control: the stream follows the slowest path, and leaves room for other flows.

A deep queue keeps the link full, but starves a TCP flow that keeps few packets in flight. So the
queue is regularly kept shallow for a moment. If the rate then falls well below what the link has
carried, somebody else wants it, and the stream holds to a fixed share for a while.
"""

from collections.abc import Collection
from math import inf

from codedcache.transport.bottleneck import DEEP, MIN_RATE, SHALLOW, Bottleneck

_INITIAL_RATE = 2.5e6
_CATCH_UP_SECONDS = 0.004
_FIRST_TEST = 0.55
_TEST_EVERY = 14
"""In lengths of a test."""
_CROWDED = 0.86
_SHARE = 0.6
_SHORTEST_HOLD, _LONGEST_HOLD = 0.25, 2.0


class RateControl:
    """Rates are in bytes a second."""

    def __init__(self, max_rate: float = inf) -> None:
        self.max_rate = max_rate
        self._rate = _INITIAL_RATE
        self._paid_until = -inf
        self._paused_until = -inf
        self._test_at = inf
        self._test_seconds = 0.15
        self._testing_until = -inf
        self._capacity = 0.0
        self._recent: list[tuple[float, float, float]] = []  # Carried, modelled rate, fit.
        self._judged_at = -inf
        self._hold_until: float | None = None
        self._hold_seconds = _SHORTEST_HOLD
        self._hold_was_queued = False

    @property
    def rate(self) -> float:
        return min(self._rate, self._limit) if self._hold_until is None else self._limit

    @property
    def free_at(self) -> float:
        """Until then the rate limit allows nothing."""
        return self._paid_until

    @property
    def _limit(self) -> float:
        if self._hold_until is None:
            return self.max_rate
        return min(self.max_rate, max(MIN_RATE, _SHARE * self._capacity))

    def allowance(self, links: Collection[Bottleneck], size: int, now: float) -> tuple[int, float]:
        """How many datagrams of this size may leave now, or else when to ask again."""
        self._keep_schedule(links, now)
        if now < (free_at := max(self._paid_until, self._paused_until)):
            return 0, free_at
        allowed = min(min(now - self._paid_until, _CATCH_UP_SECONDS) * self._limit + size, 1e9)
        deepest = SHALLOW if now < self._testing_until else DEEP
        for link in links if self._hold_until is None else ():
            one = size / link.rate
            depth = max(min(link.depth, deepest), 2 * one)
            allowed = min(allowed, (depth - max(0, link.drained_at - now)) * link.rate)
            free_at = max(free_at, link.drained_at - depth + max(1.001 * one, depth / 6))
        return (0, free_at) if now < free_at else (max(1, int(allowed / size)), now)

    def on_sent(self, size: int, now: float) -> None:
        self._paid_until = max(self._paid_until, now - _CATCH_UP_SECONDS) + size / self._limit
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
        if not sample or slowest.sampled_at - max(0.015, sample.sending / 2) < self._judged_at:
            return
        self._judged_at = now
        self._test_seconds = max(0.15, min(5 * sample.sending, 2 * self._test_seconds, 0.7))
        fit = sample.goodput * sample.sending / sample.size
        if slowest.slowing and now < self._testing_until:
            self._testing_until = max(self._testing_until, now + self._test_seconds / 2)
        self._recent = [*self._recent[-4:], (slowest.carried, slowest.rate, fit)]
        if len(self._recent) < 5:
            return
        carried, rates, fits = zip(*self._recent, strict=True)
        self._capacity = max(self._capacity, sorted(carried)[2])
        if self._hold_until is not None:
            self._hold_was_queued &= slowest.limited_at > now - 0.1
            if sorted(fits)[3] < 0.92 and slowest.limited_at > now - 0.1:
                self.forget()  # Even the share does not fit: the link itself has slowed.
        elif max(rates[-2:]) < _CROWDED * self._capacity:
            self._hold_until, self._hold_was_queued = now + self._hold_seconds, True
            self._hold_seconds = min(2 * self._hold_seconds, _LONGEST_HOLD)

    def _keep_schedule(self, links: Collection[Bottleneck], now: float) -> None:
        if self._hold_until is not None:
            if now >= self._hold_until:
                for link in links:
                    link.assume(0.9 * self._capacity)
                if not self._hold_was_queued:
                    self._capacity *= 0.95  # Perhaps nobody else is there, and the link slowed.
                self._hold_until, self._recent = None, []
                self._test(1.5 * self._test_seconds, now)
        elif now >= self._test_at:
            if now > self._testing_until + 1:
                self._hold_seconds = _SHORTEST_HOLD
            # Emptying the queue once shows every path's delay without it.
            drained_at = max((link.drained_at for link in links), default=now)
            self._paused_until = min(max(now, drained_at), now + DEEP) + 0.001
            self._test(self._test_seconds, self._paused_until)

    def _test(self, seconds: float, now: float) -> None:
        self._test_at, self._testing_until = now + _TEST_EVERY * self._test_seconds, now + seconds
