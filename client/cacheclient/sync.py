"""Placement on its own: once, or for as long as the process runs."""

import asyncio
import logging
import time
from contextlib import suppress
from typing import Any

from cacheclient.connection.link import Access, Link, Progress, persist
from cacheclient.placement.placement import Pace, Placement
from codedcache.units import format_size

log = logging.getLogger(__name__)

_RESYNC_SECONDS = 60


async def sync(access: Access, pace: Pace, progress: Progress) -> dict[str, Any]:
    """A background sync never returns: it follows the library."""
    placed, started = 0, time.monotonic()

    async def work(link: Link) -> dict[str, Any]:
        nonlocal placed
        placement = Placement(link, progress, pace)
        try:
            await (_watch(link, placement) if pace.background else placement.sync())
        finally:
            placed += placement.placed_bytes
        return {
            "id": access.client,
            "cache_dir": str(link.cache.folder),
            "cached_bytes": placement.store.size,
            "placed_bytes": placed,
            "seconds": round(time.monotonic() - started, 4),
        }

    return await persist(access, "sync", work)


async def _watch(link: Link, placement: Placement) -> None:
    told = None
    while True:
        link.changed = False
        await placement.sync()
        if told != (told := (placement.placed_bytes, placement.store.size)):
            log.info("The cache is up to date (%s); waiting for changes.", format_size(told[1]))
        # The timer replaces what `verify` or anyone else has removed from the cache.
        with suppress(TimeoutError):
            async with asyncio.timeout(_RESYNC_SECONDS):
                while not link.changed:
                    await link.step()
