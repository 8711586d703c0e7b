"""Finds a limit that drops what passes it and never queues.

A policer lets a burst through first, so its drops look like those of a path that is lossy at any
rate. Only a test tells the two apart: when heavy loss goes on, the stream slows to what got
through. If as much is lost at that rate, the loss is the path's own.
"""

from collections import deque
from collections.abc import Iterable
from math import inf

from codedcache.transport.loss import HIGHEST_OWN_LOSS, beyond_chance, joint_goodput, lost_share
from codedcache.transport.path import Sample

_TOLERATED, _ALARM_DATAGRAMS = 0.06, 48
"""Loss up to this share above the path's own is let be. So many lost beyond it start a test."""
_REMEMBERED = 24
"""Samples. Those that were sent slowly enough can make a test needless."""
_TEST_DATAGRAMS, _FEWEST_DATAGRAMS = 128, 32
"""A test ends after so many. The fewest are enough to show that the loss stays."""
_STAYS = 0.6
"""It stays if the test has this share of it."""
_UNTESTED_LOSS, _LEARNING_DATAGRAMS = 0.05, 1000
"""Up to this share counts as the path's own without a test. It is averaged over so many."""
_MARGIN = 0.97
"""The stream goes on at this share of the limit, so that the loss stops."""
_DOUBTFUL_SECONDS, _SURE_SECONDS = 0.6, 2.5
"""The ceiling then doubles in this time, which is short while the alarm may be a false one."""
_SURE_LOSS = 0.5
"""An alarm with this much loss is not, and nor is one that comes again."""
_SUDDEN_LOSS, _SUDDEN_DATAGRAMS, _SUDDEN_BRAKE = 0.8, 256, 0.2
"""One sample that loses this share of so many cuts the rate to this share, until the next."""
_FORGOTTEN = 3
"""After this many such times the ceiling is 28 times the limit, which must be gone."""


class Policer:
    def __init__(self) -> None:
        self._limit = inf
        self._found_at = -inf
        self._doubling = _DOUBTFUL_SECONDS
        self._own = 0.0  # The path's own loss.
        self._most_own = _UNTESTED_LOSS
        self._recent: deque[Sample] = deque(maxlen=_REMEMBERED)
        self._excess = 0.0  # Datagrams lost beyond what is tolerated, less those not lost since.
        self._lossy = 0  # Samples in a row.
        self._alarm_loss = 0.0
        self._brake = inf
        self._test: list[Sample] | None = None

    def ceiling(self, now: float) -> float:
        """The most bytes a second to try. It rises slowly near the limit, then ever faster."""
        age = (now - self._found_at) / self._doubling
        ceiling = _MARGIN * self._limit * (1 + age**3) if age < _FORGOTTEN else inf
        return min(ceiling, self._brake)

    def _is_near(self, now: float) -> bool:
        """Whether the stream still runs at about the limit."""
        return now - self._found_at < self._doubling

    def on_sample(self, sample: Sample, queued: bool, now: float) -> None:
        """`queued` says that the sample met a queue, which explains loss as a full socket does."""
        self._brake = inf
        if sample.flooded or (queued and sample.lost):
            self._excess, self._lossy = 0.0, 0
            return
        self._recent.append(sample)
        if not self._is_near(now):
            self._test = None
        if self._test is not None and self._is_slow(sample):
            self._go_on_testing(self._test, sample, now)
        elif self._is_alarming(sample):
            self._start_test(now)
        elif self._test is None and self._is_near(now) and self._is_cut(sample):
            # Part of this sample may have passed on saved-up allowance, so the limit rises little.
            self._limit = min(sample.goodput / (1 - self._own), self.ceiling(now))
            self._found_at, self._doubling = now, _SURE_SECONDS
        elif not self._lossy or self._own < _UNTESTED_LOSS:
            weight = min(1.0, sample.datagrams / _LEARNING_DATAGRAMS)
            self._own += weight * (sample.lost / sample.datagrams - self._own)
            self._own = min(self._own, self._most_own)
        if sample.datagrams >= _SUDDEN_DATAGRAMS and sample.lost > _SUDDEN_LOSS * sample.datagrams:
            self._brake = _SUDDEN_BRAKE * sample.size / sample.sending

    def _is_slow(self, sample: Sample) -> bool:
        return sample.size <= self._limit * sample.sending

    def _is_cut(self, sample: Sample) -> bool:
        return not self._is_slow(sample) and beyond_chance(sample, self._own, _LEARNING_DATAGRAMS)

    def _is_alarming(self, sample: Sample) -> bool:
        """One lossy sample is not: a full socket buffer makes a single hole."""
        excess = sample.lost - (self._own + _TOLERATED) * sample.datagrams
        self._excess = min(max(0.0, self._excess + excess), _ALARM_DATAGRAMS)
        self._lossy = min(self._lossy + 1, _REMEMBERED) if excess > 0 else 0
        return self._lossy > 1 and self._excess == _ALARM_DATAGRAMS

    def _start_test(self, now: float) -> None:
        # The first lossy sample is left out: part of it passed before the limit took hold.
        lossy = list(self._recent)[1 - self._lossy :]
        self._alarm_loss, _ = lost_share(lossy)
        again = self._test is None and self.ceiling(now) < inf
        if again or self._alarm_loss > _SURE_LOSS:
            self._doubling = _SURE_SECONDS
        elif self._test is None:
            self._doubling = _DOUBTFUL_SECONDS
        self._limit = joint_goodput(lossy) / (1 - self._own)
        self._found_at, self._test = now, []
        self._acquit_by(filter(self._is_slow, self._recent))

    def _go_on_testing(self, test: list[Sample], sample: Sample, now: float) -> None:
        test.append(sample)
        self._excess, self._lossy, self._found_at = 0.0, 0, now
        if lost_share(test)[1] >= _TEST_DATAGRAMS:
            self._test = None
            self._acquit_by(test)

    def _acquit_by(self, slow: Iterable[Sample]) -> None:
        """Lifts the ceiling if samples within the limit lost about as much."""
        loss, datagrams = lost_share(slow)
        if datagrams >= _FEWEST_DATAGRAMS and loss > _STAYS * self._alarm_loss:
            self._own = min(self._alarm_loss, HIGHEST_OWN_LOSS)
            self._most_own = max(self._own, _UNTESTED_LOSS)
            self._excess, self._found_at, self._test = 0.0, -inf, None
