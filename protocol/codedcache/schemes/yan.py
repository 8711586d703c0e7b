"""The two arrays of Yan, Cheng, Tang and Chen, for K = q(m + 1) clients.

Client u·q + v is the pair (u, v). A vector in Z_q^(m+1) is written as its first m entries,
read as a number in base q, and its excess: the last entry less the sum of the others.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np

from codedcache.errors import SchemeError
from codedcache.schemes.array import STAR, Cells
from codedcache.schemes.family import Family
from codedcache.schemes.limits import MAX_WIDTH


@dataclass(frozen=True)
class Yan(Family):
    """Caches hold 1/q of each file, or 1 − 1/q when `large` is 1."""

    name = "yan"
    q: int
    large: int = 0

    def __post_init__(self) -> None:
        if self.q < 2 or self.K % self.q or self.m < 1 or self.large not in (0, 1):
            raise SchemeError("yan needs q ≥ 2, K = q(m + 1) with m ≥ 1, and large as 0 or 1.")

    @classmethod
    def candidates(cls, clients: int, max_packets: int) -> Iterator[Self]:
        for q in range(2, clients + 1):
            for large in (0, 1) if q > 2 else (0,):
                for K in range(2 * q, min(clients + q, MAX_WIDTH) + 1, q):
                    if max_packets < (scheme := cls(K, q, large)).F:
                        break
                    yield scheme

    @property
    def m(self) -> int:
        return self.K // self.q - 1

    @property
    def F(self) -> int:
        return int(self.q**self.m) * (self.q - 1 if self.large else 1)

    @property
    def transmissions(self) -> int:
        return int(self.q**self.m) * (1 if self.large else self.q - 1)

    @property
    def cache(self) -> Fraction:
        return Fraction(self.q - 1 if self.large else 1, self.q)

    @property
    def spare(self) -> int:
        return self.K - self.q  # every label serves some client (0, v)

    def describe(self) -> str:
        return f"yan(K={self.K}, share={self.cache})"

    def cells(self) -> Cells:
        return self._large_caches() if self.large else self._small_caches()

    def _entries(self, head: Cells, excess: Cells | int) -> list[Cells]:
        entries = [head // self.q**u % self.q for u in range(self.m)]
        last: Cells = np.add.reduce(entries, dtype=np.int32) + excess
        return [*entries, last % self.q]

    def _small_caches(self) -> Cells:
        """Rows have no excess. Setting entry u to v gives a label, which has one."""
        q, v = self.q, np.arange(self.q, dtype=np.int32)
        head = np.arange(self.F, dtype=np.int32)[:, None]
        cells = np.empty((self.F, self.K), dtype=np.int32)
        for u, entry in enumerate(self._entries(head, 0)):
            step = v - entry
            moved, excess = (head + step * q**u, -step % q) if u < self.m else (head, step % q)
            cells[:, u * q : (u + 1) * q] = np.where(step, moved * (q - 1) + excess - 1, STAR)
        return cells

    def _large_caches(self) -> Cells:
        """Rows have an excess. Correcting entry u gives a label, which has none."""
        q, row = self.q, np.arange(self.F, dtype=np.int32)
        head, excess = row // (q - 1), row % (q - 1) + 1
        cells = np.full((self.F, self.K), STAR, dtype=np.int32)
        for u, entry in enumerate(self._entries(head, excess)):
            step = (entry + excess) % q - entry
            cells[row, u * q + entry] = head + step * q**u if u < self.m else head
        return cells
