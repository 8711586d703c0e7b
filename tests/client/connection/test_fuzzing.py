"""Whole connections to a real server, through a relay that holds its key and alters what it says.

Each way of being a client must end, in success or in one of our own errors.
"""

import asyncio
import gc
import os
import sys
from collections import Counter
from contextlib import asynccontextmanager, suppress
from functools import partial
from random import Random

import pytest

from cacheclient import fetch
from cacheclient.connection.access import Access
from cacheclient.connection.connection import Retry, persist
from cacheclient.gateway.site import Site
from cacheclient.inbox import follow_orders
from cacheclient.placement.limits import PlacementLimits
from cacheclient.sync import Sync
from cachesrv.setup.state import State
from codedcache import CodedCacheError
from codedcache.segments import digest
from codedcache.system.channel import Channel
from codedcache.system.connect import connect
from codedcache.wire import frames
from codedcache.wire import messages as m
from peers import Babbler, capped_memory, embedded, invite_of, member
from rig import KIB, MIB, tree

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="It caps memory.")

SEEDS = int(os.environ.get("FUZZ_SEEDS", 20))
QUIET_SECONDS = 0.15
"""A lie often leaves both sides waiting, so the relay then hangs up."""
ORDERS = m.Order(1, (b"",)), m.Order(1, (b"file-0", b"file-1"), exact=True, folders=(b"empty",))
NAMES = b"file-0", b"file-1", b"../escaped", b"/escaped", b".hidden", b"a/../../escaped", b"x/y"


class Relay(Babbler):
    """Seed 0 alters nothing. Odd seeds leave the client to ask for the blocks of a list."""

    def __init__(self, seed, rig, passed, level):
        super().__init__(Random(seed), {"name": NAMES, "folders": NAMES, "demands": NAMES})
        self._rig = rig
        self._passed = passed
        self._level = level
        self._withholds_blocks = seed % 2
        self._chance = self.random.choice([0.1, 0.3]) if seed else 0
        self._patience = QUIET_SECONDS if seed else 60

    async def carry(self, client):
        with suppress(CodedCacheError, TimeoutError):
            hello = await client.receive()
            client.trust(frames.CLIENT_FRAME_BYTES)
            role = hello.role.replace("order", "join")  # The relay gives the orders.
            own = hello.client, hello.token
            server = await connect(invite_of(self._rig), role, *own, level=self._level)
            try:
                client.shortcut = lambda message: server.send(message) >= 0
                client.closed.add_done_callback(lambda _: server.close())
                while True:
                    message = await asyncio.wait_for(server.receive(), self._patience)
                    for honest in self._honest_messages(message, hello.role):
                        for each in self._lies(honest):
                            client.send(each)
            finally:
                server.close()
        client.close()

    def _honest_messages(self, message, role):
        if isinstance(message, m.RankedRoot | m.CatalogueRoot) and self._withholds_blocks:
            return [message._replace(blocks=())]
        if not isinstance(message, m.Welcome):
            return [message]
        welcome, order = message._replace(level=self._level), self.random.choice(ORDERS)
        order = self.mutate(order) if self._chance else order
        return [welcome, m.OpenOrders((1,)), order] if role == "order" else [welcome]

    def _lies(self, message):
        random = self.random
        self._passed[type(message)] += 1
        has_a_list = isinstance(message, m.RankedRoot | m.CatalogueRoot) and message.blocks
        if has_a_list and random.random() < 2 * self._chance:
            return [self._with_a_bad_leaf(message)]
        if random.random() >= self._chance:
            return [message]
        other = self.make(random.choice(list(m.KINDS.values())))
        altered = self._alter(message)
        return random.choice(
            [[altered]] * 4 + [[message, altered], [message] * 20, [other, message], []]
        )

    def _with_a_bad_leaf(self, message):
        """The root is the hash of the altered leaf, so the client goes on to read it."""
        leaf = bytearray(message.blocks[-1])
        start = self.random.randrange(len(leaf))
        leaf[start : start + self.random.choice([1, 1, 4, 1000])] = self.random.randbytes(1)
        return message._replace(root=digest(bytes(leaf)), blocks=(bytes(leaf),))

    def _alter(self, message):
        lists = [k for k, x in message._asdict().items() if x and type(x) is tuple]
        if (
            not lists
            or not hasattr(getattr(message, lists[0])[0], "_fields")
            or self.random.random() < 0.3
        ):
            return self.mutate(message)
        first, *rest = getattr(message, lists[0])
        return message._replace(**{lists[0]: (self.mutate(first), *rest)})


