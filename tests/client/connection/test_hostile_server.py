"""Nothing that a server sends makes a client accept wrong bytes or write elsewhere."""

import asyncio
import os
from contextlib import asynccontextmanager, suppress
from fractions import Fraction

import pytest

from cacheclient import fetch
from cacheclient.connection.access import Access
from cacheclient.connection.connection import Connection, persist
from cacheclient.inbox import follow_orders
from cachesrv.setup.state import State
from codedcache import CodedCacheError, choose_plan
from codedcache.coding.layout import pack_layout
from codedcache.coding.rounds import Demand
from codedcache.scheduling.backlog import MAX_ROUNDS
from codedcache.segments import MAX_SEGMENT_BYTES, Segment, digest
from codedcache.system.channel import Channel
from codedcache.wire import frames
from codedcache.wire import messages as m
from codedcache.wire.invite import Invite
from rig import MIB, tree

DATA = b"the content"
ID = digest(DATA)
PLAN = choose_plan(1, Fraction(0)).to_spec()
WELCOME = m.Welcome(PLAN, 1 << 20, "239.255.3.3", 7333, "127.0.0.1")


@asynccontextmanager
async def scripted(tmp_path, name=b"file", welcome=WELCOME, answers=None):
    """A server that would deliver one file over TCP, but for the given answers."""
    state = State(tmp_path / "state")
    state.lock().release()
    script = {
        m.Hello: [welcome],
        m.Find: [m.Found((m.File(name, len(DATA), 0, False, ID),), (), False)],
        m.Holding: [m.Inventory((), True, False)],
        m.Ready: [m.Direct(ID, True, DATA, False)],
        m.Finished: [m.Goodbye()],
    } | (answers or {})

    async def serve(channel):
        with suppress(CodedCacheError):
            while True:
                for answer in script.get(type(await channel.receive()), ()):
                    channel.send(answer)

    tasks = []

    def accept():
        def start(channel):
            tasks.append(asyncio.create_task(serve(channel)))

        return Channel(state.tls_context(), frames.CLIENT_FRAME_BYTES, start)

    async with await asyncio.get_running_loop().create_server(accept, "127.0.0.1", 0) as server:
        invite = Invite(*server.sockets[0].getsockname(), state.fingerprint(), bytes(16)).reveal()
        folders = {"out": tmp_path / "home/out", "cache_dir": tmp_path / "cache"}

        def get(demand=".", **options):
            return fetch(demand, id=0, invite=invite, **folders, **options)

        get.access = Access(invite, 0, folders["cache_dir"], timeout=0)
        yield get
        await asyncio.gather(*tasks)


async def test_the_script_alone_delivers(tmp_path):
    async with scripted(tmp_path, b"a/b") as get:
        await get()
    assert tree(tmp_path / "home") == {"out/a/b": DATA}


@pytest.mark.parametrize(
    "name", [b"../up", b"/up", b"a/../../up", b"", b"a//b", b".profile", b"a\0"]
)
async def test_unsafe_names_are_refused(tmp_path, name):
    async with scripted(tmp_path, name) as get:
        with pytest.raises(CodedCacheError, match="unsafe file name"):
            await get(force=True)
    assert not tree(tmp_path / "home")


async def test_a_file_that_was_not_asked_for_is_refused(tmp_path):
    async with scripted(tmp_path, b"other") as get:
        with pytest.raises(CodedCacheError, match="nobody asked for"):
            await get("file")


async def test_links_in_the_output_folder_are_never_followed(tmp_path):
    out, elsewhere = tmp_path / "home/out", tmp_path / "elsewhere"
    out.mkdir(parents=True), elsewhere.mkdir()
    (elsewhere / "kept").write_bytes(b"kept")
    (out / "folder").symlink_to(elsewhere)
    (out / "file").symlink_to(elsewhere / "kept")
    async with scripted(tmp_path, b"folder/kept") as get:
        with pytest.raises(CodedCacheError, match="is a link"):
            await get(force=True)
    async with scripted(tmp_path) as get:
        with pytest.raises(CodedCacheError, match="--force"):
            await get()
        await get(force=True)
    assert tree(elsewhere) == {"kept": b"kept"}
    assert (out / "file").read_bytes() == DATA


