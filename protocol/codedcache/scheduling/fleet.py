"""The rounds of a fleet, where a box has many viewers and many boxes share a column.

A round serves one box of each column, so the boxes of a column queue for it by their deadlines.
Those that want the same segment as the one that is served get it too, for nothing.
"""

from collections import Counter
from collections.abc import Callable
from heapq import nsmallest
from itertools import chain, islice
from math import inf
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from codedcache.scheduling.deadlines import (
    DEADLINES_CHECKED,
    FULL_ROUND_REQUESTS,
    STARVATION_SECONDS,
    Candidate,
    Moment,
    RoundChooser,
)
from codedcache.scheduling.policy import Bundles, RoundLimits
from codedcache.scheduling.request import Kind, Request
from codedcache.segments import Segment

Twins = tuple[int, ...]
"""Columns that hold the same share. A box can take any one of them."""

EQUAL_GATHERING_SECONDS, LISTED_GATHERING_SECONDS = 2.5, 4.0
"""A player may wait this long and one round more to begin, so that presses of play share rounds.
Equal, busy sites fill a round soon, and each further second saves them about 1% of the bytes. The
simulated 32 unequal sites send 4% less with the longer time, and a second more saves under 1%."""
_LONGEST_ROUND_SECONDS = 2.0
"""A round adds at most this to that wait. A new stream's rate begins far too low, so its rounds
seem much longer than they will be."""
_LATE_SECONDS = 4.0
"""A box gets one segment in a round, so full rounds are too slow for one whose viewers start
together, or that has far more viewers than the others. If they would bring a segment this much too
late, the box gets a shorter round. In the simulated fleets, less costs bytes and gains nothing."""


class FleetLayout(NamedTuple):
    """What the scheduler needs to know of a fleet."""

    twins_of: Callable[[int], Twins]  # By client.
    gathering_seconds: float


class _Wants(NamedTuple):
    """What a request wants, summed up once after each change to it."""

    changes: int
    first_deadline: float
    first_coded_deadline: float  # Of the segments whose share it holds.
    coded_needs: list[float]  # When it needs each round of those.


class FleetChooser(RoundChooser):
    """Chooses the bundles of each round for the DeliveryPolicy."""

    _lead_rounds = 1
    """Every column joins every full round, so none has to wait behind one."""

    def __init__(
        self, limits: RoundLimits, holds: Callable[[int, bytes], bool], fleet: FleetLayout
    ) -> None:
        super().__init__(limits, holds)
        self._twins_of, self._gathering_seconds = fleet
        self._round_seconds = 0.0
        self._wants: WeakKeyDictionary[Request, _Wants] = WeakKeyDictionary()
        self._queues: dict[Twins, dict[Request, _Wants]] = {}  # At the latest choice.

    def start_delay(self, request: Request, segment: Segment, viewing_clients: int) -> float:
        if viewing_clients < FULL_ROUND_REQUESTS or not self._holds(request.client, segment.id):
            return 0.0
        return self._gathering_seconds + min(self._round_seconds, _LONGEST_ROUND_SECONDS)

    def _candidates(self, waiting: list[Request], moment: Moment) -> list[Candidate]:
        self._queues, self._round_seconds = {}, moment.round_seconds
        for request in waiting:
            wants = self._wants.get(request)
            if not wants or wants.changes != request.changes:
                wants = self._wants[request] = self._sum_up(request)
            self._queues.setdefault(self._twins_of(request.client), {})[request] = wants
        return [x for twins in self._queues for x in self._heads(twins, moment)]

    def _heads(self, twins: Twins, moment: Moment) -> list[Candidate]:
        """The requests that are next in line for these columns, one for each.

        After them comes the most urgent request of the queue, whose box may hold no share. The
        first is due as soon as the rounds that the whole queue needs would not all be in time.
        """
        queue = self._queues[twins]

        def turn(request: Request, deadline: float) -> float:
            if request.kind is Kind.FETCH and not moment.fetching:
                return inf
            may_wait = request.kind is Kind.VIEW and not request.is_downloading
            next_turn = request.served_at + moment.lead
            return min(
                max(deadline, next_turn), inf if may_wait else next_turn + STARVATION_SECONDS
            )

        coded = [request for request, wants in queue.items() if wants.coded_needs]
        heads = nsmallest(len(twins), coded, key=lambda x: turn(x, queue[x].first_coded_deadline))
        urgent = min(queue, key=lambda x: turn(x, queue[x].first_deadline))
        candidates = [self._candidate(x, moment) for x in dict.fromkeys([*heads, urgent])]
        if len(coded) > len(twins):
            deadlines = np.sort([*chain.from_iterable(queue[x].coded_needs for x in coded)])
            rounds_before = np.arange(len(deadlines)) // len(twins)
            latest = float((deadlines - rounds_before * moment.round_seconds).min())
            slack = min(candidates[0].slack, latest - moment.lead - moment.now)
            candidates[0] = candidates[0]._replace(slack=slack)
        return candidates

    def _sum_up(self, request: Request) -> _Wants:
        if request.kind is not Kind.VIEW:
            return _Wants(request.changes, inf, inf, [inf])
        needs: list[float] = []
        first, size = inf, 0
        for segment in islice(request.pending, DEADLINES_CHECKED):
            if self._holds(request.client, segment.id):
                first, size = min(first, request.deadlines[segment]), size + segment.size
                if size > len(needs) * self._segment_bytes:
                    needs.append(request.needed_at(segment))
        return _Wants(request.changes, request.next_deadline, first, needs)

    def _coded_round(
        self, candidates: list[Candidate], first: Candidate | None, moment: Moment
    ) -> Bundles:
        busy_columns = sum(
            min(len(twins), sum(bool(wants.coded_needs) for wants in queue.values()))
            for twins, queue in self._queues.items()
        )
        if not first and busy_columns < self._K:
            return {}
        too_late = moment.round_seconds - moment.lead - _LATE_SECONDS
        late = [each for each in candidates if each.slack < too_late]
        # When more are late, the link is overloaded, and rounds that are not full make it worse.
        few_are_late = first in late and len(late) < FULL_ROUND_REQUESTS
        chosen = late if few_are_late else candidates
        self._last_was_open_to_all = chosen is candidates
        chosen = sorted(chosen, key=lambda each: each is not first)
        bundles = self._bundles(chosen, moment.now)
        return bundles | self._same_in_columns(bundles)

    def _participants(self, candidates: list[Candidate]) -> list[Candidate]:
        """The first for each column."""
        taken: Counter[Twins] = Counter()
        seated = []
        for each in candidates:
            twins = self._twins_of(each.request.client)
            taken[twins] += 1
            if taken[twins] <= len(twins):
                seated.append(each)
        return seated

    def _same_in_columns(self, bundles: Bundles) -> Bundles:
        """The other boxes that can read a served box's X_T, and want what those bring."""
        return {
            other: bundle
            for request, bundle in bundles.items()
            for other in self._queues[self._twins_of(request.client)]
            if other not in bundles
            and all(x in other.pending and self._holds(other.client, x.id) for x in bundle)
        }
