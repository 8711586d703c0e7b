"""Names, ranges, types and subtitles as libraries and programs really have them."""

import email
import json
import unicodedata
from urllib.parse import quote

import pytest

from cacheclient.gateway.http.conditions import MAX_RANGES
from cacheclient.gateway.media.content_types import content_type
from cacheclient.gateway.media.webvtt import to_webvtt
from codedcache.titles.films import VIDEO_ENDINGS


def decomposed(text):
    return unicodedata.normalize("NFD", text)


async def test_a_name_is_found_however_its_accents_are_stored(source, client):
    source.add(f"{decomposed('été')}/café.mp4", b"mixed")
    source.add(f"é/{decomposed('à')}", b"one"), source.add(f"{decomposed('é')}/à", b"two")
    for typed in "été/café.mp4", decomposed("été/café.mp4"):
        assert (await client.get(f"/files/{quote(typed)}")).body == b"mixed"
        assert (await client.get(f"/api/file?path={quote(typed)}")).status == 200
    assert b"caf" in (await client.get(f"/files/{quote('été')}/")).body
    assert json.loads((await client.get(f"/api/list?folder={quote('été')}")).body)["total"] == 1
    assert (await client.get(f"/files/{quote('é/à')}")).status == 404


@pytest.mark.parametrize(
    ("asked", "parts"),
    [
        ("0-99,5000-5099", [(0, 100), (5000, 5100)]),
        ("-10, 70000-199999,999999-", [(255990, 256000), (70000, 200000)]),
        ("0-9,5-19,100-109", [(0, 20), (100, 110)]),
    ],
)
async def test_several_ranges(source, client, asked, parts):
    content = source.add("a.iso", bytes(range(256)) * 1000)
    answer = await client.get("/files/a.iso", range=f"bytes={asked}")
    assert answer.status == 206
    head = f"Content-Type: {answer.headers['Content-Type']}\r\n\r\n".encode()
    got = email.message_from_bytes(head + answer.body).get_payload()
    assert [x["Content-Range"] for x in got] == [f"bytes {a}-{b - 1}/256000" for a, b in parts]
    assert all(content[start:stop] in answer.body for start, stop in parts)


async def test_too_many_ranges_get_the_file_once(source, client):
    content = source.add("a", bytes(1000))
    for ranges, status in (["0-"] * MAX_RANGES, 206), (["0-"] * (MAX_RANGES + 1), 200):
        answer = await client.get("/files/a", range=f"bytes={','.join(ranges)}")
        assert (answer.status, answer.body) == (status, content)


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("a.apk", b"PK", "application/vnd.android.package-archive"),
        ("a.html", "<p>Été".encode(), "text/html; charset=utf-8"),
        ("a.html", "<p>Été".encode("cp1252"), "text/html"),
        ("a.html", b'<META charset="koi8-r"><p>', "text/html"),
        ("a.txt", "Été".encode("cp1252"), "text/plain"),
    ],
)
async def test_types(source, client, name, content, kind):
    source.add(name, content)
    assert (await client.get(f"/files/{name}")).headers["Content-Type"] == kind


def test_whatever_can_have_subtitles_is_served_as_video():
    assert all(content_type(ending).startswith("video/") for ending in VIDEO_ENDINGS)


@pytest.mark.parametrize(
    ("data", "text"),
    [
        ("1\n00:01,0 --> 00:02,0\nÉté, привет ".encode() + b"\x92s", "Été, привет ’s"),
        (b"1\n00:01,0 --> 00:02,0\nR&amp;D &lt;3 & AT&T &#233;", "R&amp;D &lt;3 &amp; AT&amp;T é"),
        (b"WEBVTT\n\n00:01.0 --> 00:02.0\nOpen\n10:30 -> 11:00", "Open\n10:30 -&gt; 11:00"),
        (b"1\n00:01 -> 00:02\n10:30 -> 11:00", "10:30 -&gt; 11:00"),
    ],
)
def test_subtitles_come_out_as_a_player_shows_them(data, text):
    assert to_webvtt(data, "") == f"WEBVTT\n\n00:00:01.000 --> 00:00:02.000\n{text}\n"


@pytest.mark.parametrize(
    "content", [b"", b"\xff\0" * 3_000_000, b"#EXTM3U\n../../../etc/passwd\n" * 99], ids=len
)
async def test_a_broken_manifest_or_subtitle_file_is_served_as_it_is(source, client, content):
    for name in "t/index.m3u8", "t/a.mpd", "t/0.ts", "t/a.srt":
        source.add(name, content)
        assert (await client.get(f"/files/{name}")).body == content
    assert (await client.get("/api/list?folder=t")).status == 200
