"""A seeded LAN in memory, on a fake clock, around a real Sender and real Receivers.

    sender ── bottleneck ──┬── port ── delay and faults ── socket buffer ── receiver
                           └── …

Control messages arrive in order, and those from the server share the bottleneck.
"""

import heapq
import itertools
import random
from bisect import bisect_right
from collections import deque
from dataclasses import dataclass, field
from functools import cache
from math import ceil, inf

import numpy as np

from codedcache.scheduling.backlog import Backlog, laggards
from codedcache.scheduling.routes import Cause, Routes
from codedcache.system.read_pacing import ReadPacer
from codedcache.transport.datagram import MAX_RUN, OVERHEAD
from codedcache.transport.receiver import Receiver
from codedcache.transport.sender import Sender
from codedcache.wire import frames
from codedcache.wire.messages import Done, Feedback, Repair, Round, Route, Stream
from transport.unsealed import NullSealer, UnsealedReceiver

DATAGRAM = 1472
PIECE = DATAGRAM - OVERHEAD
UDP_HEADERS = 42
TCP_HEADERS = 66
TLS_RECORD = 22
TICK = 0.001
BUFFER_BYTES_A_DATAGRAM = 3072  # What `datagram.window` allows for one.
KEY = bytes(range(16))


@dataclass
class Link:
    """A drop-tail queue before a wire. Like a token bucket, it can pass a burst after a rest."""

    bits: float
    queue: float = 0.005
    burst: float = 0.0
    free_at: float = -inf

    def cross(self, size, now):
        """When a frame comes out, or None if it is dropped."""
        start = max(self.free_at, now - self.burst)
        if start - now > max(self.queue, 32 * 1514 * 8 / self.bits):
            return None
        self.free_at = start + 8 * size / self.bits
        return max(now, self.free_at)


@dataclass
class Host:
    """A client's faults. Periods are (from, until) in seconds."""

    loss: float = 0.0
    burst: int = 1  # The mean length of a run of losses.
    duplicates: float = 0.0
    reordering: float = 0.0
    window: int = 2700
    port: Link | None = None
    deaf: tuple = (inf, inf)
    frozen: tuple = (inf, inf)
    faded: tuple = (inf, inf)  # Nothing passes in either direction, and TCP resumes afterwards.
    busy: float = 1.0  # How often it waits for a CPU, as a multiple of the network's `busy`.
    starved: float = 0.0  # The mean wait for a CPU before every read, in seconds.
    decoding: float = 0.0  # The mean seconds that a round takes to decode.
    comes_at: float = 0.0
    rounds: int = 0  # If it wants fewer than the others, and then leaves.


@dataclass
class Client:
    number: int
    host: Host
    clock: float  # Its offset from the server's.
    left: int  # Rounds that it still wants.
    receiver: Receiver | None = None
    pacer: ReadPacer | None = None
    backlog: Backlog = field(default_factory=Backlog)
    socket: list = field(default_factory=list)  # (arrival time, datagram), by time.
    inbox: deque = field(default_factory=deque)
    routes: list = field(default_factory=list)  # (time, cause), as the server sent them.
    open: set = field(default_factory=set)
    had_at: dict = field(default_factory=dict)  # When it had each round, by its number.
    decoded: int = 0
    finished_at: float = inf
    joined: bool = False
    admitted: bool = False
    losing: bool = False
    reads_at: float = inf
    sleeps_until: float = 0.0
    decodes_until: float = 0.0
    mail_at: float = 0.0
    uplink_bytes: int = 0  # With the headers of TLS and TCP, and with acknowledgements.

    @property
    def on_tcp(self):
        return bool(self.routes and self.routes[-1][1])


