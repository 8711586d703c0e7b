"""The policy of placement: when it starts, which segments go next, and who is placed alone."""

from collections.abc import Collection
from itertools import islice
from math import inf
from statistics import median_high

from codedcache.scheduling.bundles import MOST_SEGMENTS, next_bundle
from codedcache.scheduling.policy import Bundles, Load, Policy, RoundLimits
from codedcache.scheduling.request import Kind, Request
from codedcache.scheduling.routes import Routes
from codedcache.segments import Segment
from codedcache.wire.levels import Since
from codedcache.wire.messages import MAX_PLACEMENT_BYTES, MAX_ROUND_SEGMENTS

WATCHER_SECONDS = 3.0
"""Once all watchers have heard of a change, and none has asked for this long, no other is still to
come."""
_FAR_SLOWER = 2
"""A client whose rate limit is this many times below the median would hold the others back."""
_MANY_REQUESTS = 32
"""Among more than this, all are placed by multicast, since finding the lone ones takes too long."""
_ROUND_BYTES_A_CLIENT = 16 << 10
"""A round costs each of its clients about 0.6 kB of messages, which this keeps under 4% of it."""


class PlacementPolicy(Policy):
    """Owns the requests that fill caches, and the time at which they stop waiting for others."""

    def __init__(
        self, limits: RoundLimits, routes: Routes, min_clients: int, max_wait: float
    ) -> None:
        super().__init__(routes)
        self.starts_at = inf
        self.beside_viewers = False  # The link is in use, and placement gets what is left of it.
        self.watchers = limits.K  # When this many have asked, no other is waited for.
        self.all_told_at = -inf  # A large fleet's watchers hear of a change one after another.
        self._limits = limits
        # The boxes that have all their whole segments and have yet to ask for their shares, each
        # with the time until which the rounds wait for it.
        self._turning_to_shares: dict[int, float] = {}
        # The request that those of a kind and rate limit follow, until the next round.
        self._leaders: dict[tuple[Kind, float], Request] = {}
        self._next_round_at = -inf
        self._min_clients = min_clients
        self._max_wait = max_wait

    def add(self, request: Request, now: float) -> None:
        super().add(request, now)
        self._turning_to_shares.pop(request.client, None)
        if self.starts_at > now:
            for_watchers = max(0, self.all_told_at - now) + WATCHER_SECONDS
            wait = for_watchers if request.skips_max_wait else self._max_wait
            enough = self.watchers if request.skips_max_wait else self._min_clients
            self.starts_at = now if len(self.requests) >= enough else now + wait

    def remove(self, request: Request, finished: bool) -> None:
        super().remove(request, finished)
        self._leaders.clear()
        if not self.requests:
            self.starts_at = inf

    def served_alone(self) -> Collection[Request]:
        """Those that lack nothing in common with another, or whose rate limit is far lower.

        Beside viewers, multicast is preferred even for one client, because only there can
        placement give way to them at once.
        """
        requests = self.requests.values()
        usual = median_high([request.rate_limit for request in requests] or [inf])
        able = [request for request in requests if _FAR_SLOWER * request.rate_limit >= usual]

        def overlaps_another(request: Request) -> bool:
            others = (
                x.pending.keys()
                for x in able
                if x is not request and self._can_share_round(x, request)
            )
            return not all(map(request.pending.keys().isdisjoint, others))

        all_join = self.beside_viewers or len(able) > _MANY_REQUESTS or self._turning_to_shares
        return set(requests) - {
            r for r in able if all_join or r.backlog.rounds or overlaps_another(r)
        }

    def common_with(self, request: Request, most: int) -> list[Segment]:
        """The next segments of the request with the least left, if this one has not wanted them.

        A client asks for a few thousand segments at a time. Without this, a latecomer's would never
        overlap those of the others, and the two would be sent everything separately.
        """
        key = request.kind, request.rate_limit
        if not ((first := self._leaders.get(key)) and first.pending):
            first = self._leaders[key] = self._leader_for(request)
        return [each for each in islice(first.pending, most) if each not in request.undelivered]

    def _leader_for(self, request: Request) -> Request:
        others = [
            other
            for other in self.requests.values()
            if self._can_share_round(other, request)
            and other.pending
            and other.buffer_bytes
            and _FAR_SLOWER * other.rate_limit >= request.rate_limit
        ]
        return min(
            others,
            key=lambda x: (x.kind is not Kind.PLACE_WHOLE, len(x.pending) + x.unasked),
            default=request,
        )

    def multicast_rate_limit(self) -> float:
        """Beside viewers, the limit is kept by spacing the rounds, so as not to slow them."""
        limits = (request.rate_limit for request in self.receiving())
        return inf if self.beside_viewers else min(limits, default=inf)

    def tcp_rate_limit(self, max_rate: float) -> float:
        """The server's limit is for the multicast. Alone on TCP, a client has only its own."""
        return inf

    def tcp_fraction(self, share: float) -> float:
        return share

    def _can_share_round(self, one: Request, other: Request) -> bool:
        return one.kind is other.kind or self._limits.shares_cover_segment

    def _choose(self, waiting: list[Request], load: Load, now: float) -> Bundles:
        """Whole segments go first, since they rank higher.

        A box with a smaller whole tier takes its shares from the same rounds. So the others wait
        for a box while it turns from the one to the other.
        """
        self._leaders.clear()
        if self.beside_viewers and now < self._next_round_at:
            return {}
        turning = self._turning_to_shares = {
            client: until for client, until in self._turning_to_shares.items() if until > now
        }
        whole = [request for request in waiting if request.kind is Kind.PLACE_WHOLE]
        if turning:
            return {}
        bundles = self._common_bundles(whole or waiting, waiting)
        size = max(sum(segment.size for segment in bundle) for bundle in bundles.values())
        done = [r for r in whole if len(bundles.get(r, ())) == len(r.pending) + r.unasked]
        if self._limits.shares_cover_segment and len(done) < len(waiting):
            until = now + WATCHER_SECONDS + (size + load.unsent_placement_bytes) / load.rate
            turning.update((request.client, until) for request in done)
        self._next_round_at = now + size / min(request.rate_limit for request in waiting)
        return bundles

    def _common_bundles(self, leading: list[Request], waiting: list[Request]) -> Bundles:
        """The next segments of the leading request with the least left, for all who lack them."""
        K, F, width, *_ = self._limits
        if all(request.level >= Since.WIDE_PLACEMENT for request in waiting):
            width = max(width, min(_ROUND_BYTES_A_CLIENT * len(waiting), MAX_PLACEMENT_BYTES))
        first = min(leading, key=lambda request: len(request.pending) + request.unasked)
        chosen = next_bundle(first.pending, F, width, min(MOST_SEGMENTS, MAX_ROUND_SEGMENTS // K))
        able = (r for r in (*leading, *waiting) if self._can_share_round(r, first))
        bundles = {r: [each for each in chosen if each in r.pending] for r in dict.fromkeys(able)}
        return {request: bundle for request, bundle in bundles.items() if bundle}
