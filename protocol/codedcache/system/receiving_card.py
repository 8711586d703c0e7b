"""A network card on which only multicast arrives, as a satellite receiver's does."""

import socket
import struct
import sys
from contextlib import suppress
from pathlib import Path

from codedcache.errors import UsageError
from codedcache.system.interfaces import ETHERNET_MTU, Interface, datagram_for_mtu, interfaces

_GET_MTU = {"linux": 0x8921, "darwin": 0xC0206933}  # The ioctl SIOCGIFMTU.
_INTERFACE_REQUEST = struct.Struct("16si20x")  # A struct ifreq that holds a number.
_IPV4_SETTINGS = Path("/proc/sys/net/ipv4/conf")
_STRICT, _LOOSE = 1, 2


def find_card(name: str) -> Interface:
    """The interface of that name, which need not have an address."""
    cards = interfaces(include_unconfigured=True)
    if not (card := next((each for each in cards if name in (each.name, each.description)), None)):
        choices = (f"{x.name} ({', '.join(x.addresses) or 'no address'})" for x in cards)
        raise UsageError(f"There is no interface '{name}'; choose from {', '.join(choices)}.")
    return card


def largest_datagram(card: Interface, group: str) -> int:
    """The most bytes in a datagram to that group that fit one of the card's frames."""
    mtu = ETHERNET_MTU
    if sys.platform != "win32" and sys.platform in _GET_MTU:
        import fcntl

        with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as any_socket:
            request = _INTERFACE_REQUEST.pack(card.name.encode(), 0)
            answer = fcntl.ioctl(any_socket, _GET_MTU[sys.platform], request)
            mtu = _INTERFACE_REQUEST.unpack(answer)[1]
    return datagram_for_mtu(mtu, group)


def reverse_path_advice(card: Interface) -> str | None:
    """What to set, if Linux's reverse-path filter may be dropping the card's IPv4 multicast.

    The strict filter drops what arrives on a card that answers would not leave by. The loose one
    does so only on a card with no address. The higher of the card's setting and `all` counts.
    """
    try:
        modes = {x: int((_IPV4_SETTINGS / x / "rp_filter").read_text()) for x in ("all", card.name)}
    except (OSError, ValueError):
        return None
    if card.address(socket.AF_INET):
        changes = {card.name: _LOOSE} if max(modes.values()) == _STRICT else {}
    else:
        changes = {name: 0 for name, mode in modes.items() if mode}
    # sysctl writes a dot in an interface's name as a slash.
    settings = [f"net.ipv4.conf.{x.replace('.', '/')}.rp_filter={n}" for x, n in changes.items()]
    return f"sysctl -w {' '.join(settings)}" if settings else None
