"""A fleet of 1.2 is upgraded one machine at a time, from either end."""

import pytest

from rig import KIB, packs, poll
from sites import SiteBoxes, fill_ranked


@pytest.mark.parametrize("first", ["server", "box"])
async def test_a_box_keeps_all_that_it_holds_and_plays_it_offline(rig, released, get, first):
    v1_2, options = released("1.2"), ["--pin", "pinned", "--max-cache", "5MB"]
    names = [rig.add("pinned", 300 * KIB), *rig.fill(8, 200 * KIB)]
    server = await v1_2.serve("--clients", 2, "--viewers", 2, "--whole", "file-0")
    await (await v1_2.keep_running(0, options=options))[0].stop()
    before = packs(rig.cache(0))

    for serving, running in (rig, v1_2) if first == "server" else (v1_2, rig), (rig, rig):
        await server.stop()
        server = await serving.serve()
        (run,) = await running.keep_running(0)
        assert "Hashed" not in server.err
        assert "Placing" not in run.err
        assert packs(rig.cache(0)) == before
        await run.stop()

    await server.stop()
    run = await (await rig.client("run", 0, "--http-port", 0)).serves_http()
    for name in names[:2]:
        answer = await poll(lambda name=name: get(run, f"files/{name}"), lambda x: x[0] != 503)
        assert answer == (200, (rig.library / name).read_bytes())


async def test_boxes_of_1_2_share_columns_and_rounds_with_new_ones(rig, released):
    fleet, v1_2 = SiteBoxes(rig), released("1.2")
    videos, popularity = fill_ranked(rig, 16, 1100 * KIB)
    fleet.write(new="3,1/2", newer="3,1/2", large="5,3/4")
    await fleet.serve("--sites", fleet.file, *popularity)
    fleet.write(old="3,1/2")
    await fleet.status_when(lambda status: "old" in status["sites"]["unpaired"])
    for name in fleet.rows:
        await fleet.pair(name)
    for name in fleet.rows:
        await fleet.start_box(name, rig=v1_2 if name in ("old", "large") else rig)
    status = await fleet.placed(*fleet.rows)
    assert status["old"]["id"] >= status["plan"]["K"] == 3
    assert status["large"]["site"]["whole_bytes"] > status["old"]["site"]["whole_bytes"]
    assert status["totals"]["placement_bytes"] < 1.3 * 16 * 1100 * KIB

    await fleet.play(**dict(zip(fleet.rows, reversed(videos), strict=False)))
    totals = (await rig.status())["totals"]
    assert totals["unicast_bytes"] == 0
    assert totals["coded_bytes"] < 4 * 1100 * KIB


async def test_a_sites_file_leaves_a_plan_of_1_2_and_its_caches_as_they_are(rig, released):
    v1_2, (_, popularity) = released("1.2"), fill_ranked(rig, 16, 300 * KIB)
    server = await v1_2.serve("--clients", 4, "--viewers", 3, *popularity)
    await (await v1_2.keep_running(0))[0].stop()
    await server.stop()
    plan, before = (rig.state / "plan.json").read_bytes(), packs(rig.cache(0))

    (fleet := SiteBoxes(rig)).write(hill="9,3/4", bay="3,1/2")
    await rig.serve("--sites", fleet.file)
    await v1_2.keep_running(0)
    assert (rig.state / "plan.json").read_bytes() == plan
    assert packs(rig.cache(0)) == before


async def test_boxes_of_1_2_go_on_after_a_stolen_one_is_shut_out(rig, released):
    fleet, v1_2 = SiteBoxes(rig), released("1.2")
    videos, popularity = fill_ranked(rig, 8, 300 * KIB)
    fleet.write(on="3,1/2", off="3,1/2", stolen="3,1/2,video-07.mp4")
    await fleet.serve("--sites", fleet.file, *popularity)
    for name in fleet.rows:
        await fleet.pair(name)
    for name in "on", "stolen":
        await fleet.start_box(name, rig=v1_2)
    stolen = (await fleet.placed("on", "stolen"))["stolen"]
    assert (stolen["version"], stolen["pins"][0]["state"]) == ("1.2", "ignored")

    await fleet.admin("forget", "stolen")
    await fleet.admin("invite", "--rotate", "--keep-paired")
    await fleet.runs["stolen"].says("does not accept this invite")
    await fleet.start_box("off", rig=v1_2)
    await fleet.placed("on", "off")
    await fleet.play(on=videos[-1], off=videos[-2])
    await rig.status_when(lambda status: status["usage"]["played_bytes"] == 2 * 300 * KIB)
    await (await fleet.command("on", "sync", rig=v1_2)).fails(1, "in use")
    await (await fleet.command("on", "ls", rig=v1_2)).fails(1, "does not accept this invite")


async def test_what_1_2_counted_goes_on_ranking(rig, released):
    v1_2, names = released("1.2"), rig.fill(8, 200 * KIB)
    server = await v1_2.serve("--clients", 2, "--min-clients", 1)
    await (await v1_2.client("join", 0, names[5], "--out", rig.folder / "out")).ends()
    before = await v1_2.status()
    await server.stop()
    await rig.serve()
    after = await rig.status_when(lambda status: status["library"]["most_requested"])
    assert after["library"]["most_requested"] == before["library"]["most_requested"]
    assert after["totals"]["saved_bytes"] == before["totals"]["saved_bytes"]
