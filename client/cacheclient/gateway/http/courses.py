"""The library on a second port, where its web pages may run their scripts.

Another port is another origin, so a browser keeps those scripts away from the main page and its
storage. This port has only `/files/`. docs/security.md says what a browser can and can't block.
"""

from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager

from aiohttp.web import BaseRequest, StreamResponse

from cacheclient.gateway.http.responses import is_library_address, send_from_library, unavailable
from cacheclient.gateway.source import Source
from codedcache.errors import CodedCacheError
from codedcache.system import web
from codedcache.system.web_limits import viewer_limits

# Every response has these, even an error or a video. A script could otherwise open that response
# in a frame, and act through it.
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self' data: blob: 'unsafe-inline' 'unsafe-eval'; "
        "form-action 'self'; frame-ancestors 'self'"
    ),
    # Where a browser knows this header, it also covers navigation and WebRTC. Without the parameter
    # it would refuse even our own redirect from `unit1` to `unit1/`.
    "Connection-Allowlist": "(response-origin);redirects=allow",
    "X-DNS-Prefetch-Control": "off",
}


@asynccontextmanager
async def serve_courses(
    current_source: Callable[[], Source], host: str, port: int, names: Collection[str] = ()
) -> AsyncIterator[int]:
    """Serves while it is open, and yields the port."""

    async def respond(request: BaseRequest) -> StreamResponse:
        if "Service-Worker" in request.headers:  # It could make up pages that lack our headers.
            return web.text(403, "A course may not install a service worker.")
        if request.path == "/":
            return web.text(302, "Courses are under /files/", {"Location": "files/"})
        if not is_library_address(request):
            return web.text(404, "Courses are under /files/, so their links must be relative.")
        try:
            return await send_from_library(current_source(), request, as_course=True)
        except CodedCacheError as error:
            return unavailable(request, error, as_course=True)

    async with web.serve(
        respond,
        host,
        port,
        what="courses",
        option="--http",
        port_option="--course-port",
        names=names,
        limits=viewer_limits(),
        headers=_HEADERS,
    ) as bound:
        yield bound
