"""Light stand-ins for the boxes of a listed fleet, all in one process.

    python -m benchmarks.fleet.stand_ins STATE SITES VIDEO_SEGMENTS SECONDS

They pair as sites 1 and up, keep a box's two connections over TLS, and claim to hold all that they
should of the library that they first see. They take part in the placement of whatever is added,
and after SIGUSR1 each plays one video, beginning within those seconds. They gather every round but
decode none. Once a second they print their counts as JSON.
"""

import asyncio
import json
import random
import signal
import sys
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from benchmarks.fleet.scenario import site_name
from benchmarks.fleet.shared_socket import SharedSocket
from cacheclient.connection.connection import next_pause
from cacheclient.placement.ranked import RankedCopy, segments_in
from cachesrv.setup.state import State
from codedcache.coding.engine import Engine, interleaved
from codedcache.coding.layout import unpack_layout
from codedcache.coding.rounds import RoundCode
from codedcache.coding.shares import ShareCode
from codedcache.errors import Disconnected
from codedcache.lists.copy import ListCopy
from codedcache.lists.ranked import Records, read_ranked, state_held
from codedcache.schemes.plan import Plan
from codedcache.segments import SHORT_ID_BYTES, Segment, digest
from codedcache.system.channel import Channel
from codedcache.system.connect import connect, receive
from codedcache.system.interfaces import interface_of
from codedcache.wire import messages as m
from codedcache.wire.invite import Invite

M = TypeVar("M", bound=m.Message)

_LIFETIME_SECONDS = 3600
_RESYNC_SECONDS = 60
_SEGMENT_SECONDS = 12
"""From one deadline to the next, as a box sets them for 1 MiB segments at 0.5 Mbit/s."""
_DECODING_MICROSECONDS = 50_000
_PAIRING_AT_ONCE = 50


class _Shared:
    """What all stand-ins have in common, as if each had stored its own copy."""

    def __init__(self, invite: Invite, video_segments: int, start_seconds: float) -> None:
        self.invite, self.video_segments, self.start_seconds = invite, video_segments, start_seconds
        self.counts: Counter[str] = Counter()
        self.playing = asyncio.Event()
        self.roots = {"ranked": b"", "catalogue": b""}
        self.first_ids: set[bytes] = set()
        self.records: dict[bytes, tuple[Records, np.ndarray]] = {}  # With a mask of the new ones.
        self.socket: SharedSocket
        self._blocks: dict[bytes, bytes] = {}
        self._copying = asyncio.Lock()
        self.code = lru_cache(64)(self._code)

    def meet(self, welcome: m.Welcome, channel: Channel) -> None:
        if not hasattr(self, "socket"):
            interface = interface_of(channel.local)
            assert interface
            self.socket, self._segment_bytes = (
                SharedSocket(welcome, interface),
                welcome.segment_bytes,
            )
            self._engine = Engine(interleaved(Plan.from_spec(welcome.plan).build()))

    async def ranked(self, link: "_Link", told: m.RankedRoot) -> tuple[Records, np.ndarray]:
        async with self._copying:
            if told.root not in self.records:
                copy = ListCopy(self._blocks)
                copy.follow(told.root, told.blocks)
                while not copy.complete:
                    for ask in copy.requests():
                        link.channel.send(ask)
                    copy.receive(await link.expect(m.Blocks))
                records = read_ranked(
                    map(self._blocks.__getitem__, copy.leaves()), self._segment_bytes
                )
                ids = records["id"].tolist()
                self.first_ids = self.first_ids or set(ids)
                self.records[told.root] = records, np.array([x not in self.first_ids for x in ids])
                self.roots["ranked"] = told.root
        return self.records[told.root]

    def _code(self, keys: bytes, layout: bytes, shares: bool) -> RoundCode | ShareCode:
        return (ShareCode if shares else RoundCode)(self._engine, *unpack_layout(keys, layout))


