"""The operations that keep an array valid, each as a formula and as a construction.

Copies get labels of their own, whether they stand side by side (grouping) or one above the
other (memory sharing). Dropping columns also drops the labels that only they used.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import lcm

import numpy as np

from codedcache.errors import SchemeError
from codedcache.schemes.array import STAR, Cells
from codedcache.schemes.family import Family


@dataclass(frozen=True)
class Groups:
    """Copies of one array side by side, the last cut down to make `clients` columns."""

    base: Family
    clients: int

    def __post_init__(self) -> None:
        if self.clients < 1 or self.dropped > self.base.spare:
            raise SchemeError(f"{self.base.describe()} cannot serve {self.clients} clients.")

    @property
    def count(self) -> int:
        return -(-self.clients // self.base.K)

    @property
    def dropped(self) -> int:
        return -self.clients % self.base.K

    @property
    def transmissions(self) -> int:
        base = self.base
        whole, rest = divmod(self.clients, base.K)
        return whole * base.transmissions + (base.sent(rest) if rest else 0)

    def describe(self) -> str:
        text = self.base.describe()
        if self.count > 1:
            text = f"{self.count} groups of {text}"
        if self.dropped:
            text += f" less {self.dropped} column{'s' * (self.dropped > 1)}"
        return text

    def cells(self) -> Cells:
        base = self.base.cells()
        whole, rest = divmod(self.clients, self.base.K)
        return _join([base] * whole + ([_first_columns(base, rest)] if rest else []), axis=1)


@dataclass(frozen=True)
class Layer:
    """Groups side by side, each repeated to a common height, and all that `copies` times."""

    groups: tuple[Groups, ...]
    copies: int = 1

    def __post_init__(self) -> None:
        if not self.groups or self.copies < 1:
            raise SchemeError("A layer needs at least one group and one copy.")

    @property
    def K(self) -> int:
        return sum(each.clients for each in self.groups)

    @property
    def F(self) -> int:
        return self.copies * lcm(*[each.base.F for each in self.groups])

    @property
    def transmissions(self) -> int:
        F = self.F
        return sum(F // each.base.F * each.transmissions for each in self.groups)

    def stars(self) -> list[int]:
        """The packets that each client caches."""
        stars = []
        for each in self.groups:
            copies = self.F // each.base.F
            stars += ([copies * count for count in each.base.stars()] * each.count)[: each.clients]
        return stars

    def describe(self) -> str:
        return " beside ".join(each.describe() for each in self.groups)

    def cells(self) -> Cells:
        return _join([_repeat(each.cells(), self.F // each.base.F) for each in self.groups], axis=1)


def stack(layers: Sequence[Layer]) -> Cells:
    return _join([layer.cells() for layer in layers], axis=0)


def _join(parts: Sequence[Cells], axis: int) -> Cells:
    if len(parts) == 1:
        return parts[0]
    cells = np.concatenate(parts, axis=axis)
    labels = 0
    edges = np.cumsum([part.shape[axis] for part in parts[:-1]])
    for part, view in zip(parts, np.split(cells, edges, axis=axis), strict=True):
        np.add(view, labels, out=view, where=part != STAR)
        labels += int(part.max()) + 1
    return cells


def _repeat(cells: Cells, copies: int) -> Cells:
    if copies == 1:
        return cells
    offsets = np.arange(copies, dtype=np.int32)[:, None, None] * (cells.max() + 1)
    repeated: Cells = offsets * (cells != STAR)
    repeated += cells
    return repeated.reshape(-1, cells.shape[1])


def _first_columns(cells: Cells, kept: int) -> Cells:
    used = np.zeros(int(cells.max()) + 2, dtype=bool)
    used[cells[:, :kept]] = True
    renumbered = np.cumsum(used, dtype=np.int32) - 1
    renumbered[STAR] = STAR
    return renumbered[cells[:, :kept]]
