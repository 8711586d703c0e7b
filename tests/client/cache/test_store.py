"""The store as a whole: its folders, several processes on one cache, and a damaged index."""

import os
import random
import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest

from cacheclient import database
from cacheclient.cache import pack_files, tables
from cacheclient.cache.folder import CacheFolder, Reason
from cacheclient.cache.packs import in_blocks
from cacheclient.cache.reader import ShareReader
from codedcache import StorageError
from codedcache.segments import set_digest
from codedcache.system.files import block_bytes
from codedcache.wire.messages import Share
from rig import packs
from tests.client.cache.store_support import AREA, flip, new_store, pack_of, segments, shares


def read(store, some):
    with ShareReader(store, AREA, [share.id[:6] for share in some], bytes) as reader:
        return [reader.read(share.id[:6]) for share in some]


def holds(store, some):
    return store.mask(b"".join(share.id for share in some)).tolist()


def let_rest(store):
    """Dates the folders back, and has the store see them so."""
    for folder in store.cache.folder.glob("packs/*/*"):
        os.utime(folder, (10**9, 10**9))
    store.refresh()


def test_folders_stay_small_and_emptied_ones_are_filled_again(tmp_path, monkeypatch):
    monkeypatch.setattr(pack_files, "PACKS_A_FOLDER", 4)
    store, every = new_store(tmp_path), shares(60)
    for number, share in enumerate(every):
        store = new_store(tmp_path) if number % 7 == 0 else store
        store.shares(AREA).add([share])
        store.shares(AREA).discard(each.id for each in every[: max(0, number - 9)][-1:])
    sizes = [len(list(folder.iterdir())) for folder in tmp_path.glob("packs/*/*")]
    assert (sum(sizes), max(sizes)) == (10, 4)
    assert len(sizes) <= 5


