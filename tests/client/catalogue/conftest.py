"""A server in memory, of level 1 or 2, on a link whose delay a test sets."""

import asyncio
from contextlib import asynccontextmanager, suppress
from types import SimpleNamespace

import pytest

from cacheclient.cache.folder import CacheFolder
from cacheclient.cache.store import Store
from cacheclient.catalogue.local import LocalCatalogue
from cacheclient.connection.connection import Connection, Retry
from cacheclient.legacy.catalogue import follower_for
from codedcache.lists.catalogue import CatalogueItem, catalogue_leaves
from codedcache.lists.tree import BlockTree
from codedcache.segments import digest
from codedcache.wire import messages as m

SEGMENT_BYTES = 1000


class Server:
    """Is also the client's channel."""

    def __init__(self, level):
        self.level = level
        self.items = {}
        self.segment_bytes = SEGMENT_BYTES
        self.tree = BlockTree([])
        self.round_trip = 0
        self.faded = False
        self.heard = []
        self.sent_bytes = 0
        self._trees = {}
        self._inbox = asyncio.Queue()

    def file(self, name, size=1, version=0):
        name = name.encode() if isinstance(name, str) else name
        count = -(-size // self.segment_bytes)
        ids = b"".join(digest(b"%s %d %d" % (name, at, version)) for at in range(count))
        return m.File(name, size, version, False, ids)

    def put(self, *items, push=True):
        """Takes names, files and items."""
        for item in items:
            item = self.file(item) if isinstance(item, str | bytes) else item
            item = CatalogueItem(item.name, item) if isinstance(item, m.File) else item
            self.items[item.name] = item
        self.publish(push)

    def publish(self, push=True):
        before = self.tree
        self.tree = BlockTree(catalogue_leaves(self.items[name] for name in sorted(self.items)))
        self._trees = {before.root: before, self.tree.root: self.tree}
        if push and self.level >= 2 and self.heard:
            self._answer(m.CatalogueRoot(self.tree.root, self.tree.blocks_since(before), False))

    def send(self, message):
        self.heard.append(message)
        if isinstance(message, m.WatchCatalogue):
            blocks = self.tree.blocks_since(self._trees.get(message.known))
            self._answer(m.CatalogueRoot(self.tree.root, blocks, True))
        elif isinstance(message, m.GetBlocks):
            is_current = message.root == self.tree.root
            self._answer(self.tree.answer(message) if is_current else m.Blocks(message.root, ()))
        elif isinstance(message, m.Find):
            self._find(message.demands[0])
        else:
            self._browse(message.folder)

    def post(self, message):
        self._inbox.put_nowait(message)

    async def receive(self):
        return await self._inbox.get()

    def _find(self, demand):
        items = [self.items[name] for name in sorted(self.items) if demand in (b"", name)]
        problems = tuple(
            item.problem
            for item in self.items.values()
            if item.problem and (not demand or (demand + b"/").startswith(item.name + b"/"))
        )
        away = tuple(problem.name + b"/" for problem in problems)
        served = [item for item in items if not item.settling and not item.name.startswith(away)]
        files = tuple(item.file for item in served if item.file)
        folders = tuple(item.name for item in items if item.empty_folder and not demand)
        settling = tuple(item.name for item in items if item.settling)
        unmatched = (m.Unmatched(demand, (), True),) if settling else ()
        self._answer(m.Found(files, (), True, (), folders))
        self._answer(m.Found((), unmatched, False, problems, (), settling))

    def _browse(self, folder):
        inside = folder + b"/" if folder else b""
        files = [i.file for i in self.items.values() if i.file and i.name.startswith(inside)]
        own = [file for file in files if b"/" not in file.name[len(inside) :]]
        items = tuple(m.Item(*file[:3], False, 0) for file in own)
        total = len({file.name[len(inside) :].split(b"/")[0] for file in files})
        size = sum(file.size for file in files)
        self._answer(m.Listing(bool(files) or not folder, items, total, len(files), size))

    def _answer(self, message):
        self.sent_bytes += sum(map(len, getattr(message, "blocks", ())))
        if not self.faded:
            asyncio.get_running_loop().call_later(self.round_trip, self.post, message)


class Box:
    def __init__(self, folder):
        self.folder = folder
        self.changes = 0
        self.retry = Retry()
        self.catalogue = None
        self.driver = None

    async def restart(self, fingerprint=b"server"):
        if self.catalogue:
            await self.catalogue.close()
        self.store = Store(CacheFolder(self.folder))
        self.catalogue = LocalCatalogue(self.store, fingerprint, self.retry, self._changed)
        return self.catalogue

    @asynccontextmanager
    async def connected(self, server, until=lambda: False):
        """Enters once the box has had the server's catalogue, or has refused it."""
        server.heard.clear()
        server._inbox = asyncio.Queue()
        connection = Connection(server, None, None, None)
        connection.welcome = SimpleNamespace(level=server.level, segment_bytes=server.segment_bytes)

        async def drive():
            async with self.catalogue.following(connection, follower_for(connection)):
                while True:
                    await connection.step()

        before, self.driver = self.changes, asyncio.create_task(drive())
        try:
            await self.until(lambda: self.changes > before or self.driver.done() or until())
            yield self.catalogue
        finally:
            self.driver.cancel()
            with suppress(asyncio.CancelledError):
                await self.driver

    async def until(self, condition):
        async with asyncio.timeout(60):
            while not condition():
                await asyncio.sleep(0.002)

    def _changed(self):
        self.changes += 1


@pytest.fixture
async def box(tmp_path):
    box = Box(tmp_path)
    await box.restart()
    yield box
    await box.catalogue.close()


@pytest.fixture
async def server():
    return Server(2)


@pytest.fixture(params=[1, 2], ids=["1.1", "1.2"])
async def any_server(request, monkeypatch):
    # A busy test machine must not pass for a slow link.
    monkeypatch.setattr("cacheclient.catalogue.local._KNOWN_SECONDS", 10)
    monkeypatch.setattr("cacheclient.catalogue.local._SHORT_ROUND_TRIP", 10)
    monkeypatch.setattr("cacheclient.catalogue.local._UNKNOWN_SECONDS", 20)
    return Server(request.param)
