"""The client's end of the multicast: a socket, a Receiver, and advice when nothing arrives."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from cacheclient.connection.connection import Connection
from codedcache.errors import ProtocolError, UsageError
from codedcache.system import receiving_card
from codedcache.system.interfaces import Interface, datagram_for_mtu, datagram_limit, interface_of
from codedcache.system.multicast import Group, GroupSocket
from codedcache.system.simulated_link import DatagramDropper, SimulatedLink
from codedcache.system.waiting import wait_until_set
from codedcache.transport import datagram
from codedcache.transport.gathered import Gathered
from codedcache.transport.receiver import Receiver
from codedcache.wire.invite import format_address
from codedcache.wire.messages import (
    ASIDE,
    SLOW,
    TCP_IS_FASTER,
    Ready,
    Repair,
    Reporting,
    Round,
    Route,
    Stream,
)

log = logging.getLogger(__name__)

_REJOIN_SECONDS = 2
"""A client that hears nothing joins again this often, in case a switch has forgotten it."""


class MulticastReader:
    """Owns one Download's socket, its membership of the group, and the current stream's Receiver.

    The Download passes it the server's messages about the multicast, and gets each round that has
    been gathered. It sends the Receiver's feedback itself.
    """

    def __init__(
        self,
        connection: Connection,
        clients: int,
        buffer_bytes: int,
        on_gathered: Callable[[Gathered], None],
    ) -> None:
        """With no buffer, or if the group can't be joined, it asks for TCP."""
        self._connection = connection
        self._clients = clients
        self._on_gathered = on_gathered
        self._group = group = Group(
            connection.welcome.group, connection.welcome.group_port, connection.welcome.source
        )
        self._name = format_address(group.address, group.port)  # The group, for the log.
        self._current: Receiver | None = None
        self._earlier_lost = self._earlier_rejected = 0  # Datagrams, in streams before this one.
        self._rejoining: asyncio.TimerHandle | None = None
        self._tcp_cause = ""  # Why the server took this client off the multicast, if it did.
        self._card_name = connection.access.interface
        self._datagram_bytes = datagram_limit(connection.channel.socket, group.address)
        self._dropper: DatagramDropper | None = None
        if link := SimulatedLink.from_environment():
            fitting = datagram_for_mtu(link.mtu, group.address)
            self._datagram_bytes = min(self._datagram_bytes, fitting)
            self._dropper = DatagramDropper(link, connection.access.client) if link.loss else None
        self._heard: asyncio.Event | None = None  # Only while it listens outside any stream.
        self._socket = self._open(buffer_bytes) if buffer_bytes else None
        self.fell_back = not self._socket  # It has had to use TCP at some time.
        self.ready = Ready(self._socket.buffer_bytes if self._socket else 0, self._datagram_bytes)

    @property
    def on_tcp(self) -> bool:
        return not self._socket or bool(self._tcp_cause)

    @property
    def lost(self) -> int:
        return self._earlier_lost + (self._current.lost if self._current else 0)

    @property
    def rejected(self) -> int:
        return self._earlier_rejected + (self._current.rejected if self._current else 0)

    def on_stream(self, stream: Stream) -> None:
        if not self._socket:
            raise ProtocolError("The server announced a stream out of turn.")
        self._earlier_lost, self._earlier_rejected = self.lost, self.rejected
        window = datagram.window(self.ready.buffer_bytes, self.ready.datagram_bytes)
        self._current = Receiver(stream, window, self._clients)
        if self._tcp_cause == ASIDE:
            self._tcp_cause = ""
            self._rejoin("")
        self._socket.start()

    def on_round(self, announcement: Round, needed: NDArray[np.bool_]) -> None:
        self._receiver.on_round(announcement, needed)
        self._pass_on()

    def on_repair(self, repair: Repair) -> None:
        self._receiver.on_repair(repair)
        self._pass_on()

    def on_reporting(self, reporting: Reporting) -> None:
        self._receiver.on_reporting(reporting)

    def on_route(self, route: Route) -> list[int]:
        """Returns the numbers of the rounds that will not be finished."""
        receiver, before, self._tcp_cause = self._receiver, self._tcp_cause, route.cause
        if route.cause not in ("", ASIDE) and not before:
            self.fell_back = True
            log.warning("%s; continuing over TCP.", self._diagnosis(route, receiver))
        elif before and not route.cause:
            log.info("Back on multicast.")
        self._rejoin(route.cause)
        return receiver.abandon() if route.cause else []

    async def hears_anything(self, seconds: float) -> bool:
        """Listens outside any stream, for that long at most."""
        if self._socket:
            self._heard = asyncio.Event()
            self._socket.start()
        return bool(self._heard and await wait_until_set(self._heard, seconds))

    async def close(self) -> None:
        if self._rejoining:
            self._rejoining.cancel()
        if self._socket:
            await self._socket.close()

    @property
    def _receiver(self) -> Receiver:
        if not self._current:
            raise ProtocolError("The server announced a round before its stream.")
        return self._current

    def _interface(self) -> Interface:
        """The one that the user named, or else the one that the connection uses."""
        if self._card_name:
            try:
                return receiving_card.find_card(self._card_name)
            except UsageError:
                raise OSError(f"the interface {self._card_name} is gone") from None
        if not (interface := interface_of(self._connection.channel.local)):
            raise OSError("the connection's interface is unknown")
        return interface

    def _open(self, buffer_bytes: int) -> GroupSocket | None:
        try:
            interface = self._interface()
            if self._card_name:
                fitting = receiving_card.largest_datagram(interface, self._group.address)
                self._datagram_bytes = min(self._datagram_bytes, fitting)
            return GroupSocket(
                self._group, interface, buffer_bytes, self._on_datagrams, self._on_batch
            )
        except OSError as error:
            reason = error.strerror or error
            log.warning("Can't join the group %s (%s); continuing over TCP.", self._name, reason)
            return None

    def _on_datagrams(self, data: memoryview, size: int, microseconds: int) -> None:
        if self._heard:
            self._heard.set()
            return
        if self._dropper:
            data = self._dropper.survivors(data, size)
        self._receiver.on_datagrams(data, size, microseconds)

    def _on_batch(self) -> int:
        """Follows each burst of reads. Returns the bytes that can come before an answer is due."""
        if self._heard:
            return 0
        self._receiver.flush(time.monotonic())
        self._pass_on()
        return self._receiver.bytes_until_report_is_due

    def _pass_on(self) -> None:
        """Sends the Receiver's messages to the server, and its complete rounds to the Download."""
        receiver = self._receiver
        for message in receiver.outbox:
            self._connection.send(message)
        for gathered in receiver.complete:
            self._on_gathered(gathered)
        receiver.outbox.clear()
        receiver.complete.clear()

    def _rejoin(self, cause: str) -> None:
        """A slow client leaves the group, to spare its link. One that hears nothing rejoins."""
        if self._rejoining:
            self._rejoining.cancel()
        if not self._socket:
            return
        try:
            if cause in (SLOW, ASIDE):
                self._socket.leave()
            elif cause or not self._socket.joined:
                self._socket.join(self._interface() if self._card_name else None)
        except OSError as error:
            log.debug("Can't join the group %s: %s", self._name, error.strerror or error)
        if cause not in ("", SLOW, ASIDE):
            loop = asyncio.get_running_loop()
            self._rejoining = loop.call_later(_REJOIN_SECONDS, self._rejoin, cause)

    def _diagnosis(self, route: Route, receiver: Receiver) -> str:
        if route.detail == TCP_IS_FASTER:
            return "TCP is faster than multicast on this network, as it often is on Wi-Fi"
        if route.cause == SLOW:
            return "This machine or its link is far slower than the others"
        if self._dropper:
            return "The simulated loss lets too little of the multicast through"
        if receiver.received:
            return (
                f"Multicast to {self._name} stopped, perhaps because a switch without an IGMP "
                "querier forgot the membership, or this process was paused"
            )
        if advice := self._reverse_path_advice():
            return (
                f"No multicast to {self._name} arrives on {self._card_name}, probably because the "
                f"reverse-path filter drops it (as root, run `{advice}`)"
            )
        where = f" on {self._card_name}" if self._card_name else ""
        other_card = "" if self._card_name else "; if it comes by another card, give --interface"
        return (
            f"No multicast to {self._name} arrives{where}, probably because a firewall blocks UDP "
            f"port {self._group.port}, or a switch, router or container bridge passes no multicast "
            f"(past a router, the server needs --ttl{other_card})"
        )

    def _reverse_path_advice(self) -> str | None:
        if self._card_name and ":" not in self._group.address:
            with suppress(OSError):
                return receiving_card.reverse_path_advice(self._interface())
        return None
