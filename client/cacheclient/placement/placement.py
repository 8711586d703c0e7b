"""Placement: telling the server what the cache holds, and fetching what it lacks."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from math import inf, log1p

import numpy as np

from cacheclient.cache.client_plan import open_client_plan
from cacheclient.cache.import_lock import is_importing
from cacheclient.cache.space import OverBudget
from cacheclient.cache.store import STEP_SECONDS
from cacheclient.connection.connection import Connection
from cacheclient.placement.assignment import Assignment
from cacheclient.placement.lacking import Lacking
from cacheclient.placement.limits import PlacementLimits
from cacheclient.placement.list_reader import ListReader
from cacheclient.placement.ranked import RankedCopy
from cacheclient.placement.reporter import HoldingsReporter
from cacheclient.placement.shortfall import Shortfall, find_shortfall
from cacheclient.placement.tidying import tidy
from cacheclient.placement.transfer import Transfer
from codedcache.errors import DiskError, StorageError
from codedcache.lists.ranked import Records, records_of
from codedcache.segments import Segment
from codedcache.system.progress import Progress
from codedcache.units import format_size
from codedcache.wire.levels import Since
from codedcache.wire.messages import Changed, DiskState

log = logging.getLogger(__name__)

_PASSES = 3
"""The library may change during a pass. One that never stops changing must not hold up a `join`."""
_LOADING_SECONDS = 1.5
"""Building a large index takes minutes. After this long, viewers and orders stop waiting for it."""
_IMPORT_SECONDS = 0.5
"""How often placement looks whether an import has begun or ended."""
_TIDY_SECONDS = 60 * 60
"""Where nothing changes, surplus shares are still looked at this often, since their time runs."""


class Placement:
    """Makes the cache match the top of the server's ranked list, over one connection.

    `join` and `sync` drive it. It owns the order of a pass: look at the cache, compare with the
    server, work out the shortfall in a thread, and hand that to the transfer.
    """

    def __init__(
        self,
        connection: Connection,
        progress: Progress,
        limits: PlacementLimits | None = None,
        buffer_bytes: int = 0,
    ) -> None:
        """`limits` are those of a `sync` or `run`. Without them it places only what a `join` needs.

        With `buffer_bytes`, it takes part in a multicast where the server offers one.
        """
        self.client_plan = open_client_plan(
            connection.cache, connection.welcome, connection.access.client
        )
        self.store = self.client_plan.store
        self.wanted_bytes = 0  # What the cache should hold.
        self.lacking_bytes = 0
        self.unavailable = ""  # Why part of the library can't be read just now.
        self.on_pins_fitted: Callable[[Records, int], None] = lambda pins, fitting: None
        self.on_shortfall: Callable[[], None] = lambda: None  # It has found what is lacking.
        self._waits_for = ""  # Why what is lacking is not being placed.
        self._placed_at_shortfall = 0
        self._limit_notice = ""
        self._connection = connection
        self._limits = limits or PlacementLimits()
        self._buffer_bytes = buffer_bytes
        self._list = ListReader(connection, self.store.ranked_blocks)
        self._reporter = HoldingsReporter(connection, self.client_plan)
        self._transfer = Transfer(
            connection, self.client_plan, self._reporter, self._limits, progress
        )
        self._pins: Records | None = None
        self._has_refused_pins = False
        self._is_for_join = limits is None
        self._margin = 0  # Bytes of --max-cache that are left for what blocks waste.
        self._margin_of = inf  # The --max-cache that the margin was found for.
        self._is_short = False  # The cache's own limit leaves out some of what is offered.
        self._settled: object = None  # All that the last pass depended on, if it lacked nothing.

    @property
    def placed_bytes(self) -> int:
        return self._transfer.placed_bytes

    @property
    def is_placing(self) -> bool:
        return self._transfer.is_running

    @property
    def unplaced_bytes(self) -> int:
        """`lacking_bytes`, less what has come since."""
        return max(0, self.lacking_bytes - self.placed_bytes + self._placed_at_shortfall)

    @property
    def hindrance(self) -> str:
        """A sentence on why the cache holds less than the server offers, if it does."""
        return self._waits_for or self._limit_notice

    async def claim(self) -> None:
        """Makes the cache this id's. Raises DiskError while its disk does not allow that."""
        connection = self._connection
        owner = connection.invite.fingerprint, connection.access.client
        await asyncio.to_thread(self.store.claim, *owner, connection.replaced)

    async def look(self, reserve: int = 0) -> None:
        """Reads what the cache holds and may hold, if `reserve` bytes of its disk stay free."""
        patience = time.monotonic() + _LOADING_SECONDS
        while not await asyncio.to_thread(self.store.refresh, STEP_SECONDS):
            if time.monotonic() > patience:
                self.client_plan.declared.set()
        self._reporter.start()
        if self._settled is None:  # Otherwise the list's own budget, which is newer, holds.
            await asyncio.to_thread(
                self.store.budget.measure, self._connection.welcome.budget, reserve
            )

    async def declare(self, reserve: int = 0, needs_list: bool = False) -> RankedCopy | None:
        """Tells the server what is cached, and returns its list.

        Without `needs_list`, it may return None if the cache holds just that.
        """
        connection, budget = self._connection, self.store.budget
        await self.look(reserve)
        # A watcher needs the list, so that later it is sent only the changes.
        needs_list |= connection.welcome.level >= Since.LONG_LIST and (
            connection.access.watching or budget.excess(budget.cap) > 0
        )
        digest = b"" if needs_list else await asyncio.to_thread(self.client_plan.shares.digest)
        self._reporter.report()
        ranked = await self._list.compare(digest)
        self.unavailable = ranked.summary.unavailable
        if not ranked.summary.same:
            await asyncio.to_thread(budget.measure, ranked.summary.budget, reserve)
            if budget.max_bytes != self._margin_of:
                self._margin, self._margin_of = 0, budget.max_bytes
            if self._inputs(ranked) != self._settled:
                await self._reporter.state(ranked)
        self.client_plan.declared.set()
        return None if ranked.summary.same else ranked

    async def sync(self, reserve: int = 0, *, free_at_once: bool = False) -> None:
        """Makes the cache match the top of the ranked list, as far as it has space."""
        passes = 0
        while True:
            ranked = await self.declare(reserve)
            await asyncio.to_thread(self.store.disk.require)
            await self._migrate()
            self._transfer.is_outdated = False
            lacking = await self._find_lacking(ranked, free_at_once)
            self.lacking_bytes = sum(each.size for each in lacking)
            self._placed_at_shortfall = self.placed_bytes
            is_over = not lacking or passes == _PASSES or bool(passes and self.unavailable)
            self._waits_for = self._describe_wait(is_over) if lacking else ""
            self.on_shortfall()
            if is_over:
                return
            if not self._limits.is_open:
                await self._limits.wait_for_window(self._connection)
                continue
            if not self._is_for_join and await self._waited_for_import():
                continue
            if await asyncio.to_thread(self.store.disk.look) is DiskState.READ_ONLY:
                raise DiskError(self.store.disk.cause)  # So that the link carries nothing in vain.
            folder, placed = self._connection.cache.folder, self.placed_bytes
            log.info("Placing %s in %s.", format_size(self.lacking_bytes), folder)
            try:
                for each in lacking:
                    if self._limits.is_open and not self._transfer.is_outdated:
                        await self._fetch(each)
            except OverBudget:  # Packs of small shares have taken more blocks than was reckoned.
                unplaced = self.lacking_bytes - (self.placed_bytes - placed)
                self._margin += self.store.files.cost(unplaced + 1)
            if self._limits.is_open and not self._transfer.is_outdated:
                passes += 1

    def pin(self, pins: Records | None) -> None:
        """These segments are held whole, ahead of all else. With None, what is pinned stays so."""
        if pins is self._pins:
            return
        if pins is not None and len(pins) and self._connection.welcome.level < Since.WHOLE_SEGMENTS:
            if not self._has_refused_pins:
                log.warning("--pin does nothing until the server is upgraded to codedcache 1.2.")
            self._has_refused_pins = True
        else:
            self._pins, self._settled = pins, None
            self._transfer.is_outdated = True
            self._connection.channel.post(Changed())  # That makes a watcher compare again.

    async def replace(self, segments: Sequence[Segment]) -> None:
        """Places again the shares that were found damaged."""
        size = sum(self.client_plan.share_bytes(segment.size) for segment in segments)
        everything = np.ones(len(segments), np.bool_)
        await self._transfer.over_tcp(Lacking(records_of(segments), everything, size, None))

    async def _fetch(self, lacking: Lacking) -> None:
        multicast = self._connection.welcome.multicast_placement and self._buffer_bytes
        watching = None if self._is_for_join else asyncio.create_task(self._stop_for_import())
        try:
            if multicast or lacking.reason:
                await self._transfer.in_rounds(lacking, self._buffer_bytes if multicast else 0)
            else:
                await self._transfer.over_tcp(lacking)
        finally:
            if watching:
                watching.cancel()

    async def _stop_for_import(self) -> None:
        while not await asyncio.to_thread(is_importing, self.store.cache.folder):
            await asyncio.sleep(_IMPORT_SECONDS)
        self._transfer.is_outdated = True
        self._connection.channel.post(Changed())  # That ends the wait for the next message.

    async def _waited_for_import(self) -> bool:
        """Whatever an import brings, the link need not."""
        closed, has_waited = self._connection.closed, False
        while await asyncio.to_thread(is_importing, self.store.cache.folder):
            if not has_waited:
                self._waits_for = "Placement waits for `cacheclient import` to finish."
                log.info("%s", self._waits_for)
            has_waited = True
            if (await asyncio.wait([closed], timeout=_IMPORT_SECONDS))[0]:
                raise closed.result()
        return has_waited

    async def _migrate(self) -> None:
        """The server admits one `sync` of an id, and a `join` does not place beside it.

        So no watcher of an earlier release is connected. A `join` does one step, and leaves the
        rest for later, since somebody waits for its files.
        """
        with suppress(StorageError):  # The cache works as it is, and placement may free space.
            while not await asyncio.to_thread(self.store.migrate, STEP_SECONDS):
                if self._is_for_join:
                    return

    async def _find_lacking(self, ranked: RankedCopy | None, at_once: bool) -> list[Lacking]:
        """The server is told if the cache should hold less than it would like."""
        if not ranked:
            await asyncio.to_thread(tidy, self.client_plan, None, False, at_once)
            self.wanted_bytes = self.store.cached_bytes
            return []
        if (inputs := self._inputs(ranked)) == self._settled:
            return []
        await self.client_plan.build()
        whole, pins = not self._is_for_join, self._pins
        if whole:
            assignment = Assignment(self._connection.welcome, ranked.summary, pins)
            await asyncio.to_thread(assignment.save, self.store.disk)
        shortfall = await asyncio.to_thread(
            find_shortfall, self.client_plan, ranked, pins, whole, at_once, self._margin
        )
        if self._connection.welcome.level >= Since.LONG_LIST:
            self._connection.send(shortfall.quota)
        self._reporter.report()
        self._explain_limit(shortfall)
        if pins is not None and shortfall.fitting_pins is not None:
            self.on_pins_fitted(pins, shortfall.fitting_pins)
        self.wanted_bytes = shortfall.wanted_bytes
        self._settled = None if shortfall.lacking or self._transfer.is_outdated else inputs
        return shortfall.lacking

    def _describe_wait(self, is_over: bool) -> str:
        if is_over:
            return self.unavailable or "The server can't send the rest yet."
        if (window := self._limits.window) and not self._limits.is_open:
            return f"Placement waits for its --window, which opens at {window.start:%H:%M}."
        return "The cache is being filled."

    def _inputs(self, ranked: RankedCopy) -> object:
        """What a pass depends on. While it stays equal, a watcher's check costs almost nothing."""
        budget = self.store.budget
        # Free space changes all the time, and counts only in steps of 1% and if it is the limit.
        disk = 100 * log1p(budget.limit.disk) // 1 if self._is_short else None
        return (
            ranked.summary if ranked.summary.root else object(),  # A 1.0 server has no versions.
            (
                self.store.contents.version,
                self.store.has_damaged_packs,
                self._reporter.must_restate,
            ),
            (budget.cap, disk, self._margin, time.monotonic() // _TIDY_SECONDS),
        )

    def _explain_limit(self, shortfall: Shortfall) -> None:
        cause, is_short = self.store.budget.own_limit_name, shortfall.is_limited_here
        if is_short and not self._is_short:
            level = logging.INFO if cause == "--max-cache" else logging.WARNING
            log.log(level, "%s", shortfall.describe_limit(cause))
        self._is_short = is_short
        self._limit_notice = shortfall.describe_limit(cause) if is_short else ""
