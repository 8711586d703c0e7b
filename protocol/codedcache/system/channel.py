"""Messages over TLS over TCP, with heartbeats and back-pressure.

TLS runs through memory buffers on a plain transport, so `sent_bytes` counts what the socket
is really given.
"""

import asyncio
import socket
import ssl
from collections import deque
from collections.abc import Callable
from typing import cast

from codedcache.errors import CodedCacheError, Disconnected
from codedcache.wire import frames
from codedcache.wire.messages import Message

SILENCE_SECONDS = 12
_INBOX_BYTES = 2 << 20
_CHUNK = 256 << 10


class Channel(asyncio.Protocol):
    def __init__(
        self,
        context: ssl.SSLContext,
        limit: int,
        on_accept: Callable[["Channel"], None] | None = None,
    ) -> None:
        """With `on_accept` this is the server's end."""
        self.reader = frames.FrameReader(limit)
        self.shortcut: Callable[[Message], bool] = lambda _: False
        """Returns True if it has dealt with a message, which then wakes no task."""
        self.sent_bytes = 0
        self.received_bytes = 0
        self._loop = asyncio.get_running_loop()
        self.closed: asyncio.Future[CodedCacheError] = self._loop.create_future()
        self._on_accept = on_accept
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=bool(on_accept))
        self._secured = False
        self._inbox: deque[tuple[Message, int]] = deque()
        self._inbox_bytes = 0
        self._news = asyncio.Event()
        self._writable = asyncio.Event()
        self._writable.set()
        self._silent_ticks = 0
        self._spoke = False

    @property
    def socket(self) -> socket.socket:
        return cast(socket.socket, self._transport.get_extra_info("socket"))

    @property
    def peer(self) -> str:
        return str((self._transport.get_extra_info("peername") or "?")[0])

    async def certificate(self) -> bytes:
        """Waits for the handshake, and returns the peer's certificate."""
        while not self._secured:
            await self._wait()
        return self._tls.getpeercert(binary_form=True) or b""

    def send(self, message: Message) -> int:
        """Queues a message, and returns the bytes that it takes on the wire."""
        return self._write(frames.pack(message))

    async def drain(self) -> None:
        await self._writable.wait()
        if self.closed.done():
            raise self.closed.result()

    async def receive(self) -> Message:
        """Raises Disconnected or ProtocolError once all earlier messages have been taken."""
        while not self._inbox:
            await self._wait()
        message, size = self._inbox.popleft()
        self._inbox_bytes -= size
        if self._inbox_bytes <= _INBOX_BYTES:
            self._transport.resume_reading()
        return message

    def post(self, message: Message, size: int = 0) -> None:
        """Hands a message to whoever waits in `receive`."""
        self._inbox.append((message, size))
        self._inbox_bytes += size
        self._news.set()

    def close(self) -> None:
        self._fail(Disconnected("the connection was closed"))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(_CHUNK)
        self._timer = self._loop.call_later(1, self._tick)
        if self._on_accept:
            self._on_accept(self)
        else:
            self.data_received(b"")

    def data_received(self, data: bytes) -> None:
        self._silent_ticks = 0
        self.received_bytes += len(data)
        self._incoming.write(data)
        try:
            self._decrypt()
            for message, size in self.reader:
                if self._inbox or not self.shortcut(message):
                    self.post(message, size + 256)
        except ssl.SSLError as error:
            self._fail(Disconnected(f"TLS failed: {error.reason}"))
        except CodedCacheError as error:
            self._fail(error)
        if self._inbox_bytes > _INBOX_BYTES:
            self._transport.pause_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._fail(Disconnected(getattr(exc, "strerror", None) or "the other side closed it"))

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    def _decrypt(self) -> None:
        try:
            if not self._secured:
                self._tls.do_handshake()
                self._secured = True
                self._news.set()
            while self._incoming.pending and (plain := self._tls.read(1 << 14)):
                self.reader.feed(plain)
        except ssl.SSLWantReadError:
            pass
        self._flush()

    def _write(self, frame: bytes) -> int:
        before, view = self.sent_bytes, memoryview(frame)
        for at in range(0, len(frame), _CHUNK):
            if self._transport.is_closing():
                break
            self._tls.write(view[at : at + _CHUNK])
            self._flush()
        self._spoke = True
        return self.sent_bytes - before

    def _flush(self) -> None:
        if data := self._outgoing.read():
            self.sent_bytes += len(data)
            self._transport.write(data)

    async def _wait(self) -> None:
        if self.closed.done():
            raise self.closed.result()
        self._news.clear()
        await self._news.wait()

    def _tick(self) -> None:
        # Ticks are counted, not seconds: a pause of this process is not the peer's silence.
        self._silent_ticks += self._transport.is_reading()
        if self._silent_ticks > SILENCE_SECONDS:
            self._fail(Disconnected(f"no answer for {SILENCE_SECONDS} s"))
            return
        if self._secured and not self._spoke and self._writable.is_set():
            self._write(frames.HEARTBEAT)
        self._spoke = False
        self._timer = self._loop.call_later(1, self._tick)

    def _fail(self, error: CodedCacheError) -> None:
        if not self.closed.done():
            self.closed.set_result(error)
            self._timer.cancel()
            # What the kernel has taken still arrives; a peer that does not read gets no more.
            self._transport.abort()
            self._news.set()
            self._writable.set()
