"""Finding the address to serve on, also when the machine has only just booted."""

import asyncio
import logging
import socket

from cachesrv.setup.network import DEFAULT_PORT, Network, NoAddress, choose_network
from cachesrv.setup.remembered import Remembered
from cachesrv.setup.settings import Settings
from cachesrv.setup.state import State
from codedcache.errors import CodedCacheError

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1.0
_FOLLOW_SECONDS = 2.0
"""A name is looked up again this often, which is little for a resolver and soon for a room."""


async def wait_for_network(settings: Settings, state: State, remembered: Remembered) -> Network:
    """An address that has worked before is waited for. Any other is likely a typing mistake."""
    told = False
    while True:
        try:
            network = await asyncio.to_thread(choose_network, settings, state.fingerprint())
            if not (network.local and network.bind in ("0.0.0.0", "::") and _was_on_a_lan(state)):
                return network
            problem = "No interface but loopback has an address."
        except NoAddress as error:
            if not remembered.has_listened(settings):
                raise
            problem = str(error)
        if not told:
            told = True
            log.warning("%s Waiting for it; to serve elsewhere, give another --host.", problem)
        await asyncio.sleep(_LOOK_SECONDS)


def listen(network: Network, settings: Settings, state: State) -> socket.socket:
    last = state.address()
    listener = network.listen(settings.port, last[1] if last else None)
    port = listener.getsockname()[1]
    if settings.port is None and not last and port != DEFAULT_PORT and not network.local:
        log.warning(
            "Port %d is in use, so the server takes port %d, and keeps it from now on. "
            "Allow that one in the firewall, or choose one with --port.",
            *(DEFAULT_PORT, port),
        )
    if network.local and network.host not in (network.bind, network.group.source, "localhost"):
        log.warning(
            "The name %s means %s here, so no other machine can connect; "
            "give --host an address on the LAN.",
            *(network.host, network.bind),
        )
    return listener


async def follow_address(network: Network, settings: Settings, fingerprint: bytes) -> None:
    """Raises once the address to serve on is another one. One that is only away may come back."""
    while True:
        await asyncio.sleep(_FOLLOW_SECONDS)
        try:
            now = await asyncio.to_thread(choose_network, settings, fingerprint)
        except (CodedCacheError, OSError):
            continue
        gone = network.group.source not in now.interface.addresses
        if not now.local and (
            gone or now.bind != network.bind or now.interface.number != network.interface.number
        ):
            raise CodedCacheError(
                f"The server's address has changed from {network.group.source} to "
                f"{now.group.source}; start it again. Renew the invites, unless --host is a name."
            )


def _was_on_a_lan(state: State) -> bool:
    last = state.address()
    return bool(last and not last[0].startswith("127.") and last[0] != "::1")
