"""Construction 1 of Song, Cai and Shi, "Coded Caching with Polynomial Subpacketization".

A subset of Z_K is bounded when some cyclic gap between neighbouring members is at least ℓ.
With m = K − t and ℓ = t + 1 − n, the packets are the bounded m-subsets S, and client k caches
those with k ∉ S. Each bounded (m−1)-subset T gives one transmission X_T, the XOR of packet
T ∪ {k} of client k's demand over the k in U(T).

A single member has the one gap K, and the empty set counts as bounded. With these two rules
the construction also covers t = 0, t = K − 1, t = K and K = 1.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from hashlib import shake_128
from math import comb
from typing import Self

import numpy as np
from numpy.typing import NDArray

from codedcache.errors import SchemeError
from codedcache.schemes.array import STAR, Cells, number_in_order
from codedcache.schemes.family import Family
from codedcache.schemes.limits import MAX_CELLS
from codedcache.units import whole

Subset = frozenset[int]

# Wider groups of this family cost the planner time and lose to groups of the others.
_WIDEST_GROUP = 24


def f(K: int, vector: Sequence[int]) -> Subset:
    """The subset that starts at k and has the gaps a_1 … a_m, for the vector (k, a_1, …, a_m)."""
    if not vector or not 0 <= vector[0] < K or sum(vector[1:]) != K or min(vector[1:]) < 1:
        raise SchemeError(f"A vector is a member of Z_{K}, then positive gaps that sum to {K}.")
    return frozenset(k % K for k in itertools.accumulate(vector[:-1]))


def f_inverse(K: int, subset: Collection[int]) -> list[tuple[int, ...]]:
    """The vectors that f maps to the subset, one for each member (Lemma 1)."""
    gaps = _gaps(K, subset)
    return [(k, *gaps[i:], *gaps[:i]) for i, k in enumerate(sorted(set(subset)))]


def is_bounded(K: int, subset: Collection[int], ell: int) -> bool:
    return max(_gaps(K, subset), default=K) >= ell


def bounded_subsets(K: int, m: int, ell: int) -> list[Subset]:
    """B_{K,ℓ}(m), in lexicographic order."""
    return [frozenset(np.flatnonzero(row).tolist()) for row in _membership(K, m, ell)]


def count_containing(K: int, m: int, ell: int) -> int:
    """C(K, m, ℓ): the bounded m-subsets that hold any one given member (Lemma 3)."""
    _check(K, m, ell)
    if m == 0:
        return 0
    if m * (ell - 1) < K:  # the mean gap is long already (Remark 1)
        return comb(K - 1, m - 1)
    terms = range(1, min(m, (K - m) // (ell - 1)) + 1)
    return sum(
        (1 if i % 2 else -1) * comb(m, i) * comb(K - 1 - i * (ell - 1), m - 1) for i in terms
    )


def count(K: int, m: int, ell: int) -> int:
    """|B_{K,ℓ}(m)|, without enumerating (Lemma 3)."""
    containing = count_containing(K, m, ell)
    return int(K) * containing // int(m) if m else 1


def upper_bound(K: int, m: int, ell: int) -> int:
    """The polynomial bound on `count` (Lemma 3)."""
    _check(K, m, ell)
    return int(K) * comb(K - ell + 1, m)


def U(K: int, T: Collection[int], ell: int) -> Subset:
    """The clients that X_T serves."""
    return frozenset(k for k in range(K) if k not in T and is_bounded(K, {*T, k}, ell))


def V(K: int, k: int, m: int, ell: int) -> list[Subset]:
    """The T whose X_T client k decodes."""
    return [S - {k} for S in bounded_subsets(K, m, ell) if k in S]


@dataclass(frozen=True)
class Bounded(Family):
    """K clients that cache t/K each. A larger n, up to t, buys a lower R with a larger F."""

    name = "bounded"
    t: int
    n: int

    def __post_init__(self) -> None:
        for name in ("K", "t", "n"):
            if type(value := getattr(self, name)) is not int:
                object.__setattr__(self, name, whole(value, name))
        if self.K < 1 or not 0 <= self.n <= self.t <= self.K:
            raise SchemeError(f"{self.describe()} needs K ≥ 1 and 0 ≤ n ≤ t ≤ K.")

    @classmethod
    def candidates(cls, clients: int, max_packets: int) -> Iterator[Self]:
        for K in sorted({clients, *range(1, _WIDEST_GROUP + 1)}):
            for t in range(1, K - 1):
                for n in range(t):
                    scheme = cls(K, t, n)
                    # F grows with n, and once every subset is bounded the array is `mn`.
                    if max_packets < scheme.F or comb(K, t) == scheme.F:
                        break
                    yield scheme

    @property
    def m(self) -> int:
        return self.K - self.t

    @property
    def ell(self) -> int:
        return self.t + 1 - self.n

    @cached_property
    def F(self) -> int:
        return count(self.K, self.m, self.ell)

    @cached_property
    def transmissions(self) -> int:
        return count(self.K, self.m - 1, self.ell) if self.m else 0

    @property
    def cache(self) -> Fraction:
        return Fraction(self.t, self.K)

    @property
    def spare(self) -> int:
        return min(self.n, self.K - 1)  # every U(T) has more than n members

    def cells(self) -> Cells:
        """Rows are the S in lexicographic order; the T = S − {k} are numbered as they appear."""
        member = _membership(self.K, self.m, self.ell)
        cells = np.full(member.shape, STAR, dtype=np.int32)
        # A set is known by the XOR of a 64-bit word for each member. Should two T collide,
        # the labels fall short of the formula, and other words are tried.
        for seed in itertools.count():
            words = np.frombuffer(shake_128(b"%d" % seed).digest(8 * self.K), dtype=np.uint64)
            k = np.broadcast_to(words, member.shape)[member].reshape(self.F, self.m)
            k ^= np.bitwise_xor.reduce(k, axis=1, keepdims=True)
            cells[member] = number_in_order(k.ravel())
            if cells.max() + 1 == self.transmissions:
                break
        return cells


def _check(K: int, m: int, ell: int) -> None:
    if K < 1 or not 0 <= m <= K or not 1 <= ell <= K - m + 1:
        raise SchemeError("Bounded subsets need K ≥ 1, 0 ≤ m ≤ K and 1 ≤ ℓ ≤ K − m + 1.")


def _gaps(K: int, subset: Collection[int]) -> list[int]:
    members = sorted(set(subset))
    if members and not 0 <= members[0] <= members[-1] < K:
        raise SchemeError(f"The members of a subset of Z_{K} run from 0 to {K - 1}.")
    return [b - a for a, b in itertools.pairwise(members + [k + K for k in members[:1]])]


def _membership(K: int, m: int, ell: int) -> NDArray[np.bool_]:
    """One row of K flags for each bounded m-subset, made from its gaps and never by filtering."""
    if count(K, m, ell) * K > MAX_CELLS:
        raise SchemeError("These bounded subsets are too many to list; take a larger ℓ.")
    if m == 0:
        return np.zeros((1, K), dtype=bool)
    # Shapes hold 0 and end with a long gap, so their other members lie in 1 … K − ℓ.
    holes = K - ell - (m - 1)
    size = min(m - 1, holes)
    chosen = np.array(list(itertools.combinations(range(1, K - ell + 1), size)), dtype=np.intp)
    shapes = np.zeros((len(chosen), K), dtype=bool)
    shapes[np.arange(len(chosen))[:, None], chosen] = True
    if size != m - 1:
        shapes[:, 1 : K - ell + 1] ^= True
    shapes[:, 0] = True
    # Turn each shape only while 0's image stays the lowest member that follows a long gap.
    # That yields every subset once.
    position = np.arange(K, dtype=np.int32)
    latest = np.maximum.accumulate(shapes * position, axis=1)
    after_long_gap = np.diff(latest, axis=1, prepend=np.int32(0)) >= ell
    turns = K - (after_long_gap * position).max(axis=1)
    shape, turn = np.nonzero(position < turns[:, None])
    windows = np.lib.stride_tricks.sliding_window_view(np.tile(shapes, 2), K, axis=1)
    rows: NDArray[np.bool_] = windows[shape, K - turn]
    return rows[np.lexsort(np.packbits(~rows, axis=1).T[::-1])]
