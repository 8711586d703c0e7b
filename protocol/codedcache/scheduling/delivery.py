"""The policy of a delivery: who is in it, and when its fetches stop waiting for other clients."""

from collections.abc import Iterable, Mapping
from math import inf

from codedcache.scheduling.deadlines import RoundChooser
from codedcache.scheduling.policy import Bundles, Load, Policy
from codedcache.scheduling.request import Kind, Request
from codedcache.scheduling.routes import Routes
from codedcache.segments import Segment

ORDER_SECONDS = 10.0
"""Machines that got an order together wait this long for one that is slow to ask."""
_START_PLACE_SECONDS = 1.5
"""A start may wait longer for a round to begin, but is then served as if due within this time.
Other deadlines have seconds to spare, and its viewer looks at an empty screen."""
_TCP_URGENT_SECONDS = 10.0
"""A viewer on TCP has the link ahead of placement once a deadline is this near. That is time for
a segment over a satellite link, where TCP starts slowly."""


class DeliveryPolicy(Policy):
    """Owns the fetches and the viewers, and whether the fetches still wait for other clients."""

    def __init__(
        self, chooser: RoundChooser, routes: Routes, min_clients: int, max_wait: float
    ) -> None:
        super().__init__(routes)
        self._chooser = chooser
        self.min_clients = min_clients
        self.gathered: dict[int, float] = {}  # By client, the time until which its fetch waits.
        self.max_wait = max_wait
        self.waited_in_vain = False  # The latest fetches began because `max_wait` had passed.
        self._expected: set[int] = set()  # Clients that have an order, and have not asked yet.
        self._fetching = False  # The fetches have stopped waiting.
        self._had_viewers = False
        self._viewers = 0  # How many of the requests are viewers'.
        self._chosen: list[Request] = []  # The requests of the round that is being encoded.

    @property
    def has_viewers(self) -> bool:
        return self._viewers > 0

    @property
    def is_fetching(self) -> bool:
        return self._fetching

    @property
    def starts_at(self) -> float:
        """When the waiting fetches begin at the latest."""
        return min(self.gathered.values(), default=inf)

    @property
    def clients_awaited(self) -> int:
        """How many clients must have asked for the waiting fetches to begin at once."""
        if self._follows_orders():
            return len(self.gathered.keys() | self._expected)
        return self.min_clients

    def add(self, request: Request, now: float) -> None:
        super().add(request, now)
        self._viewers += request.kind is Kind.VIEW
        if request.kind is Kind.FETCH:
            self._expected.discard(request.client)
            if not self._fetching:
                wait = ORDER_SECONDS if request.skips_max_wait else self.max_wait
                self.gathered[request.client] = now + wait
                self._fetching = self._enough_have_asked()

    def remove(self, request: Request, finished: bool) -> None:
        """A fetch that finishes while the others wait, as it lacked nothing, still counts as one
        that has asked. One that breaks off does not."""
        super().remove(request, finished)
        self._viewers -= request.kind is Kind.VIEW
        others = (each.client for each in self.requests.values() if each.kind is Kind.FETCH)
        if request.kind is Kind.FETCH and not finished and request.client not in others:
            self.gathered.pop(request.client, None)

    def expect(self, clients: Iterable[int]) -> None:
        """These clients have been ordered to fetch, and are about to ask."""
        self._expected.update(clients)

    def excuse(self, client: int) -> None:
        """That client will not follow its order, so the others need not wait for it."""
        self._expected.discard(client)

    def of_kind(self, kind: Kind) -> list[Request]:
        return [request for request in self.requests.values() if request.kind is kind]

    def start_deadline(self, request: Request, segment: Segment, now: float) -> float:
        """The deadline for a segment that a player waits for before it begins."""
        delay = self._chooser.start_delay(request, segment, self._viewers)
        deadline = now + min(delay, _START_PLACE_SECONDS)
        if delay and (segment in request.pending or segment not in request.deadlines):
            request.starts[segment] = deadline, now + delay
        return deadline

    def has_urgent_tcp(self, now: float) -> bool:
        """Whether a viewer that is served over TCP will soon need a segment."""
        return any(
            request.deadlines.get(segment, inf) < now + _TCP_URGENT_SECONDS
            for request in self.requests.values()
            if not self._routes[request.id].on_multicast
            for segment in request.undelivered
        )

    def advance(self, now: float) -> bool:
        """Starts the waiting fetches if it is time, and returns whether a delivery is running.

        A start returns True once even if its clients have all left, so that it is reported.
        """
        viewing, has_fetches = self.has_viewers, len(self.requests) > self._viewers
        # Fetches that have been sharing the viewers' rounds go on when the last viewer leaves.
        viewers_left = self._had_viewers and not viewing and has_fetches
        self._had_viewers = viewing
        if self.gathered and (
            self._fetching or viewers_left or now >= self.starts_at or self._enough_have_asked()
        ):
            timed_out = not self._fetching and now >= self.starts_at
            self.waited_in_vain = timed_out and not self._follows_orders()
            self.gathered, self._fetching = {}, True
            return True
        self._fetching = self._fetching and has_fetches
        return self._fetching or viewing

    def on_round(self, number: int, size: int, served: Mapping[Request, list[Segment]]) -> None:
        super().on_round(number, size, served)
        self._chooser.on_round(size)
        for request in self._chosen:
            request.rounds_missed = 0 if request in served else request.rounds_missed + 1

    def tcp_rate_limit(self, max_rate: float) -> float:
        """The server's limit holds for a delivery, whichever way it travels."""
        return max_rate

    def tcp_fraction(self, share: float) -> float:
        """TCP would carry all of a segment but the client's share."""
        return 1 - share

    def _follows_orders(self) -> bool:
        return any(request.skips_max_wait for request in self.of_kind(Kind.FETCH))

    def _enough_have_asked(self) -> bool:
        if self._follows_orders():
            return not self._expected
        viewers = {request.client for request in self.of_kind(Kind.VIEW)}
        return len(viewers | self.gathered.keys()) >= self.min_clients

    def _choose(self, waiting: list[Request], load: Load, now: float) -> Bundles:
        bundles = self._chooser.choose(waiting, self._fetching, load.rate, now)
        self._chosen = list(bundles)
        return bundles
