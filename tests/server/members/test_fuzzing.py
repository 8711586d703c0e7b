"""Whole connections that say well-formed things in any order, beside clients that are honest."""

import asyncio
import os
import sys
import zlib
from collections import Counter
from contextlib import suppress
from random import Random

import pytest

from codedcache import CodedCacheError
from codedcache.segments import split_ids
from codedcache.system.connect import connect, receive
from codedcache.wire import messages as m
from peers import Babbler, capped_memory, catalogue, invite_of, member, memory
from rig import KIB, MIB

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="It reads and caps memory.")

SEEDS = int(os.environ.get("FUZZ_SEEDS", 100))
LIARS = 3, 4, 5, 7  # The last is an extra id.
ANYONE = [m.Find, m.Browse]
LISTS = [m.Holding, m.Compare, m.HeldPositions, m.GetBlocks]
HOLDER = [*ANYONE, *LISTS, m.Quota, m.Held, m.Place, m.Finished]
FETCHER = [*HOLDER, *3 * [m.Want, m.Ready, m.Feedback, m.Missing, m.Done], m.Again, m.Probe]
USUAL = {
    "list": ANYONE,
    "join": FETCHER,
    "sync": [*FETCHER, *3 * [m.AskCommon], m.BoxReport, m.Ping],
    "order": [*FETCHER, m.Outcome, *3 * [m.Undelivered]],
    "view": [
        *FETCHER,
        *5 * [m.Wish],
        *2 * [m.WatchCatalogue, m.Read, m.Plays, m.PlayBatch],
        m.FilmRate,
        m.Heard,
    ],
    "pair": [m.Pair],
    "command": [m.Command],
    "status": [m.Status],
}
ANSWERS = {m.Round, m.Direct, m.Shares, m.Listing, m.Inventory, m.Status}
ANSWERS |= {m.RankedRoot, m.CatalogueRoot, m.Blocks, m.Excerpt, m.Common}
"""If the liars never hear one of these, their lies do not get as far as its handler."""
COMMANDS = {
    "send": {"rows": [[("", "3", b"file-0")], [("", "4-5", b"*")], [("", "3")], [(1, 2, 3)], 7]},
    "follow": {"orders": [[(1, 3)], [(1 << 63, -1)], [([], {})], [1], None]},
    "orders": {"clients": ["3", "all", "", None], "after": [0, -1, 1 << 63, "0"]},
    "outcomes": {"order": [0, 1, 2, -1, 1 << 63], "start": [0, -1, 1 << 63, 0.5]},
    "cancel": {"clients": ["3", "nobody", "0-999999999", 3]},
    "forget": {"clients": ["5", "", b"5"]},
    "rescan": {"demands": [[b"nothing"], ["file-0"], {}, 1.5]},
    "other": {},
}


