"""Who may use the HTTP server, and how much of it."""

import asyncio
import errno
import socket
from contextlib import closing

import pytest

from cacheclient.gateway.http.server import serve_gateway
from codedcache.errors import CodedCacheError
from codedcache.system import web, web_limits
from rig import MIB, until
from tests.client.gateway.support import Client, parse

EMBEDDED = {"sec_fetch_site": "cross-site", "sec_fetch_mode": "no-cors", "sec_fetch_dest": "video"}
SMALL = web_limits.WebLimits(32)


@pytest.fixture
def small_limits(monkeypatch):
    monkeypatch.setattr(web_limits, "VIEWER_LIMITS", SMALL)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"host": "LOCALHOST.:8000"}, 200),
        ({"host": "[::1]:7743"}, 200),
        ({"host": "localhost:1", "origin": "http://localhost:1"}, 200),
        ({"host": "other.test"}, 403),
        ({"host": "127.0.0.1.other.test"}, 403),
        ({"host": "localhost:80@other.test"}, 403),
        ({"host": "192.0.2.1"}, 403),
        ({"origin": "http://other.test"}, 403),
        ({"origin": "null"}, 403),
        ({"host": "localhost:1", "origin": "http://localhost:2"}, 403),
        (EMBEDDED, 403),
        (EMBEDDED | {"sec_fetch_site": "same-site"}, 403),
        (EMBEDDED | {"sec_fetch_mode": "navigate", "sec_fetch_dest": "iframe"}, 403),
        (EMBEDDED | {"sec_fetch_mode": "navigate", "sec_fetch_dest": "document"}, 200),
    ],
)
async def test_other_sites_are_refused(source, client, headers, status):
    source.add("a", b"x")
    for path in "/", "/files/", "/files/a", "/api/state":
        answer = await client.get(path, **headers)
        assert answer.status == status
        assert not [name for name in answer.headers if name.lower().startswith("access-control")]
        assert answer.headers["Cross-Origin-Resource-Policy"] == "same-origin"
        assert answer.headers["X-Content-Type-Options"] == "nosniff"


async def test_off_loopback_it_answers_to_addresses_and_its_own_names(source, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "PC-3")
    monkeypatch.setattr(socket, "getfqdn", lambda: "pc-3.school.test")
    ours = ["pc-3:7743", "pc-3.local", "pc-3.school.test", "192.0.2.1:80", "[2001:db8::1]"]
    hosts = [*ours, "other.test", "pc-3.other.test"]
    async with serve_gateway(lambda: source, "0.0.0.0", 0) as port:
        with closing(Client(port)) as client:
            assert [h for h in hosts if (await client.get("/", host=h)).status == 200] == ours


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE", "OPTIONS"])
async def test_it_can_only_be_read(client, method):
    answer = await client.get("/files/", method)
    assert (answer.status, answer.headers["Allow"]) == (405, "GET, HEAD")


@pytest.mark.parametrize(
    "request_",
    [b"\x16\x03\x01\x02\x00\r\n\r\n", b"GET /" + b"a" * 20_000 + b" HTTP/1.1\r\n\r\n"],
    ids=["TLS", "long"],
)
async def test_a_malformed_request_is_refused_without_a_traceback(client, caplog, request_):
    reader, writer = await client.connect()
    writer.write(request_)
    assert parse(await reader.read()).status == 400
    assert not caplog.records


async def test_idle_connections_give_way(small_limits, source, client):
    source.add("a", bytes(8 * MIB))
    paused, _ = await client.ask("/files/a")
    await until(lambda: source.readers)
    idle = [(await client.connect())[0] for _ in range(2 * SMALL.connections)]
    assert (await client.get("/")).status == 200
    await until(lambda: sum(not reader.at_eof() for reader in idle) < SMALL.connections, 10)
    assert len(parse(await paused.read()).body) == 8 * MIB


async def test_a_slow_request_times_out_and_a_paused_player_does_not(source, client, monkeypatch):
    source.add("a", bytes(8 * MIB))
    monkeypatch.setattr(web, "IDLE_SECONDS", 0.5)
    paused, _ = await client.ask("/files/a")
    await until(lambda: source.readers)
    silent, _ = await client.connect()
    slow, writer = await client.connect()
    writer.write(b"GET / HTTP/1.1\r\nHost: loc")
    used, _ = await client.ask("/api/state", connection="keep-alive")
    assert (await silent.read(), await slow.read()) == (b"", b"")
    assert parse(await used.read()).status == 200
    assert len(parse(await paused.read()).body) == 8 * MIB


