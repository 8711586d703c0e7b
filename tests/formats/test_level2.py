"""Samples of what release 1.2 added: level 2, and caches of format 2. Every release must read them.

The keys and the secrets among them were made for these tests and guard nothing.
"""

import json
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from cacheclient.cache.client_plan import open_client_plan
from cacheclient.cache.folder import CacheFolder, Reason
from cacheclient.cache.store import Store
from cacheclient.catalogue.local import LocalCatalogue
from cacheclient.connection.connection import Retry
from cacheclient.outputs.unfinished import UnfinishedParts
from cacheclient.outputs.written import WriteRecord
from cacheclient.verify import verify_cache
from cachesrv import Server
from cachesrv.legacy.plays import stored_site_counts
from cachesrv.members.orders.book import OrderBook
from cachesrv.placement.line import TierLine
from cachesrv.planning.demand import EqualFleet
from cachesrv.setup.settings import Settings
from cachesrv.setup.state import State
from cachesrv.setup.stored_plan import keep_plan
from codedcache import StorageError
from codedcache.lists.catalogue import CatalogueItem, read_catalogue
from codedcache.lists.copy import ListCopy
from codedcache.lists.ranked import read_held, read_ranked
from codedcache.segments import digest
from codedcache.titles.patterns import FollowedPatterns
from codedcache.wire.messages import File, Problem, Urgency, Welcome, Wish
from formats.samples import lines, messages
from rig import WINDOWS, packs, tree

SAMPLES = Path(__file__).parent / "level2"
LIBRARY = tree(SAMPLES / "library")
IDS = {name: digest(data) for name, data in LIBRARY.items()}
(PLAN,) = lines(SAMPLES / "state/plan.json")
CLIENT = 5
WHOLE = {"a.bin": Reason.TIER, "c.bin": Reason.PINNED, "long.bin": Reason.KEPT}
WEEK = ["week-1/10.bin", "week-1/9.bin", "week-1/d.bin", "week-1/run.sh"]
SHARED = ["long.bin", "week-1/10.bin", "week-1/9.bin"]
OLDEST_FIRST = ["a.bin", "b.bin", "c.bin", *WEEK[2:], *WEEK[:2], "long.bin"]
"""The files' dates decide their ranks, and git does not keep dates."""
LIST_IDS = [digest(b"%d" % number) for number in range(150)]
"""The segments in `lists.frames`."""


@pytest.fixture
def stored(rig):
    folders = {"library": rig.library, "state": rig.state, "cache": rig.cache(CLIENT)}
    for name, folder in (folders | {"home": rig.folder / "home/state"}).items():
        shutil.copytree(SAMPLES / name, folder, dirs_exist_ok=True)
    (rig.library / "week-1/empty").mkdir()
    for seconds, name in enumerate(OLDEST_FIRST, 10**9):
        os.utime(rig.library / name, (seconds, seconds))
    return rig


@pytest.fixture
def cache(stored):
    return CacheFolder(stored.cache(CLIENT))


def _leaves(storage, root, blocks=()):
    copy = ListCopy(storage)
    copy.follow(root, blocks)
    assert copy.complete
    return [storage.get(name) for name in copy.leaves()]


def test_the_urgencies_keep_their_numbers():
    (wish,) = (each for each in messages(SAMPLES / "messages.frames") if type(each) is Wish)
    assert list(wish.urgencies) == [Urgency.DEADLINE, Urgency.START, Urgency.BULK]


def test_the_blocks_of_a_ranked_list_and_the_positions_held():
    root, held, _ = messages(SAMPLES / "lists.frames")
    records = read_ranked(_leaves({}, root.root, root.blocks), 2048)
    assert records.tolist() == [(each, 1000 + n) for n, each in enumerate(LIST_IDS)]
    assert read_held(held).tolist() == [position % 7 == 0 for position in range(150)]


