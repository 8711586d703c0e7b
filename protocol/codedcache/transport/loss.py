"""Tells loss that the sender causes from loss that a path has at any rate."""

from collections import deque
from collections.abc import Collection, Iterable
from math import inf, sqrt

from codedcache.transport.path import Sample

_MEMORY_SECONDS, _MEMORY_SAMPLES = 2.0, 128
"""Enough datagrams to know the baseline, and soon forgotten if the path changes."""
_AVERAGE_SECONDS = 0.1
"""A short sample can be one burst that a shaper let through, so goodput is an average."""
_SAME_PACE = 1.5
"""The average leaves out samples that were this many times slower, as in a search."""
HIGHEST_OWN_LOSS = 0.6
"""Past this, a path is treated as overloaded whatever the rate."""
_DEVIATIONS = 3.5
"""Chance passes this many standard deviations in one sample of some thousands."""


def lost_share(samples: Iterable[Sample]) -> tuple[float, int]:
    """The share that they lost, and of how many datagrams."""
    lost = datagrams = 0
    for sample in samples:
        lost += sample.lost
        datagrams += sample.datagrams
    return lost / max(datagrams, 1), datagrams


def joint_goodput(samples: Collection[Sample]) -> float:
    carried = sum(each.goodput * each.arriving for each in samples)
    return carried / sum(each.arriving for each in samples)


def beyond_chance(sample: Sample, share: float, known_from: int) -> bool:
    """Whether a sample lost more than a share that is known from so many datagrams."""
    expected = sample.datagrams * share
    doubt = 1 + sample.datagrams / max(known_from, 1)
    return sample.lost > expected + 1 + _DEVIATIONS * sqrt(expected * doubt)


class LossHistory:
    """What was sent more slowly than the path has delivered can't have overloaded it.

    The loss of those samples is the baseline. When the last of them is forgotten, all loss counts
    as overload, which slows the sender and so measures the baseline afresh.
    """

    def __init__(self) -> None:
        self.goodput = 0.0  # The best of late.
        self.baseline = 0.0
        self._calm_datagrams = 0
        self._lost_at = -inf
        self._samples: deque[tuple[float, Sample, bool]] = deque(maxlen=_MEMORY_SAMPLES)
        self._goodputs: deque[float] = deque(maxlen=_MEMORY_SAMPLES)

    def add(self, sample: Sample, overflow: bool, now: float) -> None:
        """`overflow` says that a queue explains its loss, as a burst's may at any average rate."""
        samples, forgotten = self._samples, now - _MEMORY_SECONDS
        while samples and samples[0][0] < forgotten:
            samples.popleft()
            self._goodputs.popleft()
        carried, seconds = sample.goodput * sample.arriving, sample.arriving
        for _, earlier, _ in reversed(samples):
            if seconds >= _AVERAGE_SECONDS or earlier.pace < sample.pace / _SAME_PACE:
                break
            carried += earlier.goodput * earlier.arriving
            seconds += earlier.arriving
        samples.append((now, sample, overflow))
        self._goodputs.append(carried / seconds)
        self.goodput = best = max(self._goodputs)
        if sample.lost:
            self._lost_at = now
        lost = self._calm_datagrams = 0
        if self._lost_at >= forgotten:
            for _, each, explained in samples:
                if not explained and each.size < best * each.sending:
                    self._calm_datagrams += each.datagrams
                    lost += each.lost
        self.baseline = min(HIGHEST_OWN_LOSS, lost / max(1, self._calm_datagrams))

    def excessive(self, sample: Sample) -> bool:
        """Whether a sample lost more than chance allows at the baseline."""
        return beyond_chance(sample, self.baseline, self._calm_datagrams)
