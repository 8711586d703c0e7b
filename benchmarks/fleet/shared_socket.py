"""One multicast socket and one real Receiver, which hear the stream for many stand-ins.

They all have the same losses and arrival times, so each reports what that Receiver would.
"""

import time
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from codedcache.system.channel import Channel
from codedcache.system.interfaces import Interface
from codedcache.system.multicast import Group, GroupSocket
from codedcache.transport import datagram
from codedcache.transport.receiver import Receiver
from codedcache.wire import messages as m

DATAGRAM_BYTES = 1472
_BUFFER_BYTES = 32 << 20
_QUIET_SECONDS = 0.25
_ROUNDS_REMEMBERED = 256
_FLEET = 32  # Any number of clients that makes the Receiver's timer that of a large room.


class Listener(Protocol):
    channel: Channel

    def on_gathered(self, number: int) -> None: ...


@dataclass
class _Member:
    stream: m.Stream
    lost_before: int
    reported_at: float = 0


class SharedSocket:
    def __init__(self, welcome: m.Welcome, interface: Interface) -> None:
        group = Group(welcome.group, welcome.group_port, welcome.source)
        self._socket = GroupSocket(group, interface, _BUFFER_BYTES, self._on_datagrams, self._flush)
        self.ready = m.Ready(self._socket.buffer_bytes, DATAGRAM_BYTES)
        self._stream_id = -1
        self._receiver: Receiver | None = None
        self._members: dict[Listener, _Member] = {}
        self._reporting: dict[Listener, _Member] = {}
        self._in_round: dict[int, list[Listener]] = {}
        self._answers: dict[int, m.Missing] = {}  # The latest, by round.
        self._repaired: set[tuple[int, int, int]] = set()

    def join(self, listener: Listener, stream: m.Stream) -> None:
        if stream.id != self._stream_id or not self._receiver:
            window = datagram.window(self.ready.buffer_bytes, DATAGRAM_BYTES)
            own = stream._replace(slot=m.Signed(-1), reports=True)
            self._stream_id, self._receiver = stream.id, Receiver(own, window, _FLEET)
            self._members, self._reporting, self._in_round, self._answers = {}, {}, {}, {}
            self._repaired.clear()
            self._socket.start()
        self._members[listener] = _Member(stream, self._receiver.lost)
        self.set_reporting(listener, stream.reports)

    def leave(self, listener: Listener) -> None:
        self._members.pop(listener, None)
        self._reporting.pop(listener, None)

    def set_reporting(self, listener: Listener, wanted: bool) -> None:
        self._reporting.pop(listener, None)
        if wanted and listener in self._members:
            self._reporting[listener] = self._members[listener]

    def on_round(self, listener: Listener, announcement: m.Round, size: int) -> None:
        number = announcement.number
        if self._receiver and number not in self._in_round:
            self._in_round[number] = []
            self._in_round.pop(number - _ROUNDS_REMEMBERED, None)
            self._answers.pop(number - _ROUNDS_REMEMBERED, None)
            pieces = -(-size // announcement.piece_bytes)
            self._receiver.on_round(announcement._replace(first=()), np.ones(pieces, np.bool_))
        self._in_round[number].append(listener)
        if answer := self._answers.get(number):
            self._answer(listener, answer)
        self._pass_on()

    def on_repair(self, repair: m.Repair) -> None:
        key = repair.round, repair.attempt, hash(repair.recipes)
        if self._receiver and key not in self._repaired:
            self._repaired.add(key)
            self._receiver.on_repair(repair)
            self._pass_on()

    def _on_datagrams(self, data: memoryview, size: int, microseconds: int) -> None:
        if self._receiver:
            self._receiver.on_datagrams(data, size, microseconds)

    def _flush(self) -> None:
        if self._receiver:
            self._receiver.flush(time.monotonic())
            self._pass_on()

    def _pass_on(self) -> None:
        assert self._receiver
        outbox, self._receiver.outbox = self._receiver.outbox, []
        self._receiver.complete.clear()
        for message in outbox:
            if isinstance(message, m.Feedback):
                self._report(self._receiver, message)
            elif isinstance(message, m.Missing):
                self._answers[message.round] = message
                for listener in self._in_round.get(message.round, ()):
                    self._answer(listener, message)

    def _answer(self, listener: Listener, missing: m.Missing) -> None:
        if listener in self._members:
            listener.channel.send(missing)
            if not missing.needs:
                listener.on_gathered(missing.round)

    def _report(self, receiver: Receiver, feedback: m.Feedback) -> None:
        """A quiet member skips reports, unless the stream pauses and this one may be the last."""
        now, is_pausing = time.monotonic(), len(feedback.arrivals) < 2
        for listener, member in self._reporting.items():
            is_quiet = receiver.quiet_slots >> member.stream.slot & 1
            is_due = not is_quiet or is_pausing or now - member.reported_at > _QUIET_SECONDS
            if is_due and (count := feedback.seen - member.stream.since) > 0:
                member.reported_at = now
                lost = max(0, min(count, receiver.lost - member.lost_before))
                listener.channel.send(feedback._replace(received=count - lost))
