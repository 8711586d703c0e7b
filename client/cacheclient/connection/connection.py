"""The connection to the server, made again with back-off when it breaks."""

import asyncio
import ipaddress
import logging
import random
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from cacheclient.cache.folder import CacheFolder, default_folder
from cacheclient.connection.access import Access, find_invite
from cacheclient.connection.pairing import Pairings
from codedcache.errors import CodedCacheError, Disconnected, DiskError, ProtocolError
from codedcache.system.channel import Channel
from codedcache.system.connect import connect, receive
from codedcache.system.waiting import wait_until_set
from codedcache.wire.invite import Invite
from codedcache.wire.messages import (
    BAD_INVITE,
    FORGOTTEN,
    ID_ROLES,
    Changed,
    Finished,
    Goodbye,
    Held,
    Message,
    SitePins,
    Welcome,
    id_pages,
)

log = logging.getLogger(__name__)

T = TypeVar("T")
M = TypeVar("M", bound=Message)
Handler = Callable[[Any], Awaitable[None] | None]

_FIRST_TIMEOUT = 3.0
"""Seconds until a server that was never reached is given up: the cause is usually a mistake."""
_FIRST_PAUSE, _GROWTH, _LONGEST_PAUSE = 0.1, 1.5, 5.0
"""The seconds between attempts to connect: the first pause, its growth factor, and its limit."""
_AFTER_TROUBLE_SECONDS = 30
"""Trouble that is not the link's tends to repeat, and each attempt costs the link some bytes."""
_JITTER = 0.3
"""Each pause is cut by up to this fraction, so that machines do not all reconnect at once."""
_WORKED_SECONDS, _WORKED_BYTES = 1, 1 << 16
"""A connection that lasted or carried this much has worked, so patience starts afresh."""
_LONGEST_IDLE_SECONDS = 45
"""Between heartbeats, whatever the server offers. A dead link is then noticed within a minute."""
_MENDED_BY_PAIRING = BAD_INVITE, FORGOTTEN, "has another certificate"
"""Words of the errors that end when this machine is paired again."""


class _ShutOut(Disconnected):
    """The server refuses a paired watcher, which keeps trying until it is paired again."""


class _Call(NamedTuple):
    """Posted to our own channel, so that it runs in turn with the server's messages."""

    function: Callable[[], None]


