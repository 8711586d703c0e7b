"""The one HTTP server behind the gateway, the operator's page and the metrics.

It answers only GET and HEAD. Another web site can't read from it or embed it, by its address or
by a name that the site points at this machine. Connections are bounded, and an idle one always
gives way to a new one. A response that has begun has no time limit, since a player may pause.

Importing this module loads aiohttp, so commands import it only when they serve.
"""

import asyncio
import errno
import ipaddress
import json
import logging
import re
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from importlib.resources.abc import Traversable

from aiohttp.http import HttpProcessingError
from aiohttp.web import BaseRequest, RequestHandler, Response, Server, StreamResponse

from codedcache.errors import CodedCacheError
from codedcache.names import MAX_NAME_BYTES
from codedcache.units import printable

log = logging.getLogger(__name__)

Handler = Callable[[BaseRequest], Awaitable[StreamResponse]]

MAX_CONNECTIONS = 128
"""Half of the 256 descriptors that macOS gives a process."""
MAX_RESPONSES = 64
"""Under way at once. The other connections are idle, so there is always one to give way."""
IDLE_SECONDS = 20.0
"""To send a whole request, from connecting or from the last response."""
SEND_BUFFER_BYTES = 128 << 10
"""The system's own grows to megabytes, which would hide a reader's pace from the handler."""
_LINE_BYTES = 4 * MAX_NAME_BYTES  # The longest name with every byte escaped, and room to spare.
_ACCEPT_PAUSE_SECONDS = 0.1  # Out of descriptors, accepting fails at once and would spin.

_HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Server": "codedcache",
    "X-Content-Type-Options": "nosniff",
}
_PAGE_TYPES = {
    "css": "text/css",
    "html": "text/html",
    "js": "text/javascript",
    "svg": "image/svg+xml",
}
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([^\[\]:]+?)\.?)(?::[0-9]*)?")


def text(status: int, words: str, headers: Mapping[str, str] | None = None) -> Response:
    return Response(status=status, text=printable(words) + "\n", headers=headers)


def as_json(value: object) -> Response:
    return Response(text=json.dumps(value), content_type="application/json")


async def begin(request: BaseRequest, status: int, headers: Mapping[str, str]) -> StreamResponse:
    """Starts a response whose body the handler then writes."""
    response = StreamResponse(status=status, headers={**_HEADERS, **headers})
    await response.prepare(request)
    return response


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
    handler: Handler, host: str, port: int, *, what: str, option: str, any_host: bool = False
) -> AsyncIterator[int]:
    """Serves while it is open, and yields the port. A handler is cancelled when its client goes.

    `what` and `option` word the error: "metrics" and "--metrics" for --metrics-port and -host.
    """
    try:
        listener = await _listen(host, port)
    except (OSError, UnicodeError) as error:
        raise CodedCacheError(
            f"Can't serve {what} on {host} port {port}: {_cause(error)}; "
            f"choose another {option}-port or {option}-host."
        ) from None
    with listener:
        address, port = listener.getsockname()[:2]
        local = ipaddress.ip_address(address).is_loopback
        names = {"localhost", host.lower()}
        if not local and not any_host:
            names |= await asyncio.to_thread(_own_names)
        server = _Server(handler, lambda header: any_host or _is_ours(header, names, local))
        accepting = asyncio.create_task(server.accept(listener))
        try:
            yield port
        finally:
            accepting.cancel()
            await asyncio.wait([accepting])
            await server.end()


async def _listen(host: str, port: int) -> socket.socket:
    found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
    family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    both = address[0] == "::" and socket.has_dualstack_ipv6()
    listener = socket.create_server(address, family=family, dualstack_ipv6=both)
    listener.setblocking(False)
    return listener


def _cause(error: OSError | UnicodeError) -> str:
    if isinstance(error, UnicodeError | socket.gaierror):
        return "no address has that name"
    if error.errno == errno.EADDRINUSE:
        return "another program is using that port"
    return str(error.strerror or error).partition(" (while attempting")[0].rstrip(".")


def _own_names() -> set[str]:
    name = socket.gethostname().lower()
    short = name.partition(".")[0]
    return {name, short, f"{short}.local", socket.getfqdn().lower()}


