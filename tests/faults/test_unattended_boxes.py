"""A box that nobody visits: its disk comes loose, its power is cut, and its clock is wrong."""

import asyncio
import json
import os
import shutil
import stat
from contextlib import suppress
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import pytest

from cachesrv.plays.database import PlaysDatabase
from cachesrv.plays.record import PlayRecord
from codedcache.system.files import block_bytes
from rig import KIB, MIB, PACK_SUFFIXES, pack_bytes, packs, poll, tree, until


async def get(url, **headers):
    def read():
        try:
            with build_opener(ProxyHandler({})).open(Request(url, headers=headers), None, 90) as x:
                return x.status, x.read()
        except HTTPError as error:
            with error:
                return error.code, error.read()

    return await asyncio.to_thread(read)


async def plays(rig, run, name):
    return await get(f"{run.url}files/{name}") == (200, (rig.library / name).read_bytes())


async def stored_here(run):
    items = json.loads((await get(f"{run.url}api/list"))[1])["items"]
    return {item["name"] for item in items if item.get("held")}


async def start(rig, *options, **more):
    return await (await rig.client("run", 0, "--http-port", 0, *options, **more)).serves_http()


async def full_box(rig, *options, names=("a", "b", "c"), serving=()):
    for name in names:
        rig.add(name, 300 * KIB)
    await rig.serve("--clients", 2, "--min-clients", 1, *serving)
    run = await (await start(rig, "--pin", "*", *options)).up_to_date()
    await poll(lambda: stored_here(run), lambda held: held == set(names))
    return run


async def disk_is(run, state):
    return await poll(run.state, lambda fields: fields["disk"] == state)


@pytest.mark.parametrize("kind", ["tmpfs", "exfat"])
async def test_a_disk_that_drops_off_is_waited_for_and_nothing_is_written_below(rig, disks, kind):
    getattr(disks, kind)(rig.cache(0))
    run = await full_box(rig, "--max-cache", "20MB")
    plug_in = disks.unplug(rig.cache(0))
    assert "not mounted" in (await disk_is(run, "away"))["disk_cause"]
    assert await plays(rig, run, "a")
    await poll(lambda: stored_here(run), lambda held: not held)
    status = await rig.status_when(lambda status: status["clients"][0]["disk"] == "away")
    assert "The cache's disk is away: id 0." in status["warnings"]

    await run.kill()
    run = await start(rig)
    await disk_is(run, "away")
    await poll(lambda: plays(rig, run, "b"), bool)
    assert not os.listdir(disks.seen(rig.cache(0)))

    plug_in()
    await run.up_to_date()
    await poll(lambda: stored_here(run), lambda held: len(held) == 3)
    assert "Placing" not in run.err
    await rig.status_when(lambda status: status["clients"][0]["disk"] == "working")


@pytest.mark.parametrize("is_late", [False, True])
async def test_after_a_power_cut_a_read_only_disk_serves_all_that_it_holds(rig, disks, is_late):
    disks.tmpfs(rig.cache(0))
    await (await full_box(rig)).kill()
    await rig.server.stop()
    disks.run("mount", "-o", "remount,ro", rig.cache(0))
    plug_in = disks.unplug(rig.cache(0)) if is_late else None
    run = await start(rig)
    if plug_in:
        assert (await get(f"{run.url}files/a"))[0] == 503
        plug_in()
        await poll(lambda: plays(rig, run, "a"), bool)
    await disk_is(run, "read-only")
    assert [await plays(rig, run, name) for name in "abc"] == [True] * 3


@pytest.mark.parametrize("pinned", [True, False], ids=["whole", "share"])
async def test_a_rotten_pack_on_a_read_only_disk_comes_from_the_server(rig, disks, pinned):
    disk = disks.tmpfs(rig.cache(0))
    rig.add("a", 300 * KIB)
    await rig.serve("--clients", 2, "--min-clients", 1)
    await (await (await start(rig, "--pin", "a" if pinned else "none")).up_to_date()).stop()
    (name,) = packs(disk)
    (disk / name).write_bytes((disk / name).read_bytes()[:-100] + bytes(100))
    disks.run("mount", "-o", "remount,ro", rig.cache(0))
    run = await start(rig)
    await poll(run.state, lambda state: state["connected"])
    assert await plays(rig, run, "a")
    assert run.running


async def test_a_pack_that_cannot_be_opened_comes_from_the_server(rig, faults):
    run = await full_box(rig, names=["a"])
    faults.fail("open", "EACCES", rig.cache(0) / next(iter(packs(rig.cache(0)))))
    assert await plays(rig, run, "a")


