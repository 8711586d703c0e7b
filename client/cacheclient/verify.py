"""Checking a cache against its checksums, with no server."""

from typing import Any

from cacheclient.cache.folder import CacheFolder
from codedcache.system.progress import Progress


def verify_cache(cache: CacheFolder, progress: Progress) -> dict[str, Any]:
    """Reads every pack, and drops what is damaged so that the next sync replaces it."""
    # The store loads numpy, which every other command would wait for if it were at the top.
    from cacheclient.cache.folder import Reason
    from cacheclient.cache.store import open_store

    cache.check_exists()
    damaged, store = int(not cache.owner()), open_store(cache)
    store.files.is_verifying = True
    damaged += store.check_all(progress)
    store.free_copies()
    shares = [store.shares(area).usage for area in store.plan_areas()]
    wholes = [store.wholes.usage(reason) for reason in Reason]
    return {
        "cache_dir": str(cache.folder),
        "shares": sum(usage.entries for usage in shares),
        "whole_segments": sum(usage.entries for usage in wholes),
        "cached_bytes": sum(usage.data_bytes for usage in (*shares, *wholes)),
        "damaged": damaged,
    }
