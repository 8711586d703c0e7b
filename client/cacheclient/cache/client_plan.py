"""This client's part of the server's plan: its shares, and the tables that decode with them."""

import asyncio
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path
from weakref import WeakValueDictionary

from cacheclient.cache.folder import CacheFolder, plan_area
from cacheclient.cache.reader import ShareReader, prefetch
from cacheclient.cache.space import Space
from cacheclient.cache.store import Store, open_store
from codedcache.coding import packets
from codedcache.coding.engine import Engine, interleaved
from codedcache.errors import ProtocolError, SchemeError
from codedcache.scheduling.columns import column_of
from codedcache.schemes.plan import Plan
from codedcache.segments import MAX_SEGMENT_BYTES, Buffer
from codedcache.system.waiting import wait_until_set
from codedcache.wire.messages import Welcome

_SIZES_KEPT = 4096
"""The sizes of this many shares are remembered. Most segments are full, so that is plenty."""

_in_use: WeakValueDictionary[Path, "ClientPlan"] = WeakValueDictionary()


class ClientPlan:
    """Owns this client's column of a plan: its shares in the store, their space, and the engine.

    All the connections of a process share one, and so know what the others have stored.
    """

    engine: Engine  # Set once `build` has returned.

    def __init__(self, store: Store, welcome: Welcome, client: int) -> None:
        self.plan = _checked_plan(welcome)
        self.number = column_of(client, self.plan.K) if welcome.column < 0 else welcome.column
        self.store = store
        self.shares = store.shares(plan_area(welcome, client))
        self.space = Space(store, self.shares, self.share_of)
        self.share_bytes = lru_cache(_SIZES_KEPT)(self._share_bytes)
        self.declared = asyncio.Event()  # Set while the server knows what a watcher holds.
        self._building: asyncio.Future[Engine] | None = None
        self._prefetcher = ThreadPoolExecutor(1, "prefetcher")

    async def build(self) -> None:
        if not hasattr(self, "engine"):
            if not self._building or self._building.get_loop() is not asyncio.get_running_loop():
                work = asyncio.to_thread(lambda: Engine(interleaved(self.plan.build())))
                self._building = asyncio.ensure_future(work)
            self.engine = await asyncio.shield(self._building)

    async def wait_until_declared(self, seconds: float) -> None:
        """Until the server knows what is held, it assumes nothing is, and sends all uncoded."""
        await wait_until_set(self.declared, seconds)

    def share_of(self, segment: Buffer) -> bytes:
        return packets.choose(segment, self.plan.F, self.engine.cached(self.number)).tobytes()

    def reader(self, ids: Iterable[bytes]) -> ShareReader:
        """For the shares of these ids or short ids. It blocks."""
        return ShareReader(self.store, self.shares.area, ids, self.share_of)

    def read_ahead(self, ids: Iterable[bytes]) -> None:
        """Has the system read these shares while their round is on the wire. It does not block."""
        self._prefetcher.submit(prefetch, self.store, self.shares.area, list(ids))

    def _share_bytes(self, segment_size: int) -> int:
        return packets.chosen_bytes(segment_size, self.plan.F, self.engine.cached(self.number))


def open_client_plan(cache: CacheFolder, welcome: Welcome, client: int) -> ClientPlan:
    """The one object of this process for that cache and plan, which becomes the current plan."""
    client_plan = ClientPlan(open_store(cache), welcome, client)
    client_plan.store.use_plan(area := client_plan.shares.area)
    return _in_use.setdefault(cache.folder / area, client_plan)


def _checked_plan(welcome: Welcome) -> Plan:
    try:
        plan = Plan.from_spec(welcome.plan)
    except SchemeError as error:
        raise ProtocolError(f"The server's plan can't be used. {error}") from None
    if not plan.F <= welcome.segment_bytes <= MAX_SEGMENT_BYTES:
        raise ProtocolError("The server's plan does not fit its segment size.")
    if welcome.column >= plan.K:
        raise ProtocolError("The server named a column that its plan lacks.")
    return plan