class Connection:
    """One connection to the server, and the only reader of its messages.

    Whoever waits in `step` or `expect` drives it. A message that is not the awaited one goes to
    the handler that is registered for its kind, and a kind without a handler is an error.
    """

    welcome: Welcome

    def __init__(
        self, channel: Channel, invite: Invite, access: Access, cache: CacheFolder, role: str = ""
    ) -> None:
        self.role = role
        self.channel = channel
        self.invite = invite
        self.access = access
        self.cache = cache
        self.replaced: list[bytes] = []  # The servers whose cache this one may take over.
        self.library_changed = False  # The server has said so since this was last cleared.
        self.on_pins: Callable[[], None] = lambda: None
        self.jobs: set[asyncio.Future[Any]] = set()
        self._handlers: dict[type[Message], Handler] = {
            Changed: self._on_changed,
            SitePins: self._on_pins,
        }

    @property
    def is_closed(self) -> bool:
        return self.channel.is_closed

    @property
    def closed(self) -> asyncio.Future[CodedCacheError]:
        """Its result is the error that has ended the connection."""
        return self.channel.closed

    def send(self, message: Message) -> None:
        self.channel.send(message)

    def tell_held(self, ids: Iterable[bytes], *, present: bool) -> None:
        for page in id_pages(ids):
            self.send(Held(page, present))

    def register(self, handlers: Mapping[type[Message], Handler]) -> None:
        """Each kind of message has one handler at a time."""
        assert self._handlers.keys().isdisjoint(handlers)
        self._handlers.update(handlers)

    def unregister(self, kinds: Iterable[type[Message]]) -> None:
        for kind in kinds:
            self._handlers.pop(kind, None)

    async def abandon_delivery(self) -> None:
        """Leaves a delivery that has failed here, and ignores what is still on its way."""
        self.send(Finished(False, 0, 0))
        while not isinstance(await receive(self.channel), Goodbye):
            pass

    async def step(self) -> None:
        await self._dispatch(await receive(self.channel))

    async def expect(self, kind: type[M]) -> M:
        while not isinstance(message := await receive(self.channel), kind):
            await self._dispatch(message)
        return message

    def start(
        self, pool: Executor, work: Callable[[], T], then: Callable[[T], None] = lambda _: None
    ) -> asyncio.Future[T]:
        """Runs blocking work. A later `step` raises its error, or passes its result to `then`."""
        job = asyncio.get_running_loop().run_in_executor(pool, work)

        def finish() -> None:
            if job in self.jobs:
                self.jobs.remove(job)
                then(job.result())

        job.add_done_callback(lambda _: self.channel.post(_Call(finish)))
        self.jobs.add(job)
        return job

    async def drop_jobs(self) -> None:
        jobs, self.jobs = self.jobs, set()
        await asyncio.gather(*jobs, return_exceptions=True)

    async def _dispatch(self, message: Message) -> None:
        if isinstance(message, _Call):
            message.function()
        elif not (handler := self._handlers.get(type(message))):
            raise ProtocolError(f"The server sent {type(message).__name__} out of turn.")
        elif (work := handler(message)) is not None:
            await work

    def _on_changed(self, _: Changed) -> None:
        self.library_changed = True

    def _on_pins(self, pins: SitePins) -> None:
        self.welcome, self.library_changed = self.welcome._replace(pins=pins.patterns), True
        self.on_pins()


class Retry:
    """Why a connection is down, and a way to cut its pause short."""

    def __init__(self, quiet: bool = False) -> None:
        self.cause = "Connecting to the server."
        self.log_level = logging.DEBUG if quiet else None
        self._hurry = asyncio.Event()
        self._followers: list[Retry] = []

    def follower(self) -> "Retry":
        """For another connection to the same server, which logs nothing and hurries with this."""
        self._followers.append(Retry(quiet=True))
        return self._followers[-1]

    def hurry(self) -> None:
        for each in self, *self._followers:
            each._hurry.set()

    async def pause(self, seconds: float) -> None:
        await asyncio.sleep(min(seconds, _FIRST_PAUSE))
        await wait_until_set(self._hurry, seconds - _FIRST_PAUSE)
        self._hurry.clear()


async def persist(
    access: Access,
    role: str,
    work: Callable[[Connection], Awaitable[T]],
    retry: Retry | None = None,
) -> T:
    """Runs the work on a connection, and again on a new one whenever that breaks."""
    retry = retry or Retry()
    patience = _FIRST_TIMEOUT if access.timeout is None else access.timeout
    since, pause, reached = time.monotonic(), 0.0, False
    while True:
        invite, connected_at = find_invite(access.invite), None
        try:
            if not invite:
                raise Disconnected("none has left an invite")
            connection = await _open_unless_shut_out(invite, access, role)
            connected_at, patience, reached = time.monotonic(), access.patience, True
            retry.hurry()
            try:
                return await work(connection)
            except (DiskError, ProtocolError) as error:
                if not access.watching:
                    raise
                # Nobody is there to start a watcher again, and the server or the disk may mend.
                log.warning("%s Trying again in %d s.", error, _AFTER_TROUBLE_SECONDS)
                connection.channel.close()
                retry.cause = str(error)
                await asyncio.sleep(_AFTER_TROUBLE_SECONDS)
                continue
            finally:
                connection.channel.close()
        except Disconnected as error:
            now = time.monotonic()
            if connected_at and (
                now - connected_at > _WORKED_SECONDS
                or connection.channel.received_bytes > _WORKED_BYTES
            ):
                since, pause = now, 0.0
            where = f"at {invite.address}" if invite else "on this machine"
            if now - since >= patience:
                raise CodedCacheError(give_up(where, error, reached, bool(invite))) from None
            before, retry.cause = retry.cause, f"No server answers {where} ({error})."
            if isinstance(error, _ShutOut):
                retry.cause = str(error)
                if retry.cause != before:
                    text = "%s This goes on by itself once `cacheclient pair` has been run here."
                    log.log(retry.log_level or logging.WARNING, text, error)
            elif connected_at:
                text = "Lost the server %s (%s); connecting again."
                log.log(retry.log_level or logging.WARNING, text, where, error)
            elif not pause or (access.watching and retry.cause != before):
                text = "Waiting for a server %s (%s)."
                log.log(retry.log_level or logging.INFO, text, where, str(error).rstrip("."))
        pause, seconds = next_pause(pause)
        await retry.pause(min(seconds, since + patience - now))


