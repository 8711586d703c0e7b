"""A greedy TCP flow between two hosts, to compete with whatever else is on the link."""

import bisect
import contextlib
import socket
import threading
import time
from typing import Self

from benchmarks.namespace import Host, LabError

_CHUNK = 1 << 18


class TcpFlow:
    """Sends as fast as TCP allows until it is closed, or has used up `seconds` or `limit` bytes."""

    def __init__(
        self, source: Host, sink: Host, congestion: str, seconds: float, limit: int = 32 << 30
    ) -> None:
        self._sender = source.socket()
        try:
            self._sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion.encode())
            self._sender.settimeout(10)
            with sink.call(lambda: socket.create_server((sink.address, 0))) as listener:
                self._sender.connect(listener.getsockname())
                self._receiver = listener.accept()[0]
        except OSError as error:
            self._sender.close()
            raise LabError(f"Cannot start a {congestion} TCP flow: {error}") from error
        self._sender.settimeout(seconds)
        self._receiver.settimeout(seconds)
        self.started = time.monotonic()
        self._deadline = self.started + seconds
        self._limit = limit
        self._received = [(self.started, 0)]
        self._threads = [
            threading.Thread(target=job, daemon=True) for job in (self._send, self._receive)
        ]
        for thread in self._threads:
            thread.start()

    def _send(self) -> None:
        chunk, sent = bytes(_CHUNK), 0
        with contextlib.suppress(OSError):
            while sent < self._limit and time.monotonic() < self._deadline:
                sent += self._sender.send(chunk)
            self._sender.shutdown(socket.SHUT_WR)

    def _receive(self) -> None:
        buffer, total = bytearray(_CHUNK), 0
        with contextlib.suppress(OSError):
            while count := self._receiver.recv_into(buffer):
                total += count
                self._received.append((time.monotonic(), total))

    def _total_at(self, moment: float) -> int:
        after = bisect.bisect_right(self._received, moment, key=lambda sample: sample[0])
        return self._received[max(0, after - 1)][1]

    def throughput(self, start: float | None = None, end: float | None = None) -> float:
        """Payload bits a second received between two `time.monotonic()` readings.

        The interval defaults to the flow's whole life so far.
        """
        start = self.started if start is None else start
        end = min(time.monotonic(), self._deadline) if end is None else end
        return 8 * (self._total_at(end) - self._total_at(start)) / (end - start)

    def close(self) -> None:
        self._deadline = min(self._deadline, time.monotonic())
        for sock in (self._sender, self._receiver):
            with contextlib.suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
        for thread in self._threads:
            thread.join()
        self._sender.close()
        self._receiver.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