@asynccontextmanager
async def _relayed(rig, relay):
    context, tasks = State(rig.state).tls_context(), []

    def start(channel):
        tasks.append(asyncio.create_task(relay.carry(channel)))

    accept = partial(Channel, context, frames.HELLO_BYTES, start)
    async with await asyncio.get_running_loop().create_server(accept, "127.0.0.1", 0) as listener:
        yield invite_of(rig)._replace(port=listener.sockets[0].getsockname()[1]).reveal()
        await asyncio.gather(*tasks)


async def _join(access, out, buffer_bytes=MIB):
    options = {"invite": access.invite, "cache_dir": access.cache_dir, "timeout": 0}
    await fetch(".", id=0, out=out, multicast=bool(buffer_bytes), **options)


async def _sync(access, out):
    await Sync(PlacementLimits(), None, MIB, lambda *_: None).once(access)


async def _view(access, out):
    async def read():
        await site.library.browse(b"", "", 0, 10)
        if file := await site.library.file(b"file-0"):
            for stop in 100, file.size:
                async for _ in site.library.read(file, 0, stop):
                    pass

    async with Site(access, Retry(), MIB, dict) as site:
        await _first(persist(access, "view", site.serve), read())


async def _obey(access, out):
    done = asyncio.Event()

    async def work(connection):
        send = connection.send
        connection.send = lambda x: done.set() if isinstance(x, m.Outcome) else send(x)
        await follow_orders(connection, out, MIB)

    await _first(persist(access, "order", work), done.wait())


async def _first(*coroutines):
    tasks = list(map(asyncio.create_task, coroutines))
    done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
    done.pop().result()


WAYS = {
    "join": (_join, 2, {m.RankedRoot, m.Blocks, m.Shares, m.Round}),
    "join over TCP at level 1": (partial(_join, buffer_bytes=0), 1, {m.Inventory, m.Direct}),
    "sync": (_sync, 2, {m.RankedRoot, m.Blocks, m.Common, m.Round}),
    "view": (_view, 2, {m.CatalogueRoot, m.Blocks, m.Excerpt, m.Round}),
    "view at level 1": (_view, 1, {m.Found, m.Round}),
    "order": (_obey, 2, {m.OpenOrders, m.Order, m.Round}),
}
"""What the client does, the level that the server claims, and the messages that must be reached."""


async def _second_watcher(rig):
    """Placement is multicast only to those who lack the same. This one never gets anything."""
    channel = await member(invite_of(rig), "sync", watching=True)
    channel.send(m.Holding(b""))
    channel.send(m.Want((), 0, b"".join(s.id for s in (await channel.receive()).segments)))
    channel.send(m.Ready(MIB, 1400))
    return channel


@pytest.mark.parametrize("way", WAYS)
async def test_a_lying_server_causes_only_our_own_errors(rig, way, monkeypatch, caplog):
    monkeypatch.setattr("cacheclient.inbox._HOLD_ORDER_SECONDS", 0)
    monkeypatch.setattr("cacheclient.gateway.readahead.supply._HOLD_WANTS_SECONDS", 0)
    monkeypatch.setattr("cacheclient.connection.connection._WORKED_BYTES", 1 << 60)
    monkeypatch.setattr("cacheclient.placement.asking.WINDOW", 2)
    rig.fill(3, 20 * KIB)
    (client, level, reached), passed, home = WAYS[way], Counter(), rig.folder / "machine"
    options = {"min_clients": 2, "max_wait": 0, "placement": "multicast"}
    if way == "sync":
        options["max_wait"] = 60
    async with embedded(rig, **options):
        with capped_memory():
            for seed in range(SEEDS):
                watcher = await _second_watcher(rig) if way == "sync" else None
                errors = (CodedCacheError,) if seed else ()
                async with _relayed(rig, Relay(seed, rig, passed, level)) as invite:
                    with suppress(*errors):
                        access = Access(invite, 0, home / f"{seed}/cache", timeout=0)
                        await client(access, home / f"{seed}/out")
                if watcher:
                    watcher.close()
    gc.collect()  # A task that failed unseen is logged only now.
    assert "Traceback" not in caplog.text, caplog.text[caplog.text.find("Traceback") :][:3000]
    assert passed.keys() >= reached
    assert {name.split(os.sep)[1] for name in tree(home)} <= {"cache", "out"}
    assert not list(rig.folder.rglob("escaped")) + list(rig.folder.rglob(".hidden"))
