"""Placement on its own: once, or for as long as the process runs."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import Any

from cacheclient.cache.folder import Reason
from cacheclient.cache.store import Store
from cacheclient.catalogue.local import LocalCatalogue
from cacheclient.connection.access import Access
from cacheclient.connection.connection import Connection, Retry, persist
from cacheclient.health import HealthReporter
from cacheclient.placement.limits import PlacementLimits
from cacheclient.placement.pins import Pins
from cacheclient.placement.placement import Placement
from codedcache.errors import CodedCacheError, DiskError, StorageError, UsageError
from codedcache.lists.ranked import Records
from codedcache.system.progress import Progress
from codedcache.system.waiting import wait_until_set
from codedcache.units import counted, format_size
from codedcache.wire.messages import Changed

log = logging.getLogger(__name__)

_RESYNC_SECONDS = 60
"""A watcher checks its cache this often, and replaces what `verify` or anyone has removed."""
_LEAST_CACHE_BYTES = 1000
"""A smaller limit is a number whose unit was forgotten."""
_REPORT_SECONDS = 2
"""A watcher looks this often whether the server should hear of its progress or its viewers."""
_PINS_SECONDS = 30
"""Placement waits this long at most for a first catalogue, in which to look up `--pin`."""


class Sync:
    """Runs placement for `sync` and `run`, and owns what lasts from one connection to the next.

    `max_cache` is remembered in the cache. None leaves that as it is, and inf lifts it.
    Options take effect once the server has admitted this process, so a refused one changes nothing.
    """

    def __init__(
        self,
        limits: PlacementLimits,
        max_cache: float | None,
        buffer_bytes: int,
        progress: Progress,
        keep_bytes: float = inf,
    ) -> None:
        self.placement: Placement | None = None  # Of the latest connection.
        self.on_library_change: Callable[[], None] = lambda: None
        self.count_viewers: Callable[[], int] = lambda: 0
        self._limits = limits
        self._max_cache = max_cache
        self._keep_bytes = keep_bytes
        self._watching: Connection | None = None
        self._health: HealthReporter | None = None  # Of that connection.
        self._buffer_bytes = buffer_bytes
        self._progress = progress
        self._placed_bytes = 0
        self._completed: Placement | None = None  # Set if its last pass ran without trouble.
        self._pins: Pins | None = None  # Only `run` has a catalogue in which to look them up.
        self._has_loaded_pins = False  # On this connection, and since the disk was last away.
        self._pins_are_known = asyncio.Event()
        self._pins_may_differ = asyncio.Event()

    @property
    def is_up_to_date(self) -> bool:
        """Whether a connected watcher has placed and freed all that it knows of."""
        return self._completed is not None and not self._completed.lacking_bytes

    async def once(self, access: Access) -> dict[str, Any]:
        started = time.monotonic()

        async def work(connection: Connection) -> dict[str, Any]:
            placement = self._begin(connection)
            await placement.claim()
            await asyncio.to_thread(self._apply_options, placement.store)
            await placement.sync(free_at_once=True)
            _check_within_limit(placement.store)
            if placement.unavailable and (placement.lacking_bytes or not placement.wanted_bytes):
                raise CodedCacheError(f"{placement.unavailable} The cache is kept as it is.")
            if placement.unavailable:
                log.warning("%s The cache is kept as it is.", placement.unavailable)
            elif placement.lacking_bytes:
                lacking = format_size(placement.lacking_bytes)
                log.warning("The server can't send %s of the shares yet; see its log.", lacking)
            return {
                "id": access.client,
                "cache_dir": str(connection.cache.folder),
                "cached_bytes": placement.store.cached_bytes,
                "placed_bytes": self._placed_bytes + placement.placed_bytes,
                "seconds": round(time.monotonic() - started, 4),
            }

        return await persist(access, "sync", work)

    async def forever(self, access: Access, retry: Retry | None = None) -> None:
        async def watch(connection: Connection) -> None:
            placement = self._begin(connection)
            self._health = health = HealthReporter(connection, placement, self._pins)
            reporting = asyncio.create_task(self._keep_reporting(health))
            try:
                await self._watch(connection, placement, health)
            finally:
                reporting.cancel()
                self._completed = self._watching = self._health = None

        await persist(access, "sync", watch, retry)

    async def follow_pins(self, pins: Pins, catalogue: Callable[[], LocalCatalogue]) -> None:
        """Has the watcher hold these files whole. It runs beside `forever`, and never ends."""
        self._pins = pins
        while True:
            await self._pins_may_differ.wait()
            self._pins_may_differ.clear()
            if self.placement:
                await pins.resolve(catalogue(), self.placement.store.has_stored)
            if pins.records is not None:
                self._pins_are_known.set()
                if self.placement:
                    self.placement.pin(pins.records)
                if self._health and self._health.last:
                    self._report()

    def on_catalogue_change(self) -> None:
        if self._pins and self._pins.patterns:
            self._pins_may_differ.set()

    def on_disk_news(self) -> None:
        before = self._health and self._health.last
        self._report()
        if not (self._watching and self.placement):
            return
        store = self.placement.store
        if vanished := store.take_vanished():
            log.warning("The cache %s has lost %s.", store.cache.folder, counted(vanished, "pack"))
        if vanished or (before and before.disk != store.disk.state):
            self._completed = None
            self._watching.channel.post(Changed())  # That makes the watcher compare again.

    def _begin(self, connection: Connection) -> Placement:
        self._placed_bytes += self.placement.placed_bytes if self.placement else 0
        self.placement = Placement(connection, self._progress, self._limits, self._buffer_bytes)
        self.placement.on_pins_fitted = self._on_pins_fitted
        self.placement.store.budget.keep_bytes = self._keep_bytes
        return self.placement

    def _apply_options(self, store: Store) -> None:
        if self._max_cache and self._max_cache < _LEAST_CACHE_BYTES and store.index.usage():
            raise UsageError(
                f"--max-cache {self._max_cache} is in bytes, and would empty the cache; "
                f"add a unit, as in {self._max_cache}GB, or give 0 to empty it."
            )
        if self._max_cache is not None:
            store.settings.set(max_bytes=None if self._max_cache == inf else int(self._max_cache))
        if self._limits.window or self._limits.background:
            store.settings.set_window(bool(self._limits.window))
        store.wholes.trim()

    async def _wait_for_pins(self, placement: Placement, pins: Pins) -> None:
        """Shares that were placed before the pins are known might only have to give way to them."""
        await asyncio.to_thread(pins.load, placement.store)
        if pins.patterns:
            self._pins_may_differ.set()
            await placement.declare()
            await wait_until_set(self._pins_are_known, _PINS_SECONDS)
        placement.pin(pins.records)

    def _on_pins_fitted(self, records: Records, fitting: int) -> None:
        if self._pins:
            self._pins.note_fitting(records, fitting)

    def _report(self) -> None:
        if self._health:
            self._health.look_at_pins()
            self._health.report(self.count_viewers())

    async def _keep_reporting(self, health: HealthReporter) -> None:
        while True:
            await asyncio.sleep(_REPORT_SECONDS)
            if health.last:  # Before the first pass has compared, the figures mean nothing.
                health.report(self.count_viewers())

    async def _watch(
        self, connection: Connection, placement: Placement, health: HealthReporter
    ) -> None:
        self._watching, self._has_loaded_pins, told = connection, False, ("", 0)
        placement.on_shortfall = self._report
        if pins := self._pins:

            def take_pins() -> None:
                if pins.from_server != connection.welcome.pins:
                    pins.from_server = connection.welcome.pins
                    self._pins_may_differ.set()

            connection.on_pins = take_pins
            pins.from_server = connection.welcome.pins
        connection.closed.add_done_callback(lambda _: placement.client_plan.declared.clear())
        while True:
            connection.library_changed = False
            level, news = await self._one_pass(placement)
            health.trouble = news if level == logging.WARNING else ""
            self._report()
            if (news, placement.placed_bytes) != told:
                told = news, placement.placed_bytes
                log.log(level, "%s", news)
            if self._pins and self._pins.has_earlier_editions:
                self._pins_may_differ.set()
            with suppress(TimeoutError):
                async with asyncio.timeout(_RESYNC_SECONDS):
                    while not connection.library_changed:
                        await connection.step()
                self.on_library_change()

    async def _one_pass(self, placement: Placement) -> tuple[int, str]:
        """Places once. Returns a log level and a message that says how the cache stands."""
        try:
            await placement.claim()
        except DiskError as error:
            self._completed, self._has_loaded_pins = None, False
            await placement.declare()  # The server must learn that nothing is held just now.
            return logging.WARNING, f"{error} Trying again later."
        try:
            await asyncio.to_thread(self._apply_options, placement.store)
            if self._pins and not self._has_loaded_pins and placement.store.settings.is_known:
                await self._wait_for_pins(placement, self._pins)
                self._has_loaded_pins = True
            await placement.sync()
        except StorageError as error:
            self._completed = None
            return logging.WARNING, f"{error} Trying again later."
        self._completed = None if placement.unavailable else placement
        if placement.unavailable:
            return logging.WARNING, f"{placement.unavailable} The cache is kept as it is."
        size = format_size(placement.store.cached_bytes)
        if placement.lacking_bytes:
            lacking = format_size(placement.lacking_bytes)
            return logging.INFO, f"The cache holds {size}; the server can't send {lacking} yet."
        return logging.INFO, f"The cache is up to date ({size}); waiting for changes."


def _check_within_limit(store: Store) -> None:
    if (used := store.budget.used.disk) > (most := store.budget.max_bytes):
        pinned = store.wholes.usage(Reason.PINNED).disk_bytes
        cause = (
            f"{format_size(pinned)} is pinned; `cacheclient run --pin` changes that"
            if pinned
            else "the rest can't be freed just now"
        )
        raise CodedCacheError(
            f"The cache takes {format_size(used)}, above --max-cache {format_size(most)}, "
            f"since {cause}."
        )