@pytest.mark.parametrize("seed", range(8))
def test_two_processes_agree_and_keep_each_share_once(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(tables, "_JOURNAL_ROWS", 3)
    chance, every, model = random.Random(seed), shares(12), set()
    stores = new_store(tmp_path), new_store(tmp_path)
    for _ in range(25):
        plan, some = chance.choice(stores).shares(AREA), chance.sample(every, chance.randint(1, 4))
        if chance.random() < 0.6:
            plan.add(some)
            model.update(some)
        else:
            plan.discard(share.id for share in some)
            model.difference_update(some)
    stores[0].free_copies()
    for store in stores:
        store.catch_up()
        assert holds(store, every) == [share in model for share in every]
        assert read(store, every) == [share.data if share in model else b"" for share in every]
        assert store.shares(AREA).digest() == set_digest(share.id for share in model)
        assert store.shares(AREA).usage == (
            len(model),
            sum(len(share.data) for share in model),
            sum(in_blocks(len(x), block_bytes(tmp_path)) for x in packs(tmp_path).values()),
        )


def test_idle_refreshes_read_a_folder_a_minute_and_see_what_others_did(tmp_path, monkeypatch):
    monkeypatch.setattr(pack_files, "PACKS_A_FOLDER", 2)
    store, every = new_store(tmp_path), shares(20)
    for share in every:
        store.shares(AREA).add([share])
    let_rest(store)
    feed, version, listed, scandir = store.contents.follow(), store.contents.version, [], os.scandir
    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", lambda path: listed.append(path) or scandir(path))
        next_minute = time.monotonic() + 60
        patch.setattr(time, "monotonic", lambda: next_minute)
        store.refresh()
        store.refresh()
    assert sum(os.path.basename(path).isdigit() for path in listed) == 1
    assert store.contents.version == version

    pack_of(tmp_path, every[0]).unlink()
    shutil.rmtree(pack_of(tmp_path, every[2]).parent)
    store.refresh()
    assert feed.take() == {every[0].id, every[2].id, every[3].id}

    os.truncate(pack_of(tmp_path, every[9]), 3)  # That leaves the folder's time as it was.
    for minute in range(1, 11):
        monkeypatch.setattr(time, "monotonic", lambda minute=minute: next_minute + 60 * minute)
        store.refresh()
    assert feed.take() == {every[9].id}


def test_a_power_cut_costs_only_the_packs_that_it_touched(tmp_path):
    store, every = new_store(tmp_path / "a"), shares(4)
    for share in every[:3]:
        store.shares(AREA).add([share])
    shutil.copytree(tmp_path / "a", cache := tmp_path / "b")
    store.shares(AREA).add(every[3:])  # This pack reached the disk, and its record did not.
    shutil.copytree(tmp_path / "a/packs", cache / "packs", dirs_exist_ok=True)
    pack_of(cache, every[0]).unlink()
    os.truncate(pack_of(cache, every[1]), 0)
    store = new_store(cache)
    assert holds(store, every) == [False, False, True, True]
    assert (store.remove_damaged(), len(packs(cache))) == (1, 2)


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A cache whose index is one file, with its shares and its whole segments."""
    store = new_store(folder := tmp_path_factory.mktemp("filled"))
    every, wholes = shares(30), segments(4, 100, seed=1)
    for some in every[:1], every[1:2], every[2:20], every[20:]:
        store.shares(AREA).add(some)
    store.wholes.put(wholes[:2], Reason.PINNED)
    store.wholes.put(wholes[2:])
    let_rest(store)
    with closing(sqlite3.connect(folder / "index.sqlite")) as connection:
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    return folder, every, wholes


@pytest.mark.parametrize("seed", range(int(os.environ.get("ROT_SEEDS", 40))))
def test_rot_in_the_index_costs_no_pack_and_serves_no_wrong_byte(tmp_path, filled, seed):
    (folder, every, wholes), chance = filled, random.Random(seed)
    shutil.copytree(folder, cache := tmp_path / "cache", ignore=lambda *_: ["index.sqlite-shm"])
    data = bytearray((cache / "index.sqlite").read_bytes())
    for at in chance.sample([at for at, byte in enumerate(data) if byte], 1 + seed % 4):
        data[at] ^= 1 << chance.randrange(8)
    (cache / "index.sqlite").write_bytes(data)

    store = new_store(cache)
    read(store, every)
    assert all(store.wholes.read(segment.id) in (None, data) for segment, data in wholes)
    assert store.check_all(lambda *_: None) == 0
    assert read(store, every) == [share.data for share in every]
    assert all(store.wholes.read(segment.id) == data for segment, data in wholes)
    assert all(holds(store, every))
    assert packs(cache) == packs(folder)


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="It lists the open files.")
@pytest.mark.parametrize("intact_bytes", [0, 1024])
def test_a_damaged_index_is_closed_before_it_is_deleted(
    tmp_path, filled, monkeypatch, intact_bytes
):
    """Windows deletes no file that is open."""
    shutil.copytree(filled[0], cache := tmp_path / "cache", ignore=lambda *_: ["index.sqlite-shm"])
    index, real_unlink, was_open = cache / "index.sqlite", Path.unlink, []
    index.write_bytes(index.read_bytes()[:intact_bytes].ljust(index.stat().st_size, b"x"))

    def unlink(path, **options):
        was_open.append(path in (each.resolve() for each in Path("/proc/self/fd").iterdir()))
        real_unlink(path, **options)

    monkeypatch.setattr(Path, "unlink", unlink)
    assert all(holds(new_store(cache), filled[1]))
    assert set(was_open) == {False}


def test_an_index_that_is_deleted_under_a_process_is_rebuilt(tmp_path):
    store, every = new_store(tmp_path), shares(5)
    store.shares(AREA).add(every[:4])
    for path in tmp_path.glob("index.sqlite*"):
        path.unlink()
    new_store(tmp_path).shares(AREA).add(every[4:])
    store.refresh()
    assert all(holds(store, every))


def test_a_frozen_writer_stops_neither_reads_nor_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_BUSY_SECONDS", 0)
    store, every = new_store(tmp_path), shares(3)
    store.shares(AREA).add(every[:1])
    with closing(sqlite3.connect(tmp_path / "index.sqlite")) as frozen:
        frozen.execute("BEGIN IMMEDIATE")
        store.shares(AREA).add(every[1:2])
        assert read(store, every[:2]) == [share.data for share in every[:2]]
    new_store(tmp_path).shares(AREA).add(every[2:])
    store.refresh()
    assert all(holds(store, every))


def test_the_digest_is_right_for_ids_that_end_in_zeros(tmp_path):
    plan = new_store(tmp_path).shares(AREA)
    ids = [b"\xff" * 32, b"\1" + bytes(30) + b"\1", b"\1" + bytes(31), bytes(32)]
    plan.add([Share(each, b"") for each in ids])
    assert plan.digest() == set_digest(ids)


def test_checking_drops_just_the_rotten_share_of_a_pack(tmp_path):
    store, every = new_store(tmp_path), shares(3)
    store.shares(AREA).add(every)
    flip(next(tmp_path.rglob("*.many")), -1)
    assert store.check_all(lambda *_: None) == 1
    assert read(store, every) == [every[0].data, every[1].data, b""]


def test_a_cache_of_a_later_format_is_left_alone(tmp_path):
    (tmp_path / "cache.json").write_text('{"format": 3}')
    with pytest.raises(StorageError, match="upgrade"):
        CacheFolder(tmp_path).set_owner(bytes(32), 0)
    assert [path.read_text() for path in tmp_path.iterdir()] == ['{"format": 3}']
