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

_MARGIN_SECONDS = 0.7
"""A segment is due this much earlier still, which allows for one repair or a busy moment."""
DEADLINES_CHECKED = 64
"""Of each viewer's earliest, to see whether several fall together and need a round each."""
FULL_ROUND_REQUESTS = 3
"""A round for this many costs nearly as much as a full one, so all who wait may as well join."""
_SOON_SECONDS = 3.0
"""A viewer that will be due within this time joins a round, or it would soon need its own."""
STARVATION_SECONDS = 10.0
"""A fetch or a download that has had no round for this long goes ahead of the deadlines."""


class Moment(NamedTuple):
    """What the choice of a round depends on, beside the requests."""

    now: float
    round_seconds: float  # What a full round takes.
    lead: float  # A segment is due this many seconds before its deadline.
    fetching: bool


class Candidate(NamedTuple):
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
        return self.request.served_at + lead + STARVATION_SECONDS


class RoundChooser:
    """Chooses the bundles of each round for the DeliveryPolicy, where a client has one viewer."""

    _lead_rounds = 2
    """A segment is due this many rounds before its deadline: the one on the wire, and its own."""

    def __init__(self, limits: RoundLimits, holds: Callable[[int, bytes], bool]) -> None:
        self._K, self._F, self._segment_bytes, *_ = limits
        self._holds = holds
        self._full_round_bytes = 0
        self._last_was_open_to_all = False  # Only such a round's size stands for a full one.

    def start_delay(self, request: Request, segment: Segment, viewing_clients: int) -> float:
        """How long a player may be kept waiting for its first segment, to fill the round."""
        return 0.0

    def on_round(self, size: int) -> None:
        if self._last_was_open_to_all:
            self._full_round_bytes = size

    def choose(self, waiting: list[Request], fetching: bool, rate: float, now: float) -> Bundles:
        """`fetching` says that the fetches have begun. Until then they only join others' rounds."""
        round_seconds = max(self._full_round_bytes, self._segment_bytes) / rate
        lead = self._lead_rounds * round_seconds + _MARGIN_SECONDS
        moment = Moment(now, round_seconds, lead, fetching)
        candidates = self._candidates(waiting, moment)
        pressing = (each for each in candidates if each.is_due or each.is_eager)
        first = min(pressing, key=lambda each: each.turn(lead), default=None)
        if first and (bundle := self._uncoded_bundle(first)):
            first.request.served_at, self._last_was_open_to_all = now, False
            others = {r: [segment for segment in bundle if segment in r.pending] for r in waiting}
            return {first.request: bundle} | {r: same for r, same in others.items() if same}
        return self._coded_round(candidates, first, moment)

    def _candidates(self, waiting: list[Request], moment: Moment) -> list[Candidate]:
        return [self._candidate(request, moment) for request in waiting]

    def _candidate(self, request: Request, moment: Moment) -> Candidate:
        slack = self._latest_start(request, moment.round_seconds) - moment.lead - moment.now
        is_eager = request.is_downloading or (moment.fetching and request.kind is Kind.FETCH)
        return Candidate(request, slack, is_eager)

    def _uncoded_bundle(self, first: Candidate) -> list[Segment]:
        """A viewer's next bundle, if it holds no share of it and so gains nothing from coding."""
        request = first.request
        if request.kind is Kind.FETCH or self._holds(request.client, next(first.queue()).id):
            return []
        return self._next_bundle(first, cached=False)

    def _coded_round(
        self, candidates: list[Candidate], first: Candidate | None, moment: Moment
    ) -> Bundles:
        if not first and len(candidates) < self._K:
            return {}
        self._last_was_open_to_all = True
        return self._bundles(candidates, moment.now)

    def _bundles(self, candidates: list[Candidate], now: float) -> Bundles:
        """A fetch may take any of its segments, such as one that another client is getting."""
        choices: dict[Candidate, Collection[Segment]] = {}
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

    def _participants(self, candidates: list[Candidate]) -> list[Candidate]:
        """Those that need a round now, and the others too unless they can expect a fuller one.

        A round for one or two is shorter than a full one. So a seek or a download goes without
        the viewers that have plenty of time.
        """
        if len(candidates) >= self._K:
            return candidates
        pressing = [each for each in candidates if each.is_due or each.is_eager]
        others_soon = any(
            each.request.kind is Kind.FETCH or each.slack <= _SOON_SECONDS
            for each in candidates
            if not (each.is_due or each.is_eager)
        )
        all_join = others_soon or len(pressing) >= FULL_ROUND_REQUESTS
        return candidates if pressing and all_join else pressing

    def _next_bundle(self, candidate: Candidate, cached: bool) -> list[Segment]:
        """The first of its segments whose share its client holds, or else does not hold."""
        client = candidate.request.client
        segments = (s for s in candidate.queue() if self._holds(client, s.id) == cached)
        return next_bundle(segments, self._F, self._segment_bytes)

    def _latest_start(self, request: Request, round_seconds: float) -> float:
        """When the request's next round must end for all its deadlines to be met."""
        if request.kind is not Kind.VIEW:
            return inf
        latest, bytes_before = inf, 0
        for segment in islice(request.pending, DEADLINES_CHECKED):
            rounds_before = bytes_before // self._segment_bytes
            latest = min(latest, request.needed_at(segment) - rounds_before * round_seconds)
            bytes_before += segment.size
        return latest - request.backlog.work
