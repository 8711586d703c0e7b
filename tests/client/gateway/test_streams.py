"""Streams that ffmpeg really made, played by ffmpeg and Chromium through a real box."""

import asyncio
import subprocess

import pytest

from tests.client.gateway.browser import missing

SOURCES = "-f lavfi -i testsrc2=size=320x180:rate=10:duration=24 -f lavfi -i sine=duration=24"
CODECS = "-c:v libx264 -preset ultrafast -g 20 -qp 12 -pix_fmt yuv420p -c:a aac"
HLS = "-hls_time 2 -hls_playlist_type vod"
TWO = ["-var_stream_map", "v:0,a:0 v:1,a:1", "-master_pl_name", "master.m3u8"]
KINDS = {
    "ts": ([*HLS.split(), "index.m3u8"], "index.m3u8"),
    "fmp4": (
        [*f"-map 0 -map 1 -map 0 -map 1 {HLS} -hls_segment_type fmp4".split(), *TWO, "v%v.m3u8"],
        "master.m3u8",
    ),
    "dash": (["-map", "0", "-map", "1", "-seg_duration", "2", "film.mpd"], "film.mpd"),
    "apart": (
        ["-max_interleave_delta", "1", "-chunk_duration", "30000000", "film.mp4"],
        "film.mp4",
    ),
    "one ts": (["film.ts"], "film.ts"),
}


async def serving(rig, require, kind):
    """Returns the box, and the title's name."""
    require(missing("ffmpeg"))
    options, head = KINDS[kind]
    (folder := rig.library / "tides").mkdir()
    argv = f"ffmpeg -nostdin -v error {SOURCES} {CODECS}".split()
    await asyncio.to_thread(subprocess.run, [*argv, *options], cwd=folder, check=True)
    await rig.serve("--clients", 2)
    (run,) = await rig.keep_running(0)
    return run, f"tides/{head}"


async def frames(address, *options):
    argv = [
        "ffmpeg",
        "-nostdin",
        "-v",
        "error",
        *options,
        "-i",
        address,
        "-c",
        "copy",
        "-f",
        "framecrc",
        "-",
    ]
    done = await asyncio.to_thread(subprocess.run, argv, capture_output=True, check=True)
    return done.stdout


@pytest.mark.parametrize("kind", KINDS)
async def test_ffmpeg_gets_the_same_frames_and_counts_as_one_play_each_time(rig, require, kind):
    run, title = await serving(rig, require, kind)
    for count, options in enumerate([(), ("-ss", "15")], 1):
        expected = await frames(rig.library / title, *options)
        assert await frames(f"{run.url}files/{title}", *options) == expected
        status = await rig.status_when(
            lambda x, count=count: (
                sum(y["requests"] for y in x["library"]["most_requested"]) >= count
            )
        )
        assert status["library"]["most_requested"] == [{"name": title, "requests": count}]


@pytest.mark.parametrize("kind", ["ts", "fmp4", "dash"])
async def test_the_page_plays_a_stream_or_offers_its_address(rig, require, browser, kind):
    run, title = await serving(rig, require, kind)
    await browser.open(f"{run.url}#/tides", width=360)
    await browser.click("#streams .open")
    await browser.until("!!q('video')")
    mime = "application/dash+xml" if kind == "dash" else "application/vnd.apple.mpegurl"
    if not await browser.value(f"q('video').canPlayType({mime!r})"):
        await browser.shows("#player-trouble", f"VLC or mpv: {run.url}files/{title}")
        return
    await browser.until("q('video').currentTime > 0.5")
    await browser.value("(q('video').currentTime = 22.5)")
    await browser.shows("#streams .marks", "Watched")
    status = await rig.status_when(lambda status: status["library"]["most_requested"])
    assert status["library"]["most_requested"] == [{"name": title, "requests": 1}]
