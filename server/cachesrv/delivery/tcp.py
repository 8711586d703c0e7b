"""Serving requests over TCP: just the packets that one client lacks, or just its shares."""

import asyncio
import time
from collections.abc import Sequence

from cachesrv.delivery.connections import RequestChannels
from cachesrv.delivery.encoder import RoundEncoder
from cachesrv.delivery.statistics import OVER_TCP, Statistics
from codedcache.errors import CodedCacheError
from codedcache.scheduling.bundles import next_bundle
from codedcache.scheduling.request import Kind, Request
from codedcache.segments import Segment
from codedcache.transport.transmission import Transmission
from codedcache.wire.messages import TCP_OVERHEAD, Direct, Message

SPARE_LINK_SECONDS = 0.05
"""How often placement over TCP looks whether viewers have left the link spare."""
_PART_SECONDS = 0.005
"""A segment is sent in parts that take about this long each, so that the link sees no bursts."""
_SMALLEST_PART, _LARGEST_PART = 4 << 10, 256 << 10


class TcpWriter:
    """Owns a task for each request that the Transmission wants served over TCP."""

    def __init__(
        self,
        transmission: Transmission,
        encoder: RoundEncoder,
        channels: RequestChannels,
        statistics: Statistics,
    ) -> None:
        self._transmission = transmission
        self._encoder = encoder
        self._channels = channels
        self._statistics = statistics
        self._tasks: dict[Request, asyncio.Task[None]] = {}

    def serve(self, request: Request) -> None:
        """Starts a task for the request, if it needs one and has none."""
        if request not in self._tasks and self._transmission.tcp_queue(request):
            self._tasks[request] = asyncio.create_task(self._serve(request))

    def cancel(self, request: Request) -> None:
        if task := self._tasks.pop(request, None):
            task.cancel()

    async def close(self) -> None:
        tasks = list(self._tasks.values())
        for request in list(self._tasks):
            self.cancel(request)
        if tasks:
            await asyncio.wait(tasks)

    async def _serve(self, request: Request) -> None:
        encoder = self._encoder
        try:
            while queue := self._transmission.tcp_queue(request):
                segments = next_bundle(queue, encoder.engine.F, encoder.segment_bytes)
                if request.kind.is_placement:
                    await self._place(request, segments)
                else:
                    await self._send_packets(request, segments)
        except CodedCacheError:
            pass  # The connection has ended, and its session ends the request.
        finally:
            self._tasks.pop(request, None)
            self._transmission.divide_rate(len(self._tasks))

    async def _place(self, request: Request, segments: Sequence[Segment]) -> None:
        """Sends a bundle at one stroke, since the end of the transmission can cancel this task."""
        if request.kind is Kind.PLACE:
            answer = await self._encoder.read_shares(request.client, segments)
            payloads = {share.id: share.data for share in answer.shares}
            messages: list[tuple[Message, int]] = [(answer, sum(map(len, payloads.values())))]
        else:
            parts = [x for x in await self._read_packets(request, segments) if x is not None]
            payloads = {part.id: part.data for part in parts}
            messages = [(part, len(part.data)) for part in parts]
        size = sum(payload for _, payload in messages)
        while not self._transmission.reserve_for_placement(size, time.monotonic()):
            await asyncio.sleep(SPARE_LINK_SECONDS)
        request.dequeue(segments)
        self._statistics.on_delivered(request, OVER_TCP, (s for s in segments if s.id in payloads))
        self._report_unreadable(request, [s for s in segments if s.id not in payloads])
        size = sum(self._channels.send(request, *each) for each in messages)
        await self._pace(request, size, time.monotonic())

    async def _read_packets(
        self, request: Request, segments: Sequence[Segment]
    ) -> list[Direct | None]:
        """What the client lacks of each segment, or None for one that can't be read."""
        wanted = [(s, self._encoder.lacking_rows(request.client, s)) for s in segments]
        contents = await self._encoder.read_rows(wanted)
        return [
            None if data is None else Direct(segment.id, rows is None, data, more=False)
            for (segment, rows), data in zip(wanted, contents, strict=True)
        ]

    async def _send_packets(self, request: Request, segments: Sequence[Segment]) -> None:
        request.dequeue(segments)
        contents = await self._read_packets(request, segments)
        unreadable, due = [], time.monotonic()
        for segment, direct in zip(segments, contents, strict=True):
            if direct is None:
                unreadable.append(segment)
                continue
            at, more = 0, True
            while more:
                size = min(_LARGEST_PART, max(_SMALLEST_PART, _PART_SECONDS * self._rate(request)))
                part = direct.data[at : at + int(size)]
                at += len(part)
                more = at < len(direct.data)
                if not more:
                    self._statistics.on_delivered(request, OVER_TCP, [segment])
                sent = self._channels.send(
                    request, direct._replace(data=part, more=more), len(part)
                )
                self._statistics.link_shares.on_tcp(request.client, segment, sent)
                due = await self._pace(request, sent, due)
        self._report_unreadable(request, unreadable)

    def _report_unreadable(self, request: Request, unreadable: list[Segment]) -> None:
        if unreadable:
            lost = unreadable + self._encoder.in_same_files(unreadable, request.pending)
            self._channels.report_gone(request, lost)

    def _rate(self, request: Request) -> float:
        return min(self._transmission.divide_rate(len(self._tasks)), request.rate_limit)

    async def _pace(self, request: Request, size: int, due: float) -> float:
        """Waits until the rate allows more after `size` bytes, and returns that moment."""
        due = max(due, time.monotonic() - _PART_SECONDS) + TCP_OVERHEAD * size / self._rate(request)
        await self._channels[request].drain()
        await asyncio.sleep(due - time.monotonic())
        return due
