"""Taking requests, and running one transmission after another as the scheduler decides."""

import asyncio
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from math import inf

from cachesrv.delivery.connections import RequestChannels
from cachesrv.delivery.driver import TransmissionDriver
from cachesrv.delivery.encoder import RoundEncoder
from cachesrv.delivery.reporting import DeliveryReports
from cachesrv.delivery.statistics import Statistics
from cachesrv.delivery.tcp import SPARE_LINK_SECONDS
from codedcache.scheduling.request import Kind, Request
from codedcache.scheduling.routes import RequestRoute
from codedcache.scheduling.scheduler import Phase, Scheduler
from codedcache.segments import Segment
from codedcache.system.channel import Channel
from codedcache.system.multicast import Transmitter
from codedcache.transport.datagram import MIN_BYTES
from codedcache.transport.transmission import FEW_REQUESTS
from codedcache.wire import messages as m
from codedcache.wire.levels import Since

log = logging.getLogger(__name__)

_STEP_SECONDS = 0.1
"""How often a transmission looks at deadlines and slow clients when nothing else wakes it."""
_REST_A_REQUEST = 50e-6
"""A step takes about 5 µs for each request, and nearly every message wakes one. So among many
requests, a step that starts no round is followed by a rest ten times as long."""


class Dispatcher:
    """The way into delivery and placement for the rest of the server.

    Sessions submit and end requests here. It owns the running transmission, if there is one.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        encoder: RoundEncoder,
        statistics: Statistics,
        transmitter: Transmitter,
        max_rate: float,
    ) -> None:
        self._scheduler = scheduler
        self._statistics = statistics
        self.totals, self.link_shares = statistics.totals, statistics.link_shares
        self.idle = asyncio.Event()  # Set while no delivery runs.
        self.idle.set()
        self._encoder = encoder
        self._channels = RequestChannels(statistics)
        self._by_client: dict[int, list[Request]] = {}
        self._transmitter = transmitter
        self._max_rate = max_rate
        self._driver: TransmissionDriver | None = None
        self._wake = asyncio.Event()
        self._announced_count = 0  # How many had asked when the waiting clients were last told.

    def __contains__(self, request: Request) -> bool:
        return request in self._channels

    @property
    def phase(self) -> Phase:
        return self._scheduler.phase

    def set_min_clients(self, count: int) -> None:
        """A delivery starts at once when this many clients have asked."""
        self._scheduler.delivery.min_clients = count

    def set_watchers(self, count: int) -> None:
        """Placement for a change starts at once when this many watchers have asked."""
        self._scheduler.placement.watchers = count

    def expect_watcher(self, seconds: float) -> None:
        """One will hear of a change in so many seconds, and placement waits for it."""
        self._scheduler.placement.all_told_at = time.monotonic() + seconds

    def last_route(self, client: int) -> RequestRoute | None:
        """How that client was last served, if it has been."""
        return self._statistics.last_routes.get(client)

    def forget_route(self, client: int) -> None:
        self._statistics.last_routes.pop(client, None)

    def common_with(self, request: Request) -> list[Segment]:
        """Segments that others are being placed with next, and that this request has not wanted."""
        return self._scheduler.placement.common_with(request, m.MAX_LIST)

    def requests_of(self, client: int) -> list[Request]:
        return list(self._by_client.get(client, ()))

    def loss(self, request: Request) -> float | None:
        """The fraction of the multicast that the request's client misses, if it listens."""
        return self._driver.loss(request) if self._driver else None

    def uses_tcp(self, request: Request) -> bool:
        """A request that has no multicast socket counts even before its delivery starts."""
        return self._scheduler.routes[request.id].is_fallback or not request.buffer_bytes

    def submit(self, request: Request, channel: Channel) -> None:
        """Adds a request, or takes note that it has grown."""
        if request not in self:
            self._channels[request] = channel
            self._by_client.setdefault(request.client, []).append(request)
            self._scheduler.add(request, time.monotonic())
            self._statistics.on_added(request)
            if self._driver:
                self._driver.on_added()
        elif self._driver:
            self._driver.on_grown(request)
        self._wake.set()

    def on_message(self, request: Request, message: m.Message) -> None:
        if self._driver and request in self:
            self._driver.on_message(request, message)

    def on_placed(self, client: int, segments: Sequence[Segment], by: Request | None) -> None:
        """The client's cache has these shares now, perhaps from another process on that cache."""
        for request in self.requests_of(client):
            if request.kind is Kind.PLACE:
                request.withdraw(segments)
                for ids in m.id_pages(s.id for s in segments) if request is not by else ():
                    self._channels.send(request, m.Held(ids, present=True))

    async def send_shares(
        self, client: int, segments: Sequence[Segment], channel: Channel, background: bool
    ) -> None:
        """Answers a client that asks for its shares one message at a time."""
        answer = await self._encoder.read_shares(client, segments)
        size = sum(len(share.data) for share in answer.shares)
        while background and self._driver and not self._driver.reserve_for_placement(size):
            await asyncio.sleep(SPARE_LINK_SECONDS)
        self.totals.placement.unicast_bytes += channel.send(answer)

    async def send_excerpt(
        self, client: int, segment: Segment | None, read: m.Read, channel: Channel
    ) -> None:
        """Answers a short read, after checking the whole segment against its hash."""
        (data,) = await self._encoder.read_rows([(segment, None)]) if segment else [None]
        excerpt = (data or b"")[read.start : read.start + read.size]
        self._statistics.on_excerpt(len(excerpt), size := channel.send(m.Excerpt(excerpt)))
        if segment:
            self.link_shares.on_tcp(client, segment, size)

    def start_deadline(self, request: Request, segment: Segment) -> float:
        return self._scheduler.delivery.start_deadline(request, segment, time.monotonic())

    def end(self, request: Request, finished: m.Finished | None) -> None:
        """Ends a request, with the client's confirmation or for a lost connection."""
        self._scheduler.remove(request, finished=bool(finished))
        del self._channels[request]
        self._by_client[request.client].remove(request)
        if self._driver:
            self._driver.on_removed(request)
        self._statistics.on_removed(request, finished)
        self._wake.set()

    def expect(self, clients: Sequence[int]) -> None:
        """These machines have been given an order, and should wait for each other."""
        self._scheduler.delivery.expect(clients)

    def excuse(self, client: int) -> None:
        """That machine will not follow its order, so the others need not wait for it."""
        self._scheduler.delivery.excuse(client)
        self._wake.set()

    def send_beacon(self) -> None:
        """Something for a box to hear while nothing else is sent. It is no datagram of a stream."""
        if not self._driver:
            with suppress(OSError):
                self._transmitter.send(memoryview(bytes(MIN_BYTES)), MIN_BYTES)

    def change_key(self) -> None:
        """Gives the running multicast a new key, which clients that were shut out do not get."""
        if self._driver:
            self._driver.change_key()

    async def run(self, reports: DeliveryReports) -> None:
        try:
            while True:
                delivering = self._advance() is Phase.DELIVERING
                reports.follow(delivering)
                (self.idle.clear if delivering else self.idle.set)()
                await self._step()
        finally:
            reports.hide_progress()
            await self._end_transmission()

    async def _step(self) -> None:
        if self._driver and self._driver.is_over:
            await self._end_transmission()
        elif not self._scheduler.active:
            await self._sleep(self._scheduler.next_start - time.monotonic())
        elif self._scheduler.requests:
            self._driver = self._driver or TransmissionDriver(
                self._scheduler,
                self._encoder,
                self._channels,
                self._statistics,
                self._transmitter,
                self._max_rate,
                self._wake.set,
            )
            if not await self._driver.step():
                if (requests := len(self._scheduler)) > FEW_REQUESTS:
                    await asyncio.sleep(min(_REST_A_REQUEST * requests, _STEP_SECONDS))
                await self._sleep(_STEP_SECONDS)

    async def _end_transmission(self) -> None:
        driver, self._driver = self._driver, None
        if driver:
            await driver.close()

    def _advance(self) -> Phase:
        phase = self._scheduler.advance(time.monotonic())
        asked = len(self._scheduler.delivery.gathered)
        if asked and asked != self._announced_count:
            self._announce_wait(asked)
        self._announced_count = asked
        return phase

    def _announce_wait(self, asked: int) -> None:
        delivery = self._scheduler.delivery
        seconds, enough = delivery.starts_at - time.monotonic(), delivery.clients_awaited
        log.info(
            "%d of %d clients have asked; waiting up to %.0f s for the others.",
            asked,
            enough,
            seconds,
        )
        for request in delivery.of_kind(Kind.FETCH):
            if request.level >= Since.WAITING and not request.skips_max_wait:
                self._channels.send(request, m.Waiting(asked, enough, max(0, int(1000 * seconds))))

    async def _sleep(self, seconds: float) -> None:
        """Returns early if something sets `_wake`."""
        loop = asyncio.get_running_loop()
        timer = loop.call_later(seconds, self._wake.set) if seconds < inf else None
        try:
            await self._wake.wait()
        finally:
            if timer:
                timer.cancel()
            self._wake.clear()
