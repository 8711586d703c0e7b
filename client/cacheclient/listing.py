"""Looking without fetching: the library beside a cache, and a cache against its checksums."""

import asyncio
import logging
from pathlib import Path
from typing import Any

from cacheclient.cache.folder import Cache, default_caches
from cacheclient.connection.link import Access, Link, Progress, persist
from cacheclient.connection.lookup import find
from codedcache.names import as_text
from codedcache.segments import segments_of

log = logging.getLogger(__name__)


def choose_caches(
    folder: Path | None, fingerprint: bytes | None, client: int | None
) -> list[Cache]:
    return [Cache(folder)] if folder else default_caches(fingerprint, client)


async def list_library(access: Access, demands: list[bytes], client: int | None) -> dict[str, Any]:
    """A file's `cached` is the part of it whose share is in the cache of that id, or the first."""

    async def work(link: Link) -> dict[str, Any]:
        files = await find(link, demands, wait=False)
        held: dict[bytes, Any] = {}
        number = client
        for cache in choose_caches(access.cache_dir, link.invite.fingerprint, client)[:1]:
            if owner := cache.owner():
                cache.check_owner(link.invite.fingerprint, owner[1] if client is None else client)
                store = cache.store(link.welcome.plan, owner[1])
                await asyncio.to_thread(store.refresh)
                held, number = store.slots, owner[1]
            else:
                log.info("%s holds no cache yet.", cache.folder)
        rows = []
        for file in files:
            segments = segments_of(file.size, file.ids, link.welcome.segment_bytes)
            size = sum(segment.size for segment in segments if segment.id in held)
            cached = size / file.size if file.size else 1.0
            rows.append({"name": as_text(file.name), "size": file.size, "cached": cached})
        return {"id": number, "files": rows}

    return await persist(access, "list", work)


def verify_cache(cache: Cache, progress: Progress) -> dict[str, Any]:
    """Reads every share, and drops the damaged ones so that the next sync replaces them."""
    stores = cache.stores()
    damaged = int(not cache.owner())
    for store in stores:
        store.refresh()
        damaged += len(store.unreadable) + len(store.check(list(store.slots), progress))
        store.retain(store.slots)
    return {
        "cache_dir": str(cache.folder),
        "shares": sum(len(store.slots) for store in stores),
        "cached_bytes": sum(store.size for store in stores),
        "damaged": damaged,
    }