def test_the_blocks_of_a_catalogue():
    *_, root = messages(SAMPLES / "lists.frames")
    assert list(read_catalogue(_leaves({}, root.root, root.blocks), 2048)) == [
        CatalogueItem(b"a.bin", File(b"a.bin", 1500, -5, False, LIST_IDS[0])),
        CatalogueItem(b"caf\xe9.sh", File(b"caf\xe9.sh", 0, 7, True, b"")),
        CatalogueItem(b"disk", problem=Problem(b"disk", "its disk is not mounted", True)),
        CatalogueItem(b"empty", empty_folder=True),
        CatalogueItem(b"long", File(b"long", 70 * 2048, 9, False, b"".join(LIST_IDS[:70]))),
        CatalogueItem(b"new.bin", File(b"new.bin", 10, 11, False, LIST_IDS[1]), settling=True),
        CatalogueItem(b"private", problem=Problem(b"private", "Permission denied", False)),
    ]


@pytest.mark.parametrize("source", ["the index", "the packs"])
async def test_shares_and_whole_segments_are_found_by(cache, source):
    if source == "the packs":
        (cache.folder / "index.sqlite").unlink()
    welcome = Welcome(PLAN["plan"], PLAN["segment_bytes"], "", 0, "")
    client_plan = open_client_plan(cache, welcome, CLIENT)
    await client_plan.build()
    store = client_plan.store
    if source == "the packs":
        store.refresh()
    else:
        store.contents.catch_up()
    assert {name: store.wholes.reason(IDS[name]) for name in WHOLE} == WHOLE
    for name in WHOLE:
        assert store.wholes.read(IDS[name], 0, len(LIBRARY[name])) == LIBRARY[name]
    assert store.wholes.read(IDS["long.bin"], 65530, 65540) == LIBRARY["long.bin"][65530:65540]
    assert [name for name in SHARED if IDS[name] in client_plan.shares] == SHARED
    with client_plan.reader(IDS[name] for name in SHARED) as reader:
        for name in SHARED:
            assert reader.read(IDS[name]) == client_plan.share_of(LIBRARY[name])


def open_loaded(cache):
    (store := Store(cache)).refresh()
    return store


def test_the_cache_is_intact_and_remembers_its_pins(cache):
    result = verify_cache(cache, lambda *_: None)
    assert (result["damaged"], result["whole_segments"]) == (0, len(WHOLE))
    assert packs(cache.folder) == packs(SAMPLES / "cache")
    assert open_loaded(cache).settings.pins == ["c.bin"]


def test_the_stored_ranked_list(cache):
    blocks = Store(cache).ranked_blocks
    records = read_ranked(_leaves(blocks, blocks[b""]), PLAN["segment_bytes"]).tolist()
    assert records[0] == (IDS["a.bin"], 1500)
    assert sorted(records) == sorted((IDS[name], len(data)) for name, data in LIBRARY.items())


async def test_the_stored_catalogue_answers_without_a_server(cache):
    catalogue = LocalCatalogue(Store(cache), bytes.fromhex(cache.owner()[0]), Retry(), lambda: None)
    try:
        ((files, _),) = await catalogue.select([b""], FollowedPatterns())
        listing = await catalogue.browse(b"week-1", "", 0, 10)
        found = await catalogue.browse(b"", "LONG", 0, 10)
    finally:
        await catalogue.close()
    assert {file.name.decode(): (file.size, file.ids) for file in files} == {
        name: (len(data), IDS[name]) for name, data in LIBRARY.items()
    }
    assert [file.name for file in files if file.executable] == [b"week-1/run.sh"]
    names = [item.name.removeprefix(b"week-1/") for item in listing.items]
    assert names == [b"empty", b"9.bin", b"10.bin", b"d.bin", b"run.sh"]
    assert [item.name for item in found.items] == [b"long.bin"]


