"""A Cartesian product after Wang, Cheng, Wan and Caire, halved by a parity check.

Client u·q² + i·q + j is the triple (u, i, j), with u < m. A row has m entries (side, x), with
side 0 or 1 and x < q, and an even number of them on side 1. The client looks at entry u, where
its own value is i on side 0 and j on side 1. The cell is a star if x is that value. Otherwise its
label is the pair of the two, with the row whose entry u is the client's own on the other side.

A row is numbered by its x as digits in base q, then by its first m − 1 sides as bits.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from math import comb, isqrt
from typing import Self

import numpy as np

from codedcache.errors import SchemeError
from codedcache.schemes.array import STAR, Cells
from codedcache.schemes.family import Family
from codedcache.schemes.limits import MAX_WIDTH


@dataclass(frozen=True)
class Grid(Family):
    """K = m·q² clients that cache 1/q each."""

    name = "grid"
    q: int

    def __post_init__(self) -> None:
        if self.q < 2 or self.K % self.q**2 or self.m < 1:
            raise SchemeError("grid needs q ≥ 2 and K = m·q² with m ≥ 1.")

    @classmethod
    def candidates(cls, clients: int, max_packets: int) -> Iterator[Self]:
        for q in range(2, isqrt(clients) + 1):
            for K in range(q * q, min(clients + q * q - 1, MAX_WIDTH) + 1, q * q):
                if max_packets < (scheme := cls(K, q)).F:
                    break
                yield scheme

    @property
    def m(self) -> int:
        return self.K // self.q**2

    @property
    def F(self) -> int:
        return int((2 * self.q) ** self.m) // 2

    @property
    def transmissions(self) -> int:
        return self.F * comb(self.q, 2)

    @property
    def cache(self) -> Fraction:
        return Fraction(1, self.q)

    @property
    def spare(self) -> int:
        return self.K - self.q**2  # every label serves two clients (0, i, j)

    def cells(self) -> Cells:
        q, m = self.q, self.m
        digits, bits = np.divmod(np.arange(self.F, dtype=np.int32)[:, None], 2 ** (m - 1))
        i, j = np.divmod(np.arange(q * q, dtype=np.int32), q)
        cells = np.empty((self.F, self.K), dtype=np.int32)
        for u in range(m):
            last = u == m - 1  # Its side is the parity of the others, and is not numbered.
            side = (np.bitwise_count(bits) if last else bits >> u) & 1
            x, own, other = digits // q**u % q, np.where(side, j, i), np.where(side, i, j)
            changed = (digits + (other - x) * q**u) * 2 ** (m - 1)
            changed += bits if last else bits ^ (1 << u)
            low, high = np.minimum(x, own), np.maximum(x, own)
            label = changed * comb(q, 2) + high * (high - 1) // 2 + low
            cells[:, u * q * q : (u + 1) * q * q] = np.where(x == own, STAR, label)
        return cells