class Liar(Babbler):
    """It opens as a real client would, so that its lies reach a running delivery."""

    def __init__(self, seed, files):
        ids = [each for file in files for each in split_ids(file.ids)]
        names = [file.name for file in files]
        known = {
            "ids": [*ids, *(file.ids for file in files), ids[0] * 2, ids[1] + bytes(32)],
            "id": ids,
            "size": [0, 1, 100, 100, m.MAX_READ_BYTES],
            "start": [0, 0, 1, 300 * KIB - 1],
            "length": [1, 2, 3],
            "bitmap": [zlib.compress(x) for x in (b"\0", b"\xa0", b"\xff", bytes(MIB))],
            "digest": [b""],
            "withdrawn": [b"", *ids],
            "place": [0, 1],
            "names": names,
            "demands": [*names, b"", b"*", b"[" * 30, b"../.."],
            "folder": [b""],
            "buffer_bytes": [0, MIB],
            "datagram_bytes": [1400],
            "attempt": [0, 0, 1],
            "lacks": [b"", b"\1"],
            "needs": [b"", b"\1"],
            "client": [-1, *LIARS],
            "name": ["pc"],
            "number": [1, 2, 3],
            "seen": list(range(0, 300, 7)),
        }
        super().__init__(Random(seed), known)
        self.heard = Counter()

    async def talk(self, invite, client):
        random = self.random
        role = random.choice([*USUAL, *m.ID_ROLES * 2])
        more = {"level": random.choice([0, 1, 2, 2, 2, 1 << 62])}
        more |= {"watching": random.random() < 0.5, "inbox": random.random() < 0.5}
        more["key"] = random.randbytes(32) if role == "pair" else b""
        channel = await connect(invite[role in m.OPERATOR_ROLES], role, client, **more)
        try:
            if role != "pair":
                await receive(channel)
            channel.shortcut = self._hear
            for message in self._messages(role):
                channel.send(message)
                await asyncio.wait([channel.closed], timeout=random.choice([0, 0, 0.001, 0.01]))
                if channel.closed.done():
                    break
        finally:
            channel.close()

    def _hear(self, message):
        self.heard[type(message)] += 1
        if isinstance(message, m.Stream):
            self.known["stream"] = [message.id]
        elif isinstance(message, m.Round):
            self.known["round"] = [message.number]
            self.known["seen"] = list(range(message.since, message.since + 50))
        elif isinstance(message, m.RankedRoot | m.CatalogueRoot):
            self.known["root"] = self.known["known"] = [message.root]
            self.known["parents"] = [b"", message.root, message.root * 2]
        elif isinstance(message, m.Order):
            self.known["number"] = [message.number]
        return True

    def _messages(self, role):
        random, asking = self.random, False
        if role == "pair":  # It would take an id from the others for good.
            yield self.make(m.Pair)._replace(client=6)
        for _ in range(40):
            kind = random.choice(USUAL[role] if random.random() < 0.99 else list(m.KINDS.values()))
            if kind is m.HeldPositions and "root" not in self.known:
                kind = m.Compare
            if role in m.ID_ROLES and not asking:
                yield self._make(m.Wish if role == "view" else m.Want)
                kind = m.Ready
            asking = kind is not m.Finished
            yield self._make(kind)

    def _make(self, kind):
        message, random = self.make(kind), self.random
        if kind is m.Command:
            name = random.choice(list(COMMANDS))
            return m.Command(name, {k: random.choice(x) for k, x in COMMANDS[name].items()})
        if kind is m.Wish and random.random() < 0.95:
            times = (self.make(int) for _ in range(len(message.ids) // 32))
            urgencies = bytes(random.randrange(4) for _ in range(len(message.ids) // 32))
            return message._replace(milliseconds=tuple(times), urgencies=urgencies)
        if kind is m.Plays and random.random() < 0.95:
            return message._replace(counts=tuple(self.make(int) for _ in message.names))
        if kind is m.GetBlocks and random.random() < 0.95:
            return message._replace(names=self.make(bytes, "parents")[:32].ljust(32))
        if kind is m.Feedback and message.seen and random.random() < 0.95:
            return message._replace(arrivals=((message.seen - 1, self.make(int)),))
        return message


def test_the_liars_know_every_message_of_a_client():
    from_server = {m.Welcome, m.Refused, m.Found, m.Changed, m.Waiting, m.Stream, m.Repair}
    from_server |= {m.Route, m.Gone, m.Goodbye, m.Paired, m.Order, m.OpenOrders, *ANSWERS}
    from_server |= {m.Reporting, m.SitePins, m.PlaysSaved, m.Listen}
    assert {m.Hello}.union(from_server, *USUAL.values()) == set(m.KINDS.values())


async def test_lying_members_break_nothing_and_the_honest_are_served(rig):
    names = rig.fill(3, 300 * KIB)
    options = ["--clients", 7, "--extra-clients", 1, "--min-clients", 1, "--placement", "multicast"]
    server = await rig.serve(*options, "--max-wait", 0)
    invites = invite_of(rig), invite_of(rig, "status")
    channel = await member(invites[0], "list")
    files = await catalogue(channel)
    channel.close()
    before, heard = memory(server.process.pid), Counter()

    async def be_honest():
        await rig.finish(await rig.join_all(names), names)

    async def lie(client, seeds):
        for seed in seeds:
            if seed > SEEDS and honest.done() and heard.keys() >= ANSWERS:
                return
            liar = Liar(seed, files)
            with suppress(CodedCacheError):
                await liar.talk(invites, client)
            heard.update(liar.heard)

    honest = asyncio.create_task(be_honest())
    lies = (lie(client, range(i, 20 * SEEDS, len(LIARS))) for i, client in enumerate(LIARS))
    with capped_memory(server.process.pid):
        await asyncio.gather(honest, *lies)
    assert heard.keys() >= ANSWERS
    assert memory(server.process.pid) < before + 64 * MIB
    totals = (await rig.status())["totals"]
    await server.stop()
    await rig.serve()
    assert (await rig.status())["totals"]["delivered_bytes"] >= totals["delivered_bytes"] > 0