def next_pause(pause: float) -> tuple[float, float]:
    """The pause that follows that one, and the seconds of it to wait this time."""
    pause = min(max(_FIRST_PAUSE, _GROWTH * pause), _LONGEST_PAUSE)
    return pause, pause * random.uniform(1 - _JITTER, 1)


async def _open_unless_shut_out(invite: Invite, access: Access, role: str) -> Connection:
    try:
        return await _open(invite, access, role)
    except CodedCacheError as error:
        if access.watching and isinstance(error, DiskError):  # The pairing can't be read just now.
            raise Disconnected(str(error)) from None
        if access.watching and access.name and any(x in str(error) for x in _MENDED_BY_PAIRING):
            raise _ShutOut(str(error)) from None
        raise


async def _open(invite: Invite, access: Access, role: str) -> Connection:
    cache = CacheFolder(access.cache_dir or default_folder(invite.fingerprint, access.client))
    pairings = Pairings.load()
    if role in ID_ROLES:
        key = pairings.key(invite.fingerprint, access.client)
    else:  # After `invite --rotate --keep-paired`, the old invite lists only with a key.
        own = pairings.servers.get(invite.fingerprint.hex())
        key = bytes.fromhex(own.key) if own else b""
    if access.watching and access.name and role in ID_ROLES and not key:
        # Without its key this machine would turn up as a second, unpaired one under its old id.
        raise Disconnected("this machine's pairing has changed")
    name = access.name if key and access.name else ""
    more = {"key": key, "name": name, "watching": access.watching, "inbox": access.inbox}
    token = await asyncio.to_thread(lambda: cache.token)  # It asks a disk that may have hung.
    channel = await connect(invite, role, access.client, token, **more)
    try:
        connection = Connection(channel, invite, access, cache, role)
        connection.replaced = pairings.replaced_by(invite.fingerprint)
        connection.welcome = await connection.expect(Welcome)
        _check_group(connection.welcome)
        if seconds := connection.welcome.idle_seconds:
            channel.slow_heartbeats(min(seconds, _LONGEST_IDLE_SECONDS))
    except BaseException:
        channel.close()
        raise
    return connection


def _check_group(welcome: Welcome) -> None:
    with suppress(ValueError):
        group, source = map(ipaddress.ip_address, (welcome.group, welcome.source))
        if (
            group.is_multicast
            and group.version == source.version
            and 0 < welcome.group_port < 65536
        ):
            return
    raise ProtocolError("The server named a malformed multicast group.")


def give_up(where: str, error: Disconnected, reached: bool, invited: bool) -> str:
    if isinstance(error, _ShutOut):
        return str(error)
    if reached:
        return f"Lost the server {where} ({error}); run the command again to resume."
    if not invited:
        return "No server runs on this machine; start `cachesrv serve`, or give --invite."
    return f"No server answers {where} ({error}); check that `cachesrv serve` is running there."
