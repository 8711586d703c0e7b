"""Long work in a thread, done so that the event loop still gets Python's global lock."""

import time
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

T = TypeVar("T")

_STEP = 10_000
"""Sorting this many names takes a few milliseconds."""
_ITEMS_A_REST, _REST_SECONDS = 256, 0.001
"""Cutting and hashing this many blocks of a list takes about 15 ms."""


def with_rests(items: Iterable[T]) -> Iterator[T]:
    """The items, with a short sleep now and then. It is for a loop that hashes each one.

    Hashing lets go of the lock for some microseconds, which is too short for a waiting thread to
    take it. But each time, that thread's wait for a forced turn starts again.
    """
    for count, item in enumerate(items, 1):
        yield item
        if not count % _ITEMS_A_REST:
            time.sleep(_REST_SECONDS)


def sorted_in_steps(items: Iterable[T], key: Callable[[T], Any] | None = None) -> list[T]:
    """As `sorted`, which keeps Python's global lock from every other thread until it is done.

    This sorts short runs and then merges them in pairs, which `sorted` does in linear time.
    """
    remaining: Any = iter(items)
    runs = []
    while run := sorted(islice(remaining, _STEP), key=key):
        runs.append(run)
    while len(runs) > 1:
        pairs = (runs[at : at + 2] for at in range(0, len(runs), 2))
        runs = [sorted(pair[0] + pair[1], key=key) if pair[1:] else pair[0] for pair in pairs]
    return runs[0] if runs else []