def _is_ours(header: str, names: set[str], local: bool) -> bool:
    """Any port will do, and off loopback any address: a tunnel or a router may stand between."""
    if not (match := _HOST.fullmatch(header.lower())):
        return False
    host = match[1] or match[2]
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host in names
    return address.is_loopback or not local


def _from_another_site(request: BaseRequest) -> bool:
    """Following a link from there is allowed, since that site sees nothing of the answer."""
    headers = request.headers
    own = f"http://{headers.get('Host', '')}".lower()
    if headers.get("Origin", own).lower() != own:
        return True
    foreign = headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
    return foreign and headers.get("Sec-Fetch-Dest") != "document"


def _our_fault(record: logging.LogRecord) -> bool:
    """aiohttp logs a traceback for a malformed request, with which anyone could fill the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


log.addFilter(_our_fault)


class _Server(Server):
    def __init__(self, handler: Handler, is_ours: Callable[[str], bool]) -> None:
        super().__init__(
            self._respond,
            handler_cancellation=True,
            logger=log,
            access_log=None,
            auto_decompress=False,
            max_line_size=_LINE_BYTES,
            max_field_size=_LINE_BYTES,
        )
        self._handler = handler
        self._is_ours = is_ours
        self._open: dict[RequestHandler, asyncio.Transport] = {}
        self._idle: dict[RequestHandler, asyncio.TimerHandle] = {}  # The longest idle first.
        self._responses: set[asyncio.Task[object]] = set()

    async def accept(self, listener: socket.socket) -> None:
        """Unlike asyncio's own server on Windows, it goes on after an accept has failed."""
        loop = asyncio.get_running_loop()
        while True:
            try:
                connection, _ = await loop.sock_accept(listener)
            except OSError as error:
                log.debug("Could not accept an HTTP connection: %s", error)
                await asyncio.sleep(_ACCEPT_PAUSE_SECONDS)
                continue
            try:
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES)
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                await loop.connect_accepted_socket(self, connection)
            except OSError:
                connection.close()

    async def end(self) -> None:
        for handler in list(self._open):
            self._drop(handler)
        await asyncio.sleep(0)  # The transports report their loss, which cancels the handlers.
        if self._responses:
            await asyncio.wait(self._responses)

    def connection_made(self, handler: RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        # Draining then leaves nothing here, so the end of a response outlasts its connection.
        transport.set_write_buffer_limits(0)
        self._open[handler] = transport
        self._rest(handler)
        if len(self._open) > MAX_CONNECTIONS:
            self._drop(next(iter(self._idle)))

    def connection_lost(self, handler: RequestHandler, exc: BaseException | None = None) -> None:
        super().connection_lost(handler, exc)
        self._wake(handler)
        self._open.pop(handler, None)

    def _rest(self, handler: RequestHandler) -> None:
        if handler in self._open:
            loop = asyncio.get_running_loop()
            self._idle[handler] = loop.call_later(IDLE_SECONDS, self._drop, handler)

    def _wake(self, handler: RequestHandler) -> None:
        if timer := self._idle.pop(handler, None):
            timer.cancel()

    def _drop(self, handler: RequestHandler) -> None:
        self._wake(handler)
        self._open.pop(handler).abort()

    async def _respond(self, request: BaseRequest) -> StreamResponse:
        response = self._refusal(request)
        if response is None:
            task = asyncio.current_task()
            assert task
            self._responses.add(task)
            self._wake(request.protocol)
            try:
                response = await self._handler(request)
            except ConnectionError:  # The client went during a write.
                raise asyncio.CancelledError from None
            finally:
                self._responses.remove(task)
                self._rest(request.protocol)
        if not response.prepared:
            for name, value in _HEADERS.items():
                response.headers.setdefault(name, value)
        return response

    def _refusal(self, request: BaseRequest) -> StreamResponse | None:
        # Only HTTP/1.0 may leave the host out, and no browser does.
        if not self._is_ours(request.headers.get("Host", "localhost")):
            return text(403, "That host name is not this machine's; use its address instead.")
        if _from_another_site(request):
            return text(403, "Other web sites may not use this address.")
        if request.method not in ("GET", "HEAD"):
            return text(405, "This address can only be read.", {"Allow": "GET, HEAD"})
        if len(self._responses) >= MAX_RESPONSES:
            words = f"{MAX_RESPONSES} responses are under way; close a player or a download."
            return text(503, words, {"Retry-After": "1"})
        return None
