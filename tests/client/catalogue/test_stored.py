"""The catalogue's file: what an update costs, and damaged, full and foreign disks."""

import os
import random
import shutil
import sqlite3
from contextlib import closing, suppress

import pytest

from cacheclient import database
from cacheclient.cache import blobs
from cacheclient.cache.folder import CacheFolder
from cacheclient.catalogue import local
from cacheclient.catalogue.local import Unavailable
from cacheclient.catalogue.stored import FILE_NAME
from codedcache.lists.catalogue import CatalogueItem
from codedcache.titles.patterns import FollowedPatterns
from codedcache.wire import messages as m

NAMES = sorted(b"course %d/lesson %d" % (number % 30, number) for number in range(600))


@pytest.fixture(autouse=True)
def small_sections(monkeypatch):
    monkeypatch.setattr("cacheclient.catalogue.stored._MEAN_SECTION_LEAVES", 4)
    monkeypatch.setattr(blobs, "_BATCH_BYTES", 20_000)


@pytest.fixture
def path(box):
    return box.folder / FILE_NAME


async def fill(box, server):
    """Leaves the file closed."""
    server.put(*NAMES)
    async with box.connected(server):
        pass
    await box.restart()


async def answers(catalogue):
    """None stands for one that is unavailable."""
    found = []
    for ask in [
        *(catalogue.files([name]) for name in NAMES[::40]),
        catalogue.browse(b"", "", 0, 99),
        catalogue.browse(b"", "lesson", 0, 4096),
    ]:
        found.append(None)
        with suppress(Unavailable):
            found[-1] = await ask
    return found


def stored_bytes(path):
    with closing(sqlite3.connect(path)) as database:
        return database.execute("SELECT sum(length(value)) FROM blobs").fetchone()[0]


async def test_an_update_costs_what_changed_and_leaves_nothing_behind(box, server, path):
    await fill(box, server)
    size, whole, server.sent_bytes = stored_bytes(path), server.sent_bytes, 0
    async with box.connected(server):
        assert server.sent_bytes == 0
        for version in range(1, 6):
            server.put(server.file(NAMES[7], version=version))
            await box.until(lambda version=version: box.changes == 2 + version)
    await box.restart()
    assert server.sent_bytes / 5 < whole / 5
    assert stored_bytes(path) < 1.02 * size


@pytest.mark.parametrize("seed", range(4))
async def test_damage_gives_no_wrong_answer_and_is_mended(box, any_server, path, seed, monkeypatch):
    monkeypatch.setattr(local, "_UNKNOWN_SECONDS", 0)
    await fill(box, any_server)
    right = await answers(box.catalogue)
    await box.restart()
    rng, data = random.Random(seed), bytearray(path.read_bytes())
    if seed % 4 == 0:
        del data[rng.randrange(len(data)) :]
    elif seed % 4 == 1:
        data[: 100 * seed] = rng.randbytes(100 * seed)
    elif seed % 4 == 2:
        for at in rng.sample(range(8192, len(data), 4096), 8):
            data[at : at + 4096] = bytes(4096)
    else:
        for at in rng.sample(range(len(data)), 40):
            data[at] ^= 1 << rng.randrange(8)
    path.write_bytes(data)
    damaged = await answers(box.catalogue)
    assert all(answer in (None, good) for answer, good in zip(damaged, right, strict=True))
    async with box.connected(any_server):
        while await answers(box.catalogue) != right:
            pass
    assert await answers(await box.restart()) == right


async def test_damage_while_connected_fetches_only_what_it_touched(box, server, monkeypatch):
    await fill(box, server)
    right = await answers(box.catalogue)
    async with box.connected(server) as catalogue:
        server.sent_bytes, leaf, checksum = 0, server.tree.leaves[3], blobs._checksum
        monkeypatch.setattr(
            blobs,
            "_checksum",
            lambda name, value: checksum(name, value) if server.sent_bytes or name != leaf else b"",
        )
        before = box.changes
        with pytest.raises(Unavailable, match="damaged"):
            await catalogue.files(NAMES)
        await box.until(lambda: box.changes > before)
        assert await answers(catalogue) == right
        assert server.sent_bytes == len(server.tree.blocks[leaf])


