"""A cache that an earlier release has filled, and that it may still be using."""

import json

import pytest

from rig import KIB, MIB, packs, tree, until


def contents(cache):
    return sorted(packs(cache).values())


def is_migrated(cache):
    return all(name.startswith("packs/") for name in packs(cache))


@pytest.mark.parametrize("old", ["1.0", "1.1"], indirect=True)
async def test_it_is_taken_over_only_once_the_earlier_release_has_let_go(rig, old):
    cache = rig.cache(0)
    rig.add("film", 5 * MIB), rig.fill(5, KIB)
    await rig.serve("--clients", 2, "--min-clients", 1)
    watcher = await (await old.client("sync", 0, "--watch")).says("up to date")
    before = packs(cache)

    await rig.deliver(["film"])
    listing = await (await rig.client("ls", 0, "--json")).ends()
    assert [file["cached"] for file in listing.json["files"]] == [1] * 6
    await (await rig.client("verify", 0)).ends()
    await (await rig.client("sync", 0)).fails(1, "in use")
    assert packs(cache) == before
    assert json.loads((cache / "cache.json").read_text())["format"] == 1
    rig.add("later", MIB)
    await until(lambda: len(packs(cache)) > len(before))
    await watcher.stop()

    before = contents(cache)
    assert (await rig.sync(0))[0]["placed_bytes"] == 0
    assert (is_migrated(cache), contents(cache)) == (True, before)

    everything = tree(cache)
    for command in ["sync"], ["sync", "--watch"], ["join", "film", "--force"], ["verify"]:
        await (await old.client(command[0], 0, *command[1:])).fails(1, "upgrade codedcache")
    assert tree(cache) == everything