async def test_zeroed_tails_are_found_before_anybody_asks(rig):
    await (await full_box(rig)).kill()
    await rig.server.stop()
    for name, data in list(packs(rig.cache(0)).items())[:2]:
        (rig.cache(0) / name).write_bytes(data[:-4096] + bytes(4096))
    run = await start(rig)
    (name,) = await poll(lambda: stored_here(run), lambda held: len(held) == 1)
    assert await plays(rig, run, name)
    await run.says("Checking all of the cache")


async def test_an_empty_record_beside_whole_segments_is_written_again(rig):
    await (await full_box(rig)).stop()
    (rig.cache(0) / "cache.json").write_bytes(b"")
    (catalogue := rig.cache(0) / "catalogue.sqlite").chmod(0o644)
    run = await (await start(rig)).up_to_date()
    assert "Placing" not in run.err
    assert stat.S_IMODE(catalogue.stat().st_mode) == 0o600


async def test_a_second_run_is_refused_before_it_changes_anything(rig):
    run = await full_box(rig, names=["a"])
    rig.add("read", MIB)
    await (await start(rig, "--pin", "none", "--keep", 0, "--max-cache", "1KB")).ends(1)
    await poll(lambda: plays(rig, run, "read"), bool)
    await run.up_to_date()
    before = packs(rig.cache(0)), (rig.cache(0) / "care.json").read_bytes()
    await (await start(rig, "--pin", "none", "--keep", 0, "--max-cache", "1KB")).ends(1)
    assert before[0].items() <= packs(rig.cache(0)).items()
    assert json.loads(before[1])["pins"] == ["*"]
    assert (rig.cache(0) / "care.json").read_bytes() == before[1]


@pytest.mark.parametrize("has_cache_dir", [False, True])
async def test_a_rebuilt_server_takes_over_the_cache(rig, has_cache_dir):
    options = ["--json", *["--cache-dir", rig.cache(0)] * has_cache_dir]
    rig.fill(3, 200 * KIB)
    placed = []
    for pairing in ["--id", 1], ["--take-over"]:
        await rig.serve("--clients", 2)
        await rig.run("cacheclient", "pair", *pairing)
        placed.append((await rig.run("cacheclient", "sync", *options)).json["placed_bytes"])
        await rig.server.stop()
        shutil.rmtree(rig.state)
    assert placed == [300 * KIB, 0]
    assert len(list(rig.folder.rglob("cache.json"))) == 1


