"""The operator's live page: static files, and the status that they draw."""

import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from importlib.resources import files
from typing import Any

from aiohttp.web import BaseRequest, Response

from cachesrv.monitor.overview import overview
from codedcache.system import web

_SPACING = 20
"""However many pages are open, their status takes at most one part in this many of the time."""
_LONGEST_QUERY, _LONGEST_NUMBER = 200, 6


@asynccontextmanager
async def serve_page(
    status: Callable[[], dict[str, Any]], host: str, port: int
) -> AsyncIterator[int]:
    """Serves while it is open, and yields the port."""
    page = web.Page(files("cachesrv.monitor") / "page")
    recent: dict[str, Any] = {}
    stale_at = 0.0

    def recent_status() -> dict[str, Any]:
        nonlocal recent, stale_at
        if (started := time.monotonic()) >= stale_at:
            recent = status()
            stale_at = started + _SPACING * (time.monotonic() - started)
        return recent

    async def respond(request: BaseRequest) -> Response:
        if request.path == "/api/status":
            response = web.as_json(status())
        elif request.path == "/api/overview":
            query, order, start = (request.query.get(x, "") for x in ("q", "order", "start"))
            first = int(start[:_LONGEST_NUMBER]) if start.isdecimal() else 0
            response = web.as_json(overview(recent_status(), query[:_LONGEST_QUERY], order, first))
        else:
            return page.respond(request)
        response.enable_compression()
        return response

    async with web.serve(respond, host, port, what="the page", option="--web") as bound:
        yield bound
