"""One unbroken use of the link: its members, its rounds, and the division of its rate."""

from collections.abc import Callable
from functools import cache
from math import inf
from typing import NamedTuple

from codedcache.coding.layout import pack_layout
from codedcache.coding.rounds import RoundCode
from codedcache.coding.shares import ShareCode
from codedcache.scheduling.policy import Bundles, Load, Policy
from codedcache.scheduling.request import Request, SegmentQueue
from codedcache.scheduling.routes import Cause, RequestRoute, RouteState
from codedcache.scheduling.scheduler import Scheduler
from codedcache.scheduling.tcp_probe import TcpSpeedProbe
from codedcache.segments import Segment
from codedcache.transport import datagram
from codedcache.transport.sender import Sender
from codedcache.wire import messages as m
from codedcache.wire.levels import Since

_REKEY_AFTER_DATAGRAMS = 1 << 31
"""Half of what the sequence numbers allow, so that no nonce can repeat under one key."""
FEW_REQUESTS = 64
"""Up to this many, looking at every request after each event takes no time to speak of."""
_ENCODING_DECAY, _LONGEST_ENCODING = 0.85, 1.0
"""The next round is expected to take as long to encode as the slowest recent one, up to these
seconds. That fades by this factor with each round, since a full one follows several short ones."""


class ShareCheck(NamedTuple):
    digest: bytes = b""
    others: bytes = b""  # The short ids in the client's column that the digest leaves out.


class EncodedRound(NamedTuple):
    code: RoundCode | ShareCode
    stream: memoryview
    columns: dict[int, int]  # By request id. A request that found no free column is left out.
    checks: dict[int, ShareCheck]  # By the id of each request that places shares.
    share_code: ShareCode | None = None  # How those requests read the stream.


