"""The gateway behind a real nginx, set up as docs/sites.md says."""

import asyncio
import re
import socket
import ssl
import subprocess
from contextlib import asynccontextmanager, suppress
from http.client import IncompleteRead, RemoteDisconnected
from pathlib import Path

import pytest

from benchmarks.namespace import find_tool
from cacheclient.gateway.http.server import serve_gateway
from rig import MIB, until
from tests.client.gateway.browser import missing
from tests.client.gateway.media import clip
from tests.client.gateway.support import parse

DOCS = (Path(__file__).parents[3] / "docs/sites.md").read_text()
(BLOCK,) = re.findall(r"```nginx\n(.*?)```", DOCS, re.DOTALL)
CONFIG = """
daemon off; master_process off; pid nginx.pid;
events {{ }}
http {{
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
    uwsgi_temp_path .; scgi_temp_path .;
    ssl_certificate cert.pem; ssl_certificate_key key.pem;
    {defaults}
    {block}
}}
"""
CERTIFICATE = (
    "openssl req -x509 -newkey ed25519 -nodes -subj /CN=box.test -keyout key.pem -out cert.pem"
)


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Proxy:
    def __init__(self, source, folder):
        self._source, self._folder = source, folder
        subprocess.run(CERTIFICATE.split(), cwd=folder, check=True, capture_output=True)
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]

    @asynccontextmanager
    async def running(self, scheme="http", edit=("", ""), defaults=""):
        """`edit` replaces some text of the block. `defaults` stand in for nginx's own."""
        self._scheme, folder = scheme, self._folder
        async with serve_gateway(lambda: self._source, "127.0.0.1", 0, ["box.test"]) as gateway:
            assert edit[0] in BLOCK
            listen = f"listen 127.0.0.1:{self.port}{' ssl' * (scheme == 'https')}"
            block = (
                BLOCK.replace(*edit).replace("listen 80", listen).replace(":7743", f":{gateway}")
            )
            (folder / "nginx.conf").write_text(CONFIG.format(block=block, defaults=defaults))
            argv = [find_tool("nginx"), "-e", "stderr", "-p", folder, "-c", "nginx.conf"]
            nginx = await asyncio.create_subprocess_exec(*argv)
            try:
                await until(lambda: listens(self.port), 20)
                yield
            finally:
                nginx.kill()
                await nginx.wait()

    async def ask(self, path, host="box.test", origin="box.test", more=""):
        tls = {}
        if self._scheme == "https":
            context = ssl.create_default_context(cafile=self._folder / "cert.pem")
            tls = {"ssl": context, "server_hostname": "box.test"}
        reader, writer = await asyncio.open_connection("127.0.0.1", self.port, **tls)
        lines = f"Host: {host}:{self.port}\r\nOrigin: {self._scheme}://{origin}:{self.port}\r\n"
        writer.write(f"GET {path} HTTP/1.1\r\n{lines}{more}Connection: close\r\n\r\n".encode())
        return reader, writer

    async def get(self, *arguments, **options):
        reader, writer = await self.ask(*arguments, **options)
        try:
            return parse(await reader.read())
        finally:
            writer.transport.abort()


@pytest.fixture
def proxy(source, tmp_path, require):
    require(not (find_tool("nginx") and find_tool("openssl")) and "nginx or openssl is missing")
    return Proxy(source, tmp_path)


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize(
    "edit", [("", ""), ("$http_host", "$host"), ("proxy_set_header Host $http_host;", "")]
)
async def test_behind_nginx(source, proxy, scheme, edit):
    content = source.add("a b", bytes(range(256)) * (MIB // 4))
    async with proxy.running(scheme, edit):
        assert (await proxy.get("/page.js")).status == 200
        assert (await proxy.get("/files/a%20b", more="Range: bytes=5-9\r\n")).body == content[5:10]
        assert (await proxy.get("/", origin="other.test")).status == 403
        assert (await proxy.get("/", host="other.test", origin="other.test")).status == 403

        # With its default buffering, nginx would take all of a file that nobody reads.
        _, paused = await proxy.ask("/files/a%20b")
        await until(lambda: source.readers)
        assert (await proxy.get("/files/a%20b")).body == content
        assert source.taken < 1.5 * len(content)
        paused.transport.abort()


async def test_a_pause_and_a_wait_outlast_the_timeouts_that_nginx_would_have(source, proxy):
    """Its default minute is cut short, and a second location shows that it has passed."""
    content, source.hold_at = source.add("a", bytes(64 * MIB)), MIB
    short = "send_timeout 200ms; proxy_read_timeout 200ms;"
    plain = "location /plain/ { proxy_pass http://127.0.0.1:7743/; } location / {"
    async with proxy.running(edit=("location / {", plain), defaults=short):
        reader, writer = await proxy.ask("/files/a")
        start = await reader.readexactly(MIB)
        with pytest.raises(IncompleteRead):
            await proxy.get("/plain/files/a")
        source.released.set()
        _, paused = await proxy.ask("/plain/files/a")
        await until(lambda: source.readers == 2)
        await until(lambda: source.readers == 1)
        assert parse(start + await reader.read()).body == content
        paused.transport.abort(), writer.transport.abort()


@pytest.mark.parametrize("edit", [("", ""), ("proxy_http_version 1.1;", "")])
async def test_an_index_that_is_broken_off_does_not_arrive_as_whole(source, proxy, edit):
    for number in range(50):
        source.add(f"{number:02}")
    browse, source.page_items = source.browse, 10

    async def changing(folder, query, start, most):
        source.add(f"0 {start}")
        return await browse(folder, query, start, most)

    source.browse = changing
    async with proxy.running(edit=edit):
        with suppress(IncompleteRead, RemoteDisconnected):
            assert (await proxy.get("/files/")).status == 502


async def test_the_page_works_under_a_path(source, proxy, browser, require):
    require(missing("ffmpeg"))
    source.add("films/a.mp4", clip("mp4"))
    source.add("films/a.srt", b"1\n00:00,0 --> 01:00,0\nTides")
    async with proxy.running(edit=("location / ", "location /library/ ")):
        base = f"http://box.test:{proxy.port}/library/"
        await browser.open(base)
        await browser.click(".folder .open")
        await browser.click(".video .open")
        await browser.until("q('video')?.readyState > 1 && q('track').track.cues?.length")
        await browser.click("#share")
        assert (await browser.value("q('#address input').value")).startswith(f"{base}#/films?")
        assert await browser.errors() == []
        await browser.open(f"{base}files/films")
        assert await browser.value("location.href") == f"{base}files/films/"