@pytest.mark.parametrize("budget", [[], ["--cache", "2100KiB"]], ids=["ample", "tight"])
async def test_an_edited_pin_plays_offline_in_its_old_edition_until_the_new_one_is_here(
    rig, budget
):
    await (await full_box(rig, names=["a"], serving=budget)).stop()
    old = (rig.library / "a").read_bytes()
    run = await (await start(rig, "--max-rate", "1M")).up_to_date()
    rig.add("a", 2 * MIB, seed="new")
    await poll(run.state, lambda state: state["placing"] and state["wanted_bytes"] >= 2 * MIB)
    await rig.server.kill()
    await run.kill()
    run = await start(rig)
    assert await get(f"{run.url}files/a") == (200, old)
    assert await stored_here(run) == {"a"}
    await rig.serve()
    await until(lambda: pack_bytes(rig.cache(0) / "packs/pinned") // KIB == 2 * KIB)
    await rig.server.kill()
    await poll(run.state, lambda state: not state["connected"])
    assert await plays(rig, run, "a")


async def test_blocks_are_counted_and_pins_that_do_not_fit_are_named(rig):
    rig.fill(400, 150)
    await rig.serve("--clients", 2)
    run = await (await start(rig, "--pin", "*", "--max-cache", "1MB")).up_to_date()
    paths = [path for path in rig.cache(0).rglob("*") if path.suffix in PACK_SUFFIXES]
    assert 900_000 < len(paths) * block_bytes(rig.folder) <= 10**6
    state = await run.state()
    assert state["unfit_pins"] == 400 - sum(path.suffix == ".whole" for path in paths)
    assert state["unfit_pin_names"][0] in run.err
    status = await rig.status_when(lambda status: status["clients"][0]["unfit_pins"])
    assert status["clients"][0]["unfit_pin_names"] == state["unfit_pin_names"]


async def test_sync_says_why_it_cannot_get_under_its_limit(rig):
    await (await full_box(rig)).stop()
    await (await rig.client("sync", 0, "--max-cache", "500KB")).fails(1, "is pinned")
    await (await start(rig, "--max-cache", 20)).fails(2, "add a unit")
    assert len(packs(rig.cache(0))) == 3


async def test_sync_frees_a_full_disk(rig, disks):
    disk = disks.tmpfs(rig.cache(0), "4m")
    rig.fill(4, MIB)
    await rig.serve("--clients", 2)
    await rig.sync(0)
    with suppress(OSError):
        (disk / "filler").write_bytes(bytes(4 * MIB))
    await (await rig.client("sync", 0, "--max-cache", "1MB")).ends()
    assert pack_bytes(disk) <= 10**6


@pytest.fixture
def dated(require):
    """A prefix that runs a command at another date."""
    require(not shutil.which("faketime") and "needs faketime")
    return lambda date: ["env", "DONT_FAKE_MONOTONIC=1", "NO_FAKE_STAT=1", "faketime", date]


async def test_a_box_that_booted_in_1970_frees_nothing_when_it_is_set(rig, dated):
    rig.fill(2, 200 * KIB)
    await rig.serve("--clients", 2)
    await rig.sync(0)
    await rig.server.stop()
    await rig.serve("--clients", 4)
    await (await rig.client("sync", 0, prefix=dated("1970-01-02"))).ends()
    before = packs(rig.cache(0))
    await (await rig.client("sync", 0, prefix=dated("2037-01-01"))).ends()
    assert packs(rig.cache(0)) == before
    assert len(list(rig.cache(0).glob("packs/shares-*"))) == 2


async def test_a_server_that_booted_in_1970_forgets_no_count(rig, dated):
    rig.add("a", KIB)
    counts = []
    for date in "1970-01-02", "2037-01-01", "2030-01-01":
        rig.prefix = dated(date)
        await rig.serve("--clients", 2, "--min-clients", 1, "--once")
        rig.prefix = ()
        await (await rig.join(0, "a", "--force")).ends()
        await rig.server.ends()
        rig.out(0).joinpath("a").unlink()
        record = PlayRecord(PlaysDatabase(rig.state / "plays.sqlite"))
        record.weigh(record.notes["clock"][0])
        counts.append(record.counts_by_name()[b"a"])
    assert counts == pytest.approx([1, 2, 3], abs=0.1)


async def test_a_changed_file_is_never_not_modified(rig):
    run = await full_box(rig, names=["a"])
    os.utime(rig.library / "a", (4e9, 4e9))
    since = {"If-Modified-Since": "Tue, 02 Oct 2096 07:06:40 GMT"}
    await poll(lambda: get(f"{run.url}files/a", **since), lambda answer: answer[0] == 304)
    rig.add("a", KIB, seed="new")
    await poll(lambda: get(f"{run.url}files/a", **since), lambda answer: answer[0] == 200)


async def test_long_paths_deep_folders_and_looping_links_are_left_out(rig):
    rig.add("film", KIB), rig.add("deep/" * 70 + "file", 1)
    folder = os.open(rig.library, os.O_RDONLY)
    for _ in range(20):
        os.mkdir("x" * 250, dir_fd=folder)
        inner = os.open("x" * 250, os.O_RDONLY, dir_fd=folder)
        os.close(folder)
        folder = inner
    os.close(folder)
    for number in range(10):
        rig.add(f"loop-{number}/file", 1)
        for other in set(range(10)) - {number}:
            (rig.library / f"loop-{number}/to-{other}").symlink_to(f"../loop-{other}")
    server = await rig.serve("--clients", 2, "--min-clients", 1)
    assert all(words in server.err for words in ("folders deep", "too long", "further links"))
    assert await plays(rig, await (await start(rig)).up_to_date(), "film")


async def test_a_request_with_an_endless_head_is_refused(rig):
    run = await start(rig)
    reader, writer = await asyncio.open_connection("127.0.0.1", int(run.url.split(":")[2][:-1]))
    writer.write(b"GET / HTTP/1.1\r\n" + b"X: %s\r\n" % (b"x" * 16000) * 4)
    assert b" 431 " in await reader.readline()
    writer.close()


async def test_refused_commands_change_nothing(rig):
    rig.add("a", KIB)
    await rig.serve("--clients", 2)
    await rig.run("cacheclient", "pair", "--name", "first")
    home = rig.folder / "home/state/pairing.json"
    before = home.read_bytes()
    await (await rig.start("cacheclient", "pair", "--new", "--id", 7)).ends(2)
    assert home.read_bytes() == before
    await rig.server.stop()
    before = tree(rig.state)
    await (await rig.launch_server("--clients", 3, "--min-clients", 9)).fails(2, "--min-clients")
    assert tree(rig.state) == before
