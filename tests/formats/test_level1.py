"""Samples of what was added to version 1 at level 1. Every release must read them too.

The keys and the secrets among them were made for these tests and guard nothing.
"""

import json
import shutil
from pathlib import Path

import pytest

from cacheclient.cache import hints
from cacheclient.cache.client_plan import open_client_plan
from cacheclient.cache.disk import Disk
from cacheclient.cache.folder import CacheFolder
from cacheclient.outputs.content import is_version
from cacheclient.outputs.written import WriteRecord
from cachesrv import Server
from cachesrv.library.index import Index
from cachesrv.planning.popularity import stored_counts
from cachesrv.setup.settings import Settings
from cachesrv.setup.state import State
from cachesrv.setup.stored_plan import keep_plan
from codedcache import StorageError
from codedcache.coding.engine import Engine, interleaved
from codedcache.coding.layout import unpack_layout
from codedcache.coding.shares import ShareCode
from codedcache.schemes.plan import Plan
from codedcache.segments import digest
from codedcache.transport.datagram import Opener, unpack_marker
from codedcache.transport.receiver import Receiver
from formats.samples import datagrams, lines, messages
from rig import tree, until

SAMPLES = Path(__file__).parent / "level1"
LIBRARY = tree(SAMPLES / "library")
CLIENT = 9


@pytest.fixture
def stored(rig):
    folders = {"library": rig.library, "state": rig.state, "cache": rig.cache(CLIENT)}
    for name, folder in (folders | {"home": rig.folder / "home/state"}).items():
        shutil.copytree(SAMPLES / name, folder, dirs_exist_ok=True)
    return rig


def test_the_plans_of_new_families_give_the_arrays_that_caches_were_cut_by():
    for spec, expected in lines(SAMPLES / "plans.jsonl"):
        plan = Plan.from_spec(spec)
        assert plan.to_spec() == spec
        assert digest(interleaved(plan.build()).cells.astype(">i4").tobytes()).hex() == expected


def test_a_recorded_placement_gives_the_stored_shares(tmp_path):
    welcome, stream, announcement = messages(SAMPLES / "placement.frames")
    engine = Engine(interleaved(Plan.from_spec(welcome.plan).build()))
    segments, demands = unpack_layout(announcement.keys, announcement.layout)
    ids = [digest(LIBRARY[name]) for name in ("a.bin", "b.bin")]
    segments = [each._replace(id=key) for each, key in zip(segments, ids, strict=True)]
    code, seat = ShareCode(engine, segments, demands), announcement.seat
    receiver = Receiver(stream, window=100, clients=8)
    receiver.on_round(announcement, code.needed(seat, announcement.piece_bytes))
    for datagram in datagrams(SAMPLES / "placement.datagrams"):
        receiver.on_datagrams(datagram, len(datagram), 0)
    receiver.flush(0.0)
    (gathered,) = receiver.complete
    assert code.check(seat, gathered.stream) == announcement.check
    assert unpack_marker(Opener(stream.id, stream.key).open(datagram)[1]) == (
        {1: 0},
        1 << stream.slot,
    )
    cache = CacheFolder(shutil.copytree(SAMPLES / "cache", tmp_path / "cache"))
    client_plan = open_client_plan(cache, welcome, CLIENT)
    client_plan.store.refresh()
    with client_plan.reader(ids) as reader:
        assert code.decode(seat, gathered.stream) == [reader.read(key) for key in ids]


def test_the_records_beside_a_cache(stored, monkeypatch):
    folder = stored.cache(CLIENT)
    (name, since), *_ = json.loads((folder / "surplus.json").read_text())["since"].items()
    monkeypatch.setattr("time.time", lambda: since + 100)
    # The record has no clock, so its ages go on from its latest entry, whatever the date.
    assert hints.ages(Disk(folder), [name]) == {name: 0}
    assert json.loads((folder / "surplus.json").read_text())["since"] == {name: since}
    (settings := hints.CacheSettings(Disk(folder))).reload()
    assert (settings.max_bytes, settings.has_window) == (1_000_000, True)


def test_the_record_of_written_files(stored):
    written = WriteRecord(
        stored.folder / "home/state/written.sqlite", Path("/srv/inbox"), needed=True
    )
    (version,) = written.versions("/srv/inbox/a.bin")
    assert is_version(str(stored.library / "a.bin"), version)
    assert written.versions("/srv/inbox/b.bin") == []


def test_the_index_gives_its_folders(stored):
    index = Index(stored.state / "index.sqlite", 1)
    assert index.load_folders(b"/srv/library/").keys() == {b"", b"week-1"}


async def test_the_state_the_pairing_and_the_cache_still_work_together(stored):
    server = await stored.serve()
    status = await stored.status()
    assert "plan changes" not in server.err
    assert (status["plan"]["scheme"], len(status["clients"])) == ("grid", 10)
    machine = status["clients"][CLIENT]
    assert (machine["name"], machine["orders"]) == ("pc-1", 1)

    invite = (await stored.run("cachesrv", "invite", "--state-dir", stored.state)).out
    options = ["--invite", invite, "--cache-dir", stored.cache(CLIENT), "--http-port", 0]
    run = await stored.start("cacheclient", "run", *options, "--inbox", stored.out(CLIENT))
    await run.says("Verified 2 files")
    stored.check(CLIENT, "b.bin", "week-1")
    await until(lambda: "up to date" in run.err)
    assert "Placing" not in run.err


def test_the_counts_of_requests_and_of_a_popularity_file(stored):
    state = State(stored.state)
    assert stored_counts(state.read("requests")) == {b"a.bin": 1, b"c.bin": 1}
    assert stored_counts(state.read("popularity"))[b"week-1/d.bin"] == 4


def test_the_earlier_plan_can_be_brought_back(stored):
    (earlier,) = lines(stored.state / "earlier-plan.json")
    settings = Settings(clients=2, scheme="auto")
    assert keep_plan(State(stored.state), settings, {}, {}).plan.to_spec() == earlier["plan"]
    assert lines(stored.state / "earlier-plan.json") == lines(SAMPLES / "state/plan.json")


@pytest.mark.parametrize(
    "name", ["options", "earlier-plan", "machines", "orders", "requests", "popularity"]
)
async def test_a_state_from_a_later_release_is_refused_and_left_alone(stored, name):
    path = stored.state / f"{name}.json"
    path.write_text(text := path.read_text().replace('"format": 1', '"format": 99'))
    with pytest.raises(StorageError, match="format 99"):
        async with Server(stored.library, state_dir=stored.state, port=0, settle=0):
            pass
    assert path.read_text() == text


async def test_a_pairing_from_a_later_release_is_refused_and_left_alone(stored):
    path = stored.folder / "home/state/pairing.json"
    path.write_text(text := path.read_text().replace('"format": 1', '"format": 99'))
    await (await stored.start("cacheclient", "pair")).fails(1, "format 99")
    assert path.read_text() == text
