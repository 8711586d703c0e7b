"""An array in the paper's notation: the set S of each row, and the sets T and U of each label.

S holds the clients that lack the row's packet. U holds the clients that a label serves, and T
those that lack every packet in it. In the paper's scheme, label T carries packet T ∪ {k} to each
k in U.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from codedcache.schemes.array import STAR, Array


class Sets:
    """The sets of one array, each kept as a bit for every column."""

    def __init__(self, array: Array) -> None:
        lacking = array.cells != STAR
        self._S = S = np.packbits(lacking, axis=1)
        self._T = np.full((array.transmissions, S.shape[1]), 0xFF, dtype=np.uint8)
        self._U = np.zeros_like(self._T)
        for k, alone in enumerate(np.packbits(np.eye(array.K, dtype=bool), axis=1)):
            labels = array.cells[lacking[:, k], k]
            self._T[labels] &= S[lacking[:, k]] & ~alone
            self._U[labels] |= alone

    def S(self, row: int) -> list[int]:
        return _members(self._S[row])

    def T(self, label: int) -> list[int]:
        return _members(self._T[label])

    def U(self, label: int) -> list[int]:
        return _members(self._U[label])


def write_sets(array: Array) -> Iterator[str]:
    """The lines of a CSV file. Rows and labels are numbered as `write_array` writes them."""
    sets = Sets(array)
    yield "kind,number,S,T,U\n"
    for row in range(array.F):
        yield f"row,{row},{_spelled(sets.S(row))},,\n"
    for label in range(array.transmissions):
        yield f"label,{label},,{_spelled(sets.T(label))},{_spelled(sets.U(label))}\n"


def _members(bits: NDArray[np.uint8]) -> list[int]:
    members: list[int] = np.flatnonzero(np.unpackbits(bits)).tolist()
    return members


def _spelled(members: list[int]) -> str:
    return "{" + " ".join(map(str, members)) + "}"
