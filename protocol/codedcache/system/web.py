"""The one HTTP server behind the gateway, the operator's page and the metrics.

It answers only GET and HEAD. Another web site can't read from it or embed it, by its address or
by a name that the site points at this machine. Connections are bounded, and an idle one always
gives way to a new one. A response that has begun has no time limit, since a player may pause, but
it may have to give way when the server is full.

Importing this module loads aiohttp, so commands import it only when they serve.
"""

import asyncio
import errno
import ipaddress
import json
import logging
import socket
import struct
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping
from contextlib import asynccontextmanager
from importlib.resources.abc import Traversable
from math import inf
from typing import Any, cast

from aiohttp.http import HttpProcessingError
from aiohttp.web import BaseRequest, RequestHandler, Response, Server, StreamResponse

from codedcache.errors import CodedCacheError
from codedcache.names import MAX_NAME_BYTES
from codedcache.system.accepting import attach, next_connection
from codedcache.system.waiting import cancel_and_wait
from codedcache.system.web_limits import OPERATOR_LIMITS, WebLimits, who_gives_way
from codedcache.system.web_names import SiteGuard, machine_names
from codedcache.units import printable

log = logging.getLogger(__name__)

Handler = Callable[[BaseRequest], Awaitable[StreamResponse]]

IDLE_SECONDS = 20.0
"""A peer has this long to send a whole request, from connecting or from its last response."""
SEND_BUFFER_BYTES = 128 << 10
"""Of each socket. Left alone it grows to megabytes, which hides a reader's pace from a handler."""
_LINE_BYTES = 4 * MAX_NAME_BYTES  # The longest name with every byte escaped takes three of these.
MAX_HEAD_BYTES = 3 * _LINE_BYTES
"""A request's whole head: the longest address, the same again as its Referer, and cookies."""
_HEAD_TOO_LARGE = b"HTTP/1.1 431 Request Header Fields Too Large\r\nContent-Length: 0\r\n\r\n"
_SET_UP_AT_ONCE = 16
"""How many new connections are set up together. That takes a few turns of the event loop, and one
by one a class that arrives at a busy server would queue for seconds."""

_HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Server": "codedcache",
    # nginx would otherwise read a whole film at full speed, however little of it is watched.
    "X-Accel-Buffering": "no",
    "X-Content-Type-Options": "nosniff",
}
_PAGE_TYPES = {
    "css": "text/css",
    "html": "text/html",
    "js": "text/javascript",
    "svg": "image/svg+xml",
}


def text(status: int, words: str, headers: Mapping[str, str] | None = None) -> Response:
    return Response(status=status, text=printable(words) + "\n", headers=headers)


def as_json(value: object) -> Response:
    return Response(text=json.dumps(value), content_type="application/json")


async def begin(request: BaseRequest, status: int, headers: Mapping[str, str]) -> StreamResponse:
    """Starts a response whose body the handler then writes."""
    common = cast(_HttpConnection, request.protocol).common_headers
    response = StreamResponse(status=status, headers={**common, **headers})
    await response.prepare(request)
    return response


def reset_on_close(request: BaseRequest) -> None:
    """Makes the peer see an error when the connection ends, and not a clean end."""
    if request.transport:
        linger = struct.pack("hh" if sys.platform == "win32" else "ii", 1, 0)
        request.transport.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_LINGER, linger
        )


class Page:
    """A folder of static files, served with its index.html at `/`."""

    def __init__(self, folder: Traversable) -> None:
        self._files = {
            "/" + file.name.removesuffix("index.html"): (file.read_bytes(), kind)
            for file in folder.iterdir()
            if (kind := _PAGE_TYPES.get(file.name.rpartition(".")[2]))
        }

    def respond(self, request: BaseRequest) -> Response:
        if request.path not in self._files:
            return text(404, "There is nothing at this address.")
        body, kind = self._files[request.path]
        return Response(body=body, content_type=kind, charset="utf-8")


