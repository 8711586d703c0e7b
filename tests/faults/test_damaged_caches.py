"""Damaged shares are found, never give a wrong byte, and are placed again."""

import os

import pytest

from rig import KIB, MIB, packs, tree


def _flip(path):
    data = bytearray(path.read_bytes())
    data[100::999] = bytes(byte ^ 1 for byte in data[100::999])
    path.write_bytes(data)


@pytest.mark.parametrize("damage", [_flip, lambda path: os.truncate(path, 9), os.unlink])
async def test_damage_to_the_share_of_another_file_is_found_and_healed(rig, damage):
    rig.add("a", 2 * MIB), rig.add("b", 2 * MIB)
    await rig.serve("--clients", 2)
    await rig.sync(0, 1)
    healthy = packs(rig.cache(0))
    share_of_b = (rig.library / "b").read_bytes()
    (pack,) = (n for n, data in healthy.items() if len(data) > KIB and data[-64:] in share_of_b)
    join = await rig.join(0, "a")
    await rig.asked(0)
    damage(rig.cache(0) / pack)
    await rig.finish([join, await rig.join(1, "b")], ["a", "b"])
    # A pack that is simply gone may have been freed by another process, and is no sign of damage.
    assert ("cache is damaged" in join.err) == (damage is not os.unlink)
    assert packs(rig.cache(0)) == healthy


async def test_a_cache_that_is_damaged_throughout_heals(rig):
    names = [*rig.fill(3, 2 * MIB), *(rig.add(f"small/{n}", 3 * KIB) for n in range(20))]
    await rig.serve("--clients", 2, "--min-clients", 1)
    await rig.sync(0)
    for name in tree(rig.cache(0)):
        _flip(rig.cache(0) / name)
    (rig.cache(0) / "cache.json").write_text("{")
    await rig.deliver(names[:1])
    verify = await (await rig.client("verify", 0, "--json")).ends()
    assert verify.json["caches"][0]["shares"] == len(names)


async def test_verify_finds_damage_and_sync_replaces_just_that(rig):
    rig.fill(4, 2 * MIB)
    await rig.serve("--clients", 2)
    await rig.sync(0)
    healthy = packs(rig.cache(0))
    first, second, *_ = rig.cache(0).glob("packs/*/*/*")
    _flip(first), os.truncate(second, MIB // 2)
    assert (await (await rig.client("verify", 0, "--json")).fails(1, "sync")).json["damaged"] == 2
    assert (await rig.sync(0))[0]["placed_bytes"] == 2 * MIB
    assert packs(rig.cache(0)) == healthy
