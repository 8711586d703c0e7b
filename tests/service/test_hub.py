"""Running a fleet from the hub, with real processes: figures, pins, health and lost boxes."""

import datetime
import json
import shutil

import pytest

from rig import KIB, MIB, poll
from sites import SiteBoxes, fill_ranked


@pytest.fixture
async def boxes(rig):
    boxes = SiteBoxes(rig)
    boxes.videos, popularity = fill_ranked(rig, 12, MIB)
    boxes.write(a="5,50%", b="5,50%", c="5,50%")
    boxes.options = "--sites", boxes.file, *popularity, "--whole", boxes.videos[0]
    await boxes.serve(*boxes.options)
    return boxes


def pins(machine):
    return {pin["pattern"]: pin["state"] for pin in machine["pins"]}


async def test_savings_count_what_boxes_play_from_their_own_disks(rig, boxes):
    await boxes.add("a", "b")
    top, last = boxes.videos[0], boxes.videos[-1]
    for _ in range(3):
        await boxes.play(a=top, b=last)
    await boxes.status_when(lambda x: x["a"]["viewing"] and x["a"]["viewers"])

    async def rows():
        found = (await boxes.admin("usage", "--by", "site,title,day", "--json")).json["rows"]
        return {row["site"]: row for row in found}

    found = await poll(rows, lambda x: [row["played_bytes"] for row in x.values()] == [3 * MIB] * 2)
    same = {"day": datetime.date.today().isoformat(), "plays": 3, "played_bytes": 3 * MIB}
    assert found["a"] == same | {"site": "a", "title": top, "link_bytes": 0, "top_files_bytes": 0}
    assert found["b"]["top_files_bytes"] == pytest.approx(1.046 * MIB, abs=2)
    status = await rig.status()
    link = status["usage"]["link_bytes"]
    assert (
        link == found["b"]["link_bytes"] == pytest.approx(status["totals"]["wire_bytes"], rel=0.05)
    )
    assert status["usage"]["saved_bytes"] == 6 * MIB - link
    never = {each["name"] for each in status["library"]["never_played"]["largest"]}
    assert boxes.videos[1] in never
    assert top not in never


async def test_the_hub_shows_how_each_pin_stands(rig, boxes):
    await boxes.add("a", "b")
    await boxes.runs["b"].stop()
    rig.add("huge.iso", 30 * MIB)
    last = boxes.videos[-1]
    boxes.write(a=f"5,50%,{last}|huge.iso|typo*", b=f"5,50%,{last}|other")
    expected = {
        "a": {last: "held", "huge.iso": "too large", "typo*": "matches nothing"},
        "b": {last: "on its way", "other": "matches nothing"},
    }
    await boxes.status_when(lambda x: {name: pins(x[name]) for name in "ab"} == expected)
    await boxes.start_box("b")
    await boxes.status_when(lambda x: pins(x["b"])[last] == "held")
    assert "The pin 'other' matches nothing: b (id" in " ".join((await rig.status())["warnings"])


async def test_a_box_says_why_it_is_not_full(rig, boxes):
    await boxes.pair("a")
    opens = (datetime.datetime.now().hour + 3) % 24
    await boxes.start_box("a", "--window", f"{opens:02}:00-{opens:02}:30")
    found = (await boxes.status_when(lambda x: x["a"]["hindrance"]))["a"]
    assert (found["placed"], found["held_bytes"]) == (0, 0)
    assert f"opens at {opens:02}:00" in (await boxes.admin("status")).out


async def test_a_silent_box_keeps_its_last_report_and_gets_one_warning(rig, boxes):
    before = (await boxes.add("a", "b"))["a"]
    assert abs(before["clock_error"]) < 5
    await boxes.runs["a"].kill()
    await boxes.status_when(lambda x: not x["a"]["online"])
    await rig.server.stop()
    record = json.loads((path := rig.state / "machines.json").read_text())
    record["machines"][str(before["id"])]["last_seen"] -= 40 * 86400
    path.write_text(json.dumps(record))
    await rig.serve(
        *boxes.options, "--port", json.loads((rig.state / "address.json").read_text())["port"]
    )
    after = (await boxes.placed("b"))["a"]
    kept = "placed", "held_bytes", "version", "disk"
    assert [after[name] for name in kept] == [before[name] for name in kept]
    assert (await rig.status())["warnings"] == [f"Silent for over a day: a (id {before['id']})."]
    await boxes.start_box("a")
    await rig.status_when(lambda status: not status["warnings"])