def test_the_outcomes_of_orders():
    (record,) = lines(SAMPLES / "state/orders.json")
    (machines,) = lines(SAMPLES / "state/machines.json")
    paired = machines["machines"][str(CLIENT)]["key"]
    in_the_way = "/srv/inbox/b.bin exists and differs from the library's; move it away, and send "
    week = [name.encode() for name in (*WEEK, "week-1/empty")]
    assert [
        (order.number, order.machine, list(map(order.outcome, range(len(order.files.names)))))
        for order in OrderBook.from_record(record)
    ] == [
        (1, paired, [(name, "verified", "") for name in week]),
        (
            2,
            paired,
            [(b"b.bin", "failed", in_the_way + "the file again."), (b"c.bin", "verified", "")],
        ),
        (3, "id 2", [(name, "waiting", "") for name in week]),
    ]


def test_the_plan_and_the_line_of_a_fleet(stored):
    state = State(stored.state)
    kept = keep_plan(state, Settings(viewers=1), {}, {})
    assert (kept.plan.to_spec(), kept.viewers) == (PLAN["plan"], 1)
    record = state.read("tiers")
    line = TierLine(EqualFleet(8, 1), kept.plan, {}, record)
    assert line.to_record().items() >= {x: record[x] for x in ("line", "chosen_for")}.items()
    assert stored_site_counts(record, str) == {str(CLIENT): pytest.approx(3)}


def test_the_record_of_an_inbox(stored, monkeypatch):
    (path,) = (stored.folder / "home/state").glob("inbox-*.json")
    parts, removed = UnfinishedParts(path), []
    with monkeypatch.context() as patch:
        patch.setattr("os.unlink", removed.append)
        parts.keep_only([4])
    assert removed[0] == "/srv/inbox/.codedcache-0123456789abcdef.part"
    assert lines(path)[0]["orders"] == {
        "4": ["/srv/inbox/week-1/.codedcache-fedcba9876543210.part"]
    }


def test_the_record_of_executable_files(stored):
    path = stored.folder / "home/state/written.sqlite"
    with closing(sqlite3.connect(path)) as database:
        rows = database.execute("SELECT path FROM executable").fetchall()
    assert rows == [(digest(b"/srv/inbox/week-1/run.sh")[:16],)]
    written = WriteRecord(path, Path("/srv/inbox"), needed=True)
    if not WINDOWS:  # A path is hashed as its system spells it.
        assert [x for x in WEEK if written.was_executable(f"/srv/inbox/{x}")] == ["week-1/run.sh"]


async def test_the_state_the_pairing_and_the_cache_still_work_together(stored):
    server = await stored.serve()
    status = await stored.status()
    assert "plan changes" not in server.err
    assert status["tiers"].items() >= {"viewers": 1, "whole_files": 1, "whole_bytes": 1500}.items()
    machine = status["clients"][CLIENT]
    assert machine["name"] == "pc-1"
    assert machine["sent_files"].items() >= {"verified": 5, "waiting": 0, "failed": 1}.items()
    assert status["clients"][2]["orders"] == 1

    invite = (await stored.run("cachesrv", "invite", "--state-dir", stored.state)).out
    options = ["--invite", invite, "--cache-dir", stored.cache(CLIENT), "--http-port", 0]
    run = await (await stored.start("cacheclient", "run", *options)).up_to_date()
    await run.stop()
    await server.stop()
    assert packs(stored.cache(CLIENT)) == packs(SAMPLES / "cache")
    forgotten = [
        lines(x / "machines.json")[0]["forgotten"] for x in (SAMPLES / "state", stored.state)
    ]
    assert forgotten[0] == forgotten[1] != []


async def test_tiers_from_a_later_release_are_refused_and_left_alone(stored):
    path = stored.state / "tiers.json"
    path.write_text(text := json.dumps(lines(path)[0] | {"format": 99}))
    with pytest.raises(StorageError, match="format 99"):
        async with Server(stored.library, state_dir=stored.state, port=0, settle=0):
            pass
    assert path.read_text() == text