@cache
def needs_of_the_optimal_scheme(count, pieces):
    """Each run of pieces serves one more than half of the clients."""
    served = list(itertools.combinations(range(count), count // 2 + 1))
    runs = np.arange(pieces) * len(served) // pieces
    return [np.array([k in subset for subset in served])[runs] for k in range(count)]


def after(period, time):
    """The time, put off to the end of the period if it falls within."""
    return period[1] if period[0] <= time < period[1] else time


def arrival(entry):
    return entry[0]


class Network:
    """`lateness` is the mean of a process's occasional wait for a CPU, in seconds.

    Such waits are `busy` times as frequent as on a quiet machine. With `sealed`, datagrams are
    real and every payload is checked, which takes several times as long.
    """

    def __init__(
        self, link, hosts, round_trip=0.0002, max_rate=inf, lateness=0, busy=1, seed=1, sealed=False
    ):
        self.link, self.hosts, self.delay = link, hosts, round_trip / 2
        self.now = 0.0
        self.routes = Routes()
        self.sender = Sender(7, KEY, self.routes, 0.0, max_rate)
        self.sender.datagram_bytes = DATAGRAM
        self._sealer = None
        if not sealed:
            self._sealer = self.sender._sealer = NullSealer()
        self.sent = []  # (time, batch)
        self.coded_bytes = self.repair_bytes = self.wire_bytes = self.feedbacks = 0
        self.started = []  # When each round was queued.
        self.decoded_at = {}  # When the last client had each round, by its number.
        self.random = random.Random(seed)
        self._lateness, self._busy = lateness, busy
        self._events, self._order = [], itertools.count()
        self._rounds = {}
        self._inputs = []
        self._turn_at = inf
        self._late_until = self._reviewed_at = 0.0

    def deliver(self, rounds, pieces=1100, limit=60, every=0.0, whole=False, times=None):
        """Runs until every client that is on multicast has had `rounds` rounds.

        Rounds are due `every` seconds apart, or at `times`. With `whole`, every client needs
        every piece.
        """
        self._pieces, self._whole = pieces, whole
        self._due_at = (lambda n: times[min(n, len(times) - 1)]) if times else lambda n: n * every
        size = pieces * PIECE + 1000
        self._pool = memoryview(bytes(size) if self._sealer else self.random.randbytes(size))
        self.clients = [
            Client(number, host, self.random.uniform(0, 1e6), host.rounds or rounds)
            for number, host in enumerate(self.hosts)
        ]
        for client in self.clients:
            self._at(client.host.comes_at, self._join, client)
        for time in times or ():
            self._at(time, self._wake_server, time)
        self._wake_server(0.0)
        self._is_over = False
        while not self._is_over:
            self.now, _, action, arguments = heapq.heappop(self._events)
            assert self.now < limit, "the delivery is stuck"
            action(*arguments)
        return self

    @property
    def link_share(self):
        """The part of the bottleneck that first transmissions filled, with their headers."""
        return 8 * self.coded_bytes * (DATAGRAM + UDP_HEADERS) / PIECE / self.now / self.link.bits

    @property
    def repair_share(self):
        return self.repair_bytes / (self.coded_bytes + self.repair_bytes)

    def _at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def _join(self, client):
        client.admitted = client.joined = True
        self._tell(client, self.sender.add(client.number, client.host.window, self.now))

    def _late(self, chance):
        if self._lateness and self.random.random() < chance * self._busy:
            return self.random.expovariate(1 / self._lateness)
        return 0.0

    def _wake_server(self, time):
        if (time := max(time, self._late_until)) < self._turn_at:
            self._turn_at = time
            self._at(time, self._turn)

    def _turn(self):
        if self.now != self._turn_at:
            return
        self._turn_at, sender = inf, self.sender
        inputs, self._inputs = self._inputs, []
        for client, message in inputs:
            self._hear(client, message)
        self._move_slow_decoders()
        self._forward()
        self._start_round()
        while batch := sender.poll(self.now):
            self._multicast(batch)
        self._forward()
        self._is_over = all(c.finished_at < inf or c.on_tcp for c in self.clients)
        self._late_until = self.now + self._late(0.02)
        wait = ceil((sender.deadline - self.now) / TICK) * TICK
        self._wake_server(self.now + max(wait, TICK) + self.random.uniform(0, TICK / 5))

    def _move_slow_decoders(self):
        if (elapsed := self.now - self._reviewed_at) >= 0.1:
            self._reviewed_at = self.now
            if not any(client.backlog.rounds for client in self.clients):
                return
            backlogs = {c.number: c.backlog for c in self.clients if c.joined and not c.on_tcp}
            for number in laggards(backlogs, elapsed, not self.sender.unsent_bytes):
                self.sender.move_to_tcp(number, Cause.SLOW_DECODING, self.now)

    def _hear(self, client, message):
        if isinstance(message, Done):
            client.backlog.confirm(message.round, message.microseconds / 1e6)
            return
        if isinstance(message, Feedback):
            self.feedbacks += 1
            self.sender.on_feedback(client.number, message, self.now)
            return
        self.sender.on_missing(client.number, message, self.now)
        if not message.needs and message.round in client.open:
            client.open.remove(message.round)
            if not client.left and not client.open:
                client.finished_at = self.now
                client.joined = False
                self.sender.remove(client.number)

    def _start_round(self):
        if self.now < self._due_at(len(self.started)):
            return
        if self.sender.unsent_bytes > self._pieces * PIECE:
            return
        served = [c for c in self.clients if c.admitted and c.left and not c.on_tcp]
        if not served or any(client.backlog.full for client in served):
            return
        self.started.append(self.now)
        number = len(self._rounds) + 1
        data = self._pool[number % 1000 :][: self._pieces * PIECE - number % 3]
        self._rounds[number] = data, self._needs()
        for client in served:
            client.left -= 1
            client.open.add(number)
            client.backlog.add(number, [], len(data))
            self._tell(client, Round(number, self.sender.sequence, PIECE, (), ()))
        self.sender.start_round(number, data, [client.number for client in served])

    def _needs(self):
        count = len(self.clients)
        if self._whole:
            return np.ones((count, self._pieces), bool)
        if count > 12:  # Too many subsets to list, so each needs a scattered half.
            return np.random.default_rng(len(self._rounds)).random((count, self._pieces)) < 0.5
        return needs_of_the_optimal_scheme(count, self._pieces)

    def _forward(self):
        changes = [(change.request_id, change.message) for change in self.routes.take_changes()]
        for number, message in [*changes, *self.sender.take_messages()]:
            if message is None:
                continue
            client = self.clients[number]
            if isinstance(message, Route):
                client.routes.append((self.now, message.cause))
                client.left += len(client.open)
                client.open.clear()
                client.backlog = Backlog()
            self._tell(client, message)

    def _tell(self, client, message):
        size = len(frames.pack(message)) + TLS_RECORD + TCP_HEADERS
        self.wire_bytes += size
        if (out := self.link.cross(size, self.now)) is None:
            out = self.now + 0.2  # TCP's retransmission timer.
        client.mail_at = max(client.mail_at, after(client.host.faded, out + self.delay))
        client.uplink_bytes += TCP_HEADERS
        client.inbox.append((client.mail_at, message))
        self._at(client.mail_at, self._wake_client, client, client.mail_at)

    def _multicast(self, batch):
        self.sent.append((self.now, batch))
        self.coded_bytes += batch.coded_bytes
        self.repair_bytes += batch.repair_bytes
        data, size = memoryview(batch.data), batch.datagram_bytes
        crossed, cross = [], self.link.cross
        for place, at in enumerate(range(0, len(data), size)):
            length = min(size, len(data) - at) + UDP_HEADERS
            self.wire_bytes += length
            if (out := cross(length, self.now)) is not None:
                frame = self._sealer.frames[place] if self._sealer else data[at : at + size]
                crossed.append((out + self.delay, frame))
        for client in self.clients:
            host = client.host
            if client.joined and self.now == after(host.deaf, self.now):
                impaired = host.port or host.loss or host.reordering or host.duplicates
                arriving = self._impair(client, crossed) if impaired else crossed
                if arriving and arriving[0][0] == after(host.faded, arriving[0][0]):
                    client.socket += arriving
                    if host.reordering:
                        client.socket.sort(key=arrival)
                    self._wake_client(client, client.socket[0][0])

    def _impair(self, client, crossed):
        host, chance, arriving = client.host, self.random.random, []
        stay = max(host.loss, 1 - 1 / host.burst)
        start = host.loss * (1 - stay) / (1 - host.loss)
        for time, frame in crossed:
            if host.port and (time := host.port.cross(DATAGRAM + UDP_HEADERS, time)) is None:
                continue
            if host.loss:
                client.losing = chance() < (stay if client.losing else start)
                if client.losing:
                    continue
            if host.reordering and chance() < host.reordering:
                time += 0.002 * chance()
            arriving.append((time, frame))
            if host.duplicates and chance() < host.duplicates:
                arriving.append((time, frame))
        return arriving

    def _wake_client(self, client, time):
        """Has the client read at that time, or once it has slept and got a CPU."""
        time = max(time, self.now, client.sleeps_until) + TICK / 5
        if time < client.reads_at:
            client.reads_at = time
            self._at(time, self._wait_for_cpu, client)

    def _wait_for_cpu(self, client):
        if client.reads_at != self.now:
            return
        wait = self._late(0.05 * client.host.busy) + client.host.starved * self.random.uniform(0, 2)
        if (time := after(client.host.frozen, self.now + wait)) > self.now:
            self._at(time, self._read, client)
        else:
            self._read(client)

    def _read(self, client):
        client.reads_at, now = inf, self.now
        while client.inbox and client.inbox[0][0] <= now:
            self._obey(client, client.inbox.popleft()[1])
        count = bisect_right(client.socket, now, key=arrival)
        arrived = client.socket[: min(count, client.host.window * 4 // 3)]
        del client.socket[:count]
        if receiver := client.receiver:
            self._receive(client, arrived)
            receiver.flush(client.clock + now)
            for gathered in receiver.complete:
                self._decode(client, gathered)
            if receiver.outbox:
                self._send_up(client, list(receiver.outbox), now)
            receiver.complete.clear()
            receiver.outbox.clear()
            if arrived:
                unhurried = receiver.bytes_until_report_is_due * (PIECE if self._sealer else 1)
                pause = client.pacer.pause_after(len(arrived) * DATAGRAM, unhurried, now)
                client.sleeps_until = now + ceil(pause / TICK) * TICK
        if client.socket:
            self._wake_client(client, client.socket[0][0])

    def _receive(self, client, arrived):
        """As a socket's reader does: runs of one size, each with the time of its last datagram."""
        by_size = itertools.groupby(arrived, lambda entry: len(entry[1]))
        for size, alike in [(0, iter(arrived))] if self._sealer else by_size:
            while run := list(itertools.islice(alike, MAX_RUN)):
                microseconds = int((client.clock + run[-1][0]) * 1e6)
                datagrams = [frame for _, frame in run]
                if self._sealer:
                    client.receiver.on_frames(datagrams, microseconds)
                else:
                    data = memoryview(b"".join(datagrams))
                    client.receiver.on_datagrams(data, size, microseconds)

    def _obey(self, client, message):
        if isinstance(message, Stream):
            kind = UnsealedReceiver if self._sealer else Receiver
            client.receiver = kind(message, client.host.window, len(self.clients))
            client.pacer = ReadPacer(client.host.window * BUFFER_BYTES_A_DATAGRAM, self.now)
        elif isinstance(message, Round):
            client.receiver.on_round(message, self._rounds[message.number][1][client.number])
        elif isinstance(message, Repair):
            client.receiver.on_repair(message)
        else:
            client.joined = message.cause != "slow"
            if message.cause:
                client.receiver.abandon()

    def _send_up(self, client, messages, time):
        client.uplink_bytes += sum(len(frames.pack(m)) + TLS_RECORD + TCP_HEADERS for m in messages)
        self._at(after(client.host.faded, time) + self.delay, self._answer, client, messages)

    def _answer(self, client, messages):
        self._inputs += [(client, message) for message in messages]
        if not self.sender.paced:
            self._wake_server(self.now)
        self.wire_bytes += TCP_HEADERS
        self.link.cross(TCP_HEADERS, self.now)  # The server's acknowledgement.

    def _decode(self, client, gathered):
        if not self._sealer:
            self._check(client, gathered)
        client.decoded += 1
        self.decoded_at[gathered.number] = client.had_at[gathered.number] = self.now
        seconds = client.host.decoding * self.random.uniform(0.5, 1.5)
        client.decodes_until = max(client.decodes_until, self.now) + seconds
        self._send_up(client, [Done(gathered.number, int(seconds * 1e6))], client.decodes_until)

    def _check(self, client, gathered):
        data, needs = self._rounds[gathered.number]
        stream, edges = gathered.stream, np.diff(needs[client.number], prepend=0, append=0)
        for start, stop in np.flatnonzero(edges).reshape(-1, 2) * PIECE:
            wanted = bytes(data[start:stop])
            assert stream[start : start + len(wanted)] == wanted
