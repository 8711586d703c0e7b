"""When the next round of a delivery starts, and which segment each client gets in it.

A coded round costs about the same for a few clients as for all, so the fewer rounds the better.
A viewer's segment therefore waits until its deadline is near, and then everybody else joins its
round with a segment that they will need later. A segment whose share the viewer does not hold
gains nothing from a full round. It is sent in a round of its own, earliest deadline first, and
leaves the viewer's place in the coded rounds to segments that can be coded.

Fetches and downloads have no deadlines, and get one round after another while nothing is due.
"""

from collections.abc import Callable, Collection, Iterator
from itertools import chain, islice
from math import inf
from typing import NamedTuple

from codedcache.scheduling.bundles import next_bundle, next_bundles
from codedcache.scheduling.policy import Bundles, RoundLimits
from codedcache.scheduling.request import Kind, Request
from codedcache.segments import Segment
from codedcache.wire.messages import START_DELAY_SECONDS

_LEAD_ROUNDS, _LEAD_ROUNDS_OF_MANY = 2, 1
"""A segment is due this many rounds before its deadline: the one on the wire, and its own. Among
many viewers every box joins every full round, so none has to wait behind one."""
_MARGIN_SECONDS = 0.7
"""A segment is due this much earlier still, which allows for one repair or a busy moment."""
_DEADLINES_CHECKED = 64
"""Of each viewer's earliest, to see whether several fall together and need a round each."""
_FULL_ROUND_REQUESTS = 3
"""A round for this many costs nearly as much as a full one, so all who wait may as well join."""
_SOON_SECONDS = 3.0
"""A viewer that will be due within this time joins a round, or it would soon need its own."""
_LATE_SECONDS = 1.0
"""A box gets one segment in a round, so full rounds are too slow for one whose viewers start
together, or that has far more viewers than the others. If they would bring a segment this much too
late, the box gets a shorter round. In the simulated fleet, less costs bytes and gains nothing."""
_STARVATION_SECONDS = 10.0
"""A fetch or a download that has had no round for this long goes ahead of the deadlines."""


class _Candidate(NamedTuple):
    """A waiting request, as it stands at the moment of choosing a round."""

    request: Request
    slack: float  # Seconds until a deadline makes it due; `inf` if it has no deadline.
    is_eager: bool  # It is a running fetch or a download, which takes any round that it can get.

    @property
    def is_due(self) -> bool:
        return self.slack <= 0

    def queue(self) -> Iterator[Segment]:
        """Its segments by importance. A viewer's download comes before its distant deadlines."""
        request = self.request
        if not request.is_downloading or self.slack <= _SOON_SECONDS:
            return iter(request.pending)
        bulk = (segment for segment in request.pending if request.deadlines[segment] == inf)
        return chain(bulk, request.pending)

    def turn(self, lead: float) -> float:
        """The lowest goes first. Overdue requests take turns, so that none starves the others."""
        if self.is_due:
            return max(self.request.next_deadline, self.request.served_at + lead)
        return self.request.served_at + lead + _STARVATION_SECONDS


