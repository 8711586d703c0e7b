"""Titles through real processes: plays, pins and ranks outlast renames, copies and kills."""

import json
import os
import shutil
import sqlite3
from contextlib import closing

import aiohttp
import pytest

from rig import KIB, MIB, poll, until
from sites import SiteBoxes


def add_stream(rig, folder, pieces=6, size=200 * KIB):
    rig.add(f"{folder}/index.m3u8", 300)
    return [rig.add(f"{folder}/index{number}.ts", size + number) for number in range(pieces)]


async def get(run, *names):
    async with aiohttp.ClientSession() as http:
        for name in names:
            async with http.get(f"{run.url}files/{name}") as response:
                assert response.status == 200, await response.text()
                await response.read()


async def recorded(rig, expected):
    """Waits until the record has these plays and played bytes, by title."""

    async def read():
        with closing(sqlite3.connect(rig.state / "plays.sqlite")) as database:
            rows = database.execute(
                "SELECT name, sum(plays), sum(played_bytes) FROM plays"
                " JOIN titles ON title = number GROUP BY name"
            )
            return {name.decode(): (plays, size) for name, plays, size in rows}

    await poll(read, lambda found: found == expected)


@pytest.mark.parametrize("way", ["rename", "copy", "copy while stopped"])
async def test_nothing_is_placed_again_when_a_folder_moves(rig, way):
    for number in range(8):
        add_stream(rig, f"term/lesson-{number}")
        rig.add(f"term/film-{number}.mp4", MIB)
    (popularity := rig.folder / "plays.csv").write_text(
        "term/lesson-5/index2.ts,50\nterm/film-1.mp4,30\nterm/lesson-1/index.m3u8,9"
    )
    boxes = SiteBoxes(rig)
    boxes.write(a="5,25%,term/lesson-7/index.m3u8", b="5,25%")
    options = "--sites", boxes.file, "--popularity", popularity, "--whole", "term/film-6.mp4"
    await boxes.serve(*options)
    await boxes.add("a", "b")
    placed = (await rig.status())["totals"]["placement_bytes"]

    port = json.loads((rig.state / "address.json").read_text())["port"]
    if way == "copy while stopped":
        await rig.server.stop()
    if way == "rename":
        (rig.library / "term").rename(rig.library / "autumn")
    else:
        shutil.copytree(rig.library / "term", rig.folder / "copy", copy_function=shutil.copy)
        (rig.folder / "copy").rename(rig.library / "autumn")
        (rig.library / "term").rename(rig.folder / "gone")
    if way == "copy while stopped":
        await rig.serve(*options, "--port", port)
    warning = "The pin 'term/lesson-7/index.m3u8' matches nothing any more"
    await rig.status_when(lambda status: any(warning in each for each in status["warnings"]))
    await boxes.placed("a", "b")
    assert (await rig.status())["totals"]["placement_bytes"] == placed

    await rig.server.kill()
    await boxes.runs["a"].stop()
    run = await (await boxes.start_box("a")).serves_http()
    await get(run, *(f"autumn/lesson-7/index{n}.ts" for n in range(6)), "autumn/film-6.mp4")


async def test_a_pin_takes_a_film_with_its_subtitles_and_a_course_whole(rig):
    names = ["f/a.mp4", "f/a.en.srt", "f/Subs/a.fr.srt", "c/index.html", "c/js/x.js"]
    for name in *names, "f/b.mp4":
        rig.add(name, 300 * KIB)
    await rig.serve("--clients", 2)
    (run,) = await rig.keep_running(0, options=("--pin", "f/a.en.srt", "--pin", "c/js/x.js"))
    await rig.status_when(lambda x: {y["state"] for y in x["clients"][0]["pins"] or ()} == {"held"})
    await rig.server.kill()
    await get(run, *names)
    with pytest.raises(AssertionError, match="not stored here"):
        await get(run, "f/b.mp4")


async def test_a_play_counts_once_through_kills_on_both_sides_and_a_rename(rig):
    stream, size = ["s/index.m3u8", *add_stream(rig, "s")], 300 + 6 * 200 * KIB + 15
    await rig.serve("--clients", 2)
    (run,) = await rig.keep_running(0)
    await get(run, *stream)
    await recorded(rig, {"s/index.m3u8": (1, size)})
    await rig.server.kill()  # Its answer to the box may be lost.

    await get(run, *stream[1:3])
    part = 2 * 200 * KIB + 1
    log = rig.cache(0) / "plays.sqlite-wal"
    await until(lambda: part.to_bytes(4) in log.read_bytes())
    await run.kill()
    os.rename(rig.library / "s", rig.library / "renamed")
    await rig.serve()
    await rig.keep_running(0)
    await recorded(rig, {"renamed/index.m3u8": (2, size + part)})


async def test_what_systems_keep_for_themselves_is_left_out(rig):
    junk = "#recycle/a $RECYCLE.BIN/a v/@eaDir/a.mp4/x lost+found/a v/Thumbs.db v/Desktop.ini"
    for name in "v/a.mp4", *junk.split(), "System Volume Information/a":
        rig.add(name, 10)
    (rig.library / "link").symlink_to("#recycle/a")
    await rig.serve("--clients", 2)
    assert (await rig.status())["library"]["files"] == 1


async def test_a_film_that_is_renamed_stays_with_the_pin_of_its_subtitles(rig):
    rig.add("a.mp4", MIB), rig.add("a.en.srt", KIB), rig.add("other.mp4", 3 * MIB)
    await rig.serve("--clients", 2)
    (run,) = await rig.keep_running(0, options=("--pin", "a.en.srt"))
    await rig.status_when(lambda x: [y["state"] for y in x["clients"][0]["pins"]] == ["held"])
    (rig.library / "a.mp4").rename(rig.library / "b.mp4")
    rig.add("new.mp4", MIB)
    await run.says("Placing 512.0 KiB")
    await run.up_to_date()
    assert sum(x.stat().st_size for x in rig.cache(0).glob("packs/pinned/*/*")) > MIB
