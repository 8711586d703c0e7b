"""Getting what the gateway's readers lack from the server, on one connection."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping

from cacheclient.cache.client_plan import ClientPlan
from cacheclient.connection.connection import Connection
from cacheclient.delivery.decoder import Sink
from cacheclient.delivery.download import Download
from cacheclient.delivery.multicast import MulticastReader
from cacheclient.gateway.readahead.deadlines import StatedDeadlines
from cacheclient.gateway.readahead.reader import Deadline
from codedcache.errors import ProtocolError
from codedcache.segments import Segment
from codedcache.system.waiting import cancel_and_wait
from codedcache.wire import messages as m
from codedcache.wire.levels import Since

_IDLE_SECONDS = 10
"""With nothing to want for this long, the client leaves the delivery and the multicast group."""
_LISTEN_SECONDS = 4
"""The server sends something well within this time after it has asked a box to listen."""
_READS_AT_ONCE = 64
"""The server queues the answers to short reads, which must stay far below what it allows a peer."""


class SegmentFetcher:
    """Owns this client's part in the server's deliveries for as long as a connection lasts.

    It joins a delivery when the gateway first wants a segment, and leaves it when idle. Segments
    go to the sink, and `on_left` is called when it can take wants again after leaving.
    """

    def __init__(
        self,
        connection: Connection,
        client_plan: ClientPlan,
        sink: Sink,
        buffer_bytes: int,
        on_gone: Callable[[Segment], None],
        on_left: Callable[[], None],
    ) -> None:
        self.has_short_reads = connection.welcome.level >= Since.SHORT_READS
        self._connection = connection
        self._client_plan = client_plan
        self._sink = sink
        self._buffer_bytes = buffer_bytes
        self._on_gone = on_gone
        self._on_left = on_left
        self._download: Download | None = None
        self._leaving = False
        self._deadlines = StatedDeadlines(connection.welcome.level)
        self._wanted: Mapping[Segment, Deadline] = {}
        self._wanted_at = 0.0
        self._named_files: set[bytes] = set()  # To the server, since joining the delivery.
        self._reads: deque[asyncio.Future[bytes]] = deque()  # The server answers in order.
        self._read_turns = asyncio.Semaphore(_READS_AT_ONCE)
        self._listening: asyncio.Task[None] | None = None
        connection.register(
            {m.Excerpt: self._on_excerpt, m.Goodbye: self._on_goodbye, m.Listen: self._on_listen}
        )

    @property
    def transport(self) -> str | None:
        """None while it is in no delivery."""
        if not self._download:
            return None
        return "tcp" if self._download.multicast.on_tcp else "multicast"

    def want(self, wanted: Mapping[Segment, Deadline], open_files: Iterable[m.File]) -> None:
        """Replaces what is wanted. Call it regularly while `transport` is not None."""
        now, send = time.monotonic(), self._connection.send
        if self._leaving or not (wanted or self._download):
            return
        download, joining = self._download, not self._download
        if not download:
            download = Download(self._connection, self._client_plan, self._sink, self._buffer_bytes)
            download.on_gone, self._download = self._on_gone, download
        for file in open_files if wanted else ():
            if file.name not in self._named_files:
                self._named_files.add(file.name)
                send(m.Want((file.name,), file.size, b""))
        arrived = {segment for segment in self._wanted if segment.id not in download.wanted}
        for message in self._deadlines.restate(wanted, arrived, now):
            send(message)
        self._wanted = wanted
        download.expect(wanted)
        if joining:
            download.send_ready()
        if wanted:
            self._wanted_at = now
        elif now - self._wanted_at > _IDLE_SECONDS:
            self._leaving = True
            send(m.Finished(True, download.multicast.lost, download.multicast.rejected))

    async def read(self, segment: Segment, start: int, stop: int) -> bytes | None:
        """That range, as checked by the server. None if it can't be had on this connection."""
        async with self._read_turns:
            if self._connection.is_closed:
                return None
            self._reads.append(answer := asyncio.get_running_loop().create_future())
            self._connection.send(m.Read(segment.id, start, stop - start))
            data = await answer
        return data if len(data) == stop - start else None

    async def close(self) -> None:
        self._leaving = True
        if self._listening:
            await cancel_and_wait(self._listening)
        while self._reads:
            self._on_excerpt(m.Excerpt(b""))
        if self._download:
            await self._download.close()

    def _on_listen(self, _: m.Listen) -> None:
        if not self._download and (not self._listening or self._listening.done()):
            self._listening = asyncio.create_task(self._listen())

    async def _listen(self) -> None:
        reader = MulticastReader(self._connection, 1, self._buffer_bytes, lambda _: None)
        try:
            if await reader.hears_anything(_LISTEN_SECONDS):
                self._connection.send(m.Heard())
        finally:
            await reader.close()

    def _on_excerpt(self, excerpt: m.Excerpt) -> None:
        if not self._reads:
            raise ProtocolError("The server sent Excerpt out of turn.")
        if not (answer := self._reads.popleft()).cancelled():
            answer.set_result(excerpt.data)

    async def _on_goodbye(self, _: m.Goodbye) -> None:
        if not (self._leaving and self._download):
            raise ProtocolError("The server sent Goodbye out of turn.")
        await self._download.close()
        self._download, self._leaving, self._wanted = None, False, {}
        self._deadlines = StatedDeadlines(self._connection.welcome.level)
        self._named_files.clear()
        self._on_left()
