"""One delivery: gathers requests, then runs rounds until nobody waits.

Each round codes over whoever is on multicast at that moment. The next round is encoded while
the current one is on the wire, and no earlier, so a latecomer waits for at most two.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from cachesrv.delivery.multicast import Multicaster
from cachesrv.delivery.report import ClientRecord, Counters
from cachesrv.delivery.request import Request
from cachesrv.delivery.source import Source
from cachesrv.delivery.unicast import Unicast, withdraw
from codedcache.coding.backlog import laggards
from codedcache.coding.layout import pack_layout
from codedcache.coding.rounds import RoundCode
from codedcache.coding.schedule import next_bundles
from codedcache.segments import Segment
from codedcache.system.interfaces import datagram_limit
from codedcache.system.multicast import Transmitter
from codedcache.transport import datagram
from codedcache.transport.audience import SILENT, SLOW
from codedcache.units import counted
from codedcache.wire.messages import Done, Feedback, Finished, Message, Missing, Round, Route

log = logging.getLogger(__name__)

_REKEY_AFTER = 1 << 31
_CAUSES = {SILENT: "is not answering the multicast", SLOW: "is far slower than the others"}


class Delivery:
    def __init__(self, source: Source, transmitter: Transmitter, max_rate: float) -> None:
        self.requests: dict[int, Request] = {}
        self.counters = Counters()
        self.started_at: float | None = None
        self.rekey = False
        self._source = source
        self._transmitter = transmitter
        self._max_rate = max_rate
        self._records: dict[int, ClientRecord] = {}
        self._demanded: dict[int, int] = {}
        self._wake = asyncio.Event()
        self._lookahead = 0
        self._wants_room = False
        self._ended_at = self._cpu_at = 0.0
        self.pump = self._new_pump()
        self._unicast = Unicast(self, source, max_rate)

    def submit(self, request: Request) -> None:
        """Adds a request, or takes note that it has grown."""
        if self.requests.get(request.client) is not request:
            self.requests[request.client] = request
            self._replace_record(request)
            request.on_tcp = request.record.tcp_fallback = not request.buffer_bytes
            if self.started_at is not None:
                self._admit(request)
        elif self.started_at is not None:
            self._unicast.serve(request)
        self._wake.set()

    def on_message(self, request: Request, message: Message) -> None:
        now, sender = time.monotonic(), self.pump.sender
        if isinstance(message, Feedback):
            sender.on_feedback(request.client, message, now)
        elif isinstance(message, Missing):
            sender.on_missing(request.client, message, now)
        elif isinstance(message, Done):
            segments = request.backlog.confirm(message.round, message.microseconds / 1e6)
            self.delivered(request, sum(segment.size for segment in segments))
            self._wake.set()
            return
        if self.started_at is not None:
            self.pump.on_input()

    def delivered(self, request: Request, size: int) -> None:
        request.delivered_bytes += size
        self.counters.delivered_bytes += size

    def leave(self, request: Request, finished: Finished | None) -> None:
        """Ends a request, with the client's confirmation or for a lost connection."""
        if self.requests.get(request.client) is not request:
            return
        del self.requests[request.client]
        record = request.record
        if finished:
            record.verified = finished.verified
            record.datagrams_lost += finished.lost
            record.datagrams_rejected += finished.rejected
        if finished or self.started_at is not None:
            self._demanded[record.id] = self._demanded.get(record.id, 0) + request.demanded_bytes
        else:
            del self._records[record.id]
        if self.started_at is not None:
            self._account(request)
            if finished:
                self._ended_at = time.monotonic()
                record.seconds = round(self._ended_at - self.started_at, 4)
            if request.unicast:
                request.unicast.cancel()
            self.pump.sender.remove(request.client)
            self.pump.turn()
        self._wake.set()

    async def gather(self, min_clients: int, max_wait: float) -> bool:
        """Waits for enough clients. Returns False if all who came have left again."""
        deadline, told = time.monotonic() + max_wait, 0
        while 0 < len(self._records) < min_clients and (left := deadline - time.monotonic()) > 0:
            if told != (told := len(self._records)):
                log.info("%d of %d clients have asked; waiting up to %.0f s for the others.",
                         told, min_clients, left)  # fmt: skip
            await self._nap(left)
        return bool(self._records)

    async def run(self, progress: Callable[[str, int, int], None]) -> None:
        self.started_at = self._ended_at = before = time.monotonic()
        self._cpu_at = time.process_time()
        log.info("Delivering to %s.", counted(len(self._records), "client"))
        try:
            for request in self.requests.values():
                self._admit(request)
            while self.requests:
                now = time.monotonic()
                blocked = self._wait_for_laggards(now - before, now)
                before = now
                progress(
                    "Delivering",
                    sum(request.delivered_bytes for request in self.requests.values()),
                    sum(request.wanted_bytes for request in self.requests.values()),
                )
                if self.rekey or self.pump.sender.sequence > _REKEY_AFTER:
                    self._rekey_when_drained()
                elif not blocked and self._has_room() and await self._next_round():
                    continue
                await self._nap(0.1)
        finally:
            for request in list(self.requests.values()):
                self.leave(request, None)
            self.pump.stop()
            progress("Delivering", 0, 0)

    def report(self) -> dict[str, Any]:
        self.counters.demanded_bytes = sum(self._demanded.values())
        return {
            **self.counters.as_dict(),
            "seconds": round(self._ended_at - (self.started_at or 0), 4),
            "cpu_seconds": round(time.process_time() - self._cpu_at, 4),
            "clients": [asdict(record) for _, record in sorted(self._records.items())],
        }

    def listening(self) -> list[Request]:
        """The requests that have work left on multicast, the least recently served first."""
        active = (r for r in self.requests.values() if r.pending or r.backlog.rounds)
        return sorted((r for r in active if not r.on_tcp), key=lambda r: r.last_round)

    async def _nap(self, seconds: float) -> None:
        timer = asyncio.get_running_loop().call_later(seconds, self._wake.set)
        try:
            await self._wake.wait()
        finally:
            timer.cancel()
            self._wake.clear()

    def _new_pump(self) -> Multicaster:
        def on_turn() -> None:
            if self._wants_room and self._has_room():
                self._wants_room = False
                self._wake.set()

        return Multicaster(self._transmitter, self._max_rate, self.counters, self._forward, on_turn)

    def _replace_record(self, request: Request) -> None:
        """A client has one record in a delivery, however often it comes back."""
        if earlier := self._records.get(request.client):
            record = request.record
            record.datagrams_lost = earlier.datagrams_lost
            record.datagrams_rejected = earlier.datagrams_rejected
            if earlier.verified:
                record.files[:0] = earlier.files
            else:
                self._demanded.pop(request.client, None)
        self._records[request.client] = request.record

    def _admit(self, request: Request) -> None:
        request.accounted_bytes = request.channel.sent_bytes
        self._listen(request)
        self._unicast.serve(request)

    def _listen(self, request: Request) -> None:
        if request.buffer_bytes:
            window = datagram.window(request.buffer_bytes, request.datagram_bytes)
            self.pump.sender.add(request.client, window, time.monotonic())
            self.pump.deliver_messages()

    def _account(self, request: Request) -> None:
        self.counters.control_bytes += request.channel.sent_bytes - request.accounted_bytes
        request.accounted_bytes = request.channel.sent_bytes

    def _forward(self, client: int, message: Message) -> None:
        if not (request := self.requests.get(client)):
            return
        request.channel.send(message)
        if isinstance(message, Route) and request.on_tcp != bool(message.cause):
            request.on_tcp = bool(message.cause)
            if message.cause:
                log.warning("Client %d %s, so it moves to TCP.", client, _CAUSES[message.cause])
                request.record.tcp_fallback = True
                request.requeue()
                self._unicast.serve(request)
            else:
                log.info("Client %d is back on multicast.", client)
            self._wake.set()

    def _has_room(self) -> bool:
        sender = self.pump.sender
        return sender.unsent_bytes <= max(self._lookahead, 0.04 * sender.audience.control.rate)

    def _wait_for_laggards(self, elapsed: float, now: float) -> bool:
        """Whether a client must catch up before the next round. One that won't moves to TCP."""
        backlogs = {request.client: request.backlog for request in self.listening()}
        for client in laggards(backlogs, elapsed, not self.pump.sender.unsent_bytes):
            self.pump.sender.audience.dismiss(client, SLOW, now)
            self.pump.turn()
        return any(request.pending and request.backlog.full for request in self.listening())

    def _rekey_when_drained(self) -> None:
        if not self.pump.sender.open_rounds:
            self.rekey = False
            self.pump.stop()
            self.pump = self._new_pump()
            for request in self.requests.values():
                if request.buffer_bytes:
                    self._listen(request)
                    self._forward(request.client, Route(""))
            self._wake.set()

    async def _next_round(self) -> bool:
        source = self._source
        waiting = {request.client: request for request in self.listening() if request.pending}
        if not waiting:
            return False
        pending = {client: request.pending for client, request in waiting.items()}
        bundles = next_bundles(pending, source.engine.F, source.segment_bytes)
        code, stream, failed = await source.encode({client: bundles[client] for client in waiting})
        if failed:
            for request in self.requests.values():
                withdraw(request, source.lost_with(failed, request.pending))
                withdraw(request, [s for s in failed if s in request.pending])
            return True
        # While the round was encoded, clients may have left or moved to TCP.
        served = [r for r in self.listening() if r is waiting.get(r.client)]
        if served := [request for request in served if request.client in code.demands]:
            self._announce(code, stream, served)
        return True

    def _announce(self, code: RoundCode, stream: memoryview, served: Sequence[Request]) -> None:
        counters, sender = self.counters, self.pump.sender
        counters.rounds += 1
        counters.packets += code.packets
        counters.bound_bytes += code.bound_bytes
        counters.plain_bytes += sum(segment.size for segment in code.segments)
        with suppress(OSError):
            socket = self._transmitter.socket
            limit = datagram_limit(socket, socket.getpeername()[0])
            sender.datagram_bytes = min(limit, *(r.datagram_bytes for r in self.listening()))
        piece_bytes = sender.datagram_bytes - datagram.OVERHEAD
        layout = pack_layout(code.segments, list(code.demands.values()))
        message = Round(counters.rounds, sender.sequence, piece_bytes, *layout)
        for request in served:
            segments = code.segments_for(request.client)
            for segment in segments:
                request.pending.pop(segment, None)
            self.count_lacking(request, segments)
            request.backlog.add(message.number, segments, code.size)
            request.last_round = message.number
            request.channel.send(message)
            self._account(request)
        self._lookahead, self._wants_room = code.size, True
        sender.start_round(message.number, stream, (request.client for request in served))
        self.pump.turn()

    def count_lacking(self, request: Request, segments: Sequence[Segment]) -> None:
        for segment in segments:
            self.counters.uncoded_bytes += self._source.lacking_bytes(request.client, segment)
            if not self._source.holds(request.client, segment):
                self.counters.uncached_bytes += segment.size
                request.record.stale_cache = True
