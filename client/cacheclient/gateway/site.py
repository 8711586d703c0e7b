"""Putting the gateway's parts together for one server's cache, with or without that server."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Any

from cacheclient.cache.folder import CacheFolder, default_folder
from cacheclient.cache.store import Store, open_store
from cacheclient.cache.upkeep import check_packs, refreshed, watch_disk
from cacheclient.catalogue.local import LocalCatalogue
from cacheclient.connection.access import Access, find_invite
from cacheclient.connection.connection import Connection, Retry
from cacheclient.gateway.library import SiteLibrary
from cacheclient.gateway.plays.reporter import PlayReporter
from cacheclient.gateway.readahead.supply import Supply
from codedcache.errors import StorageError

_LOADING_SECONDS = 3
"""The first request waits this long at most for the store to load. That is usually far quicker,
but taking over a large cache of 1.1 can last minutes."""


class Site:
    """Owns the store, the catalogue and the library that the gateway serves from them.

    Without an invite, a client follows whichever server its user runs on this machine. That can
    turn out to be another one, with another cache, so the parts are then made afresh.
    """

    store: Store
    library: SiteLibrary
    plays: PlayReporter
    catalogue: LocalCatalogue

    def __init__(
        self,
        access: Access,
        retry: Retry,
        buffer_bytes: int,
        describe_cache: Callable[[], dict[str, Any]],
    ) -> None:
        self.on_catalogue_change: Callable[[], None] = lambda: None
        self.on_disk_news: Callable[[], None] = lambda: None
        self._access = access
        self._retry = retry
        self._buffer_bytes = buffer_bytes
        self._describe_cache = describe_cache
        self._parts = AsyncExitStack()

    async def __aenter__(self) -> "Site":
        invite = find_invite(self._access.invite)
        await self._open(invite.fingerprint if invite else bytes(1))
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._parts.aclose()

    async def serve(self, connection: Connection) -> None:
        """Keeps the library supplied over this connection, until it breaks."""
        if connection.invite.fingerprint != self._fingerprint:
            await self._open(connection.invite.fingerprint)
        claim = partial(
            self.store.claim, self._fingerprint, self._access.client, connection.replaced
        )
        with suppress(TimeoutError, StorageError):  # Without a disk, all stays in memory.
            async with asyncio.timeout(_LOADING_SECONDS):
                await asyncio.to_thread(claim)
        self.catalogue.follow_disk()
        with self.plays.sending(connection):
            await self._supply.serve(connection)

    async def _open(self, fingerprint: bytes) -> None:
        cache = CacheFolder(
            self._access.cache_dir or default_folder(fingerprint, self._access.client)
        )
        store = open_store(cache)
        store.disk.logs_changes = True
        with suppress(TimeoutError, StorageError):
            async with asyncio.timeout(_LOADING_SECONDS):
                await refreshed(store)
        earlier_parts, self._fingerprint, self.store = self._parts.pop_all(), fingerprint, store
        self.catalogue = LocalCatalogue(
            store, fingerprint, self._retry, lambda: self.on_catalogue_change()
        )
        self._supply = Supply(self.catalogue, store.wholes, self._retry, self._buffer_bytes)
        self.plays = plays = PlayReporter(store, fingerprint)
        self.library = SiteLibrary(self.catalogue, store, self._supply, plays, self._describe_cache)
        self._parts.push_async_callback(plays.close)
        self._parts.push_async_callback(self.catalogue.close)
        for work in watch_disk(store, self._on_disk_news), check_packs(store), plays.run():
            self._parts.callback(asyncio.create_task(work).cancel)
        self._parts.push_async_exit(earlier_parts)  # Requests that are under way still use them.

    def _on_disk_news(self) -> None:
        self.catalogue.follow_disk()
        self.plays.on_disk_news()
        self.on_disk_news()
