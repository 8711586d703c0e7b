"""Placement: telling the server what the cache holds, and fetching the shares that it lacks."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from math import inf

from cacheclient.connection.link import Link, Progress
from cacheclient.placement.window import Window
from codedcache.errors import ProtocolError, SchemeError
from codedcache.schemes.plan import Plan
from codedcache.segments import MAX_SEGMENT_BYTES, Segment, set_digest
from codedcache.system.files import check_space
from codedcache.units import counted, format_size
from codedcache.wire.messages import (
    MAX_LIBRARY_SEGMENTS,
    Held,
    Holding,
    Inventory,
    Place,
    Shares,
    id_pages,
)

log = logging.getLogger(__name__)

_SEGMENTS_A_PACK = 512
_PASSES = 3


@dataclass(frozen=True)
class Pace:
    """How gently to place."""

    rate: float = inf
    window: Window | None = None
    background: bool = False  # The server answers only while no delivery runs.


class Placement:
    def __init__(self, link: Link, progress: Progress, pace: Pace | None = None) -> None:
        self.client = link.access.client
        self.plan = _checked_plan(link)
        self.store = link.cache.store(link.welcome.plan, self.client)
        self.placed_bytes = 0
        self._link = link
        self._progress = progress
        self._pace = pace or Pace()
        self._looked_until = 0.0
        link.cache.claim(link.invite.fingerprint, self.client)

    async def declare(self) -> dict[bytes, Segment] | None:
        """Tells the server what is cached. Returns its segments, unless they are just those."""
        await asyncio.to_thread(self.store.refresh)
        self._link.send(Holding(set_digest(self.store.slots)))
        library: dict[bytes, Segment] = {}
        while True:
            page = await self._link.expect(Inventory)
            library.update((segment.id, segment) for segment in page.segments)
            if len(library) > MAX_LIBRARY_SEGMENTS or any(
                segment.size > self._link.welcome.segment_bytes for segment in page.segments
            ):
                raise ProtocolError("The server's list of segments is past the limits.")
            if not page.more:
                break
        if page.same:
            return None
        self.tell(library.keys() & self.store.slots.keys(), present=True)
        self.tell(library.keys() - self.store.slots.keys(), present=False)
        return library

    def tell(self, ids: Iterable[bytes], *, present: bool) -> None:
        for page in id_pages(ids):
            self._link.send(Held(page, present))

    async def sync(self, reserve: int = 0) -> None:
        """Makes the cache match the library, and leaves `reserve` bytes of its disk free."""
        await asyncio.to_thread(self._link.cache.free_other_plans, self.store)
        for _ in range(_PASSES):  # The library may change meanwhile.
            library = await self.declare()
            if damaged := len(self.store.unreadable):
                log.warning("Replacing %s in the cache.", counted(damaged, "damaged file"))
            await asyncio.to_thread(
                self.store.retain, self.store.slots if library is None else library
            )
            lacking = [s for s in (library or {}).values() if s.id not in self.store.slots]
            if not lacking:
                return
            size = int(sum(segment.size for segment in lacking) * self.plan.cache)
            check_space(self._link.cache.folder, size + 64 * len(lacking) + reserve)
            log.info("Placing %s in %s.", format_size(size), self._link.cache.folder)
            await self.place(lacking)

    async def place(self, segments: Collection[Segment]) -> None:
        """Requests run ahead of the answers, so that the link stays busy while we write."""
        pace, share = self._pace, float(self.plan.cache)
        depth = 1 if pace.background or pace.rate < inf else 4
        done, total = 0, sum(segment.size for segment in segments)
        asked: deque[list[Segment]] = deque()
        batches, due = self._batches(segments), time.monotonic()
        try:
            while True:
                await self._wait_for_window()
                if depth == 1:
                    await self._look_around()
                while len(asked) < depth and (batch := next(batches, None)):
                    self._link.send(Place(b"".join(s.id for s in batch), pace.background))
                    asked.append(batch)
                if not asked:
                    return
                self._progress("Placing", int(done * share), int(total * share))
                size = await self._take(asked[0])
                done += sum(segment.size for segment in asked.popleft())
                if pace.rate < inf:
                    due = max(due + 1.05 * size / pace.rate, time.monotonic())
                    await asyncio.sleep(due - time.monotonic())
        finally:
            self._progress("Placing", 0, 0)

    async def _take(self, batch: list[Segment]) -> int:
        shares, sizes = (await self._link.expect(Shares)).shares, dict(batch)
        if any(len(share.data) > sizes.pop(share.id, -1) for share in shares):
            raise ProtocolError("The server sent a share that was not asked for.")
        await asyncio.to_thread(self.store.add, shares)
        self.tell((share.id for share in shares), present=True)
        self.placed_bytes += (size := sum(len(share.data) for share in shares))
        return size

    def _batches(self, segments: Iterable[Segment]) -> Iterator[list[Segment]]:
        batch: list[Segment] = []
        room = limit = self._link.welcome.segment_bytes
        for segment in segments:
            if segment.id in self.store.slots:
                continue
            if batch and (segment.size > room or len(batch) == _SEGMENTS_A_PACK):
                yield batch
                batch, room = [], limit
            batch.append(segment)
            room -= segment.size
        if batch:
            yield batch

    async def _look_around(self) -> None:
        """A slow sync skips what a `join` on the same cache has placed meanwhile."""
        if (started := time.monotonic()) > self._looked_until:
            await asyncio.to_thread(self.store.refresh)
            self._looked_until = started + 50 * (time.monotonic() - started)

    async def _wait_for_window(self) -> None:
        window = self._pace.window
        if window and not window.holds(datetime.now().time()):
            self._progress("Placing", 0, 0)
            log.info("Waiting until %s to place.", window.start.strftime("%H:%M"))
            while not window.holds(datetime.now().time()) and not self._link.channel.closed.done():
                await asyncio.wait([self._link.channel.closed], timeout=5)


def _checked_plan(link: Link) -> Plan:
    try:
        plan = Plan.from_spec(link.welcome.plan)
    except SchemeError as error:
        raise ProtocolError(f"The server's plan can't be used. {error}") from None
    if (
        not plan.F <= link.welcome.segment_bytes <= MAX_SEGMENT_BYTES
        or link.access.client >= plan.K
    ):
        raise ProtocolError("The server's plan does not fit its segment size or this id.")
    return plan
