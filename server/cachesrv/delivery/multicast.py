"""Drives a Sender: its datagrams go to the multicast socket, its messages to the clients."""

import asyncio
import errno
import logging
import os
import time
from collections.abc import Callable

from cachesrv.delivery.report import Counters
from codedcache.system.multicast import Transmitter
from codedcache.transport.datagram import KEY_BYTES, STREAM_BITS
from codedcache.transport.sender import Batch, Sender
from codedcache.wire.messages import Message

log = logging.getLogger(__name__)

_BATCHES_A_TURN = 8
"""Then the event loop gets a turn, so that feedback is read while the stream is fast."""
_FULL_SOCKET_SECONDS = 0.001
"""The wait when the socket has no room: one step of the loop's timer."""
_MACOS_HINT = "; on macOS, allow Local Network access"


class Multicaster:
    def __init__(
        self,
        transmitter: Transmitter,
        max_rate: float,
        counters: Counters,
        on_message: Callable[[int, Message], None],
        on_turn: Callable[[], None],
    ) -> None:
        stream, key = int.from_bytes(os.urandom(STREAM_BITS // 8)), os.urandom(KEY_BYTES)
        self.sender = Sender(stream, key, time.monotonic(), max_rate)
        self._transmitter = transmitter
        self._counters = counters
        self._on_message = on_message
        self._on_turn = on_turn
        self._timer: asyncio.Handle | None = None
        self._held: tuple[Batch, memoryview] | None = None
        self._failures: set[int | None] = set()

    def on_input(self) -> None:
        """One turn serves all the input that is waiting."""
        if self.sender.paced and self._timer:
            self.deliver_messages()
        elif not self._timer or isinstance(self._timer, asyncio.TimerHandle):
            self.stop()
            self._timer = asyncio.get_running_loop().call_soon(self.turn)

    def turn(self) -> None:
        """Sends what is due, and sets a timer for the rest."""
        self.stop()
        self.deliver_messages()
        wait = 0.0
        for _ in range(_BATCHES_A_TURN):
            if not self._held:
                if not (batch := self.sender.poll(time.monotonic())):
                    wait = self.sender.deadline - time.monotonic()
                    break
                self._held = batch, memoryview(batch.data)
            if not self._send(*self._held):
                self.sender.review(time.monotonic())
                wait = _FULL_SOCKET_SECONDS
                break
        self.deliver_messages()
        self._timer = asyncio.get_running_loop().call_later(wait, self.turn)
        self._on_turn()

    def deliver_messages(self) -> None:
        for client, message in self.sender.take_messages():
            self._on_message(client, message)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _send(self, batch: Batch, data: memoryview) -> bool:
        """Returns False if the socket is full. A failed send is left to repair, uncounted."""
        before = self._transmitter.sent_bytes
        self._held = None
        try:
            if rest := self._transmitter.send(data, batch.datagram_bytes):
                self._held = batch, rest
            else:
                self._counters.coded_bytes += batch.coded_bytes
                self._counters.repair_bytes += batch.repair_bytes
        except OSError as error:
            if error.errno not in self._failures:
                self._failures.add(error.errno)
                hint = _MACOS_HINT if error.errno == errno.EHOSTUNREACH else ""
                log.warning("Can't multicast (%s), so clients move to TCP%s.", error.strerror, hint)
        self._counters.multicast_bytes += self._transmitter.sent_bytes - before
        return not self._held
