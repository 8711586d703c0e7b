"""Keeping the server informed of what the cache holds."""

import asyncio
from collections.abc import Container, Iterable
from contextlib import suppress

import numpy as np

from cacheclient.cache.client_plan import ClientPlan
from cacheclient.cache.contents import Feed
from cacheclient.cache.folder import Reason
from cacheclient.cache.id_set import IdSet, Mask
from cacheclient.connection.connection import Connection
from cacheclient.legacy.ranked_list import state_by_id
from cacheclient.placement.ranked import RankedCopy, prefixes_in
from codedcache.lists.ranked import state_held
from codedcache.wire import messages as m
from codedcache.wire.levels import Since


class HoldingsReporter:
    """Owns all that one connection tells the server about what is held.

    Placement has it state everything after a comparison. From then on it reports each change in
    the store by itself, whichever thread or process has made it.
    """

    def __init__(self, connection: Connection, client_plan: ClientPlan) -> None:
        # Segments that this connection is fetching are reported only once they have arrived on it,
        # or the server would stop sending what the transfer still waits for.
        self.awaited: Container[bytes] = ()
        self.must_restate = True  # The server may be wrong about anything.
        self._connection = connection
        self._store = client_plan.store
        self._areas = [client_plan.shares.area, *Reason]
        self._feed: Feed | None = None
        self._unreported: set[bytes] = set()
        self._is_stating = False
        self._tier = IdSet()  # The segments of which the server wants to know if they are whole.

    def start(self) -> None:
        """Reports changes from now on."""
        loop = asyncio.get_running_loop()

        def wake() -> None:
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(self.report)

        self._feed = self._feed or self._store.contents.follow(wake)

    def report(self, arrived: Iterable[bytes] = ()) -> None:
        """Sends the changes so far, and the state of these segments."""
        self._unreported.update(arrived)
        if self._connection.is_closed:
            self._feed = None
        if self._is_stating or not self._feed:
            return
        if (changed := self._feed.take()) is None:
            self.must_restate = True
            self._connection.channel.post(m.Changed())  # That makes a watcher compare again.
        self._unreported.update(changed or ())
        if not (ids := [each for each in self._unreported if each not in self.awaited]):
            return
        self._unreported.difference_update(ids)
        self._send(ids, list(map(self._store.holds, ids)), whole=False)
        ids = [each for each in ids if each in self._tier]
        self._send(ids, [bool(self._store.wholes.reason(each)) for each in ids], whole=True)

    async def state(self, ranked: RankedCopy) -> None:
        """Tells the server what is held of the list, unless its count shows that it knows."""
        self.report()
        self._is_stating = True  # A change that overtook the statement would be undone by it.
        try:
            held, whole = await asyncio.to_thread(self._find_held, ranked)
            level, summary = self._connection.welcome.level, ranked.summary
            gives_count = level >= Since.LONG_LIST
            if self.must_restate or not gives_count or summary.held != np.count_nonzero(held):
                if level >= Since.LIST_BLOCKS:
                    for message in state_held(summary.root, held):
                        self._connection.send(message)
                else:
                    await state_by_id(self._connection, ranked.records, held, present=True)
                    if summary.held or not gives_count:
                        await state_by_id(self._connection, ranked.records, ~held, present=False)
            for message in state_held(summary.root, whole):
                self._connection.send(message._replace(whole=True))
            self.must_restate = False
        finally:
            self._is_stating = False
        self.report()

    def _find_held(self, ranked: RankedCopy) -> tuple[Mask, Mask]:
        """For each rank whether its share is held, and for the whole tier whether all of it is."""
        prefixes, contents = prefixes_in(ranked.records), self._store.contents
        tier = prefixes[: ranked.whole]
        self._tier.replace(tier)
        return contents.mask(self._areas, prefixes), contents.mask(Reason, tier)

    def _send(self, ids: list[bytes], states: list[bool], whole: bool) -> None:
        for present in False, True:
            chosen = (each for each, state in zip(ids, states, strict=True) if state == present)
            for page in m.id_pages(chosen):
                self._connection.send(m.Held(page, present, whole))
