"""`cacheclient import`, from a copy of the library that has had a hard life."""

import shutil

import pytest

from cacheclient.cache.import_lock import importing
from rig import MIB, packs
from sites import SiteBoxes, fill_ranked

SIZE, COUNT = 3 * MIB, 8


@pytest.fixture
async def fleet(rig):
    fleet = SiteBoxes(rig)
    fleet.videos, popularity = fill_ranked(rig, COUNT, SIZE)
    fleet.write(hill="6,3/4", bay="3,1/2", cape="3,1/2", lake="3,1/2")
    await fleet.serve("--sites", fleet.file, *popularity)
    await fleet.pair("hill")
    (usb := rig.folder / "usb/Old Backup").mkdir(parents=True)
    for number, name in enumerate(fleet.videos):
        shutil.copy(rig.library / name, usb / f"{number}.dat")
    fleet.usb = usb
    return fleet


async def test_the_link_carries_only_what_the_copy_lacks(rig, fleet):
    with (fleet.usb / "0.dat").open("r+b") as damaged:
        damaged.write(b"rot")
    (fleet.usb / "holiday.jpg").write_bytes(b"foreign")
    (fleet.usb / "broken link").symlink_to("nowhere")
    result = (await (await fleet.command("hill", "import", fleet.usb.parent, "--json")).ends()).json
    verdicts = [result[f"{x}_files"] for x in ("matched", "damaged", "foreign", "unreadable")]
    assert verdicts == [COUNT - 1, 1, 1, 1]
    assert result["lacking_bytes"] == pytest.approx(MIB, rel=0.01)

    await fleet.start_box("hill")
    assert (await fleet.placed("hill"))["totals"]["placement_bytes"] < 1.1 * MIB
    await fleet.play(hill=fleet.videos[-1])
    again = (await (await fleet.command("hill", "import", fleet.usb, "--json")).ends()).json
    assert (again["imported_bytes"], again["lacking_bytes"]) == (0, 0)


async def test_beside_run_and_with_the_link_down_it_fills_the_pins_too(rig, fleet):
    fleet.cache("hill").mkdir()
    with importing(fleet.cache("hill")):
        run = await fleet.start_box("hill", "--pin", fleet.videos[-1])
        await run.says("Placement waits for `cacheclient import`")
        await (await fleet.command("hill", "import", fleet.usb)).fails(1, "Another")
        assert not packs(fleet.cache("hill"))
        await rig.server.kill()
    offline = await fleet.command("hill", "import", fleet.usb, "--timeout", 0)
    assert "lacks nothing" in (await offline.ends()).out

    placed = packs(fleet.cache("hill"))
    assert len([name for name in placed if "pinned" in name]) == 3
    await fleet.restart_server()
    assert (await fleet.placed("hill"))["totals"]["placement_bytes"] == 0
    assert packs(fleet.cache("hill")) == placed


async def test_a_cache_that_is_too_small_is_not_called_full(rig, fleet):
    await (await fleet.command("hill", "sync", "--max-cache", "4MB")).ends()
    command = await (await fleet.command("hill", "import", fleet.usb, "--json")).ends()
    assert "limited by --max-cache" in command.err
    assert command.json["lacking_bytes"] > 2 * SIZE


async def test_a_typo_or_a_box_without_lists_is_refused_and_nothing_changes(rig, fleet):
    await (await fleet.command("hill", "import", "ubs")).fails(2, "ubs")
    await rig.server.kill()
    await (await fleet.command("hill", "import", fleet.usb, "--timeout", 0)).fails(1, "no list")
    assert not fleet.cache("hill").exists()


async def test_a_box_that_has_never_run_imports_the_pins_of_the_sites_file(rig, fleet):
    fleet.write(hill=f"6,3/4,{fleet.videos[-1]}", bay="3,1/2", cape="3,1/2", lake="3,1/2")
    await fleet.restart_server()
    await (await fleet.command("hill", "import", fleet.usb)).ends()
    assert len([name for name in packs(fleet.cache("hill")) if "pinned" in name]) == 3
    await fleet.start_box("hill")
    assert (await fleet.placed("hill"))["totals"]["placement_bytes"] == 0
