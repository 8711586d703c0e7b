"""The responses under `/files/`: a file, and a folder's index.

A failure before the first byte is raised, so that it gets a status. A later one breaks the
connection, so that no reader takes a part for the whole.
"""

import html
import logging
import secrets
from contextlib import aclosing
from urllib.parse import quote, unquote_to_bytes

from aiohttp import HttpVersion11
from aiohttp.web import BaseRequest, Response, StreamResponse

from cacheclient.gateway.http.conditions import Validators, select
from cacheclient.gateway.http.spellings import find_file, other_folder
from cacheclient.gateway.media.content_types import (
    content_type,
    course_content_type,
    policy,
    with_charset,
)
from cacheclient.gateway.source import FileChanged, Source
from codedcache.errors import CodedCacheError, ProtocolError
from codedcache.names import as_bytes, as_text, split_name
from codedcache.system import web
from codedcache.titles.find import START_PAGES
from codedcache.units import printable
from codedcache.wire.messages import MAX_LIST, File, Item, Listing

log = logging.getLogger(__name__)

_BOUNDARY_BYTES = 16  # Random, and enough that no file holds them.
_ATTEMPTS = 3
"""How often a file is tried if it changes between its look-up and its first byte."""
_NOT_HERE = """<!doctype html>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>Not here just now</title>
<body style="font: 17px/1.5 system-ui; max-width: 34rem; margin: 3rem auto; padding: 0 1rem">
<h1>This can't be opened just now</h1>
<p>It is not stored here, and can't be fetched at the moment. Try again later, or go back and choose
something that is marked “Stored here”.
<p><small>{cause}</small>
"""


def is_library_address(request: BaseRequest) -> bool:
    return request.path == "/files" or request.path.startswith("/files/")


async def send_from_library(
    source: Source, request: BaseRequest, as_course: bool
) -> StreamResponse:
    """`as_course` lets scripts run, and gives a folder's own start page in place of its index."""
    path = unquote_to_bytes(as_bytes(request.rel_url.raw_path))
    # Programs that join addresses leave `//` and `./` in them; apt does.
    name = b"/".join(part for part in path.split(b"/")[2:] if part not in (b"", b"."))
    if not is_possible_name(name):
        return not_found(name)
    if path.endswith(b"/"):
        for page in START_PAGES if as_course else ():
            page_name = (name + b"/" + page).lstrip(b"/")
            if (response := await _send_named(source, request, page_name, as_course)) is not None:
                return response
        listing = await source.browse(name, "", 0, MAX_LIST)
        if not listing.exists and (folder := await other_folder(source, name)):
            name, listing = folder, await source.browse(folder, "", 0, MAX_LIST)
        return (
            await _send_index(source, request, name, listing) if listing.exists else not_found(name)
        )
    if name and (response := await _send_named(source, request, name, as_course)) is not None:
        return response
    if not (await source.browse(name, "", 0, 1)).exists and not await other_folder(source, name):
        return not_found(name)
    # It is relative, since a proxy may have put the gateway under a path.
    address = f"./{quote(path.rpartition(b'/')[2])}/"
    if as_course and (query := request.rel_url.raw_query_string):
        address += "?" + quote(as_bytes(query), safe="%&=+/:,;@")
    return web.text(301, f"This folder is at {address}", {"Location": address})


def is_possible_name(name: bytes) -> bool:
    """Whether a library could hold the name. The empty name is the library itself."""
    try:
        return not name or bool(split_name(name))
    except ProtocolError:
        return False


def not_found(name: bytes) -> Response:
    return web.text(404, f"The library has no '{as_text(name)}'.")


def unavailable(request: BaseRequest, error: CodedCacheError, as_course: bool = False) -> Response:
    """A browser that was going to show the file gets a page, and any other program a sentence."""
    headers = {"Retry-After": "2"}
    if not request.headers.get("Accept", "").startswith("text/html"):
        return web.text(503, str(error), headers)
    headers |= {} if as_course else {"Content-Security-Policy": policy("text/html")}
    page = _NOT_HERE.format(cause=html.escape(printable(str(error))))
    return Response(status=503, text=page, content_type="text/html", headers=headers)


async def _send_named(
    source: Source, request: BaseRequest, name: bytes, as_course: bool
) -> StreamResponse | None:
    """None if there is no such file."""
    for _ in range(_ATTEMPTS):
        if (file := await find_file(source, name)) is None:
            return None
        try:
            return await _send_file(source, request, file, as_course)
        except FileChanged:
            continue
    raise FileChanged(f"'{as_text(name)}' keeps changing; try again once it has been written.")