class _Link:
    """One connection, and its part in the rounds."""

    def __init__(self, shared: _Shared, channel: Channel, client: int) -> None:
        self.channel, self.has_news = channel, False
        self._shared, self._client = shared, client
        self._wanted: dict[bytes, Segment] = {}  # By short id.
        self._rounds: dict[int, list[bytes]] = {}
        self._places = ""  # "whole" or "shares", while it does.

    async def expect(self, kind: type[M]) -> M:
        while not isinstance(message := await receive(self.channel), kind):
            self._handle(message)
        return message

    async def rest(self) -> None:
        while not self.has_news:
            self._handle(await receive(self.channel))

    async def get(self, segments: Sequence[Segment], asking: m.Message, places: str = "") -> None:
        self._wanted, self._places = {x.id[:SHORT_ID_BYTES]: x for x in segments}, places
        self.channel.send(asking)
        self.channel.send(self._shared.socket.ready)
        try:
            while self._wanted:
                self._handle(await receive(self.channel))
            self.channel.send(m.Finished(True, 0, 0))
            await self.expect(m.Goodbye)
        finally:
            self._shared.socket.leave(self)

    def on_gathered(self, number: int) -> None:
        if (short_ids := self._rounds.pop(number, None)) is not None:
            self.channel.send(m.Done(number, _DECODING_MICROSECONDS))
            self._arrived(short_ids, "by multicast")

    def _arrived(self, ids: Sequence[bytes], way: str) -> None:
        new = [self._wanted.pop(x) for each in ids if (x := each[:SHORT_ID_BYTES]) in self._wanted]
        self._shared.counts[f"segments {way}"] += len(new)
        for whole in {"": [], "shares": [False], "whole": [False, True]}[self._places]:
            self.channel.send(m.Held(b"".join(each.id for each in new), True, whole))
        if not self._wanted:
            self.channel.post(m.Ping())  # That ends the wait for the next message.

    def _handle(self, message: m.Message) -> None:
        socket = self._shared.socket
        match message:
            case m.Changed():
                self.has_news = True
            case m.CatalogueRoot():
                self._shared.roots["catalogue"] = message.root
            case m.Stream():
                socket.join(self, message)
            case m.Reporting():
                socket.set_reporting(self, message.wanted)
            case m.Round():
                code = self._shared.code(message.keys, message.layout, self._places == "shares")
                column = self._client if message.seat < 0 else message.seat
                short_ids = (each.id for each in code.segments_for(column))
                self._rounds[message.number] = [x for x in short_ids if x not in message.others]
                socket.on_round(self, message, code.size)
            case m.Repair():
                socket.on_repair(message)
            case m.Route() if message.cause:
                self._rounds.clear()
            case m.Direct() if not message.more:
                self._arrived([message.id], "over TCP")
            case m.Shares():
                self._arrived([share.id for share in message.shares], "over TCP")
            case m.Probe():
                self.channel.send(m.Probe(b""))


