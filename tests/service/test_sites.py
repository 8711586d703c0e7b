"""`serve --sites` with real boxes."""

import json

import pytest

from rig import KIB, packs
from sites import SiteBoxes, fill_ranked

SIZE, COUNT = 300 * KIB, 24
NAMES = "hill", "river", "bay", "cape"


@pytest.fixture
async def fleet(rig):
    fleet = SiteBoxes(rig)
    fleet.videos, popularity = fill_ranked(rig, COUNT, SIZE)
    fleet.write(Hill="6,3/4", river="3,1/2", bay="3,1/2", cape="3,1/2")
    await fleet.serve("--sites", fleet.file, *popularity)
    return fleet


def _whole(cache):
    return {name.rpartition("/")[2] for name in packs(cache) if name.endswith(".whole")}


async def test_sites_are_placed_once_for_all_and_come_and_go_without_moving_others(rig, fleet):
    status = await fleet.add(*NAMES)
    hill, bay = (status[name]["site"] for name in ("hill", "bay"))
    assert hill["whole_bytes"] > bay["whole_bytes"] + COUNT * SIZE / 4
    assert hill["whole_bytes"] + hill["shared_bytes"] == bay["whole_bytes"] + bay["shared_bytes"]
    apart = hill["whole_bytes"] + bay["shared_bytes"]
    assert status["totals"]["placement_bytes"] < 1.1 * COUNT * SIZE < apart
    assert len({status[name]["column"] for name in NAMES}) == 4
    before = {name: packs(fleet.cache(name)) for name in NAMES}

    fleet.write(cape=None, lake="2,1/2", tiny="1,5%")
    await fleet.status_when(lambda x: sorted(x["sites"]["unpaired"]) == ["lake", "tiny"])
    status = await fleet.add("lake", "tiny", "stray")
    assert status["tiny"]["site"]["shared_bytes"] == 0
    assert status["stray"]["site"] == status["tiny"]["site"] | {"listed": False}
    assert status["cape"]["site"] == bay | {"listed": False}
    assert [w for w in status["warnings"] if "sites file" in w and "cape" in w]
    assert [w for w in status["warnings"] if "sites file" in w and "stray" in w]

    fleet.write(bay="three,1/2")
    await fleet.status_when(lambda x: any("Line 4 ('bay, three" in w for w in x["warnings"]))
    await fleet.restart_server()
    status = await fleet.status_when(lambda x: all(x[name]["placed"] == 1 for name in fleet.runs))
    assert status["bay"]["site"] == bay
    assert {name: packs(fleet.cache(name)) for name in NAMES} == before
    await fleet.play(**dict(zip(fleet.runs, reversed(fleet.videos), strict=False)))
    assert {each["last_transport"] for each in (await rig.status())["clients"]} == {"multicast"}


async def test_a_pin_takes_from_the_whole_tier_and_a_new_plan_keeps_whole_files(rig, fleet):
    await fleet.add("hill", "bay")
    tier = _whole(fleet.cache("hill"))
    fleet.write(Hill=f"6,3/4,{fleet.videos[-1]}|{fleet.videos[-2]}")
    await fleet.runs["hill"].says("Placing 600.0 KiB")
    status = await fleet.placed("hill")
    pinned = _whole(fleet.cache("hill")) - tier
    assert len(pinned) == 2
    assert not any("Short of space" in warning for warning in status["warnings"])

    plan = json.loads((rig.state / "plan.json").read_text())
    fleet.write(**{f"new-{k}": "4,1/2" for k in range(20)})
    await fleet.status_when(lambda status: "--replan" in (status["advice"] or ""))
    await fleet.restart_server("--replan")
    await fleet.status_when(lambda x: x["hill"]["placed"] == x["bay"]["placed"] == 1)
    replanned = json.loads((rig.state / "plan.json").read_text())
    assert replanned["segment_bytes"] == plan["segment_bytes"]
    assert replanned["moved"], "A box is told a column that its id would not give it."
    assert pinned <= _whole(fleet.cache("hill"))
    await fleet.play(hill=fleet.videos[-3], bay=fleet.videos[-4])
    assert (await rig.status())["totals"]["unicast_bytes"] == 0


async def test_options_that_the_file_stands_in_for_are_refused(rig, fleet):
    await rig.server.stop()
    await (await rig.launch_server("--clients", 3)).fails(2, "--clients", "--sites none")
    plan = await rig.run("cachesrv", "plan", rig.library, "--sites", fleet.file, "--json")
    assert [kind["sites"] for kind in plan.json["sites"]["kinds"]] == [3, 1]
