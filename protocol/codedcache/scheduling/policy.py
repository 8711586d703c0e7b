"""What the two uses of the link, delivery and placement, have in common."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from math import inf
from typing import NamedTuple

from codedcache.scheduling.request import Kind, Request
from codedcache.scheduling.routes import Routes
from codedcache.segments import Segment

Bundles = dict[Request, list[Segment]]
"""The segments that each request gets in one round, with the most urgent request first."""


class RoundLimits(NamedTuple):
    """What the plan allows in one round."""

    K: int
    F: int
    segment_bytes: int
    shares_cover_segment: bool = False  # Each packet is in the share of some column.


class Load(NamedTuple):
    """The state of the multicast."""

    rate: float  # Bytes a second.
    unsent_bytes: int  # Queued in the rounds of deliveries.
    unsent_placement_bytes: int = 0  # Queued behind those, in the rounds of placement.
    encoding_seconds: float = 0.0  # What reading and encoding the next round may take.


class Policy(ABC):
    """Owns the requests of one use of the link, and chooses the rounds that serve them."""

    def __init__(self, routes: Routes) -> None:
        self.requests: dict[int, Request] = {}  # By id.
        self.waits_for_viewers = True  # Otherwise rounds go on without one that is behind.
        self._routes = routes

    def add(self, request: Request, now: float) -> None:
        self.requests[request.id] = request

    def remove(self, request: Request, finished: bool) -> None:
        del self.requests[request.id]

    def receiving(self) -> list[Request]:
        """The requests that have work left on multicast."""
        return [
            request
            for request in self.requests.values()
            if (request.pending or request.backlog.rounds) and self._routes[request.id].on_multicast
        ]

    def next_round(self, load: Load, now: float) -> Bundles:
        """Empty if no round is due, or if a client has too many rounds left to decode."""
        waiting = [request for request in self.receiving() if request.pending]
        behind = {request for request in waiting if request.backlog.full}
        if any(self.waits_for_viewers or x.kind is not Kind.VIEW for x in behind):
            return {}
        able = [request for request in waiting if request not in behind]
        return self._choose(able, load, now) if able else {}

    def on_round(self, number: int, size: int, served: Mapping[Request, list[Segment]]) -> None:
        """A round of `size` bytes has been announced to those requests."""
        for request, bundle in served.items():
            segments = [segment for segment in bundle if segment in request.pending]
            request.dequeue(segments)
            request.backlog.add(number, segments, size)

    def served_alone(self) -> Collection[Request]:
        """The requests that should go over TCP although they can hear the multicast."""
        return ()

    def multicast_rate_limit(self) -> float:
        """The most bytes a second that the clients allow."""
        return inf

    @abstractmethod
    def tcp_rate_limit(self, max_rate: float) -> float:
        """Bytes a second for all clients on TCP together, while nobody needs the multicast."""

    @abstractmethod
    def tcp_fraction(self, share: float) -> float:
        """How much of a segment TCP would carry, for clients that cache that share."""

    @abstractmethod
    def _choose(self, waiting: list[Request], load: Load, now: float) -> Bundles: ...