class RoundChooser:
    """Chooses the bundles of each round for the DeliveryPolicy."""

    def __init__(
        self, limits: RoundLimits, holds: Callable[[int, bytes], bool], many_viewers: bool
    ) -> None:
        self._K, self._F, self._segment_bytes = limits
        self._holds = holds
        self._many_viewers = many_viewers
        self._full_round_bytes = 0
        self._last_was_open_to_all = False  # Only such a round's size stands for a full one.

    def start_delay(self, request: Request, segment: Segment, viewing_clients: int) -> float:
        """How long a player may be kept waiting for its first segment, to fill the round."""
        worth_it = self._many_viewers and viewing_clients >= _FULL_ROUND_REQUESTS
        return START_DELAY_SECONDS if worth_it and self._holds(request.client, segment.id) else 0.0

    def on_round(self, size: int) -> None:
        if self._last_was_open_to_all:
            self._full_round_bytes = size

    def choose(self, waiting: list[Request], fetching: bool, rate: float, now: float) -> Bundles:
        """`fetching` says that the fetches have begun. Until then they only join others' rounds."""
        round_seconds = max(self._full_round_bytes, self._segment_bytes) / rate
        lead_rounds = _LEAD_ROUNDS_OF_MANY if self._many_viewers else _LEAD_ROUNDS
        lead = lead_rounds * round_seconds + _MARGIN_SECONDS
        candidates = [
            _Candidate(
                request,
                self._latest_start(request, round_seconds) - lead - now,
                request.is_downloading or (fetching and request.kind is Kind.FETCH),
            )
            for request in waiting
        ]
        pressing = (each for each in candidates if each.is_due or each.is_eager)
        first = min(pressing, key=lambda each: each.turn(lead), default=None)
        if first and (bundle := self._uncached_bundle(first)):
            first.request.served_at, self._last_was_open_to_all = now, False
            others = {r: [segment for segment in bundle if segment in r.pending] for r in waiting}
            return {first.request: bundle} | {r: same for r, same in others.items() if same}
        if not first and len(waiting) < self._K:
            return {}
        late = [x for x in candidates if x.slack + lead + _LATE_SECONDS < round_seconds]
        # When more are late, the link is overloaded, and rounds that are not full make it worse.
        few_are_late = self._many_viewers and first in late and len(late) < _FULL_ROUND_REQUESTS
        self._last_was_open_to_all = not few_are_late
        return self._coded_round(late if few_are_late else candidates, now)

    def _uncached_bundle(self, first: _Candidate) -> list[Segment]:
        """A viewer's next bundle, if it holds no share of it and so gains nothing from coding."""
        request = first.request
        if request.kind is Kind.FETCH or self._holds(request.client, next(first.queue()).id):
            return []
        return self._next_bundle(first, cached=False)

    def _coded_round(self, candidates: list[_Candidate], now: float) -> Bundles:
        """A fetch may take any of its segments, such as one that another client is getting."""
        choices: dict[_Candidate, Collection[Segment]] = {}
        for each in candidates:
            if each.request.kind is Kind.FETCH:
                choices[each] = each.request.pending
            elif bundle := self._next_bundle(each, cached=True):
                choices[each] = bundle
        members = {each: choices[each] for each in self._participants(list(choices))}
        bundles = next_bundles(members, self._F, self._segment_bytes)
        for each, bundle in bundles.items():
            if each.request.kind is Kind.FETCH or bundle[0] == next(each.queue()):
                each.request.served_at = now
        order = sorted(bundles, key=lambda x: (-x.request.rounds_missed, x.request.next_deadline))
        return {each.request: bundles[each] for each in order}

    def _participants(self, candidates: list[_Candidate]) -> list[_Candidate]:
        """Those that need a round now, and the others too unless they can expect a fuller one.

        A round for one or two is shorter than a full one. So where each client has one viewer, a
        seek or a download goes without the viewers that have plenty of time.
        """
        if len(candidates) >= self._K:
            return candidates
        pressing = [each for each in candidates if each.is_due or each.is_eager]
        others_soon = any(
            each.request.kind is Kind.FETCH or each.slack <= _SOON_SECONDS
            for each in candidates
            if not (each.is_due or each.is_eager)
        )
        all_join = self._many_viewers or others_soon or len(pressing) >= _FULL_ROUND_REQUESTS
        return candidates if pressing and all_join else pressing

    def _next_bundle(self, candidate: _Candidate, cached: bool) -> list[Segment]:
        """The first of its segments whose share its client holds, or else does not hold."""
        client = candidate.request.client
        segments = (s for s in candidate.queue() if self._holds(client, s.id) == cached)
        return next_bundle(segments, self._F, self._segment_bytes)

    def _latest_start(self, request: Request, round_seconds: float) -> float:
        """When the request's next round must end for all its deadlines to be met."""
        if request.kind is not Kind.VIEW:
            return inf
        latest, bytes_before = inf, 0
        for segment in islice(request.pending, _DEADLINES_CHECKED):
            rounds_before = bytes_before // self._segment_bytes
            latest = min(latest, request.deadlines[segment] - rounds_before * round_seconds)
            bytes_before += segment.size
        return latest - request.backlog.work
