"""Dividing the link between delivery and placement."""

from collections.abc import Callable
from enum import Enum, auto

from codedcache.scheduling.backlog import laggards
from codedcache.scheduling.deadlines import RoundChooser
from codedcache.scheduling.delivery import DeliveryPolicy
from codedcache.scheduling.fleet import FleetChooser, FleetLayout
from codedcache.scheduling.placement import PlacementPolicy
from codedcache.scheduling.policy import Bundles, Load, Policy, RoundLimits
from codedcache.scheduling.request import Request
from codedcache.scheduling.routes import Routes

_ENCODING_SECONDS = 0.04
"""The next round is encoded at least this long before the link would fall idle."""
_VIEWER_QUEUE_SECONDS = 0.15
"""With viewers, the next round is encoded no earlier than this before the link would fall idle,
unless encoding takes longer, because a new reader has to wait behind whatever is queued."""


class Phase(Enum):
    IDLE = auto()
    GATHERING = auto()  # Fetches wait for more clients to ask.
    DELIVERING = auto()
    PLACING = auto()


class Scheduler:
    """Owns the two policies and the routes of their requests, and says whose turn it is.

    The server's Dispatcher adds and removes requests, and a Transmission asks for rounds.
    """

    def __init__(
        self,
        limits: RoundLimits,
        min_clients: int,
        max_wait: float,
        holds: Callable[[int, bytes], bool],
        fleet: FleetLayout | None = None,
    ) -> None:
        """`holds` says whether a client has its share of the segment with that id.

        `fleet` is given if each client is a box with many people behind it.
        """
        self.routes = Routes()
        self.is_fleet = bool(fleet)
        chooser = FleetChooser(limits, holds, fleet) if fleet else RoundChooser(limits, holds)
        self.delivery = DeliveryPolicy(chooser, self.routes, min_clients, max_wait)
        self.delivery.waits_for_viewers = not self.is_fleet
        self.placement = PlacementPolicy(limits, self.routes, min_clients, max_wait)
        self.phase = Phase.IDLE
        self.active: tuple[Policy, ...] = ()  # Those that may use the link, in order of priority.
        self._last_round_bytes = 0

    def __len__(self) -> int:
        return len(self.delivery.requests) + len(self.placement.requests)

    def __contains__(self, request: Request) -> bool:
        return request.id in self.policy_of(request).requests

    @property
    def requests(self) -> list[Request]:
        return [*self.delivery.requests.values(), *self.placement.requests.values()]

    @property
    def next_start(self) -> float:
        """When an idle link is next wanted, unless an event comes first."""
        return min(self.delivery.starts_at, self.placement.starts_at)

    def policy_of(self, request: Request) -> Policy:
        return self.placement if request.kind.is_placement else self.delivery

    def find(self, request_id: int) -> Request | None:
        return self.delivery.requests.get(request_id) or self.placement.requests.get(request_id)

    def add(self, request: Request, now: float) -> None:
        self.policy_of(request).add(request, now)

    def remove(self, request: Request, finished: bool) -> None:
        self.policy_of(request).remove(request, finished)
        self.routes.forget(request.id)

    def advance(self, now: float) -> Phase:
        """Brings `phase` and `active` up to date.

        Placement stops for fetches, which take the whole link, but goes on beside viewers.
        """
        delivering, placing = self.delivery.advance(now), now >= self.placement.starts_at
        self.placement.beside_viewers = delivering and not self.delivery.is_fetching
        if delivering:
            both = placing and self.placement.beside_viewers
            self.phase = Phase.DELIVERING
            self.active = (self.delivery, self.placement) if both else (self.delivery,)
        elif placing:
            self.phase, self.active = Phase.PLACING, (self.placement,)
        else:
            self.phase, self.active = Phase.GATHERING if self.delivery.gathered else Phase.IDLE, ()
        return self.phase

    def receiving(self) -> list[Request]:
        """The requests of the active policies that have work left on multicast."""
        return [request for policy in self.active for request in policy.receiving()]

    def can_queue_round(self, load: Load) -> bool:
        return any(self._may_encode(policy, load) for policy in self.active)

    def link_is_spare(self, load: Load, now: float) -> bool:
        """Whether placement may add to the link's traffic."""
        delivery = self.delivery
        return not (delivery.is_fetching or load.unsent_bytes or delivery.has_urgent_tcp(now))

    def next_round(self, load: Load, now: float) -> Bundles:
        """Empty if no round is due. All the requests of a round belong to one policy."""
        for policy in self.active:
            allowed = policy is self.delivery or self.link_is_spare(load, now)
            if (
                allowed
                and self._may_encode(policy, load)
                and (bundles := policy.next_round(load, now))
            ):
                return bundles
        return {}

    def on_round(self, number: int, size: int, served: Bundles) -> None:
        self._last_round_bytes = size
        self.policy_of(next(iter(served))).on_round(number, size, served)

    def slow_decoders(self, load: Load, elapsed: float) -> list[int]:
        """The ids of the requests that are not worth waiting for, `elapsed` after the last call."""
        slow = []
        for policy in self.active:
            backlogs = {request.id: request.backlog for request in policy.receiving()}
            slow += laggards(backlogs, elapsed, waiting=not self._unsent_bytes(policy, load))
        return slow

    def _unsent_bytes(self, policy: Policy, load: Load) -> int:
        """What a new round of that policy would have to wait for."""
        is_placement = policy is self.placement
        return load.unsent_bytes + (load.unsent_placement_bytes if is_placement else 0)

    def _may_encode(self, policy: Policy, load: Load) -> bool:
        """The next round is encoded while the current one is on the wire, and no earlier."""
        ahead: float = self._last_round_bytes
        if policy is self.delivery and self.delivery.has_viewers:
            ahead = min(ahead, _VIEWER_QUEUE_SECONDS * load.rate)
        while_encoding = max(_ENCODING_SECONDS, load.encoding_seconds) * load.rate
        return self._unsent_bytes(policy, load) <= max(ahead, while_encoding)