async def test_responses_are_bounded(small_limits, source, client):
    source.add("a", b"x")
    source.hold_at = 0
    waiting = [await client.ask("/files/a") for _ in range(SMALL.responses)]
    await until(lambda: source.readers == SMALL.responses)
    assert (await client.get("/files/a")).status == 503
    waiting[0][1].close()
    await until(lambda: source.readers < SMALL.responses)
    assert (await client.get("/")).status == 200


async def test_a_paused_reader_gives_way_when_all_responses_are_taken(
    small_limits, source, client, monkeypatch
):
    source.add("a", bytes(8 * MIB))
    paused = [(await client.ask("/files/a"))[0] for _ in range(SMALL.responses)]
    await until(lambda: source.readers == SMALL.responses)
    assert (await client.get("/")).status == 503
    monkeypatch.setattr(web_limits, "PAUSED_SECONDS", 0)
    async with asyncio.timeout(30):
        while (await client.get("/")).status == 503:
            pass
    sizes = await asyncio.gather(*(reader.read() for reader in paused), return_exceptions=True)
    whole = [each for each in sizes if isinstance(each, bytes) and len(each) > 8 * MIB]
    assert len(whole) == SMALL.responses - 1


async def test_one_address_can_not_keep_every_response(small_limits, source, client):
    source.add("a", b"x")
    source.hold_at = 0
    for _ in range(SMALL.responses):
        await client.ask("/files/a", x_forwarded_for="192.0.2.1")
    await until(lambda: source.readers == SMALL.responses)
    assert (await client.get("/", x_forwarded_for="192.0.2.9, 192.0.2.1")).status == 503
    assert (await client.get("/", x_forwarded_for="192.0.2.2")).status == 200


async def test_two_hundred_browsers_are_served_at_once(source, client, monkeypatch):
    monkeypatch.setattr(web, "IDLE_SECONDS", 1000)
    content = source.add("a", b"x" * 100)
    source.hold_at = 0
    idle = [(await client.connect())[0] for _ in range(200 * 4)]
    readers = [(await client.ask("/files/a"))[0] for _ in range(200 * 2)]
    await until(lambda: source.readers == len(readers))
    source.released.set()
    assert {parse(await reader.read()).body for reader in readers} == {content}
    assert not any(reader.at_eof() for reader in idle)


@pytest.mark.parametrize(
    ("host", "origin", "status"),
    [
        ("BOX.lan.:{port}", None, 200),
        ("box.lan", "https://box.lan", 200),
        ("box.lan", "http://box.lan:8080", 200),
        ("box.lan:8443", "https://box.lan:8443", 200),
        ("127.0.0.1:{port}", "https://box.lan:8443", 200),
        ("192.0.2.7", "http://192.0.2.7", 200),
        ("box.lan:{port}", "http://box.lan:8080", 403),
        ("box.lan", "http://other.test", 403),
        ("box.lan", "http://box.lan.other.test", 403),
        ("box.lan", "ftp://box.lan", 403),
        ("box.lan", "null", 403),
        ("sub.box.lan", None, 403),
        ("other.test", "http://box.lan", 403),
    ],
)
async def test_given_names_are_answered_and_no_others(source, host, origin, status):
    async with serve_gateway(lambda: source, "127.0.0.1", 0, ["box.lan", "192.0.2.7"]) as port:
        with closing(Client(port)) as client:
            headers = {"host": host.format(port=port)} | ({"origin": origin} if origin else {})
            answer = await client.get("/", **headers)
            assert answer.status == status
            assert (b"--http-name" in answer.body) == (status == 403)
            assert (await client.get("/", **headers, **EMBEDDED)).status == 403


async def test_closing_ends_the_responses_under_way(source):
    source.add("a", bytes(8 * MIB))
    async with serve_gateway(lambda: source, "127.0.0.1", 0) as port:
        client = Client(port)
        await client.ask("/files/a")
        await until(lambda: source.readers)
    assert source.readers == 0
    client.close()


async def test_a_failed_accept_does_not_end_it(source, monkeypatch):
    loop = asyncio.get_running_loop()

    async def fail_once(_listener):
        monkeypatch.undo()
        raise OSError(errno.EMFILE, "Too many open files")

    monkeypatch.setattr(loop, "sock_accept", fail_once)
    async with serve_gateway(lambda: source, "127.0.0.1", 0) as port:
        with closing(Client(port)) as client:
            assert (await client.get("/")).status == 200
    assert loop.sock_accept is not fail_once


async def test_a_port_that_is_taken_is_explained(source, client):
    with pytest.raises(CodedCacheError, match=rf"port {client.port}: another .* --http-port"):
        async with serve_gateway(lambda: source, "127.0.0.1", client.port):
            pass
