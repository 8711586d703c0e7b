"""Listing the library beside a cache."""

import logging
from typing import Any

from cacheclient.cache.folder import choose_caches, plan_area
from cacheclient.connection.access import Access
from cacheclient.connection.connection import Connection, persist
from cacheclient.connection.lookup import ask, no_such_file
from codedcache.errors import CodedCacheError
from codedcache.names import as_text
from codedcache.segments import segments_of

log = logging.getLogger(__name__)


async def list_library(access: Access, demands: list[bytes], client: int | None) -> dict[str, Any]:
    """A file's `cached` is the fraction of it that is held, as shares or whole.

    That is in the cache of the id `client`, or without one in the first cache of this server.
    """

    async def work(connection: Connection) -> dict[str, Any]:
        matches = await ask(connection, demands)
        if missing := [each for each in matches.missing if each.demand]:
            raise CodedCacheError(no_such_file(missing[0]))
        if matches.problems and not matches.files:
            raise CodedCacheError(matches.problems[0].describe())
        for problem in matches.problems:
            log.warning("%s", problem.describe())
        # The store loads numpy, which every other command would wait for if it were at the top.
        from cacheclient.cache.store import open_store
        from cacheclient.cache.upkeep import refreshed

        store = None
        number = client
        for cache in choose_caches(access.cache_dir, connection.invite.fingerprint, client)[:1]:
            if owner := cache.owner():
                cache.check_owner(
                    connection.invite.fingerprint, owner[1] if client is None else client
                )
                store, number = open_store(cache), owner[1]
                store.use_plan(plan_area(connection.welcome, number))
                await refreshed(store)
            else:
                log.info("%s holds no cache yet.", cache.folder)
        rows = []
        for file in matches.files:
            segments = segments_of(file.size, file.ids, connection.welcome.segment_bytes)
            size = sum(each.size for each in segments if store and store.holds(each.id))
            cached = size / file.size if file.size else 1.0
            rows.append({"name": as_text(file.name), "size": file.size, "cached": cached})
        return {"id": number, "files": rows}

    return await persist(access, "list", work)
