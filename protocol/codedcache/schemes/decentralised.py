"""Decentralised placement (Maddah-Ali and Niesen, 2015), as a seeded array.

Each client caches a random choice of the packets, with no regard to the others. For each set of
clients, the server sends the XOR of what each member lacks and exactly the other members cache.
Those parts differ in length, and the XOR is as long as the longest. So R comes near to that
paper's formula only once F is far larger than the 2^K sets of clients.
"""

from dataclasses import dataclass
from fractions import Fraction
from hashlib import shake_128
from typing import Self

import numpy as np
from numpy.typing import NDArray

from codedcache.errors import SchemeError
from codedcache.schemes.array import STAR, Array, number_in_order
from codedcache.schemes.custom import Custom
from codedcache.schemes.limits import MAX_CUSTOM_CELLS

MAX_SEED = 2**63 - 1


@dataclass(frozen=True)
class Decentralised(Custom):
    """Clients get its cells, as they do a custom array's, so every release can use it."""

    name = "random"
    seed: int

    @classmethod
    def draw(cls, clients: int, share: Fraction, max_packets: int, seed: int) -> Self:
        """Every client caches ⌊share · F⌋ packets. A seed gives the same array everywhere."""
        if not 0 <= seed <= MAX_SEED:
            raise SchemeError(f"--seed must be from 0 to {MAX_SEED:,}, not {seed}.")
        F = min(max_packets, MAX_CUSTOM_CELLS // clients)
        draws = _random_words(b"placement %d" % seed, clients * F).reshape(clients, F)
        cached = np.zeros((F, clients), np.bool_)
        for client, draw in enumerate(draws):
            cached[np.argsort(draw, kind="stable")[: int(share * F)], client] = True
        return cls.named(Custom.of(_with_labels(cached)), seed)

    @classmethod
    def named(cls, cells: Custom, seed: int) -> Self:
        """The array that was drawn with that seed, from its stored cells."""
        return cls(cells.K, cells.text, cells.array, seed)

    @property
    def formula(self) -> Fraction:
        """R as F grows without end, when every client wants a different file."""
        share = self.cache
        return (1 - share) / share * (1 - (1 - share) ** self.K) if share else Fraction(self.K)

    def parameters(self) -> dict[str, int]:
        return super().parameters() | {"seed": self.seed}


def _with_labels(cached: NDArray[np.bool_]) -> Array:
    """A label is a set of clients and a count i. It brings each member the i-th of the packets
    that exactly the other members cache.

    A set is known by the sum of a random 64-bit word for each member. `Custom.of` would find the
    conflict if two sums were ever the same.
    """
    F, K = cached.shape
    words = _random_words(b"clients", K + 1)
    holders = (cached * words[:K]).sum(axis=1, dtype=np.uint64)
    order = np.argsort(holders, kind="stable")
    earlier_alike = np.empty(F, np.uint64)
    earlier_alike[order] = np.arange(F) - holders[order].searchsorted(holders[order])
    keys = (holders + earlier_alike * words[K])[:, None] + words[:K]
    cells = np.full((F, K), STAR, np.int32)
    cells[~cached] = number_in_order(keys[~cached])
    return Array(cells)


def _random_words(seed: bytes, count: int) -> NDArray[np.uint64]:
    """numpy's generators may change between its releases, and SHAKE does not."""
    return np.frombuffer(shake_128(seed).digest(8 * count), "<u8").astype(np.uint64)
