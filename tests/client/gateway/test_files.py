"""`/files/`, over a library in memory."""

import json
import random
import re
from email.utils import formatdate, parsedate_to_datetime
from http.client import IncompleteRead
from urllib.parse import quote, unquote_to_bytes

import pytest

from rig import MIB, until
from tests.client.gateway.support import CHUNK_BYTES, MODIFIED, parse

DATA = random.Random(1).randbytes(3 * CHUNK_BYTES + 5)
SIZE = len(DATA)
THEN, BEFORE, AFTER = (formatdate(MODIFIED + step, usegmt=True) for step in (0, -1, 1))
ODD_NAMES = [
    b"<img src=x onerror=alert(1)>.txt",
    b"a b#c?d%41&e+f;g\\h.txt",
    b"caf\xe9",
    b"javascript:alert(1)",
    b'quote"\r\nSet-Cookie: a=b',
    "Français".encode(),
]


async def test_a_file_and_its_head(source, client):
    source.add("films/A.MP4", DATA)
    head = await client.get("/files/films/A.MP4", "HEAD")
    assert source.taken == 0
    whole = await client.get("/files/films/A.MP4")
    assert (whole.status, head.status, whole.body) == (200, 200, DATA)
    expected = {"Content-Type": "video/mp4", "Content-Length": str(SIZE), "Last-Modified": THEN}
    expected |= {"Accept-Ranges": "bytes", "ETag": whole.headers["ETag"]}
    for answer in whole, head:
        assert {name: answer.headers[name] for name in expected} == expected


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("Packages.gz", "application/gzip"),
        ("app.js", "text/plain; charset=utf-8"),
        ("mp4", "application/octet-stream"),
        ("a.mp4/b", "application/octet-stream"),
    ],
)
async def test_content_types(source, client, name, kind):
    source.add(name, b"x")
    headers = (await client.get(f"/files/{name}", accept_encoding="gzip")).headers
    assert (headers["Content-Type"], headers["Content-Encoding"]) == (kind, None)


@pytest.mark.parametrize(
    ("asked", "start", "stop"),
    [
        ("0-0", 0, 1),
        ("0-", 0, SIZE),
        (f"7-{2 * CHUNK_BYTES}", 7, 2 * CHUNK_BYTES + 1),
        (f"{SIZE - 1}-{10**25}", SIZE - 1, SIZE),
        ("-10", SIZE - 10, SIZE),
        (f"-{2 * SIZE}", 0, SIZE),
    ],
)
async def test_a_range_reads_only_its_bytes(source, client, asked, start, stop):
    source.add("a", DATA)
    answer = await client.get("/files/a", range=f"bytes={asked}")
    assert (answer.status, answer.body, source.taken) == (206, DATA[start:stop], stop - start)
    assert answer.headers["Content-Range"] == f"bytes {start}-{stop - 1}/{SIZE}"


@pytest.mark.parametrize(
    "asked",
    ["bytes=5-1", "bytes=-", "bytes=0-1,6-5", "lines=1-2", "bytes=١-", "bytes=0-" + "9" * 5000],
    ids=lambda asked: asked[:20],
)
async def test_a_range_that_is_not_understood_gets_the_whole_file(source, client, asked):
    source.add("a", DATA)
    answer = await client.get("/files/a", range=asked)
    assert (answer.status, answer.body) == (200, DATA)


