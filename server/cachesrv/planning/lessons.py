"""What a lesson costs on average: M clients each ask for one file, drawn at random.

Clients cache the most popular files until their budget is spent. Any other file is multicast
once, however many ask for it. Cached files go out in rounds, a segment of each at a time, so at
each depth into the files a round serves the clients whose files are at least that long.
"""

from collections.abc import Collection, Mapping
from fractions import Fraction
from math import comb

import numpy as np

from codedcache.schemes.bounded import Bounded
from codedcache.schemes.family import Family
from codedcache.schemes.load import Floats, loads
from codedcache.schemes.mn import MN
from codedcache.schemes.plan import Plan
from codedcache.schemes.uncoded import Uncoded

# Smooth curves are worked out at this many points, and interpolated between them.
_POINTS = 48
_ROUNDING = 1e-9


class LessonModel:
    """A library ranked by popularity, and what a lesson on it costs under any plan.

    The planner and the forecast ask it. All figures are payload bytes, and `budget` is one
    client's disk. Without `popularity`, every file is as likely as any other. The files
    in `whole` are held whole, as far as the budget allows.
    """

    def __init__(
        self,
        sizes: Mapping[bytes, int],
        popularity: Mapping[bytes, float] | None,
        active: int,
        budget: float,
        whole: Collection[bytes] = (),
    ) -> None:
        self.active, self.budget = active, budget
        weights = np.array([(popularity or {}).get(name, 0) for name in sizes], dtype=np.float64)
        if not weights.any():
            weights[:] = 1
        ranking = np.lexsort((-weights, np.array([name not in whole for name in sizes])))
        self._chances = weights[ranking] / weights.sum()
        self._sizes = np.array(list(sizes.values()), dtype=np.float64)[ranking]
        self._by_size = np.argsort(self._sizes)
        self._totals = np.concatenate(([0], np.cumsum(self._sizes)))
        self.whole_bytes = min(float(self._totals[len(whole)]), budget)
        # The chance that a client asks the server for each file.
        self._asked = self._chances.copy()
        self._asked[: len(whole)] *= self._totals[1 : len(whole) + 1] > budget
        self._multicast = self._sizes * (1 - (1 - self._chances) ** active)

    @property
    def mean_size(self) -> float:
        """The size of the file that a client asks for."""
        return float((self._chances * self._sizes).sum())

    @property
    def wanted_bytes(self) -> float:
        """The size of all the files that anyone ever asks for."""
        return float(self._sizes[self._chances > 0].sum())

    def mean_padded_size(self, F: int) -> float:
        return float((self._chances * _padded(self._sizes, F)).sum())

    def cached_files(self, share: Fraction) -> int:
        held = self.whole_bytes + (self._totals[1:] - self.whole_bytes) * float(share)
        return int(np.count_nonzero(held <= self.budget * (1 + _ROUNDING)))

    def cached_bytes(self, share: Fraction) -> float:
        """The whole size of the files that the clients hold this share of."""
        return max(0.0, float(self._totals[self.cached_files(share)]) - self.whole_bytes)

    def unicast(self) -> float:
        return self.active * self.mean_size

    def multicast(self) -> float:
        """With no cache, and each file that is asked for sent once."""
        return float(self._multicast.sum())

    def sent(self, plan: Plan) -> float:
        count = self.cached_files(plan.cache)
        chances, sizes = self._asked[:count], self._sizes[:count]
        # A round is sent uncoded if that is smaller: once, each packet that a requester lacks.
        lacked = 1 - (1 - chances * float(1 - plan.mean_cache)) ** self.active
        cached = min(self._coded(plan, count), float((sizes * lacked).sum()))
        return cached + float(self._multicast[count:].sum())

    def _coded(self, plan: Plan, count: int) -> float:
        files = self._by_size[self._by_size < count]
        longer = np.cumsum(self._asked[files][::-1])[::-1]  # Chance of a file at least so long.
        if not count or not longer[0]:
            return 0.0
        asking = np.arange(self.active + 1)
        load = np.interp(self._leaders(plan, count), np.arange(plan.K + 1), loads(plan))
        chance = min(longer[0], 1) * np.linspace(0, 1, _POINTS)[:, None] ** 2
        ways = np.array([comb(self.active, m) for m in range(self.active + 1)], dtype=np.float64)
        mean = (ways * chance**asking * (1 - chance) ** (self.active - asking) * load).sum(axis=1)
        depths = np.diff(_padded(self._sizes[files], plan.F), prepend=0)
        return float((depths * np.interp(longer, chance[:, 0], mean)).sum())

    def _leaders(self, plan: Plan, count: int) -> Floats:
        """For each number of clients that ask for cached files, how many of them cost anything.

        Within a group of an `mn` array, only the first to ask for each file does.
        """
        asking = np.arange(self.active + 1, dtype=np.float64)
        parts = [each for layer in plan.layers for each in layer.groups]
        if not all(_saves_repeats(each.base) for each in parts):
            return asking
        groups = max(each.count if each.base.served > 1 else 1 for each in parts)
        chances, files = np.unique(self._asked[:count], return_counts=True)
        misses = 1 - chances / (chances * files).sum()
        draws = np.unique(np.geomspace(1, self.active, _POINTS // 4).round())
        distinct = [(files * (1 - misses**each)).sum() for each in draws]
        leaders: Floats = groups * np.interp(asking / groups, [0, *draws], [0, *distinct])
        return leaders


def _padded(sizes: Floats, F: int) -> Floats:
    padded: Floats = np.ceil(sizes / F) * F
    return padded


def _saves_repeats(base: Family) -> bool:
    if isinstance(base, Bounded):
        return comb(base.K, base.t) == base.F
    return isinstance(base, MN | Uncoded)
