"""What a process that stays running does for its store: watching the disk, and checking packs."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import accumulate, takewhile

from cacheclient.cache import packs
from cacheclient.cache.store import STEP_SECONDS, Store
from cacheclient.cache.tables import PackPath
from codedcache.errors import StorageError
from codedcache.wire.messages import DiskState

log = logging.getLogger(__name__)

_LOOK_SECONDS = 2
"""How often the disk is looked at, which is one `stat` while it works."""
_REFRESH_SECONDS = 30
"""A crash loses at most this many seconds of the order in which segments were read."""
_UNWRITTEN_BYTES, _UNWRITTEN_PACKS = 128 << 20, 1000
"""What a power cut may have kept from the disk: Linux holds back 30 s, taken here at 35 Mbit/s."""


async def refreshed(store: Store) -> None:
    while not await asyncio.to_thread(store.refresh, STEP_SECONDS):
        pass


async def watch_disk(store: Store, on_news: Callable[[], None]) -> None:
    """Follows the disk and other processes, and keeps `--keep`. It never ends.

    `on_news` is called whenever the disk or its content may have changed.
    """
    disk, refreshed_at, seen = store.disk, 0.0, None
    thread = ThreadPoolExecutor(1, "disk")
    while True:
        try:
            state = await disk.wait_for(thread.submit(disk.look))
            if state is not seen or time.monotonic() > refreshed_at + _REFRESH_SECONDS:
                seen, refreshed_at = state, time.monotonic()
                await refreshed(store)
                await asyncio.to_thread(store.wholes.save_reads)
                await asyncio.to_thread(store.wholes.trim)
                on_news()
        except (StorageError, OSError) as error:  # Placement meets the same, and reports it.
            log.debug("%s", error)
            on_news()
        await asyncio.sleep(_LOOK_SECONDS)


async def check_packs(store: Store) -> None:
    """Reads the newest packs, and all of them once any is found damaged. It never ends.

    It rests as long as it works, so that readers get their turn at the disk.
    """

    def step(paths: Iterator[PackPath]) -> bool:
        deadline = time.monotonic() + STEP_SECONDS
        for path in paths:
            with suppress(StorageError):
                store.check([path])
            if time.monotonic() > deadline:
                return True
        return False

    has_read_newest = False
    while True:
        with suppress(StorageError, OSError):
            if store.disk.state is DiskState.AWAY:
                has_read_newest = False  # A disk that is pulled loses what a power cut does.
            elif not has_read_newest or is_check_due(store):
                await refreshed(store)
                paths = all_packs(store) if has_read_newest else newest_packs(store)
                while await asyncio.to_thread(step, paths):
                    await asyncio.sleep(STEP_SECONDS)
                has_read_newest = True
                continue
        await asyncio.sleep(_LOOK_SECONDS)


def is_check_due(store: Store) -> bool:
    return store.files.has_found_damage or store.settings.check_from is not None


def newest_packs(store: Store) -> Iterator[PackPath]:
    paths = store.index.newest_packs(_UNWRITTEN_PACKS)
    before = accumulate((packs.size_in_name(path.name) for path in paths), initial=0)
    recent = takewhile(lambda size: size < _UNWRITTEN_BYTES, before)
    yield from (path for path, _ in zip(paths, recent, strict=False))


def all_packs(store: Store) -> Iterator[PackPath]:
    """Notes how far it has come, since a large cache may take longer than the power lasts."""
    log.info("Checking all of the cache, since part of it was damaged.")
    start = store.settings.check_from or ""
    for folder in sorted(each.path for each in store.index.folders() if each.path >= start):
        store.settings.set(check_from=folder)
        for name in store.index.names(folder):
            yield PackPath(folder, name)
    store.disk.require()
    store.files.has_found_damage = False
    store.settings.set(check_from=None)