@pytest.mark.parametrize(("size", "asked"), [(9, "9-"), (9, "-0"), (0, "0-")])
async def test_a_range_past_the_end(source, client, size, asked):
    source.add("a", DATA[:size])
    answer = await client.get("/files/a", range=f"bytes={asked}")
    assert (answer.status, answer.headers["Content-Range"]) == (416, f"bytes */{size}")
    assert (await client.get("/files/a")).body == DATA[:size]


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"if_none_match": '"x", TAG'}, 304),
        ({"if_none_match": "W/TAG"}, 304),
        ({"if_none_match": "*"}, 304),
        ({"if_none_match": '"x"', "if_modified_since": AFTER}, 206),
        ({"if_modified_since": THEN}, 304),
        ({"if_modified_since": BEFORE}, 206),
        ({"if_modified_since": "Tue, 99 Nov 99999999999 22:13:20 GMT"}, 206),
        ({"if_match": "TAG", "if_unmodified_since": BEFORE}, 206),
        ({"if_match": "W/TAG"}, 412),
        ({"if_unmodified_since": BEFORE}, 412),
        ({"if_unmodified_since": THEN}, 206),
        ({"if_range": "TAG"}, 206),
        ({"if_range": THEN}, 206),
        ({"if_range": AFTER}, 200),
        ({"if_range": "W/TAG"}, 200),
        ({"if_range": '"x"'}, 200),
    ],
)
async def test_conditions(source, client, headers, status):
    source.add("a", DATA)
    tag = (await client.get("/files/a", "HEAD")).headers["ETag"]
    headers = {name: value.replace("TAG", tag) for name, value in headers.items()}
    answer = await client.get("/files/a", range="bytes=0-1", **headers)
    assert (answer.status, source.taken) == (status, {200: SIZE, 206: 2}.get(status, 0))


async def test_the_tag_follows_the_content_and_not_the_date(source, client):
    tags = []
    for content, modified in (b"one", 1), (b"one", 2), (b"two", 2):
        source.add("a", content, modified)
        tags.append((await client.get("/files/a")).headers["ETag"])
    assert tags[0] == tags[1] != tags[2]


@pytest.mark.parametrize("modified", [-11_644_473_600, 10**12])
async def test_an_absurd_date_becomes_a_usable_one(source, client, modified):
    source.add("a", b"x", modified)
    headers = (await client.get("/files/a")).headers
    assert 0 <= parsedate_to_datetime(headers["Last-Modified"]).timestamp() < 2**32


async def test_an_index_links_every_name_and_shows_it_as_text(source, client):
    source.page_items = 3
    for name in ODD_NAMES:
        source.add(b"<b>\xff/" + name, name)
    source.add(b"<b>\xff/sub/deep")
    moved = await client.get("/files/%3Cb%3E%FF")
    assert (moved.status, moved.headers["Location"]) == (301, "./%3Cb%3E%FF/")
    address = "/files/%3Cb%3E%FF/"
    page = (await client.get(address)).body.decode()
    assert "<img" not in page
    assert "<b>" not in page
    folder, *links = re.findall(r'href="([^":]*)"', page)
    assert (folder, list(map(unquote_to_bytes, links))) == ("sub/", sorted(ODD_NAMES))
    for link in links:
        assert (await client.get(address + link)).body == unquote_to_bytes(link)


async def test_an_index_breaks_rather_than_skip_a_name(source, client):
    source.page_items = 2
    for name in "abcd":
        source.add(name)
    browse = source.browse

    async def browse_and_delete(*arguments):
        page = await browse(*arguments)
        source.known.pop(b"a", None)
        return page

    source.browse = browse_and_delete
    with pytest.raises(IncompleteRead):
        await client.get("/files/")


async def test_the_longest_name(source, client):
    name = b"/".join([b"\xe9" * 240] * 17)
    source.add(name, b"x")
    assert (await client.get(f"/files/{quote(name)}")).body == b"x"


@pytest.mark.parametrize(
    "path",
    ["/files/b", "/files/a/", "/files/../a", "/files/%2e%2e/a", "/files/a%00", "/http.py", "/a"],
)
async def test_what_is_not_there(source, client, path):
    source.add("a")
    assert (await client.get(path)).status == 404


async def test_a_name_stays_text_in_an_error(client):
    answer = await client.get("/files/%3Cb%3E%1B%FF")
    assert answer.headers.get_content_type() == "text/plain"
    assert answer.body == b"The library has no '<b>\\x1b\\xff'.\n"


