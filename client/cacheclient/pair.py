"""Pairing: getting an id and a name from the server, and remembering them with the invite."""

import asyncio
import logging
import os
import re
import socket
import time
from pathlib import Path
from typing import Any

from cacheclient.cache.folder import CacheFolder, default_caches
from cacheclient.connection.access import Access, find_invite
from cacheclient.connection.connection import give_up
from cacheclient.connection.pairing import Pairing, Pairings
from codedcache.errors import CodedCacheError, Disconnected, ProtocolError
from codedcache.system.connect import connect, receive
from codedcache.wire.invite import Invite
from codedcache.wire.messages import Pair, Paired, Signed

log = logging.getLogger(__name__)

_KEY_BYTES = 32
_PATIENCE_SECONDS = 3.0
_PAUSE_SECONDS = 0.3
_LONGEST_NOTICE = 1000
_HOST_NAME_LENGTH = 40
"""Characters of the host name that are used. It leaves space for a number after it."""


class _AnswerLost(CodedCacheError):
    """The server may have given an id to the key that it was sent."""


async def pair(
    text: str | None,
    name: str | None,
    client: int | None,
    new: bool,
    timeout: float | None,
    take_over: bool = False,
    cache_dir: Path | None = None,
) -> dict[str, Any]:
    """With `new`, this machine gets an id of its own though its disk has another's.

    With `take_over`, the server replaces the last one even though its address is another.
    """
    Access(text, client or 0, timeout=timeout)  # It checks the options.
    pairings = Pairings.load()
    if text is None and (current := pairings.current()):
        text = current.invite
    if not (invite := find_invite(text)):
        raise CodedCacheError("Give the invite that `cachesrv invite` prints on the server.")
    server = invite.fingerprint.hex()
    own = pairings.servers.get(server)
    if own and own.client is not None and not new and client != own.client:
        pairings.refuse_clone(own)
    earlier = pairings.current() if pairings.latest != server else None
    if earlier and (take_over or _address_of(earlier) == invite.address):
        pairings.replaced[server] = pairings.latest
    else:
        earlier = None
    before = Pairings.stored_bytes()
    if not own or new:
        if pairings.machine and pairings.machine.is_elsewhere():
            pairings.servers, earlier = {}, None
        # Stored first, so that an answer that gets lost costs no id.
        own = pairings.servers[server] = Pairing(os.urandom(_KEY_BYTES).hex())
        pairings.save()

    caches = [CacheFolder(cache_dir)] if cache_dir else default_caches(invite.fingerprint, None)
    preferred = [owner[1] for cache in caches if (owner := cache.owner())]
    if earlier and earlier.client is not None:  # Shares fit only the id that they were placed for.
        preferred.append(earlier.client)
    ask = Pair(
        name if name is not None else own.name or (earlier and earlier.name) or _host_name(),
        Signed(-1 if client is None else client),
        tuple(preferred),
    )
    try:
        paired = await _ask(invite, bytes.fromhex(own.key), ask, timeout)
    except CodedCacheError as error:
        if not isinstance(error, _AnswerLost):
            Pairings.restore(before)
        raise
    own.client, own.name = paired.client, paired.name
    own.invite = None if text is None else invite.reveal()
    pairings.latest = server
    pairings.save()
    if paired.notice:
        log.warning("%s", paired.notice[:_LONGEST_NOTICE])
    return {"id": paired.client, "name": paired.name, "server": invite.address, "new": paired.fresh}


async def _ask(invite: Invite, key: bytes, ask: Pair, timeout: float | None) -> Paired:
    deadline = time.monotonic() + (_PATIENCE_SECONDS if timeout is None else timeout)
    has_asked = False
    while True:
        try:
            channel = await connect(invite, "pair", key=key)
            try:
                if has_asked:
                    # A server of 1.0 hangs up without its refusal if Pair comes along with Hello.
                    await asyncio.wait([channel.closed], timeout=_PAUSE_SECONDS)
                channel.send(ask)
                has_asked = True
                answer = await receive(channel)
            finally:
                channel.close()
        except Disconnected as error:
            if time.monotonic() >= deadline:
                kind = _AnswerLost if has_asked else CodedCacheError
                raise kind(give_up(f"at {invite.address}", error, False, True)) from None
            await asyncio.sleep(_PAUSE_SECONDS)
            continue
        if not isinstance(answer, Paired):
            raise ProtocolError(f"The server sent {type(answer).__name__} out of turn.")
        return answer


def _address_of(pairing: Pairing) -> str | None:
    return Invite.parse(pairing.invite).address if pairing.invite else None


def _host_name() -> str:
    """Made safe for `send --to`, where digits are ids and commas part a list."""
    name = re.sub(r"[^\w-]+", "-", socket.gethostname().partition(".")[0])[:_HOST_NAME_LENGTH]
    return f"pc-{name}".rstrip("-") if re.fullmatch(r"[0-9-]*|all", name, re.IGNORECASE) else name
