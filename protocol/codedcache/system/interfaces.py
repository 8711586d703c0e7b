"""This machine's network interfaces, and how large a datagram a path takes."""

import socket
import sys
from contextlib import suppress
from typing import NamedTuple

import ifaddr

from codedcache.transport.datagram import MAX_BYTES, MIN_BYTES

LINUX = sys.platform == "linux"
_WINDOWS = sys.platform == "win32"
ETHERNET_MTU = 1500
# Linux's IP_MTU and IPV6_MTU, which Python's socket module lacks.
_MTU_OPTION = {socket.AF_INET: (socket.IPPROTO_IP, 14), socket.AF_INET6: (socket.IPPROTO_IPV6, 24)}


class Interface(NamedTuple):
    name: str
    number: int  # The system's interface index.
    addresses: tuple[str, ...]
    description: str = ""  # It is accepted in place of the name.

    @property
    def loopback(self) -> bool:
        return "127.0.0.1" in self.addresses or "::1" in self.addresses

    def address(self, family: int) -> str | None:
        """An address of that family, link-local ones last."""
        usable = (address for address in self.addresses if family_of(address) == family)
        return min(usable, key=lambda address: address.startswith("fe80"), default=None)


def family_of(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def interfaces(include_unconfigured: bool = False) -> list[Interface]:
    return [
        Interface(
            # On Windows the adapter has its driver's description, and each address has the name.
            adapter.ips[0].nice_name if _WINDOWS and adapter.ips else adapter.nice_name,
            adapter.index or 0,
            tuple(ip.ip if isinstance(ip.ip, str) else ip.ip[0] for ip in adapter.ips),
            adapter.nice_name,
        )
        for adapter in ifaddr.get_adapters(include_unconfigured=include_unconfigured)
    ]


def interface_of(address: str) -> Interface | None:
    address = address.partition("%")[0].removeprefix("::ffff:")
    if address.startswith("127."):
        address = "127.0.0.1"
    return next((each for each in interfaces() if address in each.addresses), None)


def datagram_limit(connected: socket.socket, group: str) -> int:
    """The largest datagram to that group which the socket's path carries unfragmented."""
    limits = []
    if LINUX:
        with suppress(OSError):
            limits.append(connected.getsockopt(*_MTU_OPTION[connected.family]))
    if connected.type == socket.SOCK_STREAM:
        # TCP's maximum segment size reflects the MTU of both ends. Adding the IP and TCP headers
        # gives that MTU; Linux has also taken 12 bytes of timestamps off it.
        headers = (60 if connected.family == socket.AF_INET6 else 40) + 12 * LINUX
        with suppress(OSError, AttributeError):
            limits.append(connected.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) + headers)
    return datagram_for_mtu(min(limits, default=ETHERNET_MTU), group)


def datagram_for_mtu(mtu: int, group: str) -> int:
    """The IP and UDP headers come off the MTU."""
    return max(MIN_BYTES, min(MAX_BYTES, mtu - (48 if ":" in group else 28)))