class _StandIn:
    def __init__(self, shared: _Shared, site: int) -> None:
        self._shared, self._name, self._chance = shared, site_name(site), random.Random(site)
        self._key = digest(self._name.encode())
        self._client = -1
        self._ranked: RankedCopy | None = None
        self._has_placed: set[bytes] = set()  # The roots of lists.
        self._has_played = False

    async def run(self, pairing: asyncio.Semaphore) -> None:
        async with pairing:
            channel = await connect(self._shared.invite, "pair", key=self._key)
            channel.send(m.Pair(self._name, m.Signed(-1), ()))
            self._client = (await _Link(self._shared, channel, -1).expect(m.Paired)).client
            channel.close()
        await asyncio.gather(self._persist("sync"), self._persist("view"))

    async def _persist(self, role: str) -> None:
        pause, counts = 0.0, self._shared.counts
        while True:
            with suppress(Disconnected):
                more: dict[str, Any] = {"key": self._key, "name": self._name, "watching": True}
                channel = await connect(self._shared.invite, role, self._client, **more)
                link = _Link(self._shared, channel, self._client)
                self._shared.meet(welcome := await link.expect(m.Welcome), channel)
                channel.slow_heartbeats(welcome.idle_seconds)
                pause = 0
                counts[f"{role} connections"] += 1
                await (self._watch(link) if role == "sync" else self._view(link))
            pause, seconds = next_pause(pause)
            await asyncio.sleep(seconds)

    async def _watch(self, link: _Link) -> None:
        shared, stated = self._shared, b""
        known = self._ranked.summary.root if self._ranked else shared.roots["ranked"]
        while True:
            link.has_news = False
            link.channel.send(m.Compare(b"", known))
            told = await link.expect(m.RankedRoot)
            records, is_new = await shared.ranked(link, told)
            self._ranked, known = RankedCopy(records, told), told.root
            if stated != known:
                await self._place(link, self._ranked, is_new & (known not in self._has_placed))
                shared.counts["lists held" if stated else "first lists held"] += 1
                stated = known
            with suppress(TimeoutError):
                async with asyncio.timeout(_RESYNC_SECONDS):
                    await link.rest()

    async def _place(self, link: _Link, ranked: RankedCopy, lacking: np.ndarray) -> None:
        root, places = ranked.summary.root, np.arange(len(ranked.records))
        offered, whole = places < ranked.offered, places < ranked.whole
        for message in state_held(root, offered & ~lacking):
            link.channel.send(message)
        for message in state_held(root, ~lacking[whole]):
            link.channel.send(message._replace(whole=True))
        for form, part in ("whole", whole), ("shares", offered & ~whole):
            if segments := segments_in(ranked.records[part & lacking]):
                want = m.Want((), 0, b"".join(x.id for x in segments), form == "whole")
                await link.get(segments, want, form)
        self._has_placed.add(root)

    async def _view(self, link: _Link) -> None:
        shared = self._shared
        link.channel.send(m.WatchCatalogue(shared.roots["catalogue"]))
        if not self._has_played:
            waiting = asyncio.create_task(self._wait_to_play(link))
            try:
                await link.rest()
            finally:
                waiting.cancel()
            self._has_played, link.has_news = True, False
            await self._play(link)
        await link.rest()

    async def _wait_to_play(self, link: _Link) -> None:
        await self._shared.playing.wait()
        await asyncio.sleep(self._chance.uniform(0, self._shared.start_seconds))
        link.channel.post(m.Changed())

    async def _play(self, link: _Link) -> None:
        """A video's worth of segments, from anywhere among those that it holds as shares."""
        ranked = self._ranked
        assert ranked
        count = self._shared.video_segments
        first = self._chance.randrange(ranked.whole, ranked.offered - count)
        segments = segments_in(ranked.records[first : first + count])
        deadlines = tuple(1000 * _SEGMENT_SECONDS * at for at in range(count))
        urgencies = bytes([m.Urgency.START]) + bytes(count - 1)
        ids = b"".join(each.id for each in segments)
        await link.get(segments, m.Wish(ids, deadlines, urgencies=urgencies))
        self._shared.counts["videos"] += 1


async def _main(shared: _Shared, sites: int) -> None:
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, shared.playing.set)
    pairing = asyncio.Semaphore(_PAIRING_AT_ONCE)
    everyone = asyncio.gather(*(_StandIn(shared, site).run(pairing) for site in range(1, sites)))
    ends_at = time.monotonic() + _LIFETIME_SECONDS
    while time.monotonic() < ends_at and not (await asyncio.wait([everyone], timeout=1))[0]:
        print(json.dumps(shared.counts), flush=True)
    everyone.result()


if __name__ == "__main__":
    state, sites, segments, seconds = sys.argv[1:]
    invite = State(Path(state)).invite()
    asyncio.run(_main(_Shared(invite, int(segments), float(seconds)), int(sites)))
