"""Bringing a stored copy of one of the server's long lists up to date."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from concurrent.futures import Executor

from cacheclient.connection.connection import Connection
from codedcache.lists.copy import BlockStorage, ListCopy
from codedcache.wire.messages import Blocks


class ListFetcher:
    """Drives a ListCopy over one connection, for the ranked list or for the catalogue."""

    def __init__(
        self,
        connection: Connection,
        storage: BlockStorage,
        next_answer: Callable[[], Awaitable[Blocks]],
        thread: Executor | None = None,
    ) -> None:
        self.copy = ListCopy(storage)
        self._connection = connection
        self._storage = storage
        self._next_answer = next_answer
        self._thread = thread

    def distrust_storage(self) -> None:
        """The next fetch reads every stored block, and so finds out which ones are lost."""
        self.copy = ListCopy(self._storage)

    async def fetch(self, root: bytes, blocks: Iterable[bytes]) -> bool:
        """Returns False if the server has dropped that version meanwhile."""
        copy, run = self.copy, asyncio.get_running_loop().run_in_executor
        await run(self._thread, copy.follow, root, blocks)
        while True:
            for request in () if copy.outdated else copy.requests():
                self._connection.send(request)
            if not copy.awaits_answers:
                return copy.complete
            await run(self._thread, copy.receive, await self._next_answer())
