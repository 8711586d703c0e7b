"""Placement, delivery and decoding over files in memory, for experiments.

Here a whole file is the paper's file, and its packets are the array's rows in their given order.
"""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Integral

import numpy as np

from codedcache.coding import packets
from codedcache.coding.engine import Engine
from codedcache.errors import UsageError
from codedcache.schemes.array import Array
from codedcache.segments import Buffer, packet_bytes
from codedcache.units import counted


@dataclass(frozen=True)
class Cache:
    """All that one client knows after placement. `place` makes these."""

    array: Array
    client: int
    sizes: tuple[int, ...] = field(repr=False)
    shares: tuple[bytes, ...] = field(repr=False)


def place(array: Array, files: Iterable[Buffer]) -> list[Cache]:
    """Each client's cache: of every file, the packets that are starred in its column."""
    engine, library = _engine(array), _library(files)
    sizes = tuple(map(len, library))

    def shares(client: int) -> tuple[bytes, ...]:
        return tuple(bytes(packets.choose(x, array.F, engine.cached(client))) for x in library)

    return [Cache(array, client, sizes, shares(client)) for client in range(array.K)]


def encode(array: Array, files: Iterable[Buffer], demands: Iterable[int | None]) -> bytes:
    """The X_T, back to back, that give client k the file numbered `demands[k]`.

    A demand of None is an absent client.
    """
    engine, library = _engine(array), _library(files)
    widths = tuple(packet_bytes(len(file), array.F) for file in library)
    code = engine.code(_demands(demands, array.K, len(library)), widths)
    return code.encode(lambda d: packets.as_matrix(library[d], array.F, widths[d])).tobytes()


def decode(cache: Cache, demands: Iterable[int | None], stream: Buffer) -> bytes:
    """The file that the cache's client demands, from what `encode` gave for the same demands."""
    if not isinstance(cache, Cache):
        raise UsageError(f"Pass one of the caches that `place` returns, not {_kind(cache)}.")
    engine, client = _engine(cache.array), cache.client
    vector = _demands(demands, cache.array.K, len(cache.sizes))
    if (wanted := vector[client]) is None:
        raise UsageError(f"Client {client} demands nothing, so it has nothing to decode.")
    widths = tuple(packet_bytes(size, engine.F) for size in cache.sizes)
    code, data = engine.code(vector, widths), _bytes(stream, "The stream")
    if len(data) != code.size:
        raise UsageError(
            f"The stream has {counted(len(data), 'byte')}, but these demands make {code.size:,}; "
            "encode with the same array, files and demands."
        )
    rows = len(engine.cached(client))
    matrix = code.decode(
        client,
        np.frombuffer(data, np.uint8),
        lambda d: packets.as_matrix(cache.shares[d], rows, widths[d]),
    )
    return bytes(packets.flat(matrix, cache.sizes[wanted]))


def _engine(array: object) -> Engine:
    if not isinstance(array, Array):
        raise UsageError(f"Pass an Array, such as `plan.build()`, not {_kind(array)}.")
    return _validated(array)


@lru_cache(1)
def _validated(array: Array) -> Engine:
    array.validate()
    return Engine(array)


def _library(files: Iterable[Buffer]) -> list[memoryview]:
    if isinstance(files, Buffer | str) or not isinstance(files, Iterable):
        raise UsageError(f"The files must be a list of bytes objects, not {_kind(files)}.")
    return [_bytes(file, f"File {number}") for number, file in enumerate(files)]


def _bytes(data: Buffer, what: str) -> memoryview:
    try:
        view = memoryview(data)
    except TypeError:
        raise UsageError(f"{what} must be bytes, not {_kind(data)}.") from None
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())


def _demands(demands: object, clients: int, files: int) -> tuple[int | None, ...]:
    # Iterating over a dict or a set would give plausible numbers in the wrong places.
    if isinstance(demands, Mapping | Set) or not isinstance(demands, Iterable):
        raise UsageError(f"The demands must be a list of file numbers, not {_kind(demands)}.")
    given = list(demands)
    if len(given) != clients:
        raise UsageError(
            f"The array has {counted(clients, 'client')}, so it needs as many demands, "
            f"not {len(given)}; None stands for an absent client."
        )
    for client, demand in enumerate(given):
        if demand is not None and not (isinstance(demand, Integral) and 0 <= int(demand) < files):
            raise UsageError(
                f"Client {client} demands {demand!r}, but the library has "
                f"{counted(files, 'file')}, numbered from 0."
            )
    return tuple(None if demand is None else int(demand) for demand in given)


def _kind(value: object) -> str:
    return type(value).__name__
