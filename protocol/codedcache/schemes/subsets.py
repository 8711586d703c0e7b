"""The array of Shangguan, Zhang and Ge whose clients are the pairs of n points.

Rows are the b-subsets of the points. A cell is a star if the row and the pair meet, and otherwise
its label is their union. Rows are in lexicographic order, pairs in order of their higher point,
and labels in order of appearance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations
from math import comb, isqrt
from typing import Self

import numpy as np

from codedcache.errors import SchemeError
from codedcache.schemes.array import STAR, Cells, number_in_order
from codedcache.schemes.family import Family


@dataclass(frozen=True)
class Subsets(Family):
    name = "subsets"
    b: int

    def __post_init__(self) -> None:
        if comb(self.points, 2) != self.K or not 1 <= self.b <= self.points - 2:
            raise SchemeError("subsets needs K = C(n, 2) and 1 ≤ b ≤ n − 2.")

    @classmethod
    def candidates(cls, clients: int, max_packets: int) -> Iterator[Self]:
        points = 3
        while comb(points - 1, 2) < clients:
            for b in range(1, points - 1):
                if comb(points, b) <= max_packets:
                    yield cls(comb(points, 2), b)
            points += 1

    @property
    def points(self) -> int:
        return isqrt(2 * self.K) + 1

    @property
    def F(self) -> int:
        return comb(self.points, self.b)

    @property
    def transmissions(self) -> int:
        return comb(self.points, self.b + 2)

    @property
    def cache(self) -> Fraction:
        return 1 - Fraction(comb(self.points - 2, self.b), self.F)

    @property
    def spare(self) -> int:
        return self.points - 1  # every label holds a pair without the last point

    def cells(self) -> Cells:
        bits = [1 << point for point in range(self.points)]
        rows = np.array([sum(subset) for subset in combinations(bits, self.b)], dtype=np.int64)
        pairs = np.array(sorted(map(sum, combinations(bits, 2))), dtype=np.int64)
        apart = rows[:, None] & pairs == 0
        cells = np.full(apart.shape, STAR, dtype=np.int32)
        cells[apart] = number_in_order((rows[:, None] | pairs)[apart])
        return cells