@asynccontextmanager
async def serve(
    handler: Handler,
    host: str,
    port: int,
    *,
    what: str,
    option: str,
    port_option: str | None = None,
    any_host: bool = False,
    names: Collection[str] | None = None,
    limits: WebLimits = OPERATOR_LIMITS,
    headers: Mapping[str, str] | None = None,
) -> AsyncIterator[int]:
    """Serves while it is open, and yields the port. A handler is cancelled when its client goes.

    `what` and `option` word the error: "metrics" and "--metrics" for --metrics-port and -host.
    `port_option` is for a port whose option is not named in that way.
    `headers` go on every response, in addition to the usual ones or in place of them.
    `names` are further host names to answer to, if the command has an option such as --http-name.
    """
    try:
        listening = await _listen(host, port, limits.connections)
    except (OSError, UnicodeError) as error:
        raise CodedCacheError(
            f"Can't serve {what} on {host} port {port}: {_cause(error)}; "
            f"choose another {port_option or option + '-port'} or {option}-host."
        ) from None
    with listening:
        address, port = listening.getsockname()[:2]
        loopback = ipaddress.ip_address(address).is_loopback
        own_names = {"localhost", host.lower()}
        if not loopback and not any_host:
            own_names |= await asyncio.to_thread(machine_names)
        guard = SiteGuard(port, loopback, own_names, names or ())
        name_option = None if names is None else f"{option}-name"
        server = _Server(
            handler,
            limits,
            lambda request: _refusal(request, guard, any_host, name_option),
            {**_HEADERS, **(headers or {})},
        )
        accepting = asyncio.create_task(server.accept(listening))
        try:
            yield port
        finally:
            await cancel_and_wait(accepting)
            await server.end()


async def _listen(host: str, port: int, backlog: int) -> socket.socket:
    found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
    family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    both = address[0] == "::" and socket.has_dualstack_ipv6()
    listening = socket.create_server(address, family=family, backlog=backlog, dualstack_ipv6=both)
    listening.setblocking(False)
    return listening


def _cause(error: OSError | UnicodeError) -> str:
    if isinstance(error, UnicodeError | socket.gaierror):
        return "no address has that name"
    if error.errno == errno.EADDRINUSE:
        return "another program is using that port"
    return str(error.strerror or error).partition(" (while attempting")[0].rstrip(".")


def _refusal(
    request: BaseRequest, guard: SiteGuard, any_host: bool, name_option: str | None
) -> Response | None:
    # Only HTTP/1.0 may leave the host out, and no browser does.
    if not any_host and not guard.knows_host(request.headers.get("Host", "localhost")):
        hint = f", or add the name with {name_option} NAME" if name_option else ""
        return text(403, f"That host name is not this machine's; use its address instead{hint}.")
    if guard.is_from_another_site(request.headers):
        hint = f" Behind a proxy, add its name with {name_option} NAME." if name_option else ""
        return text(403, f"Other web sites may not use this address.{hint}")
    if request.method not in ("GET", "HEAD"):
        return text(405, "This address can only be read.", {"Allow": "GET, HEAD"})
    return None


def reader_address(request: BaseRequest) -> str:
    """The peer's address, or the one that a proxy on this machine has put last in its header."""
    peer = (request.remote or "").removeprefix("::ffff:")
    if peer == "::1" or peer.startswith("127."):
        return request.headers.get("X-Forwarded-For", peer).rpartition(",")[2].strip()
    return peer


def _is_our_fault(record: logging.LogRecord) -> bool:
    """aiohttp logs a traceback for a malformed request, with which anyone could fill the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


log.addFilter(_is_our_fault)


class _HttpConnection(RequestHandler):
    """One peer's connection. It notes since when the peer has taken no bytes."""

    address = ""
    blocked_since = inf
    common_headers: Mapping[str, str]
    head_bytes = 0  # Received since a request last began to be answered.

    def data_received(self, data: bytes) -> None:
        self.head_bytes += len(data)
        if self.head_bytes <= MAX_HEAD_BYTES:
            super().data_received(data)
        elif self.transport:
            self.transport.write(_HEAD_TOO_LARGE)
            self.transport.abort()

    def handle_error(self, *arguments: Any, **options: Any) -> StreamResponse:
        """aiohttp's own answer to a malformed request is also a page of this origin."""
        response = super().handle_error(*arguments, **options)
        response.headers.update(self.common_headers)
        return response

    def pause_writing(self) -> None:
        super().pause_writing()
        self.blocked_since = asyncio.get_running_loop().time()

    def resume_writing(self) -> None:
        super().resume_writing()
        self.blocked_since = inf


