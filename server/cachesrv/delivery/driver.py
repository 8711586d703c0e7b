"""Running a Transmission with real sockets, an encoder thread and the clock."""

import logging
import os
import time
from collections.abc import Callable

from cachesrv.delivery.connections import RequestChannels
from cachesrv.delivery.encoder import RoundEncoder, Unreadable
from cachesrv.delivery.multicast import MulticastWriter
from cachesrv.delivery.statistics import Statistics
from cachesrv.delivery.tcp import TcpWriter
from codedcache.scheduling.request import Request
from codedcache.scheduling.routes import RequestRoute, RouteState
from codedcache.scheduling.scheduler import Phase, Scheduler
from codedcache.system.interfaces import datagram_limit
from codedcache.system.multicast import Transmitter
from codedcache.transport.datagram import KEY_BYTES, STREAM_BITS
from codedcache.transport.sender import Batch
from codedcache.transport.transmission import Transmission
from codedcache.wire import messages as m

log = logging.getLogger(__name__)


class TransmissionDriver:
    """Owns one Transmission and its two writers. It makes no decision of its own.

    The Dispatcher makes one for each delivery or placement, passes it the clients' messages,
    and calls `step` whenever `wake` was called or a tenth of a second has passed.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        encoder: RoundEncoder,
        channels: RequestChannels,
        statistics: Statistics,
        transmitter: Transmitter,
        max_rate: float,
        wake: Callable[[], None],
    ) -> None:
        self._scheduler = scheduler
        self._encoder = encoder
        self._channels = channels
        self._statistics = statistics
        self._socket = transmitter.socket
        self._wake = wake
        self._queue_is_full = False  # No further round can be queued until more has been sent.
        self._transmission = transmission = Transmission(
            scheduler,
            encoder.share,
            max_rate,
            _random_stream,
            channels.send,
            self._on_route,
            time.monotonic(),
        )
        self._tcp = TcpWriter(transmission, encoder, channels, statistics)
        self._multicast = MulticastWriter(transmission, transmitter, self._on_sent, self._on_turn)
        transmission.update_members(time.monotonic())

    @property
    def is_over(self) -> bool:
        return self._transmission.is_over

    def reserve_for_placement(self, size: int) -> bool:
        return self._transmission.reserve_for_placement(size, time.monotonic())

    def loss(self, request: Request) -> float | None:
        return self._transmission.sender.loss(request.id)

    def change_key(self) -> None:
        self._transmission.needs_new_key = True

    def on_added(self) -> None:
        self._transmission.on_members_changed(time.monotonic())

    def on_grown(self, request: Request) -> None:
        if request.kind.is_placement:  # It may now lack something in common with the others.
            self._transmission.on_members_changed(time.monotonic())
        self._tcp.serve(request)

    def on_removed(self, request: Request) -> None:
        self._tcp.cancel(request)
        self._transmission.on_removed(request, time.monotonic())
        self._multicast.turn()

    def on_message(self, request: Request, message: m.Message) -> None:
        if isinstance(message, m.Feedback | m.Missing):
            self._transmission.on_report(request, message, time.monotonic())
            self._multicast.on_report()
            return
        if isinstance(message, m.Done):
            segments = self._transmission.on_done(request, message)
            self._statistics.on_delivered(request, message.round, segments)
        else:
            self._transmission.on_probe_answer(request, time.monotonic())
        self._wake()

    async def step(self) -> bool:
        """Starts a round if one is due, and returns whether to step again at once."""
        transmission, started = self._transmission, time.monotonic()
        if not (bundles := transmission.next_round(started)):
            return False
        try:
            encoded = await self._encoder.encode(bundles)
        except Unreadable as error:
            for request in self._scheduler.requests:
                lost = self._encoder.in_same_files(error.segments, request.pending)
                self._channels.report_gone(request, lost)
            return True
        transmission.on_encoded(time.monotonic() - started)
        limit = datagram_limit(self._socket, self._socket.getpeername()[0])
        if transmission.start_round(encoded, bundles, limit):
            self._statistics.count_round(next(iter(bundles)), encoded)
            present = bundles.keys() & self._scheduler.requests
            served = {r: bundles[r] for r in present if r.id in encoded.columns}
            self._statistics.on_round(transmission.rounds, served)
            self._queue_is_full = True
            self._multicast.turn()
            await self._encoder.trace(encoded, bundles)
        return True

    async def close(self) -> None:
        self._multicast.stop()
        self._transmission.close()
        await self._tcp.close()

    def _on_sent(self, batch: Batch, wire_bytes: int, complete: bool) -> None:
        """A marker serves every open round, and counts for placement only if no delivery runs."""
        totals, placing = self._statistics.totals, self._scheduler.phase is Phase.PLACING
        counters = totals.placement if batch.background or placing else totals.counters
        counters.multicast_bytes += wire_bytes
        if batch.round and not batch.background:
            self._statistics.link_shares.on_multicast(batch.round, wire_bytes, batch.datagram_bytes)
        if complete:
            counters.coded_bytes += batch.coded_bytes
            counters.repair_bytes += batch.repair_bytes

    def _on_turn(self) -> None:
        if self._queue_is_full and self._scheduler.can_queue_round(self._transmission.load):
            self._queue_is_full = False
            self._wake()

    def _on_route(self, request: Request, before: RequestRoute, after: RequestRoute) -> None:
        if before.on_multicast and after.is_fallback and after.cause:
            log.warning("Client %d %s, so it moves to TCP.", request.client, after.cause.value)
        elif after.on_multicast and before.state is not RouteState.EXCLUDED:
            log.info("Client %d is back on multicast.", request.client)
        self._statistics.on_route(request, after)
        self._tcp.serve(request)
        self._wake()


def _random_stream() -> tuple[int, bytes]:
    return int.from_bytes(os.urandom(STREAM_BITS // 8)), os.urandom(KEY_BYTES)
