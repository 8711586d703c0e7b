"""Which column of the array each client takes in a round.

Columns with the same stars are twins: their clients hold the same share, so any of those clients
can take any of those columns. When only some clients are in a round, putting them into few groups
of the array leaves whole groups of X_T unsent. Two clients can take the same column only if they
get the same segments.
"""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from codedcache.coding.engine import Engine
from codedcache.scheduling.request import Kind, Request
from codedcache.schemes.array import STAR
from codedcache.wire.levels import Since

Assignment = dict[int, int]
"""The column that each request takes, by the request's id."""
_ASSIGNMENTS_KEPT = 4
"""Consecutive rounds mostly have the same clients, so the last few results are kept."""
_MOST_URGENT = 10
"""The X_T of this many columns are most of a round, so the order of the rest hardly matters."""


class Participant(NamedTuple):
    column: int  # The column whose share the client holds.
    fixed: bool  # A client of level 0 can decode only in its own column.
    bundle: Hashable


def column_of(client: int, K: int) -> int:
    """Ids from K on hold the same shares as the first ones."""
    return client % K


def most_urgent(requests: Iterable[Request], columns: Assignment) -> list[int]:
    """The columns to put first in a fleet's round, given its requests with the most urgent first.

    A player that waits to begin then has its segment a third of the way through the round. It is
    empty if one of the clients knows no such order, or if none of them is a viewer.
    """
    seated = [request for request in requests if request.id in columns]
    if any(request.level < Since.URGENT_FIRST for request in seated):
        return []
    viewers = (columns[request.id] for request in seated if request.kind is Kind.VIEW)
    return list(dict.fromkeys(viewers))[:_MOST_URGENT]


class ColumnAssigner:
    """Knows which columns of an array are twins. The encoder asks it before every round."""

    def __init__(self, engine: Engine) -> None:
        self.K, self.F = engine.array.K, engine.F
        self._engine = engine
        by_stars: dict[bytes, list[int]] = {}
        for column, stars in enumerate(np.packbits(engine.array.cells.T == STAR, axis=1)):
            by_stars.setdefault(stars.tobytes(), []).append(column)
        self._twins = {column: tuple(twins) for twins in by_stars.values() for column in twins}
        self._packed = lru_cache(_ASSIGNMENTS_KEPT)(self._pack)

    def choices(self, participants: Mapping[int, Participant]) -> list[Assignment]:
        """Up to two assignments of the same requests: to their own columns, and packed densely.

        Where requests outnumber the columns of their share, the last ones are left out.
        """
        leaders = self._leaders(participants, always_merge=False)
        admitted = {request: participants[request] for request in leaders}
        own = self._in_own_columns({leader: participants[leader] for leader in leaders.values()})
        plain = {request: own[leader] for request, leader in leaders.items()}
        leaders = self._leaders(admitted, always_merge=True)
        order = sorted(set(leaders.values()), key=lambda x: (not participants[x].fixed, x))
        columns = self._packed(tuple(participants[leader][:2] for leader in order))
        packed = dict(zip(order, columns, strict=True))
        dense = {request: packed[leader] for request, leader in leaders.items()}
        return [plain] if dense == plain else [plain, dense]

    def twins(self, column: int) -> tuple[int, ...]:
        """All the columns that hold the same share as this one, itself included."""
        return self._twins[column]

    def cheapest_addition(self, taken: Collection[int], free: Collection[int]) -> int:
        """The free id that adds the fewest X_T to a round with the taken ids."""
        K = self.K
        sent = np.zeros(self._engine.array.transmissions, bool)
        for client in taken:
            sent[self._engine.labels(column_of(client, K))] = True
        # An id from K on needs an extra round whenever its twin is there too, so it comes last.
        return min(free, key=lambda x: (x >= K, x < K and self._added(sent, x), x))

    def _leaders(
        self, participants: Mapping[int, Participant], always_merge: bool
    ) -> dict[int, int]:
        """For each request that gets a column, the first request in that column, maybe itself.

        Without `always_merge`, equal bundles take one column only when no other is free.
        """
        leaders: dict[int, int] = {}
        taken: Counter[tuple[int, ...]] = Counter()
        first: dict[Hashable, int] = {}
        for request, participant in participants.items():
            twins = self._twins[participant.column]
            has_free_column = taken[twins] < len(twins)
            same = None if participant.fixed else first.get((twins, participant.bundle))
            if same is not None and (always_merge or not has_free_column):
                leaders[request] = same
            elif has_free_column:
                leaders[request] = request
                taken[twins] += 1
                first.setdefault((twins, participant.bundle), request)
        return leaders

    def _in_own_columns(self, participants: Mapping[int, Participant]) -> Assignment:
        """A request whose own column is taken gets a free twin of it."""
        by_column: dict[int, int] = {}
        displaced = []
        for request in sorted(participants, key=lambda x: not participants[x].fixed):
            if by_column.setdefault(participants[request].column, request) != request:
                displaced.append(request)
        for request in displaced:
            twins = self._twins[participants[request].column]
            by_column[next(column for column in twins if column not in by_column)] = request
        return {request: column for column, request in by_column.items()}

    def _pack(self, participants: tuple[tuple[int, bool], ...]) -> list[int]:
        """Gives each (column, fixed) pair in turn the free twin that adds the fewest X_T."""
        sent = np.zeros(self._engine.array.transmissions, bool)
        chosen: list[int] = []
        for column, fixed in participants:
            free = [column] if fixed else [x for x in self._twins[column] if x not in chosen]
            best = free[0] if len(free) == 1 else min(free, key=lambda x: self._added(sent, x))
            chosen.append(best)
            sent[self._engine.labels(best)] = True
        return chosen

    def _added(self, sent: NDArray[np.bool_], column: int) -> int:
        return int(np.count_nonzero(~sent[self._engine.labels(column)]))
