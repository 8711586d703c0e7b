"""Messages over TLS over TCP, with heartbeats and back-pressure.

TLS runs through memory buffers on a plain transport, so `sent_bytes` counts what the socket
is really given.
"""

import asyncio
import errno
import os
import socket
import ssl
import struct
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import cast

from codedcache.errors import CodedCacheError, Disconnected, ProtocolError
from codedcache.wire import frames
from codedcache.wire.messages import Message, Ping

SILENCE_SECONDS = 12
"""A peer that sends nothing for this long is dropped. An idle one sends a heartbeat each second.
Where both sides have agreed on a longer interval, this counts from when something was due."""
STUCK_SECONDS = 60
"""A peer that reads nothing for this long is dropped. A slow disk holds a peer up for less."""
_UNSENT_BYTES = 16 << 20
"""A peer is dropped if more than this, plus the largest frame so far, waits to be sent to it.

Senders of bulk data call `drain`, and so stay far below it.
"""
_UNHANDLED_BYTES = 2 << 20
"""The socket is not read while the messages that wait for `receive` take more memory than this."""
_UNTRUSTED_BYTES = 16 << 10
"""All that a peer may send before it is trusted: a TLS handshake and a Hello take about 4 KiB."""
_CHUNK_BYTES = 256 << 10
"""A frame is encrypted this much at a time, and `drain` waits while more than this is unsent."""
_TLS_RECORD_BYTES = 1 << 14  # The most that one TLS record holds.

# Windows' own numbers, which Python passes on as "Invalid argument" or "Unknown error".
_WINDOWS_ERRORS = {
    64: "Connection reset by peer",
    121: "Connection timed out",
    1225: "Connection refused",
    1231: "Network is unreachable",
    1232: "No route to host",
    10051: "Network is unreachable",
    10054: "Connection reset by peer",
    10060: "Connection timed out",
    10061: "Connection refused",
    10065: "No route to host",
}


def reason(error: OSError) -> str:
    """A socket's error in the same few words on every system."""
    number = getattr(error, "winerror", None) or error.errno or 0
    if os.name == "nt":
        return _WINDOWS_ERRORS.get(number) or error.strerror or str(error)
    return os.strerror(number) if number in errno.errorcode else error.strerror or str(error)


