"""Fetching shares or whole segments: one request at a time over TCP, or in rounds."""

import asyncio
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from math import inf

from cacheclient.cache.client_plan import ClientPlan
from cacheclient.cache.folder import Reason
from cacheclient.cache.packs import SHARES_A_PACK
from cacheclient.connection.connection import Connection
from cacheclient.delivery.decoder import Decoded
from cacheclient.delivery.download import Download
from cacheclient.placement.asking import Asker
from cacheclient.placement.lacking import Lacking
from cacheclient.placement.limits import PlacementLimits
from cacheclient.placement.reporter import HoldingsReporter
from codedcache.errors import ProtocolError, StorageError
from codedcache.segments import Segment
from codedcache.system.progress import Progress
from codedcache.wire.messages import TCP_OVERHEAD, Common, Place, Share, Shares

_REQUESTS_AHEAD = 4
"""Over TCP this many requests are open at once, so that the link stays busy during writes."""


class Transfer:
    """Fetches what placement finds lacking into the cache, and owns the count of its progress.

    It is the sink of its own Download. `in_rounds` and `over_tcp` return early when the allowed
    hours end, or when `is_outdated` is set.
    """

    def __init__(
        self,
        connection: Connection,
        client_plan: ClientPlan,
        reporter: HoldingsReporter,
        limits: PlacementLimits,
        progress: Progress,
    ) -> None:
        self.placed_bytes = 0
        self.is_running = False
        self.is_outdated = False  # Set by placement, when what it wants has changed.
        self._connection = connection
        self._client_plan = client_plan
        self._reporter = reporter
        self._limits = limits
        self._progress = progress
        self._reason: Reason | None = None  # Why whole segments are being fetched; None for shares.
        self._done = self._total = 0

    @property
    def _may_go_on(self) -> bool:
        return self._limits.is_open and not self.is_outdated

    async def in_rounds(self, lacking: Lacking, buffer_bytes: int) -> None:
        """Takes part in the server's placement, which multicasts what several clients lack."""
        connection = self._connection
        rate = 0 if self._limits.rate == inf else int(self._limits.rate)
        asker = Asker(connection, lacking)
        if asker.is_in_parts:
            await asyncio.to_thread(lacking.prepare_lookup)
        new = asker.ask({})
        shares_of = None if lacking.reason else asker.by_short_id
        download = Download(connection, self._client_plan, self, buffer_bytes, shares_of)
        connection.register({Common: asker.on_common})
        self._begin(lacking)
        try:
            while (new or download.wanted or connection.jobs) and self._may_go_on:
                if new:
                    download.expect([*download.wanted.values(), *new])
                    self._reporter.awaited = download.wanted
                    download.send_ready(rate)
                await connection.step()
                new = asker.ask(download.wanted)
            await download.finish(verified=not (new or download.wanted or lacking.left))
        except StorageError:
            download.expect(())
            await connection.drop_jobs()
            await download.finish(verified=False)
            raise
        finally:
            connection.unregister([Common])
            await download.close()
            self._end()

    async def over_tcp(self, lacking: Lacking) -> None:
        """Asks for shares a batch at a time, and the server answers each batch at once."""
        limits, connection = self._limits, self._connection
        depth = 1 if limits.background or limits.rate < inf else _REQUESTS_AHEAD
        asked: deque[list[Segment]] = deque()
        batches, due = self._batches(lacking), time.monotonic()
        self._begin(lacking)
        try:
            while True:
                if depth == 1:  # A slow sync skips what a `join` has placed meanwhile.
                    await asyncio.to_thread(self._client_plan.store.catch_up)
                while len(asked) < depth and self._may_go_on and (batch := next(batches, None)):
                    connection.send(Place(b"".join(s.id for s in batch), limits.background))
                    asked.append(batch)
                if not asked:
                    return
                size = await self._store_answer(asked.popleft())
                if limits.rate < inf:
                    due = max(due + TCP_OVERHEAD * size / limits.rate, time.monotonic())
                    await asyncio.sleep(due - time.monotonic())
        except StorageError:
            for _ in asked:  # The connection goes on, so its answers must be taken.
                await connection.expect(Shares)
            raise
        finally:
            self._end()

    def write(self, decoded: Decoded) -> None:
        if self._reason:
            self._client_plan.space.place_whole(decoded, self._reason)
        else:
            self._client_plan.space.place([Share(each.id, bytes(data)) for each, data in decoded])

    def on_written(self, segments: Sequence[Segment]) -> None:
        self._reporter.report(segment.id for segment in segments)
        size = sum(
            s.size if self._reason else self._client_plan.share_bytes(s.size) for s in segments
        )
        self.placed_bytes += size
        self._done += size
        self._progress("Placing", self._done, self._total)

    def _begin(self, lacking: Lacking) -> None:
        self.is_running, self._reason = True, lacking.reason
        self._done, self._total = 0, lacking.size
        self._progress("Placing", 0, self._total)

    def _end(self) -> None:
        self.is_running, self._reporter.awaited = False, ()
        self._reporter.report()
        self._progress("Placing", 0, 0)

    async def _store_answer(self, batch: list[Segment]) -> int:
        """Stores the server's answer for that batch, and returns the bytes of its shares."""
        asked, decoded = {segment.id: segment for segment in batch}, []
        for segment_id, data in (await self._connection.expect(Shares)).shares:
            segment = asked.pop(segment_id, None)
            if not segment or len(data) != self._client_plan.share_bytes(segment.size):
                raise ProtocolError("The server sent a share that was not asked for.")
            decoded.append((segment, data))
        self._reporter.awaited = {segment.id for segment in batch}
        await asyncio.to_thread(self.write, decoded)
        self._reporter.awaited = ()
        self.on_written([segment for segment, _ in decoded])
        return sum(len(data) for _, data in decoded)

    def _batches(self, segments: Iterable[Segment]) -> Iterator[list[Segment]]:
        """A batch fits a pack, and the server allows its segments the bytes of one full one."""
        batch: list[Segment] = []
        free_bytes = limit = self._connection.welcome.segment_bytes
        for segment in segments:
            if segment.id in self._client_plan.shares:
                continue
            if batch and (segment.size > free_bytes or len(batch) == SHARES_A_PACK):
                yield batch
                batch, free_bytes = [], limit
            batch.append(segment)
            free_bytes -= segment.size
        if batch:
            yield batch
