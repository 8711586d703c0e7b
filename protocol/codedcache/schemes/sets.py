"""An array in the paper's notation: the set S of each row, and the sets T and U of each label.

S holds the clients that lack the row's packet. U holds the clients that a label serves, and T
those that lack every packet in it. In the paper's scheme, label T carries packet T ∪ {k} to each
k in U.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from codedcache.schemes.array import STAR, Array


def write_sets(array: Array) -> Iterator[str]:
    """The lines of a CSV file. Rows and labels are numbered as `write_array` writes them."""
    lacking = array.cells != STAR
    S = np.packbits(lacking, axis=1)
    T = np.full((array.transmissions, S.shape[1]), 0xFF, dtype=np.uint8)
    U = np.zeros_like(T)
    for k, alone in enumerate(np.packbits(np.eye(array.K, dtype=bool), axis=1)):
        labels = array.cells[lacking[:, k], k]
        T[labels] &= S[lacking[:, k]] & ~alone
        U[labels] |= alone
    yield "kind,number,S,T,U\n"
    for row, members in enumerate(S):
        yield f"row,{row},{_spelled(members)},,\n"
    for label in range(array.transmissions):
        yield f"label,{label},,{_spelled(T[label])},{_spelled(U[label])}\n"


def _spelled(bits: NDArray[np.uint8]) -> str:
    return "{" + " ".join(map(str, np.flatnonzero(np.unpackbits(bits)).tolist())) + "}"