class Channel(asyncio.Protocol):
    """One end of a connection. It owns the socket, the TLS state and the received messages.

    Its user calls `send`, `drain` and `receive`, and asyncio calls the methods of `Protocol`. Any
    failure closes it for good, and `closed` then holds the error.
    """

    def __init__(
        self,
        context: ssl.SSLContext,
        limit: int,
        on_accept: Callable[["Channel"], None] | None = None,
    ) -> None:
        """With `on_accept` this is the server's end, whose peer may send little until `trust`."""
        self.reader = frames.FrameReader(limit)
        self.shortcut: Callable[[Message], bool] = lambda _: False
        """Is offered each message first. If it returns True, `receive` never sees that one."""
        self.peer = self.local = "?"  # IP addresses, kept after the socket has closed.
        self.sent_bytes = 0
        self.received_bytes = 0
        self._loop = asyncio.get_running_loop()
        self.closed: asyncio.Future[CodedCacheError] = self._loop.create_future()
        self._on_accept = on_accept
        self._max_received_bytes = _UNTRUSTED_BYTES if on_accept else inf
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=bool(on_accept))
        self._secured = False
        self._unhandled: deque[tuple[Message, int]] = deque()
        self._unhandled_bytes = 0
        self._wakeup = asyncio.Event()
        self._writable = asyncio.Event()
        self._writable.set()
        self._silent_ticks = 0
        self._stuck_ticks = 0
        self._accepted_bytes = 0  # What the kernel had taken for sending at the last tick.
        self._largest_frame = 0
        self._heartbeat_ticks = 1
        self._ticks_since_sent = 0
        self._owes_answer = False

    @property
    def socket(self) -> socket.socket:
        return cast(socket.socket, self._transport.get_extra_info("socket"))

    @property
    def silence(self) -> int:
        """For how many seconds nothing has arrived although something was due."""
        return max(0, self._silent_ticks)

    def slow_heartbeats(self, seconds: int) -> None:
        """From now on each side sends a heartbeat this seldom, and after each message that it gets.

        So a dead link shows as soon as ever to a side that has sent something.
        """
        self._heartbeat_ticks = seconds

    def ping(self) -> None:
        """Makes a sign of life due, if none is."""
        if self._silent_ticks < 0:
            self.send(Ping())

    async def certificate(self) -> bytes:
        """Waits for the handshake, and returns the peer's certificate."""
        while not self._secured:
            await self._wait()
        return self._tls.getpeercert(binary_form=True) or b""

    def trust(self, limit: int) -> None:
        """From now on the peer may send any amount, in frames of up to `limit` bytes."""
        self.reader.limit, self._max_received_bytes = limit, inf

    def send(self, message: Message) -> int:
        """Queues a message, and returns the bytes that it takes on the wire."""
        if self._transport.get_write_buffer_size() > _UNSENT_BYTES + self._largest_frame:
            self._fail(Disconnected("the other side does not read"))
        frame = frames.pack(message)
        self._silent_ticks = max(0, self._silent_ticks)
        self._largest_frame = max(self._largest_frame, len(frame))
        return self._write(frame)

    async def drain(self) -> None:
        await self._writable.wait()
        if self.is_closed:
            raise self.closed.result()

    async def receive(self) -> Message:
        """Raises Disconnected or ProtocolError once all earlier messages have been taken."""
        while not self._unhandled:
            await self._wait()
        message, size = self._unhandled.popleft()
        self._unhandled_bytes -= size
        if self._unhandled_bytes <= _UNHANDLED_BYTES:
            self._transport.resume_reading()
        return message

    def post(self, message: Message, size: int = 0) -> None:
        """Hands a message to whoever waits in `receive`."""
        self._unhandled.append((message, size))
        self._unhandled_bytes += size
        self._wakeup.set()

    @property
    def is_closed(self) -> bool:
        return self.closed.done()

    def close(self) -> None:
        self._fail(Disconnected("the connection was closed"))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.peer = str((transport.get_extra_info("peername") or "?")[0])
        self.local = str((transport.get_extra_info("sockname") or "?")[0])
        self._transport.set_write_buffer_limits(_CHUNK_BYTES)
        self._timer = self._loop.call_later(1, self._tick)
        if self._on_accept:
            self._on_accept(self)
        else:
            self.data_received(b"")

    def data_received(self, data: bytes) -> None:
        if self.is_closed:
            return
        self._silent_ticks = 1 - self._heartbeat_ticks
        self.received_bytes += len(data)
        try:
            if self.received_bytes > self._max_received_bytes:
                raise ProtocolError("The peer sent too much before it was let in.")
            self._incoming.write(data)
            ended = self._decrypt()
            for message, size in self.reader:
                self._owes_answer = True
                if isinstance(message, Ping):
                    if self._writable.is_set():
                        self._write(frames.HEARTBEAT)
                elif self._unhandled or not self.shortcut(message):
                    self.post(message, size)
            if ended:
                self._fail(Disconnected("the other side closed it"))
        except ssl.SSLError as error:
            self._fail(Disconnected(f"TLS failed: {error.reason}"))
        except CodedCacheError as error:
            self._fail(error)
        if self._unhandled_bytes > _UNHANDLED_BYTES:
            self._transport.pause_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._fail(
            Disconnected(reason(exc) if isinstance(exc, OSError) else "the other side closed it")
        )

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    def _decrypt(self) -> bool:
        """Returns whether the peer has ended its side of TLS, after which nothing is read."""
        ended = False
        try:
            if not self._secured:
                self._tls.do_handshake()
                self._secured = True
                self._wakeup.set()
            while self._incoming.pending and not ended:
                plain = self._tls.read(_TLS_RECORD_BYTES)
                self.reader.feed(plain)
                ended = not plain
        except ssl.SSLWantReadError:
            pass
        self._flush()
        return ended

    def _write(self, frame: bytes) -> int:
        before, view = self.sent_bytes, memoryview(frame)
        for at in range(0, len(frame), _CHUNK_BYTES):
            if self._transport.is_closing():
                break
            self._tls.write(view[at : at + _CHUNK_BYTES])
            self._flush()
        self._ticks_since_sent, self._owes_answer = 0, False
        return self.sent_bytes - before

    def _flush(self) -> None:
        if data := self._outgoing.read():
            self.sent_bytes += len(data)
            self._transport.write(data)

    async def _wait(self) -> None:
        if self.is_closed:
            raise self.closed.result()
        self._wakeup.clear()
        await self._wakeup.wait()

    def _tick(self) -> None:
        """Runs each second: drops a silent or stuck peer, and sends a heartbeat when idle."""
        # Ticks are counted, not seconds: a pause of this process is not the peer's silence.
        self._silent_ticks += self._transport.is_reading()
        if self._silent_ticks > SILENCE_SECONDS:
            if not self._on_accept:
                self._discard_unsent_on_close()
            self._fail(Disconnected(f"no answer for {SILENCE_SECONDS} s"))
            return
        unsent = self._transport.get_write_buffer_size()
        stuck = unsent and self.sent_bytes - unsent == self._accepted_bytes
        self._stuck_ticks = self._stuck_ticks + 1 if stuck else 0
        self._accepted_bytes = self.sent_bytes - unsent
        if self._stuck_ticks > STUCK_SECONDS:
            self._fail(Disconnected("the other side does not read"))
            return
        is_awaited = (
            self._owes_answer or self.reader.is_in_frame or not self._transport.is_reading()
        )
        is_due = self._ticks_since_sent >= (1 if is_awaited else self._heartbeat_ticks)
        if self._secured and is_due and self._writable.is_set():
            self._write(frames.HEARTBEAT)
        self._ticks_since_sent += 1
        self._timer = self._loop.call_later(1, self._tick)

    def _discard_unsent_on_close(self) -> None:
        """The kernel would otherwise deliver a client's old heartbeats when a fade ends.

        The server would take them for a second, living client with this id, and refuse the new
        connection for good.
        """
        linger = struct.pack("HH" if os.name == "nt" else "ii", 1, 0)
        with suppress(OSError):
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)

    def _fail(self, error: CodedCacheError) -> None:
        if not self.is_closed:
            self.closed.set_result(error)
            self._timer.cancel()
            # What the kernel has taken still arrives; a peer that does not read gets no more.
            self._transport.abort()
            self._wakeup.set()
            self._writable.set()
