"""Multicast sockets, always tied to one interface.

On Linux one call moves a batch of datagrams (GSO and GRO) and arrivals carry kernel timestamps.
Elsewhere, or where the kernel refuses, each datagram takes a call.
"""

import asyncio
import errno
import ipaddress
import socket
import struct
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from io import FileIO
from socket import AF_INET6, IPPROTO_IP, IPPROTO_IPV6, IPPROTO_UDP, SOL_SOCKET
from typing import NamedTuple

from codedcache.system.interfaces import LINUX, Interface, family_of
from codedcache.system.read_pacing import ReadPacer
from codedcache.system.waiting import cancel_and_wait

if sys.platform == "linux":
    import fcntl

# Linux's numbers for options that the socket module does not name.
_UDP_SEGMENT, _UDP_GRO, _SIOCGSTAMP = 103, 104, 0x8906
_MULTICAST_ALL = {IPPROTO_IP: 49, IPPROTO_IPV6: 29}
_MTU_DISCOVER = {IPPROTO_IP: 10, IPPROTO_IPV6: 23}
_JOIN_SOURCE_GROUP = 46
_NEVER_FRAGMENT = 2
_TIMEVAL = struct.Struct("ll")
# IP_ADD_SOURCE_MEMBERSHIP and IP_DROP_SOURCE_MEMBERSHIP, which Python names only from 3.12.
_SOURCE_MEMBERSHIP = {"win32": (15, 16), "darwin": (70, 71)}.get(sys.platform)

_SOURCE_SPECIFIC = ipaddress.ip_network("232.0.0.0/8"), ipaddress.ip_network("ff30::/12")
_SEND_BUFFER = 2 << 20
"""Bytes. They hold the longest queue that rate control keeps at an interface of 100 Mbit/s."""
_SMALLEST_BUFFER = 4096
"""Bytes of socket buffer that no system refuses."""
_LARGEST_READ = 1 << 16
"""Bytes in one read. The kernel never joins more datagrams than fit in one of UDP's largest."""
_OPTION_BYTES = 32
"""Space for the one control message, which gives the size of the datagrams in a batch."""
_READS_A_TURN = 32
"""After this many reads the event loop gets a turn, so that a fast stream can't hold up TCP."""
_RUN = 64
"""The most datagrams that are read singly and handed on together. A GRO batch has as many."""


class Group(NamedTuple):
    address: str
    port: int
    source: str

    @property
    def level(self) -> int:
        return IPPROTO_IPV6 if ":" in self.address else IPPROTO_IP

    @property
    def source_specific(self) -> bool:
        return any(ipaddress.ip_address(self.address) in block for block in _SOURCE_SPECIFIC)

    def endpoint(self, interface: Interface) -> tuple[object, ...]:
        scope = (0, interface.number) if self.level == IPPROTO_IPV6 else ()
        return (self.address, self.port, *scope)


def _set_buffer(sock: socket.socket, option: int, size: int) -> int:
    """Asks for a buffer, for less while the system refuses, and returns what it gave."""
    if LINUX:
        size //= 2  # Linux doubles the request.
    while size >= _SMALLEST_BUFFER:
        try:
            sock.setsockopt(SOL_SOCKET, option, size)
            break
        except OSError:
            size //= 2
    return sock.getsockopt(SOL_SOCKET, option)