async def test_the_warning_about_tcp_clears_with_no_further_delivery(rig, boxes):
    await boxes.add("a")
    await boxes.runs["a"].stop()
    rig.env["CODEDCACHE_SIMULATED_LINK"] = "1500 1 0"
    await (await boxes.start_box("a")).serves_http()
    await boxes.play(a=boxes.videos[-1])
    await rig.status_when(lambda status: any("over TCP" in x for x in status["warnings"]))
    await boxes.runs["a"].stop()
    del rig.env["CODEDCACHE_SIMULATED_LINK"]
    await boxes.start_box("a")
    await rig.status_when(lambda status: not status["warnings"])


async def test_a_stolen_box_is_shut_out_and_the_others_go_on(rig, boxes):
    await boxes.add("a", "b", "c")
    await boxes.runs["b"].stop()
    await boxes.pair("thief")
    await boxes.admin("forget", "c")
    rotated = await boxes.admin("invite", "--rotate", "--keep-paired")
    assert "thief" in next(line for line in rotated.err.splitlines() if "not in the sites" in line)
    await boxes.admin("forget", "thief")
    await boxes.admin("invite", "--rotate", "--keep-paired")

    await boxes.runs["c"].says("does not accept this invite")
    for name, options in ("c", ()), ("thief", ("--new",)), ("a", ("--new",)):
        await (await boxes.try_pair(name, *options)).fails(1, "does not accept this invite")
    for command in ("ls",), ("join", "--id", 77, boxes.videos[0]):
        await (await boxes.start("thief", *command)).fails(1, "does not accept this invite")
    await boxes.start_box("b")
    await boxes.placed("a", "b")
    await boxes.play(a=boxes.videos[-1], b=boxes.videos[-2])
    await (await boxes.start("a", "ls")).ends()
    assert "Lost the server" not in boxes.runs["a"].err
    assert (await rig.status())["warnings"] == []

    await boxes.admin("invite", "--rotate")
    await boxes.runs["a"].says("does not accept this invite")


async def test_a_replaced_box_keeps_its_place_and_its_cache(rig, boxes):
    before = await boxes.add("a", "b", "c")
    for name in "abc":
        await boxes.runs[name].stop()
    await boxes.admin("forget", "a,c")
    shutil.rmtree(rig.folder / "c")
    await boxes.pair("newcomer")
    placed = (await rig.status())["totals"]["placement_bytes"]
    assert (await boxes.add("c"))["c"]["id"] == before["c"]["id"]
    assert (await rig.status())["totals"]["placement_bytes"] == placed
    assert await boxes.pair("renamed", "--cache-dir", boxes.cache("a")) == before["a"]["id"]


async def test_a_folder_that_becomes_a_link_is_kept_and_warned_of(rig):
    rig.add("films/a", KIB), rig.add("b", KIB)
    await rig.serve("--clients", 2)
    (rig.library / "films").rename(rig.folder / "other disk")
    for name in "films", "new":
        (rig.library / name).symlink_to(rig.folder / "other disk")
    status = await rig.status_when(lambda x: len(x["warnings"]) == 2)
    assert all("mount that folder there" in warning for warning in status["warnings"])
    assert status["library"]["files"] == 2


async def test_files_that_wait_are_named_and_count_once_when_sent_again(rig, boxes):
    await boxes.pair("a")
    await boxes.admin("send", "video-0[012].mp4", "--to", "a")
    assert "video-01.mp4" in (await boxes.admin("status")).out
    await boxes.start_box("a", "--inbox", rig.folder / "inbox")
    await boxes.admin("send", "video-0[012].mp4", "--to", "a", "--wait", "--timeout", 90)
    found = await boxes.status_when(lambda x: not x["a"]["sent_files"]["waiting"])
    assert found["a"]["sent_files"]["verified"] == 3


async def test_a_pin_that_nobody_plays_is_listed(rig):
    rig.add("pinned", 300 * KIB), rig.fill(4, 400 * KIB)
    await rig.serve("--clients", 2, "--cache", "400KiB", "--prefer", "file-*")
    await rig.keep_running(0, options=("--pin", "pinned"))
    await rig.status_when(lambda x: "pinned" in str(x["library"]["never_played"]["largest"]))
