"""A video player without a picture: it reads over HTTP as one does, and keeps its waits.

It buffers a little before it plays, and reads only so far ahead. It stalls when it has played all
that it has, and then buffers again. Every byte is compared with the library's file.
"""

import asyncio
import socket
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event
from typing import NamedTuple

from benchmarks.library import KIB
from benchmarks.namespace import Namespace
from benchmarks.process import BenchError

START_SECONDS = 2
"""Of video in hand before it plays."""
_READ_BYTES = 64 * KIB
_STOP_POLL_SECONDS = 0.25


class Habits(NamedTuple):
    ahead: float = 10  # The most seconds of video that it holds.
    step: int | None = None  # The bytes that it asks for at a time, or all the rest.
    socket_bytes: int | None = 128 * KIB  # Left to itself the kernel may hold seconds more.


class Playback:
    """The clock of one stretch of video. Positions are in seconds from its start."""

    def __init__(self, length: float, now: float, ahead: float) -> None:
        self.length = length
        self._ahead = ahead
        self.held = 0.0
        self.waits: list[float] = []  # The first is before play, and the others are stalls.
        self._waiting_since: float | None = now
        self._waiting_at = 0.0
        self._origin = 0.0  # While it plays, the time that position 0 stands for.

    def receive(self, seconds: float, now: float) -> None:
        self._notice_stall(now)
        self.held += seconds
        enough = min(self.length, self._waiting_at + START_SECONDS)
        if self._waiting_since is not None and self.held >= enough:
            self.waits.append(now - self._waiting_since)
            self._waiting_since, self._origin = None, now - self._waiting_at

    def stop(self, now: float) -> None:
        """A wait that is cut short counts as far as it got."""
        self._notice_stall(now)
        if self._waiting_since is not None:
            self.waits.append(now - self._waiting_since)

    @property
    def next_read(self) -> float:
        return self._origin + self.held - self._ahead if self._waiting_since is None else 0

    @property
    def end(self) -> float | None:
        """When it will have played, once nothing can stall it."""
        return self._origin + self.length if self.held >= self.length else None

    def _notice_stall(self, now: float) -> None:
        ran_out = self._origin + self.held
        if self._waiting_since is None and self.held < self.length and now > ran_out:
            self._waiting_since, self._waiting_at = ran_out, self.held


@dataclass
class Player:
    host: Namespace
    server: tuple[str, int]
    path: str
    original: Path
    bytes_per_second: int
    stretches: Sequence[tuple[float, float]]
    """From and to which second it plays, in turn. Each but the first begins with a seek."""
    delay: float = 0
    habits: Habits = field(default_factory=Habits)
    plays_out: bool = True  # False ends it at the file's last byte, after which it can't stall.
    pieces: Sequence[str] = ()  # If `path` is a playlist, the equally long pieces beside it.
    played: list[Playback] = field(default_factory=list)
    received_bytes: int = 0

    @property
    def stalls(self) -> list[float]:
        return [wait for playback in self.played for wait in playback.waits[1:]]

    async def play(self) -> None:
        await asyncio.sleep(self.delay)
        for start, end in self.stretches:
            playback = Playback(end - start, time.monotonic(), self.habits.ahead)
            self.played.append(playback)
            try:
                with closing(self.host.socket()) as connection:
                    connection.setblocking(False)
                    if size := self.habits.socket_bytes:
                        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)
                    async with asyncio.timeout(None) as seek:
                        await asyncio.get_running_loop().sock_connect(connection, self.server)
                        if self.pieces:
                            await self._read_pieces(connection, playback)
                        else:
                            await self._read(connection, start, playback, seek)
            except TimeoutError:
                if not seek.expired():
                    raise BenchError(f"The connection for {self.path} timed out.") from None
            finally:
                playback.stop(time.monotonic())

    async def _read(
        self, connection: socket.socket, start: float, playback: Playback, seek: asyncio.Timeout
    ) -> None:
        """It can't know that a seek is coming, so it reads on past the stretch."""
        loop = asyncio.get_running_loop()
        offset = int(start * self.bytes_per_second)
        data = await self._request(connection, offset)
        with self.original.open("rb") as original:
            original.seek(offset)
            while True:
                if data != original.read(len(data)):
                    raise BenchError(f"{self.path} arrived with the wrong content.")
                self.received_bytes += len(data)
                playback.receive(len(data) / self.bytes_per_second, time.monotonic())
                if not original.peek(1):
                    playback.receive(playback.length, time.monotonic())  # Nothing more is missing.
                    break
                seek.reschedule(playback.end)
                await asyncio.sleep(playback.next_read - time.monotonic())
                if self.habits.step and original.tell() == offset + self.habits.step:
                    offset = original.tell()
                    data = await self._request(connection, offset)
                elif not (data := await loop.sock_recv(connection, _READ_BYTES)):
                    raise BenchError(f"{self.path} was broken off at byte {original.tell():,}.")
        if self.plays_out:
            seek.reschedule(playback.end)
            await loop.create_future()

    async def _read_pieces(self, connection: socket.socket, playback: Playback) -> None:
        """It plays from the start to the end, and a piece is of use only once it is all there."""
        loop, folder = asyncio.get_running_loop(), self.path.rpartition("/")[0]
        for name in self.original.name, *self.pieces:
            await asyncio.sleep(playback.next_read - time.monotonic())
            original = self.original.with_name(name).read_bytes()
            data = await self._request(connection, 0, f"{folder}/{name}")
            while len(data) < len(original) and (more := await loop.sock_recv(connection, 1 << 20)):
                data += more
            if data != original:
                raise BenchError(f"{folder}/{name} was broken off, or had the wrong content.")
            self.received_bytes += len(data)
            if name != self.original.name:
                seconds = playback.length / (1 if name == self.pieces[-1] else len(self.pieces))
                playback.receive(seconds, time.monotonic())

    async def _request(self, connection: socket.socket, offset: int, path: str = "") -> bytes:
        """Returns the first bytes after the headers."""
        loop = asyncio.get_running_loop()
        last = offset + self.habits.step - 1 if self.habits.step else ""
        headers = f"Host: {self.server[0]}\r\nRange: bytes={offset}-{last}\r\n"
        await loop.sock_sendall(
            connection, f"GET {path or self.path} HTTP/1.1\r\n{headers}\r\n".encode()
        )
        data = b""
        while not data.partition(b"\r\n\r\n")[2]:
            if not (more := await loop.sock_recv(connection, _READ_BYTES)):
                break
            data += more
        head, _, body = data.partition(b"\r\n\r\n")
        if not head.startswith(b"HTTP/1.1 206"):
            raise BenchError(f"{self.path} gave {head[:40]!r}, {body[:200]!r}.")
        return body


def watch(players: Sequence[Player], seconds: float, stop: Event | None = None) -> bool:
    """Plays them all at once, for that long or until `stop`. Returns whether all came to an end."""

    async def play_all() -> bool:
        playing = asyncio.gather(*(each.play() for each in players))
        deadline = time.monotonic() + seconds
        while not playing.done() and (left := deadline - time.monotonic()) > 0:
            if stop and stop.is_set():
                break
            await asyncio.wait([playing], timeout=min(left, _STOP_POLL_SECONDS))
        if playing.cancel():
            await asyncio.gather(playing, return_exceptions=True)
            return False
        playing.result()
        return True

    return asyncio.run(play_all())
