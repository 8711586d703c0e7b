"""Nothing crosses the link that the client has, or that can wait for the night."""

import time

import pytest

from rig import KIB, MIB, until


async def delivered(rig, *arguments):
    before = len(rig.reports())
    await (await rig.join(0, *arguments)).ends()
    return (await until(lambda: rig.reports()[before:]))[-1]["delivered_bytes"]


def edit(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


async def test_a_changed_file_costs_only_its_changed_segments(rig):
    rig.add("big", 12 * MIB)
    await rig.serve("--clients", 2, "--min-clients", 1)
    whole = await delivered(rig, "big")
    for number, option in enumerate(["--update", "--force"]):
        edit(rig.library / "big", 5 * MIB, b"new%d" % number)
        assert 0 < await delivered(rig, "big", option) <= whole / 3
        rig.check(0, "big")


async def test_update_never_touches_a_users_edits(rig):
    names = rig.fill(2, KIB)
    await rig.serve("--clients", 2, "--min-clients", 1)
    await (await rig.join(0, ".")).ends()
    edit(rig.out(0) / names[0], 0, b"mine")
    for name in names:
        rig.add(name, KIB, seed="new")
    await (await rig.join(0, ".", "--update")).fails(1, names[0], "changed after it was fetched")
    assert (rig.out(0) / names[0]).read_bytes().startswith(b"mine")
    rig.check(0, names[1])


@pytest.mark.parametrize("keeper", ["sync --watch", "run --http-port 0", "sync"])
async def test_a_join_leaves_placement_to_whatever_waits_for_the_night(rig, keeper):
    rig.add("small", 19 * KIB), rig.add("large", 2 * MIB)
    await rig.serve("--clients", 2, "--min-clients", 1)
    command, *options = keeper.split()
    hour = time.localtime().tm_hour
    window = f"{(hour + 3) % 24:02}:00-{(hour + 4) % 24:02}:00"
    waiting = await (await rig.client(command, 0, *options, "--window", window)).says("Waiting")
    if keeper == "sync":  # As a timer starts it, so it is not running at peak.
        await waiting.kill()
    assert (await (await rig.join(0, "small")).ends()).json["placed_bytes"] == 0
    rig.check(0, "small")
