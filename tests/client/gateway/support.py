"""A library in memory, and an HTTP client that sends exactly what it is told to."""

import asyncio
import http.client
import io
import socket
from collections import Counter
from typing import NamedTuple

from cacheclient.catalogue.local import Unavailable
from cacheclient.gateway.source import FileChanged
from codedcache.segments import digest
from codedcache.titles.find import find_titles
from codedcache.wire.messages import File, Item, Listing

CHUNK_BYTES = 64 << 10
MODIFIED = 1_700_000_000


class MemorySource:
    """The gateway's Source. Tests fill it with `add`, and set its fields to cause faults."""

    def __init__(self):
        self.known = {}
        self.contents = {}
        self.cause = ""  # While it is set, the server is away for this reason.
        self.has_catalogue = False  # Whether names can be looked up while the server is away.
        self.held_names = set()  # These files can be read while the server is away.
        self.page_items = 4096  # The most items in one page of a listing.
        self.hold_at = None  # Reads wait at this offset for `released`.
        self.released = asyncio.Event()
        self.readers = 0  # Reads that are under way.
        self.taken = 0  # Bytes that have been read.
        self.browsed = 0  # Items that have been listed.

    def add(self, name, content=b"", modified=MODIFIED):
        name = name.encode() if isinstance(name, str) else name
        self.known[name] = File(name, len(content), modified * 10**9, False, digest(content))
        self.contents[name] = content
        return content

    def _need_server(self, unless):
        if self.cause and not unless:
            raise Unavailable(self.cause)

    async def file(self, name):
        self._need_server(unless=self.has_catalogue)
        return self.known.get(name)

    async def files(self, names):
        return {name: self.known[name] for name in names if name in self.known}

    async def titles_around(self, name):
        self._need_server(unless=self.has_catalogue)
        return find_titles(sorted(self.known))

    async def held_bytes(self, names):
        files = [self.known[name] for name in names]
        return sum(x.size for x in files), sum(x.size for x in files if x.name in self.held_names)

    async def held_in_subfolders(self, folder):
        prefix = folder + b"/" if folder else b""
        inside = (x.removeprefix(prefix) for x in self.held_names if x.startswith(prefix))
        return Counter(prefix + name.split(b"/")[0] for name in inside if b"/" in name)

    async def held(self, names):
        return self.held_names.intersection(names)

    async def browse(self, folder, query, start, most):
        self._need_server(unless=self.has_catalogue)
        prefix = folder + b"/" if folder else b""
        inside = sorted(file for name, file in self.known.items() if name.startswith(prefix))
        folders, files = {}, []
        for file in inside:
            first, slash, _ = file.name.removeprefix(prefix).partition(b"/")
            if slash and not query:
                folders.setdefault(prefix + first, []).append(file.size)
            elif query.lower().encode() in file.name.lower():
                files.append(Item(file.name, file.size, file.mtime_ns, False, 0))
        items = [Item(name, sum(sizes), 0, True, len(sizes)) for name, sizes in folders.items()]
        items += files
        page = tuple(items[start : start + min(most, self.page_items)])
        self.browsed += len(page)
        size = sum(file.size for file in inside)
        return Listing(bool(inside) or not folder, page, len(items), len(inside), size)

    async def read(self, file, start, stop, viewer=None):
        self.readers += 1
        try:
            for at in range(start, stop, CHUNK_BYTES):
                if at == self.hold_at:
                    await self.released.wait()
                self._need_server(unless=file.name in self.held_names)
                if self.known.get(file.name) != file:
                    raise FileChanged("It has changed.")
                chunk = memoryview(self.contents[file.name])[at : min(stop, at + CHUNK_BYTES)]
                self.taken += len(chunk)
                yield chunk
        finally:
            self.readers -= 1

    def state(self):
        return {
            "id": 3,
            "name": "pc-3",
            "server": "192.0.2.1:7741",
            "connected": not self.cause,
            "cause": self.cause,
            "transport": "multicast",
            "readers": self.readers,
            "cached_bytes": 3 << 20,
            "wanted_bytes": 4 << 20,
            "placing": True,
        }


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes


class _Recording(io.BytesIO):
    def makefile(self, _mode):
        return self


def parse(data, method="GET"):
    """Raises IncompleteRead if the response was broken off."""
    response = http.client.HTTPResponse(_Recording(data), method=method)
    response.begin()
    return Answer(response.status, response.headers, response.read())


class Client:
    """Sends each request on a new connection. Headers are keywords: `if_range` is If-Range."""

    def __init__(self, port):
        self.port = port
        self.url = f"http://127.0.0.1:{port}"
        self._writers = []

    async def connect(self):
        reader, writer = await asyncio.open_connection("127.0.0.1", self.port)
        # Left to itself, the kernel grows this buffer by megabytes, which hides a reader's pace.
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 128 << 10)
        self._writers.append(writer)
        return reader, writer

    async def ask(self, path, method="GET", **headers):
        reader, writer = await self.connect()
        headers = {"host": f"127.0.0.1:{self.port}", "connection": "close"} | headers
        lines = [f"{name.replace('_', '-')}: {value}\r\n" for name, value in headers.items()]
        writer.write(f"{method} {path} HTTP/1.1\r\n{''.join(lines)}\r\n".encode())
        return reader, writer

    async def get(self, path, method="GET", **headers):
        reader, _ = await self.ask(path, method, **headers)
        return parse(await reader.read(), method)

    def close(self):
        for writer in self._writers:
            writer.close()