async def _send_file(
    source: Source, request: BaseRequest, file: File, as_course: bool
) -> StreamResponse:
    version = Validators.of(file)
    status, ranges = select(request, version)
    kind = course_content_type(file.name) if as_course else content_type(file.name)
    headers = {
        "Accept-Ranges": "bytes",
        "ETag": f'"{version.tag}"',
        "Last-Modified": version.last_modified,
    }
    if not as_course:  # The server of courses has one policy for all of its responses.
        headers["Content-Security-Policy"] = policy(kind)
    if status == 304:
        return Response(status=304, headers=headers)
    if status == 412:
        return web.text(412, "The file is not the version that was asked for.")
    if status == 416:
        words = f"The file has only {file.size:,} bytes."
        return web.text(416, words, {"Content-Range": f"bytes */{file.size}"})
    parts, ending = [(b"", *each) for each in ranges], b""
    if len(ranges) > 1:
        boundary = secrets.token_hex(_BOUNDARY_BYTES)
        heading = f"\r\n--{boundary}\r\nContent-Type: {kind}\r\nContent-Range: {{}}\r\n\r\n"
        parts = [(heading.format(_span(file, *each)).encode(), *each) for each in ranges]
        kind, ending = (
            f"multipart/byteranges; boundary={boundary}",
            f"\r\n--{boundary}--\r\n".encode(),
        )
    elif status == 206:
        headers["Content-Range"] = _span(file, *ranges[0])
    length = sum(len(before) + stop - start for before, start, stop in parts) + len(ending)
    headers |= {"Content-Type": kind, "Content-Length": str(length)}
    if request.method == "HEAD" or not length:
        return await web.begin(request, status, headers)
    viewer = f"{web.reader_address(request)} {request.headers.get('User-Agent', '')}"
    response = None
    try:
        for before, start, stop in parts:
            async with aclosing(source.read(file, start, stop, viewer)) as chunks:
                async for chunk in chunks:
                    if response is None:
                        headers["Content-Type"] = kind if start else with_charset(kind, chunk)
                        response = await web.begin(request, status, headers)
                    await _write(request, response, before)
                    await _write(request, response, chunk)
                    before = b""
                    del chunk  # It may be all that keeps a segment in memory.
        assert response is not None
        await _write(request, response, ending)
    except CodedCacheError as error:
        if response is None:
            raise
        _break_off(request, file.name, error)
    return response


def _span(file: File, start: int, stop: int) -> str:
    return f"bytes {start}-{stop - 1}/{file.size}"


async def _send_index(
    source: Source, request: BaseRequest, folder: bytes, page: Listing
) -> StreamResponse:
    """No link leads up, so a mirror stays inside the folder."""
    response = await web.begin(request, 200, {"Content-Type": "text/html; charset=utf-8"})
    if request.method == "HEAD":
        return response
    title = f"Index of /{_shown(folder)}"
    head = (
        '<!doctype html>\n<meta charset="utf-8">\n<meta name="color-scheme" content="light dark">\n'
        f"<title>{title}</title>\n<h1>{title}</h1>\n<ul>\n"
    )
    await _write(request, response, head.encode())
    sent = 0
    try:
        while True:
            await _write(request, response, "".join(map(_index_line, page.items)).encode())
            sent += len(page.items)
            if sent >= page.total or not page.items:
                break
            page = await _page_after(source, folder, sent, page.items[-1])
        await _write(request, response, b"</ul>\n")
    except CodedCacheError as error:
        if request.version < HttpVersion11:  # With no length and no chunks, a close means the end.
            web.reset_on_close(request)
        _break_off(request, folder, error)
    return response


async def _page_after(source: Source, folder: bytes, sent: int, last: Item) -> Listing:
    """Pages overlap by one item. If that has moved, going on would skip or repeat a name."""
    page = await source.browse(folder, "", sent - 1, MAX_LIST)
    if not page.items or page.items[0].name != last.name:
        raise FileChanged("The folder changed while it was being listed.")
    return page._replace(items=page.items[1:])


def _index_line(item: Item) -> str:
    name = item.name.rpartition(b"/")[2]
    slash = "/" if item.folder else ""
    return f'<li><a href="{quote(name)}{slash}">{_shown(name)}{slash}</a></li>\n'


def _shown(name: bytes) -> str:
    return html.escape(printable(as_text(name)), quote=False)


async def _write(request: BaseRequest, response: StreamResponse, data: bytes | memoryview) -> None:
    """Returns once the system has taken all of it, so at the pace of the reader."""
    view = memoryview(data)
    for at in range(0, len(view), web.SEND_BUFFER_BYTES):
        await response.write(view[at : at + web.SEND_BUFFER_BYTES])
        await request.writer.drain()


def _break_off(request: BaseRequest, name: bytes, error: CodedCacheError) -> None:
    log.info("Broke off sending '%s': %s", printable(as_text(name)), error)
    if request.transport:
        request.transport.abort()
