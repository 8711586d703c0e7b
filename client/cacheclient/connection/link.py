"""The connection to the server, made again with back-off when it breaks."""

import asyncio
import logging
import random
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from cacheclient.cache.folder import Cache, default_folder
from codedcache.errors import CodedCacheError, Disconnected, ProtocolError, UsageError
from codedcache.system.channel import Channel
from codedcache.system.connect import connect, receive
from codedcache.system.files import local_invite_path
from codedcache.wire.invite import Invite
from codedcache.wire.messages import Changed, Message, Welcome

log = logging.getLogger(__name__)

T = TypeVar("T")
M = TypeVar("M", bound=Message)
Progress = Callable[[str, int, int], None]

DEFAULT_TIMEOUT = 60.0
_FIRST_TIMEOUT = 3.0


@dataclass(frozen=True)
class Access:
    """How a client reaches its server and its cache."""

    invite: str | None
    client: int
    cache_dir: Path | None = None
    timeout: float | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.client < 1 << 31:
            raise UsageError(f"Id {self.client} is out of range; ids run from 0 to K - 1.")
        if self.timeout is not None and not self.timeout >= 0:
            raise UsageError(f"--timeout must be 0 or more seconds, not {self.timeout}.")

    @property
    def patience(self) -> float:
        return DEFAULT_TIMEOUT if self.timeout is None else self.timeout


def find_invite(text: str | None) -> Invite | None:
    """The given invite, or else that of this user's server on this machine."""
    if text is not None:
        return Invite.parse(text)
    try:
        return Invite.parse(local_invite_path().read_text())
    except (OSError, ValueError):
        return None


class Link:
    """One connection. A message that arrives while another is awaited goes to `handle`."""

    welcome: Welcome

    def __init__(self, channel: Channel, invite: Invite, access: Access, cache: Cache) -> None:
        self.channel = channel
        self.invite = invite
        self.access = access
        self.cache = cache
        self.changed = False
        self.handle: Callable[[Message], Awaitable[None]] = self._unexpected

    def send(self, message: Message) -> None:
        self.channel.send(message)

    async def step(self) -> None:
        await self.handle(await receive(self.channel))

    async def expect(self, kind: type[M]) -> M:
        while not isinstance(message := await receive(self.channel), kind):
            await self.handle(message)
        return message

    async def _unexpected(self, message: Message) -> None:
        if not isinstance(message, Changed):
            raise ProtocolError(f"The server sent {type(message).__name__} out of turn.")
        self.changed = True


async def persist(access: Access, role: str, work: Callable[[Link], Awaitable[T]]) -> T:
    """Runs the work on a connection, and again on a new one whenever that breaks.

    A server that was never reached is given up sooner, since the cause is usually a mistake.
    """
    patience = _FIRST_TIMEOUT if access.timeout is None else access.timeout
    since, pause, reached = time.monotonic(), 0.0, False
    while True:
        invite, connected_at = find_invite(access.invite), None
        try:
            if not invite:
                raise Disconnected("none has left an invite")
            link = await _open(invite, access, role)
            connected_at, patience, reached = time.monotonic(), access.patience, True
            try:
                return await work(link)
            finally:
                link.channel.close()
        except Disconnected as error:
            now = time.monotonic()
            if connected_at and (now - connected_at > 1 or link.channel.received_bytes > 1 << 16):
                since, pause = now, 0.0
            where = f"at {invite.address}" if invite else "on this machine"
            if now - since >= patience:
                raise CodedCacheError(_give_up(where, error, reached, bool(invite))) from None
            if connected_at:
                log.warning("Lost the server %s (%s); connecting again.", where, error)
            elif not pause:
                log.info("Waiting for a server %s.", where)
        pause = min(max(0.1, 1.5 * pause), 5)
        await asyncio.sleep(min(pause * random.uniform(0.7, 1), since + patience - now))


async def _open(invite: Invite, access: Access, role: str) -> Link:
    cache = Cache(access.cache_dir or default_folder(invite.fingerprint, access.client))
    channel = await connect(invite, role, access.client, cache.token)
    try:
        link = Link(channel, invite, access, cache)
        link.welcome = await link.expect(Welcome)
    except BaseException:
        channel.close()
        raise
    return link


def _give_up(where: str, error: Disconnected, reached: bool, invited: bool) -> str:
    if reached:
        return f"Lost the server {where} ({error}); run the command again to resume."
    if not invited:
        return "No server runs on this machine; start `cachesrv serve`, or give --invite."
    return f"No server answers {where} ({error}); check that `cachesrv serve` is running there."
