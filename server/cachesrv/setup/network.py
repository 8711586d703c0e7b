"""Where the server listens and multicasts. Unless told otherwise, it stays on this machine."""

import errno
import ipaddress
import logging
import socket
from collections.abc import Sequence
from typing import NamedTuple

from cachesrv.setup.settings import Settings
from codedcache.errors import CodedCacheError, UsageError
from codedcache.system.channel import reason
from codedcache.system.interfaces import Interface, family_of, interface_of, interfaces
from codedcache.system.multicast import Group, Transmitter
from codedcache.wire.invite import format_address

log = logging.getLogger(__name__)

DEFAULT_HOST = "127.0.0.1"
DEFAULT_PORT = 7741
DEFAULT_GROUP_PORT = 7742
_ONE_LINK_GROUPS = ipaddress.ip_network("224.0.0.0/24"), ipaddress.ip_network("ff02::/16")


class NoAddress(UsageError):
    """This machine lacks the address or interface, as it may early in a boot."""


class Network(NamedTuple):
    """The addresses that a server has chosen. It opens the sockets for them."""

    bind: str  # The address to listen on.
    host: str  # The address or name in the invite.
    interface: Interface
    group: Group
    ttl: int

    @property
    def local(self) -> bool:
        """Whether only this machine can connect."""
        address = ipaddress.ip_address(self.bind)
        return address.is_loopback or (address.is_unspecified and self.interface.loopback)

    def transmitter(self) -> Transmitter:
        if self.ttl > 1 and (cause := _why_not_routed(self.group)):
            log.warning("No router will pass the multicast on, despite --ttl: %s.", cause)
        try:
            return Transmitter(self.group, self.interface, self.ttl)
        except OSError as error:
            raise CodedCacheError(
                f"Can't multicast to {self.group.address} on {self.interface.name}: "
                f"{error.strerror}; check that it is up, or choose another --group or --interface."
            ) from None

    def listen(self, port: int | None, last_port: int | None) -> socket.socket:
        """With no port given, keeps the last one, so that invites stay valid across restarts."""
        if port is None:
            ports = [last_port] if last_port else [DEFAULT_PORT, 0]
        else:
            ports = [last_port, 0] if last_port and not port else [port]
        for candidate in ports:
            try:
                address = socket.getaddrinfo(self.bind, candidate, type=socket.SOCK_STREAM)[0][4]
                return socket.create_server(address, family=family_of(self.bind), backlog=4096)
            except OSError as error:
                failure = error
        problem = "the port is in use" if failure.errno == errno.EADDRINUSE else reason(failure)
        raise CodedCacheError(
            f"Can't listen on {format_address(self.bind, candidate)}: {problem}; "
            "stop what uses it, or choose another --port."
        )


def choose_network(settings: Settings, fingerprint: bytes, usual: Sequence[str] = ()) -> Network:
    """The addresses for these settings.

    `usual` names the interfaces that a server on 0.0.0.0 or :: has used before, earliest first.
    """
    given = (settings.host or DEFAULT_HOST).removeprefix("[").removesuffix("]")
    bind = host = _resolve(given)
    named = _named(settings.interface) if settings.interface is not None else None
    if ipaddress.ip_address(bind).is_unspecified:
        home = named or _only_lan(family_of(bind), usual)
        host = _address_on(home, family_of(bind))
    elif found := interface_of(bind):
        home = found
    else:
        raise NoAddress(f"--host {given} is not this machine's; it has {_choices()}.")
    interface = named or home
    if home.loopback and not interface.loopback:
        raise UsageError(
            f"--interface {interface.name} needs --host too, or no other machine can connect; "
            f"this one has {_choices()}."
        )
    if settings.group is not None:
        address, port = _parse_group(settings.group)
    elif ":" in host and not interface.loopback:  # Loopback interfaces carry no IPv6 multicast.
        address, port = f"ff15::cc:{fingerprint[:2].hex()}", DEFAULT_GROUP_PORT
    else:
        address, port = f"239.255.{1 + fingerprint[0] % 200}.{fingerprint[1]}", DEFAULT_GROUP_PORT
    family = family_of(address)
    at_home = interface == home and family == family_of(host)
    # Datagrams carry this address, and clients of a source-specific group join it.
    source = host.partition("%")[0] if at_home else _address_on(interface, family)
    ttl = settings.ttl if settings.ttl is not None else int(not interface.loopback)
    if not _is_address(given):  # Invites keep the name, so they outlive a change of address.
        host = given.encode("idna").decode()
    return Network(bind, host, interface, Group(address, port, source), ttl)


def _why_not_routed(group: Group) -> str | None:
    if any(ipaddress.ip_address(group.address) in block for block in _ONE_LINK_GROUPS):
        return f"{group.address} is a group for one link, so choose another --group"
    if ipaddress.ip_address(group.source).is_link_local:
        return f"its source {group.source} is link-local, so give the interface another address"
    return None


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def _resolve(host: str) -> str:
    if _is_address(host):
        return str(ipaddress.ip_address(host))
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise NoAddress(
            f"--host {host} is not an address; this machine has {_choices()}."
        ) from None
    addresses = [str(entry[4][0]) for entry in sorted(found, key=lambda entry: entry[0])]
    homes = {address: interface_of(address) for address in addresses}
    return next((x for x, home in homes.items() if home and not home.loopback), addresses[0])


def _choices() -> str:
    return ", ".join(f"{each.name} ({', '.join(each.addresses)})" for each in interfaces())


def _named(name: str) -> Interface:
    for interface in interfaces():
        if name in (interface.name, interface.description):
            return interface
    raise NoAddress(f"There is no interface '{name}' with an address; choose from {_choices()}.")


def _only_lan(family: int, usual: Sequence[str]) -> Interface:
    usable = [each for each in interfaces() if each.address(family)]
    usable = [each for each in usable if not each.loopback] or usable
    if known := [
        each for name in usual for each in usable if name in (each.name, each.description)
    ]:
        return known[0]  # A VPN or a bridge that has appeared since must not change the choice.
    if len(usable) != 1:
        raise NoAddress(
            f"Multicast goes out on one interface; give --host or --interface: {_choices()}."
        )
    return usable[0]


def _address_on(interface: Interface, family: int) -> str:
    if address := interface.address(family):
        return address
    version = 6 if family == socket.AF_INET6 else 4
    raise NoAddress(f"{interface.name} has no IPv{version} address; choose from {_choices()}.")


def _parse_group(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not host or (":" in host and not host.endswith("]")):
        host, port = text, str(DEFAULT_GROUP_PORT)
    try:
        address = ipaddress.ip_address(host.removeprefix("[").removesuffix("]"))
        if address.is_multicast and 0 < int(port) < 65536:
            return str(address), int(port)
    except ValueError:
        pass
    raise UsageError(
        f"--group {text} is not a multicast address and port; "
        "write it like 239.255.1.2:7742 or [ff15::1]:7742."
    )
