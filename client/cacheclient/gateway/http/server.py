"""The gateway's addresses: the page at `/`, its data under `/api/`, the library under `/files/`."""

from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager
from importlib.resources import files

from aiohttp.web import BaseRequest, StreamResponse

from cacheclient.gateway.http import api
from cacheclient.gateway.http.responses import is_library_address, send_from_library, unavailable
from cacheclient.gateway.source import Source
from codedcache.errors import CodedCacheError
from codedcache.system import web
from codedcache.system.web_limits import viewer_limits


@asynccontextmanager
async def serve_gateway(
    current_source: Callable[[], Source],
    host: str,
    port: int,
    names: Collection[str] = (),
    course_port: int | None = None,
) -> AsyncIterator[int]:
    """Serves while it is open, and yields the port. `course_port` is where courses are served."""
    page = web.Page(files("cacheclient.gateway.http") / "page")

    async def respond(request: BaseRequest) -> StreamResponse:
        if course_port and _is_from_port(request, course_port):
            return web.text(403, "Courses may not use this address.")
        try:
            if is_library_address(request):
                return await send_from_library(current_source(), request, as_course=False)
            if request.path.startswith("/api/"):
                return await api.respond(current_source(), request, course_port)
        except CodedCacheError as error:
            return unavailable(request, error)
        return page.respond(request)

    async with web.serve(
        respond,
        host,
        port,
        what="the library",
        option="--http",
        names=names,
        limits=viewer_limits(),
    ) as bound:
        yield bound


def _is_from_port(request: BaseRequest, port: int) -> bool:
    """Behind a proxy, the server's own guard has to trust every port of an --http-name."""
    authority = request.headers.get("Origin", "").partition("://")[2]
    return authority.endswith(f":{port}") and authority != request.headers.get("Host")
