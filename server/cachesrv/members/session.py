"""One authenticated connection: catalogue, placement, and the client's request."""

import asyncio
import logging
from itertools import islice
from typing import TYPE_CHECKING

from cachesrv.delivery.request import Request
from codedcache.errors import ProtocolError
from codedcache.names import as_text
from codedcache.segments import Segment, split_ids
from codedcache.system.channel import Channel
from codedcache.system.interfaces import datagram_limit
from codedcache.transport.datagram import MIN_BYTES
from codedcache.units import counted, format_size
from codedcache.wire import messages as m

if TYPE_CHECKING:
    from cachesrv.delivery.dispatcher import Dispatcher

log = logging.getLogger(__name__)

_MAX_NAME_BYTES = 256 << 20


class Session:
    def __init__(self, service: "Dispatcher", channel: Channel, hello: m.Hello) -> None:
        self.channel = channel
        self.hello = hello
        self.client = hello.client
        self._service = service
        self._source = service.source
        self._request: Request | None = None
        self._name_bytes = 0
        self._placing = False

    async def run(self) -> None:
        """Serves the client until the connection ends, which raises."""
        self.channel.shortcut = self._on_progress
        try:
            while True:
                await self._handle(await self.channel.receive())
        finally:
            self._leave(None)

    def _on_progress(self, message: m.Message) -> bool:
        """Handles the messages that come by the thousand. Returns False for any other."""
        if self.hello.role != "join" or not isinstance(message, m.Feedback | m.Missing | m.Done):
            return False
        if self._request and (delivery := self._service.delivery_of(self._request)):
            delivery.on_message(self._request, message)
        return True

    async def _handle(self, message: m.Message) -> None:
        role, request = self.hello.role, self._request
        if self._on_progress(message):
            return
        match message:
            case m.Find():
                await self._find(message)
            case m.Holding() if role != "list":
                await self._inventory(message)
            case m.Held() if role != "list":
                self._held(message)
            case m.Place() if role != "list":
                await self._place(message)
            case m.Want() if role == "join":
                self._want(message)
            case m.Ready() if request:
                self._ready(request, message)
            case m.Again() if request:
                request.again.update(dict.fromkeys(self._segments(message.ids)))
                self._service.submit(request)
            case m.Finished() if role == "join":
                self.channel.send(m.Goodbye())
                self._leave(message)
            case _:
                raise ProtocolError(f"{type(message).__name__} is not allowed here.")

    async def _find(self, find: m.Find) -> None:
        pages = (await self._source.fresh_catalogue()).find(find.demands)
        while page := await asyncio.to_thread(next, pages, None):
            self._send_aside(page)
            await self.channel.drain()

    async def _inventory(self, holding: m.Holding) -> None:
        catalogue = await self._source.fresh_catalogue()
        same = holding.digest == catalogue.digest
        if same:
            self._source.holdings.set(self.client, catalogue.locations, present=True)
        else:
            segments = (Segment(key, where.size) for key, where in catalogue.locations.items())
            while page := tuple(islice(segments, m.MAX_LIST)):
                self._send_aside(m.Inventory(page, same, more=True))
                await self.channel.drain()
        self._send_aside(m.Inventory((), same, more=False))
        await self.channel.drain()

    def _held(self, held: m.Held) -> None:
        catalogue, holdings = self._source.catalogue, self._source.holdings
        holdings.set(self.client, split_ids(held.ids), held.present)
        if self._placing and holdings.bytes[self.client] == catalogue.distinct_bytes:
            self._placing = False
            log.info("Client %d holds its share of the library.", self.client)

    async def _place(self, place: m.Place) -> None:
        source = self._source
        segments = [s for key in split_ids(place.ids) if (s := source.catalogue.segment(key))]
        if len(segments) > m.MAX_LIST or sum(s.size for s in segments) > source.segment_bytes:
            raise ProtocolError("A placement request may span at most one full segment's bytes.")
        if place.background:
            await self._service.idle.wait()
        if not self._placing:
            self._placing = True
            log.info("Placing shares on client %d.", self.client)
        rows = source.engine.cached(self.client)
        shares = zip(segments, await source.read_rows([(s, rows) for s in segments]), strict=True)
        answer = m.Shares(tuple(m.Share(s.id, data) for s, data in shares if data is not None))
        self._service.totals.placement_bytes += self._send_aside(answer)
        await self.channel.drain()

    def _want(self, want: m.Want) -> None:
        request = self._request = self._request or Request(self.client, self.channel)
        self._name_bytes += sum(len(name) + 64 for name in want.names)
        if self._name_bytes > _MAX_NAME_BYTES:
            raise ProtocolError("The request names too many files.")
        request.record.files += map(as_text, want.names)
        request.demanded_bytes += want.size
        for segment in self._segments(want.ids):
            request.wanted_bytes += segment.size * (segment not in request.pending)
            request.pending[segment] = None

    def _segments(self, ids: bytes) -> list[Segment]:
        """The segments that exist. The client is told of the others."""
        catalogue = self._source.catalogue
        found = {key: catalogue.segment(key) for key in split_ids(ids)}
        if gone := b"".join(key for key, segment in found.items() if not segment):
            self.channel.send(m.Gone(gone))
        return [segment for segment in found.values() if segment]

    def _ready(self, request: Request, ready: m.Ready) -> None:
        if not self._service.delivery_of(request):
            limit = datagram_limit(self.channel.socket, self._service.welcome.group)
            request.datagram_bytes = max(MIN_BYTES, min(limit, ready.datagram_bytes))
            request.buffer_bytes = ready.buffer_bytes
            names = request.record.files
            what = names[0] if len(names) == 1 else counted(len(names), "file")
            log.info("Client %d asks for %s (%s).", self.client, what,
                     format_size(request.demanded_bytes))  # fmt: skip
        self._service.submit(request)

    def _send_aside(self, message: m.Message) -> int:
        """Sends something that is no part of a delivery's cost."""
        size = self.channel.send(message)
        if self._request:
            self._request.accounted_bytes += size
        return size

    def _leave(self, finished: m.Finished | None) -> None:
        request, self._request, self._name_bytes = self._request, None, 0
        if request and (delivery := self._service.delivery_of(request)):
            if not finished:
                log.warning("Client %d left before it had its files.", self.client)
            delivery.leave(request, finished)