class Transmitter:
    """The server's socket, which sends to one group from one interface."""

    def __init__(self, group: Group, interface: Interface, ttl: int, offload: bool = LINUX) -> None:
        self.sent_bytes = 0
        self._offload = offload
        self.socket = sock = socket.socket(family_of(group.address), socket.SOCK_DGRAM)
        try:
            if sock.family == AF_INET6:
                sock.setsockopt(IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, interface.number)
                sock.setsockopt(IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
                sock.bind((group.source, 0, 0, interface.number))
            else:
                sock.setsockopt(IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(group.source))
                sock.setsockopt(IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
                sock.bind((group.source, 0))
            if LINUX:
                sock.setsockopt(group.level, _MTU_DISCOVER[group.level], _NEVER_FRAGMENT)
            _set_buffer(sock, socket.SO_SNDBUF, _SEND_BUFFER)
            sock.connect(group.endpoint(interface))
            sock.setblocking(False)
        except OSError:
            sock.close()
            raise

    def send(self, data: memoryview, size: int) -> memoryview:
        """Sends datagrams of `size` bytes. Returns those that the system had no space for."""
        while data:
            batch = self._offload and len(data) > size
            try:
                if batch:
                    option = IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", size)
                    sent = self.socket.sendmsg([data], [option])
                else:
                    sent = self.socket.send(data[:size])
            except OSError as error:
                if isinstance(error, BlockingIOError) or error.errno == errno.ENOBUFS:
                    break
                if not batch or error.errno not in (errno.EIO, errno.EINVAL, errno.EMSGSIZE):
                    raise
                self._offload = False
                continue
            self.sent_bytes += sent
            data = data[sent:]
        return data


class GroupSocket:
    """A client's socket. It owns the membership of one group, and the task that reads from it.

    The task calls `on_datagrams(data, size, microseconds)` for each read: `data` is datagrams of
    `size` bytes back to back, and the last of them arrived at that time. It calls `on_batch()`
    before it sleeps or yields. That may return how many more bytes can arrive before the sender
    waits for an answer, which allows a longer sleep.
    """

    def __init__(
        self,
        group: Group,
        interface: Interface,
        buffer_bytes: int,
        on_datagrams: Callable[[memoryview, int, int], None],
        on_batch: Callable[[], int | None],
        offload: bool = LINUX,
    ) -> None:
        self._group, self._interface = group, interface
        self._on_datagrams, self._on_batch = on_datagrams, on_batch
        self._offload = offload
        self._buffer = memoryview(bytearray(3 * _LARGEST_READ))
        self._task: asyncio.Task[None] | None = None
        self._single_size = 0
        self._places = lru_cache(1)(self._places_for)
        self.joined = False
        self.socket = sock = socket.socket(family_of(group.address), socket.SOCK_DGRAM)
        try:
            sock.setsockopt(SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self.buffer_bytes = _set_buffer(sock, socket.SO_RCVBUF, buffer_bytes)
            if offload:
                for level, option, value in (
                    (group.level, _MULTICAST_ALL[group.level], 0),
                    (IPPROTO_UDP, _UDP_GRO, 1),
                ):
                    with suppress(OSError):
                        sock.setsockopt(level, option, value)
                self._read = FileIO(sock.fileno(), closefd=False).readinto
                self._arrival()  # The first request turns timestamps on.
            try:
                sock.bind(group.endpoint(interface))
            except OSError:  # Windows can't bind a group's address.
                sock.bind(("", group.port))
            sock.setblocking(False)
            self.join()
        except OSError:
            sock.close()
            raise

    def join(self, interface: Interface | None = None) -> None:
        """Joins afresh, which makes the system announce the membership to switches again.

        An `interface` replaces the earlier one, as after a card was plugged in again.
        """
        with suppress(OSError):  # The earlier interface may be gone.
            self.leave()
        self._interface = interface or self._interface
        self.socket.setsockopt(self._group.level, *self._membership(join=True))
        self.joined = True

    def leave(self) -> None:
        if self.joined:
            self.joined = False
            self.socket.setsockopt(self._group.level, *self._membership(join=False))

    def start(self) -> None:
        if not self._task:
            self._task = asyncio.create_task(self._read_forever())

    async def close(self) -> None:
        if self._task:
            await cancel_and_wait(self._task)
        self.socket.close()

    async def _read_forever(self) -> None:
        """Sleeps only if the kernel stamps arrivals, since a sleep would else look like delay."""
        loop = asyncio.get_running_loop()
        pacer = ReadPacer(self.buffer_bytes, loop.time())
        while True:
            size, empty = self._drain()
            if not size:
                waited = await self._wait(loop)
                size, empty = self._drain()
                size += waited
            bytes_until_report_is_due = self._on_batch() or 0
            pause = pacer.pause_after(size, bytes_until_report_is_due, loop.time())
            await asyncio.sleep(pause if self._offload and empty else 0)

    async def _wait(self, loop: asyncio.AbstractEventLoop) -> int:
        """Waits for a datagram. Returns its size if the only way to wait was to read it."""
        ready = asyncio.Event()
        try:
            loop.add_reader(self.socket, ready.set)
        except NotImplementedError:  # Windows' default loop.
            with suppress(OSError):
                return self._deliver(await loop.sock_recv_into(self.socket, self._buffer))
            return 0
        try:
            await ready.wait()
        finally:
            loop.remove_reader(self.socket)
        return 0

    def _drain(self) -> tuple[int, bool]:
        """Reads for one turn. Returns the bytes read, and whether the socket is now empty."""
        total = 0
        for _ in range(_READS_A_TURN):
            try:
                if self._offload:
                    total += self._read_run()
                else:
                    total += self._deliver(self.socket.recv_into(self._buffer))
            except BlockingIOError:
                return total, True
            except OSError:  # Windows reports ICMP errors here; they cost no datagram.
                continue
        return total, False

    def _read_run(self) -> int:
        """Reads one batch from the kernel, or several single datagrams of one size."""
        length, options, _, _ = self.socket.recvmsg_into([self._buffer], _OPTION_BYTES)
        size = int.from_bytes(options[0][2], sys.byteorder) if options else length
        # A plain read is far cheaper, but it does not tell how the kernel cut a batch. So it is
        # used only once single datagrams of one size keep coming, and that size is assumed.
        steady = not options and length == self._single_size
        self._single_size = 0 if options else length
        if steady:
            for more in map(self._read, self._places(size)):
                length += more or 0
                if more != size:
                    break
        return self._deliver(length, size)

    def _places_for(self, size: int) -> list[memoryview]:
        """Where in the buffer the second and later datagrams of a run are read to."""
        count = min(_RUN, 2 * _LARGEST_READ // max(1, size))
        return [self._buffer[number * size :] for number in range(1, count)]

    def _deliver(self, length: int, size: int = 0) -> int:
        if length:
            self._on_datagrams(self._buffer[:length], size or length, self._arrival())
        return length

    def _arrival(self) -> int:
        """When the datagram that was read last arrived, in microseconds."""
        if sys.platform == "linux" and self._offload:
            try:
                stamp = fcntl.ioctl(self.socket, _SIOCGSTAMP, bytes(_TIMEVAL.size))
            except OSError:
                pass
            else:
                seconds, fraction = _TIMEVAL.unpack(stamp)
                return int(seconds * 1_000_000 + fraction)
        return time.time_ns() // 1000

    def _membership(self, *, join: bool) -> tuple[int, bytes]:
        group, family, number = self._group, self.socket.family, self._interface.number
        address = socket.inet_pton(family, group.address)
        # Leaving the whole group works even when the card is gone. Leaving only the source does
        # not, and the socket would then run out of memberships after twenty replugs.
        if group.source_specific and LINUX and join:
            # A struct group_source_req: the interface, then two sockaddr_storage.
            start = struct.pack("H", family) + bytes(6 if family == AF_INET6 else 2)
            source = socket.inet_pton(family, group.source)
            request = struct.pack("I0L128s128s", number, start + address, start + source)
            return _JOIN_SOURCE_GROUP, request
        if family == AF_INET6:
            option = socket.IPV6_JOIN_GROUP if join else socket.IPV6_LEAVE_GROUP
            return option, address + struct.pack("I", number)
        option = socket.IP_ADD_MEMBERSHIP if join else socket.IP_DROP_MEMBERSHIP
        if LINUX:  # A struct ip_mreqn names the interface by number, so it needs no address.
            return option, address + struct.pack("4xi", number)
        # Other systems take an interface's number in the form of an address in 0.0.0.0/8.
        own = self._interface.address(family)
        local = socket.inet_aton(own) if own else number.to_bytes(4)
        if group.source_specific and _SOURCE_MEMBERSHIP:
            return _SOURCE_MEMBERSHIP[not join], address + socket.inet_aton(group.source) + local
        return option, address + local
