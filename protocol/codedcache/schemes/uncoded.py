"""The baseline: a packet that everyone caches, or that goes to each client on its own.

Stacking the two gives any share, with R = K(1 − share).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np

from codedcache.errors import SchemeError
from codedcache.schemes.array import STAR, Cells
from codedcache.schemes.family import Family


@dataclass(frozen=True)
class Uncoded(Family):
    name = "uncoded"
    cached: int

    def __post_init__(self) -> None:
        if self.K < 1 or self.cached not in (0, 1):
            raise SchemeError("An uncoded packet needs K ≥ 1, and cached as 0 or 1.")

    @classmethod
    def candidates(cls, clients: int, max_packets: int) -> Iterator[Self]:
        return (cls(K, cached) for K in sorted({1, clients}) for cached in (0, 1))

    @property
    def F(self) -> int:
        return 1

    @property
    def transmissions(self) -> int:
        return 0 if self.cached else self.K

    @property
    def cache(self) -> Fraction:
        return Fraction(self.cached)

    def describe(self) -> str:
        return "cached whole" if self.cached else "sent plain"

    def cells(self) -> Cells:
        if self.cached:
            return np.full((1, self.K), STAR, dtype=np.int32)
        return np.arange(self.K, dtype=np.int32)[None]
