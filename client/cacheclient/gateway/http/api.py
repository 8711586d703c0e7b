"""The page's data under `/api/`. docs/watching.md defines every field."""

import asyncio
from collections.abc import Collection
from contextlib import aclosing
from functools import partial
from typing import Any
from urllib.parse import parse_qsl, quote

from aiohttp.web import BaseRequest, Response

from cacheclient.gateway.http.companions import MAX_SUBTITLE_BYTES, find_companions
from cacheclient.gateway.http.responses import is_possible_name, not_found
from cacheclient.gateway.media.containers import media_tracks
from cacheclient.gateway.media.content_types import content_type
from cacheclient.gateway.media.webvtt import to_webvtt
from cacheclient.gateway.source import Source
from codedcache.names import as_bytes, as_text
from codedcache.system import web
from codedcache.titles.subtitle_names import is_subtitles
from codedcache.units import format_size, printable
from codedcache.wire.messages import File, Item

PAGE_ITEMS = 200
"""Items in one answer to the page, which is a few screens of rows."""
MAX_QUERY = 200
"""Characters of a search that are used."""
_MAX_START_DIGITS = 9
"""No listing has a billion items."""


async def respond(source: Source, request: BaseRequest, course_port: int | None) -> Response:
    fields = dict(parse_qsl(request.rel_url.raw_query_string, errors="surrogateescape"))
    route = request.path.removeprefix("/api/")
    if route == "state":
        return web.as_json(source.state())
    if route == "list":
        return await _list(source, fields, course_port)
    if route not in ("file", "tracks", "subtitles"):
        return web.text(404, "There is nothing at this address.")
    name = as_bytes(fields.get("path", ""))
    if not (name and is_possible_name(name) and (file := await source.file(name))):
        return not_found(name)
    if route == "file":
        return await _file(source, file)
    if route == "tracks":
        tracks = await media_tracks(partial(_read, source, file), file.size)
        return web.as_json({"tracks": [track._asdict() for track in tracks]})
    return await _subtitles(source, file, fields.get("language", ""))


async def _list(source: Source, fields: dict[str, str], course_port: int | None) -> Response:
    folder = as_bytes(fields.get("folder", ""))
    query = as_bytes(fields.get("q", "")).decode(errors="replace")[:MAX_QUERY]
    start = fields.get("start", "0")
    if not (start.isascii() and start.isdigit() and len(start) <= _MAX_START_DIGITS):
        return web.text(400, "`start` must be a whole number.")
    if not is_possible_name(folder):
        return not_found(folder)
    listing = await source.browse(folder, query, int(start), PAGE_ITEMS)
    if not listing.exists:
        return not_found(folder)
    held = await source.held(item.name for item in listing.items if not item.folder)
    return web.as_json(
        {
            "folder": printable(as_text(folder)),
            "most": PAGE_ITEMS,
            "total": listing.total,
            "files": listing.files,
            "size": listing.size,
            "course_port": course_port,
            "items": [_described(item, held) for item in listing.items],
        }
    )


async def _file(source: Source, file: File) -> Response:
    subtitles, following = await find_companions(source, file.name)
    held = await source.held([file.name, following.name] if following else [file.name])
    companions = {
        "next": _described(following, held) if following else None,
        "subtitles": [
            {"path": quote(name), "language": language, "note": printable(note)}
            for name, language, note in subtitles
        ],
    }
    item = Item(file.name, file.size, file.mtime_ns, False, 0)
    return web.as_json(_described(item, held) | companions)


async def _subtitles(source: Source, file: File, language: str) -> Response:
    if not is_subtitles(file.name) or file.size > MAX_SUBTITLE_BYTES:
        limit = format_size(MAX_SUBTITLE_BYTES)
        return web.text(422, f"Subtitles must be an SRT or VTT file of at most {limit}.")
    text = await asyncio.to_thread(to_webvtt, await _read(source, file, 0, file.size), language)
    if text is None:
        return web.text(422, f"'{as_text(file.name)}' holds no subtitles that can be read.")
    return Response(text=text, content_type="text/vtt")


async def _read(source: Source, file: File, start: int, stop: int) -> bytes:
    if start >= (stop := min(stop, file.size)):
        return b""
    async with aclosing(source.read(file, start, stop)) as chunks:
        return b"".join([chunk async for chunk in chunks])


def _described(item: Item, held: Collection[bytes]) -> dict[str, Any]:
    """`name` is for people, and `path` keeps every byte for addresses."""
    fields = {"name": printable(as_text(item.name)), "path": quote(item.name), "size": item.size}
    if item.folder:
        return fields | {"type": "folder", "files": item.files}
    modified = item.mtime_ns // 10**9
    return fields | {
        "type": content_type(item.name),
        "modified": modified,
        "held": item.name in held,
    }