@pytest.mark.parametrize("path", ["/files/a", "/files/", "/api/list"])
async def test_with_no_server_the_answer_gives_the_cause(source, client, path):
    source.add("a", DATA)
    source.cause = "Connection refused."
    assert (await client.get(path))[::2] == (503, b"Connection refused.\n")
    assert (await client.get("/")).status == 200


@pytest.mark.parametrize("fault", ["changed", "unavailable"])
@pytest.mark.parametrize("offset", [0, CHUNK_BYTES])
async def test_a_fault_gets_a_status_or_breaks_the_response(source, client, fault, offset):
    source.add("a", DATA)
    source.hold_at = offset
    reader, _ = await client.ask("/files/a", connection="keep-alive" if offset else "close")
    await until(lambda: source.readers and source.taken == offset)
    if fault == "changed":
        source.add("a", b"new")
    else:
        source.cause = "Gone."
    source.released.set()
    data = await reader.read()
    if offset:
        with pytest.raises(IncompleteRead) as broken:
            parse(data)
        assert broken.value.partial == DATA[:offset]
    else:
        assert parse(data)[::2] == ((200, b"new") if fault == "changed" else (503, b"Gone.\n"))


@pytest.mark.parametrize("offset", [0, CHUNK_BYTES, None])
async def test_a_reader_that_leaves_is_withdrawn_at_once(source, client, offset):
    source.add("a", bytes(32 * MIB))
    source.hold_at = offset
    _, writer = await client.ask("/files/a")
    await until(lambda: source.readers)
    writer.close()
    await until(lambda: not source.readers)
    assert source.taken < 32 * MIB


async def test_the_source_is_read_at_the_pace_of_the_reader(source, client):
    source.add("a", bytes(32 * MIB))
    reader, _ = await client.ask("/files/a")
    await reader.readexactly(CHUNK_BYTES)
    for _ in range(50):  # Each turn of the loop lets the response go on, if it can.
        await client.get("/api/state")
    assert source.taken < 2 * MIB
    assert len(await reader.read()) > 32 * MIB - CHUNK_BYTES


async def test_the_list_is_paged_and_takes_any_input(source, client):
    for number in range(450):
        source.add(b"\xff/%03d.mp3" % number)
    page = json.loads((await client.get("/api/list?folder=%FF&start=200&q=MP3")).body)
    assert (page["folder"], page["total"], len(page["items"])) == ("\\xff", 450, 200)
    assert page["items"][0] == {
        **{"name": "\\xff/200.mp3", "path": "%FF/200.mp3", "size": 0},
        **{"type": "audio/mpeg", "modified": MODIFIED, "held": False},
    }
    statuses = {"q=%FF": 200, "start=-1": 400, "start=%C2%B2": 400, "start=" + "9" * 30: 400}
    for query, status in (statuses | {"folder=..": 404, "folder=b": 404}).items():
        assert (await client.get(f"/api/list?{query}")).status == status, query


@pytest.mark.parametrize("wanted", ["bytes=0-1", f"bytes={SIZE}-"])
async def test_head_ignores_a_range(source, client, wanted):
    source.add("a", DATA)
    head = await client.get("/files/a", "HEAD", range=wanted)
    assert (head.status, head.headers["Content-Length"]) == (200, str(SIZE))
    assert head.headers["Content-Range"] is None


@pytest.mark.parametrize(("old", "new"), [(4 * 10**9, 4 * 10**9 + 1), (10**9, 10**9 - 1), (0, 0)])
async def test_a_changed_file_is_never_not_modified_whatever_its_date(source, client, old, new):
    source.add("a", b"old", old)
    date = (await client.get("/files/a")).headers["Last-Modified"]
    assert (await client.get("/files/a", if_modified_since=date)).status == (304 if old else 200)
    source.add("a", b"new", new)
    assert (await client.get("/files/a", if_modified_since=date)).status == 200
