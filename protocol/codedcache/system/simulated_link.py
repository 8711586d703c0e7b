"""The MTU and the loss that an experiment gives its clients, without root or a real network."""

import os
from random import Random
from typing import NamedTuple, Self

from codedcache.errors import UsageError

_VARIABLE = "CODEDCACHE_SIMULATED_LINK"


class SimulatedLink(NamedTuple):
    """`cachesrv sweep` hands it to each client in the environment."""

    mtu: int
    loss: float  # The chance that a datagram is dropped.
    seed: int

    @classmethod
    def from_environment(cls) -> Self | None:
        if not (text := os.environ.get(_VARIABLE)):
            return None
        try:
            mtu, loss, seed = text.split()
            return cls(int(mtu), float(loss), int(seed))
        except ValueError:
            raise UsageError(f"{_VARIABLE} is for `cachesrv sweep`; leave it unset.") from None

    def as_environment(self) -> dict[str, str]:
        return {_VARIABLE: " ".join(map(str, self))}


class DatagramDropper:
    """Drops each datagram by chance, independently of the others and of other clients."""

    def __init__(self, link: SimulatedLink, client: int) -> None:
        self._loss = link.loss
        self._random = Random(f"loss {link.seed} {client}")

    def survivors(self, data: memoryview, size: int) -> memoryview:
        """`data` is datagrams of `size` bytes back to back, and so is the result."""
        datagrams = (data[at : at + size] for at in range(0, len(data), size))
        return memoryview(b"".join(x for x in datagrams if self._random.random() >= self._loss))
