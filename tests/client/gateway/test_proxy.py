"""The gateway behind a real nginx."""

import asyncio
import socket
import ssl
import subprocess

import pytest

from benchmarks.namespace import find_tool
from cacheclient.gateway.http.server import serve_gateway
from rig import MIB, until
from tests.client.gateway.support import parse

CONFIG = """
daemon off; master_process off; pid nginx.pid;
events {{ }}
http {{
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
    uwsgi_temp_path .; scgi_temp_path .;
    ssl_certificate cert.pem; ssl_certificate_key key.pem;
    server {{
        listen 127.0.0.1:{port} {ssl};
        location / {{ proxy_pass http://127.0.0.1:{gateway}; {setting} }}
    }}
}}
"""
CERTIFICATE = (
    "openssl req -x509 -newkey ed25519 -nodes -subj /CN=box.lan -keyout key.pem -out cert.pem"
)


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize("passed_on", [None, "$host", "$http_host"])
async def test_behind_nginx(source, tmp_path, require, scheme, passed_on):
    require(not (find_tool("nginx") and find_tool("openssl")) and "nginx or openssl is missing")
    content = source.add("a b", bytes(range(256)) * (MIB // 4))
    subprocess.run(CERTIFICATE.split(), cwd=tmp_path, check=True, capture_output=True)
    tls = ssl.create_default_context(cafile=tmp_path / "cert.pem") if scheme == "https" else None
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    async def ask(path, host="box.lan", origin="box.lan", more=""):
        name = "box.lan" if tls else None
        reader, writer = await asyncio.open_connection(
            "127.0.0.1", port, ssl=tls, server_hostname=name
        )
        lines = f"Host: {host}:{port}\r\nOrigin: {scheme}://{origin}:{port}\r\n{more}"
        writer.write(f"GET {path} HTTP/1.1\r\n{lines}Connection: close\r\n\r\n".encode())
        return reader, writer

    async def get(*arguments, **options):
        reader, writer = await ask(*arguments, **options)
        try:
            return parse(await reader.read())
        finally:
            writer.transport.abort()

    async with serve_gateway(lambda: source, "127.0.0.1", 0, ["box.lan"]) as gateway:
        setting = f"proxy_set_header Host {passed_on};" if passed_on else ""
        config = CONFIG.format(port=port, ssl="ssl" * bool(tls), gateway=gateway, setting=setting)
        (tmp_path / "nginx.conf").write_text(config)
        argv = [find_tool("nginx"), "-e", "stderr", "-p", tmp_path, "-c", "nginx.conf"]
        nginx = await asyncio.create_subprocess_exec(*argv)
        try:
            await until(lambda: listens(port), 20)
            assert (await get("/page.js")).status == 200
            assert (await get("/files/a%20b", more="Range: bytes=5-9\r\n")).body == content[5:10]
            assert (await get("/", origin="other.test")).status == 403
            assert (await get("/", host="other.test", origin="other.test")).status == 403

            # With its default buffering, nginx would take all of a file that nobody reads.
            _, paused = await ask("/files/a%20b")
            await until(lambda: source.readers)
            assert (await get("/files/a%20b")).body == content
            assert source.taken < 1.5 * len(content)
            paused.transport.abort()
        finally:
            nginx.kill()
            await nginx.wait()
