"""The operator's live page: static files, and the status that they draw."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from importlib.resources import files
from typing import Any

from aiohttp.web import BaseRequest, Response

from codedcache.system import web


@asynccontextmanager
async def serve_page(
    status: Callable[[], dict[str, Any]], host: str, port: int
) -> AsyncIterator[int]:
    """Serves while it is open, and yields the port."""
    page = web.Page(files("cachesrv.monitor") / "page")

    async def respond(request: BaseRequest) -> Response:
        return web.as_json(status()) if request.path == "/api/status" else page.respond(request)

    async with web.serve(respond, host, port, what="the page", option="--web") as bound:
        yield bound