async def test_a_version_is_whole_in_the_file_even_if_the_log_is_lost(
    box, server, path, tmp_path_factory
):
    await fill(box, server)
    copy = tmp_path_factory.mktemp("copy")
    async with box.connected(server):
        before = box.changes
        server.put(*(server.file(name, version=1) for name in NAMES[::3]))
        await box.until(lambda: box.changes > before)
        shutil.copy(path, copy)
    await box.catalogue.close()
    shutil.copy(copy / FILE_NAME, path)
    ((files, _),) = await (await box.restart()).select([b""], FollowedPatterns())
    assert sum(file.mtime_ns for file in files) == len(NAMES[::3])


async def test_on_a_full_disk_it_goes_on_in_memory_and_saves_later(box, any_server, monkeypatch):
    await fill(box, any_server)
    prepare, is_full = database._prepare, True

    def limited(connection, schema):
        prepare(connection, schema)
        if is_full and connection.execute("PRAGMA database_list").fetchone()[2]:
            connection.execute("PRAGMA max_page_count = 1")

    monkeypatch.setattr(database, "_prepare", limited)
    more = [b"more/%d" % number for number in range(1000)]
    any_server.put(*more)
    async with box.connected(any_server) as catalogue:
        assert len((await catalogue.select([b""], FollowedPatterns()))[0].files) == len(
            NAMES
        ) + len(more)
    assert len((await (await box.restart()).select([b""], FollowedPatterns()))[0].files) == len(
        NAMES
    )
    async with box.connected(any_server) as catalogue:
        is_full, before = False, box.changes
        any_server.put("last")
        catalogue.library_changed()
        await box.until(lambda: box.changes > before)
    assert (
        len((await (await box.restart()).select([b""], FollowedPatterns()))[0].files)
        == len(NAMES) + len(more) + 1
    )


async def test_a_disk_that_garbles_everything_is_given_up(box, any_server, monkeypatch):
    monkeypatch.setattr(blobs, "_checksum", lambda *_: os.urandom(16))
    any_server.put(*NAMES)
    async with box.connected(any_server) as catalogue:
        while None in await answers(catalogue):
            pass
        assert len((await catalogue.select([b""], FollowedPatterns()))[0].files) == len(NAMES)
    roots = [each for each in any_server.heard if each == m.Find((b"",))]
    assert len(roots) < 9
    assert any_server.sent_bytes < 9 * sum(map(len, any_server.tree.blocks.values()))


async def test_a_disk_on_which_nothing_can_be_created_is_still_read(box, server, path):
    await fill(box, server)
    os.mkdir(f"{path}-wal")
    assert len((await box.catalogue.select([b""], FollowedPatterns()))[0].files) == len(NAMES)


async def test_a_later_format_is_left_alone(box, server, path):
    with closing(sqlite3.connect(path)) as database:
        database.executescript("CREATE TABLE other (x); PRAGMA user_version = 2")
    before = path.read_bytes()
    server.put("a")
    async with box.connected(server) as catalogue:
        assert await catalogue.file(b"a")
    await box.restart()
    assert path.read_bytes() == before


async def test_the_cache_of_another_server_is_left_alone(box, server, path):
    CacheFolder(box.folder).set_owner(b"another server", 0)
    server.put("a")
    async with box.connected(server) as catalogue:
        assert await catalogue.file(b"a")
    assert not path.exists()


async def test_files_stay_while_a_server_that_lost_its_index_hashes_them(box, server):
    await fill(box, server)
    right = await answers(box.catalogue)
    async with box.connected(server):
        for hashed in 0, 100:
            before = box.changes
            server.put(*NAMES[:hashed], *(CatalogueItem(x, settling=True) for x in NAMES[hashed:]))
            await box.until(lambda before=before: box.changes > before)
    assert await answers(await box.restart()) == right
    assert await box.catalogue.file(NAMES[-1]) == server.file(NAMES[-1])
    server.put(*(server.file(name, version=1) for name in NAMES))
    async with box.connected(server) as catalogue:
        assert await catalogue.file(NAMES[-1]) == server.file(NAMES[-1], version=1)