@pytest.mark.parametrize("link", [os.symlink, os.link])
async def test_a_link_in_place_of_a_part_file_is_not_written_through(tmp_path, link):
    (kept := tmp_path / "kept").write_bytes(b"kept")
    async with scripted(tmp_path) as get:
        fingerprint = State(tmp_path / "state").fingerprint()
        part = f".codedcache-{digest(fingerprint + bytes(4) + b'file')[:12].hex()}.part"
        (tmp_path / "home/out").mkdir(parents=True)
        link(kept, tmp_path / "home/out" / part)
        await get()
    assert kept.read_bytes() == b"kept"
    assert tree(tmp_path / "home") == {"out/file": DATA}


async def test_a_refusal_cannot_steer_the_terminal(rig):
    async with scripted(rig.folder, answers={m.Hello: [m.Refused("failure", "\x1b[2J")]}) as get:
        await (await rig.join(0, "file", "--invite", get.access.invite)).fails(1, "\\x1b[2J")


@pytest.mark.parametrize("limit", ["_GATHERING_BYTES", "m.MAX_ROUND_BYTES"])
async def test_a_client_gathers_only_so_many_bytes_at_once(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(f"cacheclient.delivery.download.{limit}", MIB - 1)
    async with scripted(tmp_path, answers={m.Ready: _round(MIB)}) as get:
        with pytest.raises(CodedCacheError, match="past the limits"):
            await asyncio.wait_for(get(), 10)


@pytest.mark.parametrize(
    ("limit", "answers"),
    [
        (
            "connection.lookup.MAX_CATALOGUE_NAMES",
            {m.Find: [m.Found((), (), True, (), (b"a",))] * 3},
        ),
        (
            "legacy.ranked_list.MAX_CATALOGUE_SEGMENTS",
            {m.Holding: [m.Inventory((Segment(ID, 11),), False, True)] * 3},
        ),
    ],
)
async def test_endless_lists_are_refused(tmp_path, monkeypatch, limit, answers):
    monkeypatch.setattr(f"cacheclient.{limit}", 2)
    async with scripted(tmp_path, answers=answers) as get:
        with pytest.raises(CodedCacheError, match="past the limits"):
            await asyncio.wait_for(get(), 10)


async def _obey(tmp_path, monkeypatch, name, demand=b""):
    """Gives one order, and returns the error that ends the connection."""
    monkeypatch.setattr("cacheclient.inbox._HOLD_ORDER_SECONDS", 0)
    answers = {
        m.Hello: [WELCOME, m.Order(1, (demand,))],
        m.Outcome: [m.Refused("failure", "The order was answered.")],
    }
    async with scripted(tmp_path, name, answers=answers) as get:
        with pytest.raises(CodedCacheError) as ended:
            await persist(get.access, "order", lambda x: follow_orders(x, tmp_path / "home/out", 0))
    return str(ended.value)


async def test_an_order_writes_only_into_the_inbox(tmp_path, monkeypatch):
    outside = os.fsencode(tmp_path / "home/up")
    for name in b"../up", outside, b"a/../../up", b".profile":
        for demand in b"", name:
            assert "unsafe file name" in await _obey(tmp_path, monkeypatch, name, demand)
    assert "answered" in await _obey(tmp_path, monkeypatch, b"a/b")
    (tmp_path / "home/out/link").symlink_to(tmp_path / "home")
    assert "answered" in await _obey(tmp_path, monkeypatch, b"link/up")
    (tmp_path / "home/out/link").unlink()
    assert tree(tmp_path / "home") == {"out/a/b": DATA}


async def test_an_order_never_replaces_a_users_file(tmp_path, monkeypatch):
    (tmp_path / "home/out").mkdir(parents=True)
    (tmp_path / "home/out/file").write_bytes(b"my own")
    assert "answered" in await _obey(tmp_path, monkeypatch, b"file")
    assert tree(tmp_path / "home") == {"out/file": b"my own"}


async def test_an_order_is_refused_where_there_is_no_inbox(tmp_path):
    async with scripted(tmp_path, answers={m.Hello: [WELCOME, m.Order(1, (b"",))]}) as get:
        with pytest.raises(CodedCacheError, match="Order out of turn"):
            await get()
    assert not tree(tmp_path / "home")


async def test_rounds_cannot_pile_up_before_a_slow_decoder(tmp_path, monkeypatch):
    """Its one client caches everything, so each round is complete as soon as it is announced."""
    welcome = WELCOME._replace(plan=choose_plan(1, Fraction(1)).to_spec())
    layout = pack_layout([Segment(bytes(32), 11)], [Demand(0, (0,), (), True)])
    rounds = [m.Stream(1, bytes(16), 0), *[m.Round(1, 0, 1000, *layout)] * 4 * MAX_ROUNDS]
    waiting, start = [], Connection.start

    def count(connection, *arguments):
        job = start(connection, *arguments)
        waiting.append(sum(not each.done() for each in connection.jobs))
        return job

    monkeypatch.setattr(Connection, "start", count)
    answers = {m.Ready: [*rounds, m.Direct(ID, True, DATA, False)]}
    async with scripted(tmp_path, welcome=welcome, answers=answers) as get:
        await get()
    assert len(waiting) > 4 * MAX_ROUNDS
    assert max(waiting) <= MAX_ROUNDS + 2


def _round(size=11, piece=1000, client=0, number=1):
    layout = pack_layout([Segment(ID, size)], [Demand(client, (0,), (0,), False)])
    return [m.Stream(1, bytes(16), 0), m.Round(number, 0, piece, *layout)]


@pytest.mark.parametrize(
    "answers",
    [
        {m.Ready: [m.Direct(ID, True, b"The content", False)]},
        {m.Ready: [m.Direct(ID, False, b"short", False)]},
        {m.Ready: [m.Direct(ID, True, bytes(1 << 19), True)] * 3},
        {m.Ready: _round(size=1 << 25)},
        {m.Ready: _round(piece=1)},
        {m.Ready: _round(client=1)},
        {m.Ready: _round()[1:]},
        {m.Ready: _round() + [_round(number=2 + more)[1] for more in range(MAX_ROUNDS)]},
        {m.Ready: [m.Stream(1, b"short", 0)]},
        {m.Ready: [m.Goodbye()]},
        {m.Find: [m.Found((m.File(b"file", 1 << 60, 0, False, ID),), (), False)]},
        {m.Find: [m.Found((), (), False)]},
        {m.Holding: [m.Inventory((Segment(ID, 1 << 40),), False, False)]},
        {m.Holding: [m.Inventory((Segment(ID * 1000, 11),), False, True)]},
        {
            m.Holding: [m.Inventory((Segment(ID, 11),), False, False)],
            m.Place: [m.Shares((m.Share(b"../up", b""),))],
        },
        {m.Hello: [WELCOME._replace(group="127.0.0.1")]},
        {m.Hello: [WELCOME._replace(segment_bytes=0)]},
        {m.Hello: [WELCOME._replace(segment_bytes=MAX_SEGMENT_BYTES + 1)]},
        {m.Hello: [WELCOME._replace(plan={"version": 1, "layers": []})]},
    ],
)
async def test_nonsense_is_an_error_and_leaves_no_file(tmp_path, answers):
    async with scripted(tmp_path, answers=answers) as get:
        with pytest.raises(CodedCacheError):
            await get()
    assert not tree(tmp_path / "home")