class Transmission:
    """Joins the Scheduler's decisions to a Sender. It takes events and the time, and does no I/O.

    It owns the Sender and the TCP speed probe. It admits requests to the multicast, announces
    rounds, and acts on every change of route.

    Its driver encodes the rounds that `next_round` asks for, polls `sender` for datagrams, serves
    `tcp_queue`, and calls `flush` after each of those.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        share: float,
        max_rate: float,
        new_stream: Callable[[], tuple[int, bytes]],
        send: Callable[[Request, m.Message], object],
        on_route: Callable[[Request, RequestRoute, RequestRoute], None],
        now: float,
    ) -> None:
        """`share` is the fraction of a segment that a client caches. `new_stream` gives a random
        stream id and key. `on_route` gets a request's old and new route."""
        self.needs_new_key = False
        self.rounds = 0
        self._scheduler = scheduler
        self._routes = scheduler.routes
        self._share = share
        self._max_rate = max_rate
        self._new_stream = new_stream
        self._send = send
        self._on_route = on_route
        self._rate_limit = max_rate  # The lower of the server's limit and the clients'.
        self._active: tuple[Policy, ...] = ()
        self._members_changed = False
        self._tcp_placement_at = now
        self._stepped_at = now
        self._probe = TcpSpeedProbe()
        self._probed: Request | None = None
        self._sent_bytes = 0
        self._encoding_seconds = 0.0
        self._coding_gain = 1.0  # What TCP would have sent for the last round, over its size.
        self._bytes_per_delivered_byte = 0.0  # In the last round.
        self.sender = Sender(*new_stream(), self._routes, now, max_rate)

    @property
    def load(self) -> Load:
        placement_bytes = self.sender.unsent_background_bytes
        delivery_bytes = self.sender.unsent_bytes - placement_bytes
        return Load(self.sender.rate, delivery_bytes, placement_bytes, self._encoding_seconds)

    @property
    def is_over(self) -> bool:
        """Whether the link has passed to another use, which should find its own rate afresh."""
        active = self._scheduler.active
        was_limited = self._rate_limit < self._max_rate and self._scheduler.delivery in active
        return was_limited or not any(policy in active for policy in self._active)

    def update_members(self, now: float) -> None:
        """Admits to the multicast those who should be on it, and excludes the others."""
        scheduler = self._scheduler
        self._active, self._members_changed = scheduler.active, False
        alone = {request for policy in self._active for request in policy.served_alone()}
        for request in scheduler.requests:
            if scheduler.policy_of(request) not in self._active:
                self._exclude(request, Cause.WAITING)
            elif not request.buffer_bytes:
                self._exclude(request, Cause.NO_SOCKET)
            elif request in alone:
                self._exclude(request, Cause.ALONE)
            elif self._routes[request.id].state is RouteState.EXCLUDED:
                self._admit(request, now)
        limits = (policy.multicast_rate_limit() for policy in self._active)
        self.sender.max_rate = self._rate_limit = min([self._max_rate, *limits])
        self.flush()

    def on_members_changed(self, now: float) -> None:
        """An update looks at every request, so with many it is left to the next step."""
        self._members_changed = True
        if len(self._scheduler) <= FEW_REQUESTS:
            self.update_members(now)

    def on_removed(self, request: Request, now: float) -> None:
        self.sender.remove(request.id)
        self.on_members_changed(now)

    def on_report(self, request: Request, report: m.Feedback | m.Missing, now: float) -> None:
        if isinstance(report, m.Feedback):
            self.sender.on_feedback(request.id, report, now)
        else:
            self.sender.on_missing(request.id, report, now)

    def on_done(self, request: Request, done: m.Done) -> list[Segment]:
        """Returns the segments that the client has confirmed.

        A round that the sender still keeps for this client takes memory, so it stays in the
        client's backlog whatever the client says.
        """
        if self.sender.awaits(request.id, done.round):
            return []
        return request.backlog.confirm(done.round, done.microseconds / 1e6)

    def on_probe_answer(self, request: Request, now: float) -> None:
        if request is self._probed:
            self._probed = None
            if self._probe.on_answer(self._coding_gain, now):
                for each in self._scheduler.receiving():
                    self.sender.move_to_tcp(each.id, Cause.TCP_IS_FASTER, now)

    def next_round(self, now: float) -> Bundles:
        """What to encode next; empty if no round is due. Call it ten times a second at least."""
        if self._members_changed or self._active != self._scheduler.active:
            self.update_members(now)
        elapsed, self._stepped_at = now - self._stepped_at, now
        for request_id in self._scheduler.slow_decoders(self.load, elapsed):
            self.sender.move_to_tcp(request_id, Cause.SLOW_DECODING, now)
        self._probe_tcp(now)
        self.flush()
        if self.needs_new_key or self.sender.sequence > _REKEY_AFTER_DATAGRAMS:
            if not self.sender.open_rounds:
                self._change_key(now)
            return {}
        return self._scheduler.next_round(self.load, now)

    def on_encoded(self, seconds: float) -> None:
        recent = _ENCODING_DECAY * self._encoding_seconds
        self._encoding_seconds = max(recent, min(seconds, _LONGEST_ENCODING))

    def start_round(self, encoded: EncodedRound, bundles: Bundles, datagram_bytes: int) -> bool:
        """Announces and queues a round. Returns False if its clients have all gone meanwhile."""
        code, sender, receiving = encoded.code, self.sender, self._scheduler.receiving()
        served = {r: bundles[r] for r in receiving if r.id in encoded.columns}
        if not served:
            return False
        self.rounds += 1
        self._measure_gain(code.size, served)
        sender.datagram_bytes = min(datagram_bytes, *(r.datagram_bytes for r in receiving))
        layout = cache(lambda code: pack_layout(code.segments, list(code.demands.values())))
        heading = self.rounds, sender.sequence, sender.datagram_bytes - datagram.OVERHEAD
        first = code.first if isinstance(code, RoundCode) else ()
        for request in served:
            column = encoded.columns[request.id]
            twin = m.Signed(-1 if column == request.client else column)  # -1 is the client's own.
            check = encoded.checks.get(request.id)
            own = layout(encoded.share_code if check else code)
            self._send(request, m.Round(*heading, *own, twin, *(check or ShareCheck()), first))
        self._scheduler.on_round(self.rounds, code.size, served)
        ids, placing = (request.id for request in served), next(iter(served)).kind.is_placement
        sender.start_round(self.rounds, encoded.stream, ids, background=placing)
        return True

    def tcp_queue(self, request: Request) -> SegmentQueue | None:
        """The queue from which the request should be served over TCP now, if any."""
        route = self._routes[request.id]
        if route.cause is Cause.WAITING:
            return None
        return request.undecodable or (None if route.on_multicast else request.pending or None)

    def divide_rate(self, on_tcp: int) -> float:
        """Divides the link with that many clients on TCP, and returns the rate for one of them.

        While the multicast is busy, a client on TCP gets as much as each client on multicast.
        """
        sender, first = self.sender, self._active[:1]
        receiving = sum(len(policy.receiving()) for policy in first)
        sender.max_rate = self._rate_limit
        if not receiving:
            limits = (policy.tcp_rate_limit(self._max_rate) for policy in first)
            return min(limits, default=inf) / max(1, on_tcp)
        multicast_part = receiving / (receiving + on_tcp)
        sender.max_rate = min(self._rate_limit, self._max_rate * multicast_part)
        if not self.load.unsent_bytes and self._scheduler.delivery.has_viewers:
            return sender.rate / max(1, on_tcp)  # Viewers leave long gaps between their rounds.
        return sender.rate / receiving

    def reserve_for_placement(self, size: int, now: float) -> bool:
        """Whether that many bytes of placement may be sent over TCP now.

        Beside viewers, TCP has no way to give way to them, so it is let out only while the link
        is spare, and no faster than the multicast has found the link to be.
        """
        scheduler = self._scheduler
        if scheduler.delivery not in self._active:
            return True
        if now < self._tcp_placement_at or not scheduler.link_is_spare(self.load, now):
            return False
        flows = 1 + bool(scheduler.placement.receiving())
        self._tcp_placement_at = now + flows * m.TCP_OVERHEAD * size / self.sender.rate
        return True

    def flush(self) -> None:
        """Acts on the routes that have changed, and sends the messages that are waiting."""
        for change in self._routes.take_changes():
            if request := self._scheduler.find(change.request_id):
                if (message := change.message) is not None:
                    self._send(request, message)
                if change.before.on_multicast:
                    request.requeue()
                self._on_route(request, change.before, change.after)
        for request_id, news in self.sender.take_messages():
            if request := self._scheduler.find(request_id):
                self._send(request, news)

    def close(self) -> None:
        """Takes back the open rounds. Placement goes on in a later transmission."""
        for request in self._scheduler.placement.requests.values():
            self._exclude(request, Cause.WAITING)
        self.flush()

    def _admit(self, request: Request, now: float) -> None:
        self.flush()  # The client must hear of an earlier exclusion before it gets the stream.
        window = datagram.window(request.buffer_bytes, request.datagram_bytes)
        may_rest = self._scheduler.is_fleet and request.level >= Since.REPORTS_ON_REQUEST
        self._send(request, self.sender.add(request.id, window, now, may_rest))
        if now < self._probe.tcp_until:
            self.sender.move_to_tcp(request.id, Cause.TCP_IS_FASTER, now)

    def _exclude(self, request: Request, cause: Cause) -> None:
        if self._routes[request.id].state is not RouteState.EXCLUDED:
            self.sender.remove(request.id)
        self._routes.exclude(request.id, cause)

    def _change_key(self, now: float) -> None:
        self.needs_new_key = False
        self.sender = Sender(*self._new_stream(), self._routes, now, self._rate_limit)
        for request in self._scheduler.requests:
            if self._routes[request.id].state is not RouteState.EXCLUDED:
                self._admit(request, now)
        self.flush()

    def _measure_gain(self, size: int, served: Bundles) -> None:
        delivered = sum(segment.size for bundle in served.values() for segment in bundle)
        fraction = self._scheduler.policy_of(next(iter(served))).tcp_fraction(self._share)
        self._sent_bytes += size
        self._coding_gain = delivered * fraction / max(1, size)
        self._bytes_per_delivered_byte = size / delivered

    def _probe_tcp(self, now: float) -> None:
        """Times TCP to one of the clients whose links limit the multicast, if a probe is due."""
        if (limit := self.sender.link_limit(now)) is None:
            return
        receiving = self._active[0].receiving() if self._active else []
        able = [
            request
            for request in receiving
            if request.level >= Since.PROBES and request.id in limit.clients
        ]
        undelivered = sum(request.wanted_bytes - request.delivered_bytes for request in receiving)
        bytes_left = self._bytes_per_delivered_byte * undelivered
        if able and (size := self._probe.probe(limit.rate, self._sent_bytes, bytes_left, now)):
            self._probed = able[self.rounds % len(able)]
            self._send(self._probed, m.Probe(bytes(size)))
