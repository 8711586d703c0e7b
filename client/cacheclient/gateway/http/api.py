"""The page's data under `/api/`. docs/watching.md defines every field."""

import asyncio
from collections.abc import Sequence
from contextlib import aclosing
from functools import partial
from typing import Any
from urllib.parse import parse_qsl, quote

from aiohttp.web import BaseRequest, Response

from cacheclient.gateway.http.companions import MAX_SUBTITLE_BYTES, find_companions
from cacheclient.gateway.http.responses import is_possible_name, not_found
from cacheclient.gateway.http.spellings import find_file, other_folder
from cacheclient.gateway.media.containers import media_tracks
from cacheclient.gateway.media.content_types import content_type
from cacheclient.gateway.media.webvtt import to_webvtt
from cacheclient.gateway.source import Source
from codedcache.collation import sort_key
from codedcache.names import as_bytes, as_text
from codedcache.system import web
from codedcache.titles.films import is_subtitles
from codedcache.titles.find import START_PAGES, TitleKind
from codedcache.titles.streams import is_manifest, may_be_in_stream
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
    if route == "held":
        counts = await source.held_in_subfolders(as_bytes(fields.get("folder", "")))
        return web.as_json({"folders": {quote(name): count for name, count in counts.items()}})
    if route not in ("file", "tracks", "subtitles"):
        return web.text(404, "There is nothing at this address.")
    name = as_bytes(fields.get("path", ""))
    if not (name and is_possible_name(name) and (file := await find_file(source, name))):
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
    if not listing.exists and (true_name := await other_folder(source, folder)):
        folder, listing = true_name, await source.browse(true_name, query, int(start), PAGE_ITEMS)
    if not listing.exists:
        return not_found(folder)
    streams = [] if query else await _streams_in(source, folder, listing.items)
    described = await _described(source, [*listing.items, *streams])
    return web.as_json(
        {
            "folder": printable(as_text(folder)),
            "most": PAGE_ITEMS,
            "total": listing.total,
            "files": listing.files,
            "size": listing.size,
            "course_port": course_port,
            "items": described[: len(listing.items)],
            "streams": described[len(listing.items) :],
        }
    )


async def _streams_in(source: Source, folder: bytes, items: Sequence[Item]) -> list[Item]:
    """The main manifests in the folder, which would otherwise be lost among their pieces."""
    if not (first := next((x for x in items if not x.folder and may_be_in_stream(x.name)), None)):
        return []
    titles = (await source.titles_around(first.name)).grouped.values()
    names = [x.name for x in titles if x.kind is TitleKind.STREAM]
    own = sorted((name for name in names if name.rpartition(b"/")[0] == folder), key=sort_key)
    files = await source.files(own[:PAGE_ITEMS])
    return [_item(files[name]) for name in own if name in files]


async def _file(source: Source, file: File) -> Response:
    subtitles, following = await find_companions(source, file.name)
    own, *others = await _described(source, [_item(file), *filter(None, [following])])
    companions = {
        "next": others[0] if others else None,
        "subtitles": [
            {"path": quote(name), "language": language, "note": printable(note)}
            for name, language, note in subtitles
        ],
    }
    return web.as_json(own | companions)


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


def _item(file: File) -> Item:
    return Item(file.name, file.size, file.mtime_ns, False, 0)


async def _described(source: Source, items: Sequence[Item]) -> list[dict[str, Any]]:
    """`name` is for people, and `path` keeps every byte for addresses."""
    held = await source.held(item.name for item in items if not item.folder)
    described = []
    for name, size, mtime_ns, is_folder, files in items:
        fields = {"name": printable(as_text(name)), "path": quote(name), "size": size}
        if is_folder:
            fields |= {"type": "folder", "files": files}
        else:
            fields |= {"type": content_type(name), "modified": mtime_ns // 10**9}
            fields |= {"held": name in held}
            fields |= {"title": title} if (title := await _title(source, name)) else {}
        described.append(fields)
    return described


async def _title(source: Source, name: bytes) -> dict[str, Any] | None:
    """For a manifest or a start page, how much of its stream or course is stored here."""
    if not is_manifest(name) and name.rpartition(b"/")[2] not in START_PAGES:
        return None
    title = (await source.titles_around(name)).of(name)
    if title.kind is TitleKind.FILE:
        return None
    size, held_size = await source.held_bytes(title.all_files)
    return {"path": quote(title.name), "size": size, "held_size": held_size}
