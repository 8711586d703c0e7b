"""Reading a file's tracks from its container."""

import random

import pytest

from cacheclient.gateway.media.containers import media_tracks
from tests.client.gateway.browser import missing
from tests.client.gateway.media import clip


async def _tracks(data):
    reads = []

    async def read(start, stop):
        reads.append(stop - start)
        return data[start:stop]

    tracks = await media_tracks(read, len(data))
    assert len(reads) <= 400
    assert sum(reads) < 20_000
    return tracks


@pytest.mark.parametrize(
    ("ending", "video", "audio", "expected"),
    [
        ("mp4", "hevc", "aac", [("video", "HEVC"), ("audio", "")]),
        ("mp4", None, "aac", [("audio", "")]),
        ("mov", "mpeg4", "ac3", [("video", "MPEG-4"), ("audio", "AC-3")]),
        ("mkv", "h264", "ac3", [("video", "H.264"), ("audio", "AC-3")]),
        ("webm", "libvpx", None, [("video", "")]),
        ("ogv", "libtheora", "libvorbis", [("video", "Theora"), ("audio", "Vorbis")]),
    ],
)
async def test_whole_and_damaged_files(require, ending, video, audio, expected):
    require(missing("ffmpeg"))
    data = clip(ending, video, audio)
    assert await _tracks(data) == expected
    rng = random.Random(1)
    headers = [*range(500), *range(max(0, data.rfind(b"moov") - 4), len(data))[:1500]]
    for _ in range(100):
        damaged = bytearray(data)
        for at in rng.sample(headers, 20):
            damaged[at] = rng.choice([0, 1, 255])
        assert len(await _tracks(bytes(damaged[: rng.choice([*headers, len(data)])]))) <= 2


async def test_endless_boxes_are_given_up():
    assert await _tracks(b"\0\0\0\x08free" * 100_000) == []


@pytest.mark.parametrize("indexes", [1, 2])
async def test_matroska_tracks_behind_the_clusters_are_found_by_the_index(indexes):
    def element(name, content):
        return bytes.fromhex(name) + (1 << 56 | len(content)).to_bytes(8) + content

    def index(name, position):
        seek = element("53ab", bytes.fromhex(name)) + element("53ac", position.to_bytes(8))
        return element("114d9b74", element("4dbb", seek))

    clusters = element("1f43b675", bytes(100)) * 1000
    end = len(index("1654ae6b", 0)) + len(clusters)
    tracks = element("1654ae6b", element("ae", element("86", b"A_AC3")))
    first = index("1654ae6b", end) if indexes == 1 else index("114d9b74", end + len(tracks))
    segment = element("18538067", first + clusters + tracks + index("1654ae6b", end))
    assert await _tracks(element("1a45dfa3", b"") + segment) == [("audio", "AC-3")]
