"""Placement: telling the server what the cache holds, and getting the shares that it lacks."""

import asyncio
import logging
from collections.abc import Sequence

from cacheclient.cache.column import open_column
from cacheclient.cache.space import on_disk
from cacheclient.connection.link import Link, Progress
from cacheclient.placement.pace import Pace
from cacheclient.placement.tidying import tidy
from cacheclient.placement.transfer import Transfer
from cacheclient.placement.wanted import NOTHING, Ranked, from_the_top
from codedcache.errors import ProtocolError, StorageError
from codedcache.segments import ID_BYTES, Segment, set_digest
from codedcache.system.files import DISK_FULL
from codedcache.units import format_size
from codedcache.wire.messages import MAX_LIBRARY_SEGMENTS, Holding, Inventory, Quota, Signed

log = logging.getLogger(__name__)

_PASSES = 3
"""The library may change during one. One that never stops changing must not hold up a `join`."""


class Placement:
    def __init__(
        self, link: Link, progress: Progress, pace: Pace | None = None, buffer_bytes: int = 0
    ) -> None:
        """With `buffer_bytes`, it takes part in a multicast where the server offers one."""
        self.column = open_column(link.cache, link.welcome, link.access.client)
        self.store = self.column.store
        self.wanted_bytes = 0  # What the cache should hold.
        self.lacking_bytes = 0
        self.unavailable = ""  # Why part of the library can't be read just now.
        self._link = link
        self._pace = pace or Pace()
        self._buffer_bytes = buffer_bytes
        self._transfer = Transfer(link, self.column, self._pace, progress)
        self._ranked = NOTHING
        self._was_short = False

    @property
    def placed_bytes(self) -> int:
        return self._transfer.placed_bytes

    @property
    def is_placing(self) -> bool:
        return self._transfer.is_running

    def claim(self) -> None:
        self._link.cache.claim(self._link.invite.fingerprint, self._link.access.client)

    def claim_if_room(self) -> bool:
        try:
            self.claim()
        except StorageError as error:
            if getattr(error.__cause__, "errno", None) not in DISK_FULL:
                raise
            log.warning("The disk of %s is full, so nothing is cached.", self._link.cache.folder)
            return False
        return True

    async def look(self, reserve: int = 0) -> None:
        """Reads what the cache holds and may hold, if `reserve` bytes of its disk stay free."""
        await asyncio.to_thread(self.store.refresh)
        budget, shares = self._link.welcome.budget, len(self.store.slots)
        await asyncio.to_thread(self.column.space.measure, budget, shares, reserve)

    async def declare(self, reserve: int = 0) -> Ranked | None:
        """Tells the server what is cached. Returns its list, unless the cache holds just that."""
        link, space = self._link, self.column.space
        await self.look(reserve)
        # A watcher needs the list, so that later it is sent only the changes.
        needs_list = link.welcome.level and (link.access.watching or space.used > space.cap)
        digest = b"" if needs_list else set_digest(self.store.slots)
        link.send(Holding(digest, self._ranked.summary.version))
        middle, summary = await self._receive_list()
        self.unavailable = summary.unavailable
        if summary.same:
            self.column.declared.set()
            return None
        first, self._ranked = self._ranked is NOTHING, self._ranked.changed(middle, summary)
        listed = {segment.id for segment in self._ranked.segments}
        held = listed & self.store.slots.keys()
        if first or summary.held != len(held) or not link.welcome.level:
            link.tell_held(held, present=True)
            if summary.held or not link.welcome.level:
                link.tell_held(listed - held, present=False)
        self.column.declared.set()
        shares = len(self._ranked.within_budget())
        await asyncio.to_thread(space.measure, summary.budget, shares, reserve)
        return self._ranked

    async def sync(self, reserve: int = 0, *, free_at_once: bool = False) -> None:
        """Makes the cache match the top of the ranked list, as far as it has room."""
        passes = 0
        while True:
            ranked = await self.declare(reserve)
            wanted = await self._choose(ranked) if ranked else []
            cache = self._link.cache
            await asyncio.to_thread(tidy, cache, self.column, ranked, wanted, free_at_once)
            self._link.tell_held(self.column.space.take_freed(), present=False)
            lacking = [segment for segment in wanted if segment.id not in self.store.slots]
            self.wanted_bytes = self._share_bytes(wanted) if ranked else self.store.size
            self.lacking_bytes = self._share_bytes(lacking)
            if not lacking or passes == _PASSES or (passes and self.unavailable):
                return
            if not self._pace.is_open:
                await self._pace.wait_for_window(self._link)
                continue
            log.info("Placing %s in %s.", format_size(self.lacking_bytes), cache.folder)
            if self._link.welcome.multicast_placement and self._buffer_bytes:
                await self._transfer.in_rounds(lacking, self._ranked.segments, self._buffer_bytes)
            else:
                await self._transfer.over_tcp(lacking)
            if self._pace.is_open:
                passes += 1

    async def replace(self, segments: Sequence[Segment]) -> None:
        """For shares that were found damaged."""
        await self._transfer.over_tcp(segments)

    async def _receive_list(self) -> tuple[list[Segment], Inventory]:
        segments: list[Segment] = []
        while True:
            page = await self._link.expect(Inventory)
            segments += page.segments
            if len(segments) > MAX_LIBRARY_SEGMENTS or any(
                size > self._link.welcome.segment_bytes or len(key) != ID_BYTES
                for key, size in page.segments
            ):
                raise ProtocolError("The server's list of segments is past the limits.")
            if not page.more:
                return segments, page

    async def _choose(self, ranked: Ranked) -> list[Segment]:
        """What the cache should hold. The server is told if that is less than it would like."""
        await self.column.build()
        space, offered = self.column.space, ranked.within_budget()
        wanted = from_the_top(
            offered, space.limit, lambda size: on_disk(self.column.share_bytes(size))
        )
        short = len(wanted) < len(offered)
        if self._link.welcome.level:
            self._link.send(Quota(Signed(sum(s.size for s in wanted) if short else -1)))
        if short and space.cause and not self._was_short:
            log.log(
                logging.INFO if space.cause == "--max-cache" else logging.WARNING,
                "The cache is limited by %s to %s of %s, so the lowest-ranked files go uncached.",
                space.cause,
                *(format_size(self._share_bytes(each)) for each in (wanted, offered)),
            )
        self._was_short = short
        return wanted

    def _share_bytes(self, segments: Sequence[Segment]) -> int:
        return sum(self.column.share_bytes(segment.size) for segment in segments)
