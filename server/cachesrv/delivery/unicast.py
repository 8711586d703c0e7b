"""Last-resort delivery over TCP: just the packets that one client lacks."""

import asyncio
import time
from collections.abc import Sequence
from math import inf
from typing import TYPE_CHECKING

from cachesrv.delivery.request import Request
from cachesrv.delivery.source import Source
from codedcache.coding.schedule import next_bundles
from codedcache.errors import CodedCacheError
from codedcache.segments import Segment
from codedcache.wire.messages import MAX_LIST, Direct, Gone

if TYPE_CHECKING:
    from cachesrv.delivery.delivery import Delivery


def withdraw(request: Request, segments: Sequence[Segment]) -> None:
    """Tells a client that these segments have left the library."""
    for segment in segments:
        request.pending.pop(segment, None)
        request.again.pop(segment, None)
        request.wanted_bytes -= segment.size
    for at in range(0, len(segments), MAX_LIST):
        request.channel.send(Gone(b"".join(s.id for s in segments[at : at + MAX_LIST])))


class Unicast:
    """While the multicast is busy, a client on TCP gets one client's share of the link."""

    def __init__(self, delivery: "Delivery", source: Source, max_rate: float) -> None:
        self._delivery = delivery
        self._source = source
        self._max_rate = max_rate
        self._active = 0

    def serve(self, request: Request) -> None:
        if request.tcp_queue and (not request.unicast or request.unicast.done()):
            request.unicast = asyncio.create_task(self._serve(request))

    async def _serve(self, request: Request) -> None:
        self._active += 1
        try:
            while request.tcp_queue:
                await self._send_bundle(request)
        except CodedCacheError:
            pass  # The connection has ended, and its session ends the request.
        finally:
            self._active -= 1
            self._share_rate()

    async def _send_bundle(self, request: Request) -> None:
        source, client, queue = self._source, request.client, request.tcp_queue
        segments = next_bundles({client: queue}, source.engine.F, source.segment_bytes)[client]
        for segment in segments:
            del queue[segment]
        if queue is request.pending:
            self._delivery.count_lacking(request, segments)
        missing = source.engine.missing(client)
        wanted = [(s, missing if source.holds(client, s) else None) for s in segments]
        failed, due = [], time.monotonic()
        for (segment, rows), data in zip(wanted, await source.read_rows(wanted), strict=True):
            if data is None:
                failed.append(segment)
                continue
            at = 0
            while not at or at < len(data):
                rate = self._share_rate()
                step = int(min(1 << 18, max(1 << 12, rate * 0.005)))
                part, at = data[at : at + step], at + step
                size = request.channel.send(Direct(segment.id, rows is None, part, at < len(data)))
                self._delivery.counters.unicast_bytes += len(part)
                request.accounted_bytes += len(part)
                await request.channel.drain()
                due = max(due, time.monotonic() - 0.005) + 1.05 * size / rate
                await asyncio.sleep(due - time.monotonic())
            if queue is request.pending:
                self._delivery.delivered(request, segment.size)
        if failed:
            withdraw(request, failed + source.lost_with(failed, request.pending))

    def _share_rate(self) -> float:
        """Divides --max-rate between multicast and TCP, and returns one TCP client's part."""
        control = self._delivery.pump.sender.audience.control
        listening = len(self._delivery.listening())
        if listening or not self._active:
            control.max_rate = self._max_rate
        if not listening:
            return self._max_rate / max(1, self._active)
        if self._max_rate < inf:
            control.max_rate *= listening / (listening + self._active)
        return control.rate / listening
