"""The Maddah-Ali–Niesen scheme: a packet for each t clients, a transmission for each t + 1."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from math import comb
from typing import Self

from codedcache.errors import SchemeError
from codedcache.schemes.array import Cells
from codedcache.schemes.bounded import Bounded
from codedcache.schemes.family import Family


@dataclass(frozen=True)
class MN(Family):
    name = "mn"
    t: int

    def __post_init__(self) -> None:
        if self.K < 1 or not 0 <= self.t <= self.K:
            raise SchemeError(f"{self.describe()} needs K ≥ 1 and 0 ≤ t ≤ K.")

    @classmethod
    def candidates(cls, clients: int, max_packets: int) -> Iterator[Self]:
        # Memory sharing does better than a much wider array, and t = 0 is alike at any width.
        for K in range(1, clients + min(clients, 16) + 1):
            for t in range(0 if K in (1, clients) else 1, K // 2 + 1):
                if comb(K, t) > max_packets:
                    break
                yield from (cls(K, each) for each in sorted({t, K - t}))

    @property
    def F(self) -> int:
        return comb(self.K, self.t)

    @property
    def transmissions(self) -> int:
        return comb(self.K, self.t + 1)

    @property
    def cache(self) -> Fraction:
        return Fraction(self.t, self.K)

    @property
    def spare(self) -> int:
        return self.K - 1

    def sent(self, kept: int) -> int:
        return self.transmissions - comb(self.K - kept, self.t + 1)

    def cells(self) -> Cells:
        return Bounded(self.K, self.t, self.t).cells()


def optimum(clients: int, cache: Fraction) -> Fraction:
    """The lowest R of any scheme that caches plain packets, for distinct demands and any F."""
    t, beyond = divmod(cache * clients, 1)
    below, above = (Fraction(max(clients - each, 0), each + 1) for each in (t, t + 1))
    return below + (above - below) * beyond
