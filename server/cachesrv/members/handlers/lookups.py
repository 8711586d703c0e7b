"""Answering questions about the library's files."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

from cachesrv.library.catalogue import END_OF_TURN, Catalogue
from cachesrv.members.room import Member
from cachesrv.placement.ranked_library import RankedLibrary
from codedcache.errors import CodedCacheError
from codedcache.names import MAX_NAME_BYTES
from codedcache.wire import messages as m
from codedcache.wire.levels import Since

_THREADS = ThreadPoolExecutor(2, "lookup")
"""Matching a pattern can be slow, and must not take the threads that scan and hash."""


class LookupHandler:
    """Answers one connection's Find and Browse from the shared catalogue, in threads."""

    def __init__(self, ranked_library: RankedLibrary, member: Member) -> None:
        self._ranked_library = ranked_library
        self._channel, self._hello = member.channel, member.hello

    async def on_find(self, find: m.Find) -> None:
        pages = (await self._catalogue()).find(find.demands, find.exact)
        loop, more = asyncio.get_running_loop(), True
        while more:
            page = await loop.run_in_executor(_THREADS, next, pages)
            # An earlier client would take the list for complete.
            if page.problems and self._hello.level < Since.PROBLEMS:
                raise CodedCacheError(page.problems[0].describe())
            if page != END_OF_TURN:
                self._channel.send(page)
            await self._channel.drain()
            more = page.more

    async def on_browse(self, browse: m.Browse) -> None:
        # Removing case and accents can make a query hundreds of times larger.
        browse = browse._replace(query=browse.query[:MAX_NAME_BYTES])
        catalogue, loop = await self._catalogue(), asyncio.get_running_loop()
        listing = await loop.run_in_executor(_THREADS, lambda: catalogue.browser.browse(browse))
        self._channel.send(listing)

    async def _catalogue(self) -> Catalogue:
        if self._hello.role == "view":
            return await self._ranked_library.catalogue_for_viewer()
        return await self._ranked_library.fresh_catalogue()