class _Server(Server):
    """Owns the open connections and keeps them within the limits. `serve` makes and ends it."""

    def __init__(
        self,
        handler: Handler,
        limits: WebLimits,
        refusal: Callable[[BaseRequest], Response | None],
        common_headers: Mapping[str, str],
    ) -> None:
        super().__init__(self._respond, handler_cancellation=True)
        self._handler = handler
        self._limits = limits
        self._refusal = refusal
        self._common_headers = common_headers
        self._open: dict[RequestHandler, asyncio.Transport] = {}
        self._idle: dict[RequestHandler, asyncio.TimerHandle] = {}  # The longest idle first.
        self._responding: dict[RequestHandler, _HttpConnection] = {}
        self._setting_up: set[asyncio.Task[None]] = set()
        self._tasks: set[asyncio.Task[object]] = set()  # Of handlers, until they have returned.

    def __call__(self) -> RequestHandler:
        connection = _HttpConnection(
            self,
            loop=asyncio.get_running_loop(),
            logger=log,
            access_log=None,  # type: ignore[arg-type]  # aiohttp documents None as no log.
            auto_decompress=False,
            max_line_size=_LINE_BYTES,
            max_field_size=_LINE_BYTES,
        )
        connection.common_headers = self._common_headers
        return connection

    async def accept(self, listening: socket.socket) -> None:
        while True:
            connection = await next_connection(listening)
            task = asyncio.create_task(attach(connection, self, SEND_BUFFER_BYTES))
            self._setting_up.add(task)
            task.add_done_callback(self._setting_up.remove)
            if len(self._setting_up) >= _SET_UP_AT_ONCE:
                await asyncio.wait(self._setting_up)

    async def end(self) -> None:
        if self._setting_up:
            await asyncio.wait(self._setting_up)
        for handler in list(self._open):
            self._drop(handler)
        await asyncio.sleep(0)  # The transports report their loss, which cancels the handlers.
        if self._tasks:
            await asyncio.wait(self._tasks)

    def connection_made(self, handler: RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        # With no buffer here, all that was drained is the kernel's, and survives an abort.
        transport.set_write_buffer_limits(0)
        self._open[handler] = transport
        self._start_idle_timer(handler)
        if len(self._open) > self._limits.connections:
            self._drop(next(iter(self._idle)))

    def connection_lost(self, handler: RequestHandler, exc: BaseException | None = None) -> None:
        super().connection_lost(handler, exc)
        self._stop_idle_timer(handler)
        self._open.pop(handler, None)

    def _start_idle_timer(self, handler: RequestHandler) -> None:
        if handler in self._open:
            loop = asyncio.get_running_loop()
            self._idle[handler] = loop.call_later(IDLE_SECONDS, self._drop, handler)

    def _stop_idle_timer(self, handler: RequestHandler) -> None:
        if timer := self._idle.pop(handler, None):
            timer.cancel()

    def _drop(self, handler: RequestHandler) -> None:
        self._stop_idle_timer(handler)
        self._responding.pop(handler, None)
        if transport := self._open.pop(handler, None):
            transport.abort()

    async def _respond(self, request: BaseRequest) -> StreamResponse:
        cast(_HttpConnection, request.protocol).head_bytes = 0
        response: StreamResponse | None = self._refusal(request)
        if response is None:
            response = await self._respond_within_limits(request)
        if not response.prepared:
            for name, value in self._common_headers.items():
                response.headers.setdefault(name, value)
        return response

    async def _respond_within_limits(self, request: BaseRequest) -> StreamResponse:
        connection = cast(_HttpConnection, request.protocol)
        connection.address = reader_address(request)
        if len(self._responding) >= self._limits.responses:
            now = asyncio.get_running_loop().time()
            if not (other := who_gives_way(self._responding.values(), connection.address, now)):
                words = f"{len(self._responding)} responses are under way"
                return text(503, f"{words}; close a player or a download.", {"Retry-After": "1"})
            self._drop(other)
        task = asyncio.current_task()
        assert task
        self._tasks.add(task)
        self._responding[connection] = connection
        self._stop_idle_timer(connection)
        try:
            return await self._handler(request)
        except ConnectionError:  # The client went during a write.
            raise asyncio.CancelledError from None
        finally:
            self._tasks.remove(task)
            self._responding.pop(connection, None)
            self._start_idle_timer(connection)
