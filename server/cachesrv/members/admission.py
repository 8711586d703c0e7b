"""Admission: handshakes, the invite's secret, and who may use which id."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from cachesrv.members import commands, pairing
from cachesrv.members.room import Member, Room
from cachesrv.members.session import Session
from cachesrv.setup.state import State
from codedcache.errors import CodedCacheError, Disconnected, ProtocolError, StorageError, UsageError
from codedcache.system.channel import Channel
from codedcache.system.waiting import cancel_and_wait
from codedcache.wire import frames
from codedcache.wire import messages as m
from codedcache.wire.levels import Since

log = logging.getLogger(__name__)

MAX_STRANGERS = 256
"""Connections that have not been admitted yet. Past this, one of them is dropped. A fleet
gets three more for each of its machines, which all connect at once after a restart."""
MAX_LISTERS = 64
"""Connections in the role `list`, which need no id. Past this, one of them is dropped."""
HANDSHAKE_SECONDS = 10
_SIGN_OF_LIFE_SECONDS = 2.5
"""A connection that is silent for this long, which is over two heartbeats, gives up its id."""
_LOOK_SECONDS = 0.05
_LAST_MESSAGES_SECONDS = 0.1
"""How long a session gets to handle what arrived just before its connection ended."""
_UPGRADE = "upgrade codedcache on this machine."


class _Refusal(Exception):
    def __init__(self, cause: str, text: str) -> None:
        self.message = m.Refused(cause, text)


class Admission:
    """Owns every connection from its handshake to its end, and decides what each may do.

    `accept_forever` hands it connections. It answers a status or a pairing itself, and gives an
    admitted machine to a `Session`.
    """

    def __init__(self, room: Room, state: State, status: Callable[[], dict[str, Any]]) -> None:
        self.refused = 0
        self._room = room
        self._state = state
        self._status = status
        self._context = state.tls_context()
        self._strangers: list[Channel] = []  # All that have not been admitted yet.
        # A pairing blocks the event loop while it is saved, so pairings run one to a loop's turn.
        self._pairing = asyncio.Lock()
        self._tasks: dict[asyncio.Task[None], Channel] = {}

    def protocol(self) -> Channel:
        return Channel(self._context, frames.HELLO_BYTES, self._accept)

    def enforce(self, secrets: Sequence[bytes]) -> None:
        """Drops whoever these secrets no longer admit. Those who have the new one come back."""
        for member in self._room.members:
            if not self._room.roster.accepts(member.hello.secret, member.hello.key, secrets):
                member.channel.close()

    async def close(self) -> None:
        for task, channel in self._tasks.items():
            channel.close()
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks)

    def _accept(self, channel: Channel) -> None:
        self._strangers.append(channel)
        known = len(self._room.roster.machines) if self._room.is_fleet else 0
        if len(self._strangers) > MAX_STRANGERS + 3 * known:
            _drop_one(self._strangers)
        task = asyncio.create_task(self._serve(channel))
        self._tasks[task] = channel
        task.add_done_callback(self._tasks.pop)

    async def _serve(self, channel: Channel) -> None:
        trusted = False
        try:
            async with asyncio.timeout(HANDSHAKE_SECONDS):
                hello = await channel.receive()
            if not isinstance(hello, m.Hello):
                raise ProtocolError("A connection must start with Hello.")
            self._check(hello, channel)
            trusted = True
            await self._admit(channel, hello)
        except (Disconnected, TimeoutError) as error:
            log.debug("The connection from %s ended: %s", channel.peer, error)
        except _Refusal as refusal:
            self.refused += 1
            log.debug("Refused %s: %s", channel.peer, refusal.message.text)
            channel.send(refusal.message)
        except CodedCacheError as error:
            self.refused += 1
            level = (
                logging.WARNING if trusted and isinstance(error, ProtocolError) else logging.DEBUG
            )
            log.log(level, "Dropped the connection from %s: %s", channel.peer, error)
            cause = "usage" if isinstance(error, UsageError) else "failure"
            channel.send(m.Refused(cause, str(error) if trusted else "The server refused."))
        except Exception:
            log.exception("Dropped the connection from %s after an internal error.", channel.peer)
        finally:
            channel.close()
            self._no_longer_a_stranger(channel)

    async def _admit(self, channel: Channel, hello: m.Hello) -> None:
        if hello.role == "status":
            channel.send(m.Status(self._status()))
            await channel.drain()
        elif hello.role == "command":
            await self._take_commands(channel, hello)
        elif hello.role == "pair":
            await self._pair(channel, hello)
        else:
            if hello.role in m.ID_ROLES:
                await self._take_id(channel, hello)
            else:
                self._limit_listers()
            await self._run(Member(channel, hello))

    def _limit_listers(self) -> None:
        listers = [x.channel for x in self._room.members if x.hello.role == "list"]
        listers = [channel for channel in listers if not channel.is_closed]
        if len(listers) >= MAX_LISTERS:
            _drop_one(listers)

    def _no_longer_a_stranger(self, channel: Channel) -> None:
        if channel in self._strangers:
            self._strangers.remove(channel)

    def _check(self, hello: m.Hello, channel: Channel) -> None:
        try:
            is_operator = hello.role in m.OPERATOR_ROLES
            secrets = (
                [self._state.secret("status")] if is_operator else self._state.invite_secrets()
            )
        except StorageError:
            raise _Refusal("busy", "the server can't read its secrets") from None
        key = b"" if hello.role == "pair" else hello.key  # Pairing always needs the current invite.
        if not self._room.roster.accepts(hello.secret, key, secrets):
            pairing.note_outdated_invite(self._room, hello)
            raise _Refusal("failure", f"{m.BAD_INVITE}; get a fresh one with `cachesrv invite`.")
        if hello.version != m.VERSION or hello.role not in m.ROLES:
            raise _Refusal(
                "failure", f"The server speaks protocol {m.VERSION}; upgrade codedcache."
            )
        if hello.role in m.ID_ROLES and hello.key:
            pairing.readmit_if_lost(self._room, hello, channel.peer)
        if hello.role in m.ID_ROLES or hello.role == "list":
            self._check_id(hello)

    def _check_id(self, hello: m.Hello) -> None:
        roster, K = self._room.roster, self._room.columns.K
        if hello.client >= roster.ids:
            text = (
                f"Id {hello.client} is out of range; this server has ids 0 to {roster.ids - 1}. "
                "It admits more with --extra-clients, or with a new plan for more --clients."
                + (" `cacheclient pair` gets this machine a free id." if hello.key else "")
            )
            # The server's options may be the mistake, so a machine that had the id keeps trying.
            waits = hello.watching or (
                hello.role == "sync" and hello.client in roster.machines and not hello.level
            )
            raise _Refusal("busy" if waits else "usage", text)
        if hello.client >= K and hello.level < Since.TWINS:
            raise _Refusal("failure", f"Id {hello.client} is an extra one; {_UPGRADE}")
        if hello.role == "list":
            return
        if self._room.sites.is_moved(hello.client) and hello.level < Since.TOLD_COLUMNS:
            raise _Refusal("failure", f"The plan has moved id {hello.client}'s share; {_UPGRADE}")
        try:
            roster.check(hello.client, hello.key)
            roster.check_space(hello.client)
        except CodedCacheError as error:
            raise _Refusal("failure", str(error)) from None

    async def _living(self, rivals: Callable[[], list[Member]]) -> Member | None:
        """One of those connections that still sends something, if there is one.

        The silent ones are closed, since a machine that lost power never closed its own.
        """
        heard = {rival: rival.channel.received_bytes for rival in rivals()}
        for rival in heard:
            rival.channel.ping()
        deadline = time.monotonic() + _SIGN_OF_LIFE_SECONDS
        while found := rivals():
            for rival in found:
                if rival.channel.received_bytes != heard.get(rival):
                    return rival
                if time.monotonic() > deadline:
                    rival.channel.close()
            await asyncio.sleep(_LOOK_SECONDS)
        return None

    async def _take_id(self, channel: Channel, hello: m.Hello) -> None:
        """An id may have one connection in each role, all on the same cache."""

        def rivals() -> list[Member]:
            others = self._room.connected(hello.client)
            return [x for x in others if x.hello.role == hello.role or x.hello.token != hello.token]

        if rival := await self._living(rivals):
            if hello.key and rival.channel.peer != channel.peer:
                raise _Refusal("failure", self._cloned(hello.client, rival))
            roles = {each.hello.role for each in self._room.connected(hello.client)}
            by_run = "view" in roles and rival.hello.role != "join"
            command = "run" if by_run else rival.hello.role
            raise _Refusal(
                "failure",
                f"Id {hello.client} is in use by another `cacheclient {command}` "
                f"at {rival.channel.peer}; choose another --id or stop that one.",
            )
        self._check(hello, channel)  # The secret or the pairing may have changed meanwhile.

    def _cloned(self, client: int, rival: Member) -> str:
        return (
            f"This disk is a clone of {self._room.roster.label(client)}, which is running at "
            f"{rival.channel.peer}; run `cacheclient pair --new` here for an id of its own."
        )

    async def _pair(self, channel: Channel, hello: m.Hello) -> None:
        room, roster = self._room, self._room.roster
        async with asyncio.timeout(HANDSHAKE_SECONDS):
            ask = await channel.receive()
        if not isinstance(ask, m.Pair) or len(hello.key) < pairing.KEY_BYTES:
            raise ProtocolError("Pairing needs a key and a name.")
        if (own := roster.owner_of(hello.key)) is not None:
            rival = await self._living(
                lambda: [x for x in room.connected(own) if x.channel.peer != channel.peer]
            )
            if rival:
                raise _Refusal("failure", self._cloned(own, rival))
        async with self._pairing:
            await asyncio.sleep(0)
            self._check(hello, channel)
            channel.send(pairing.pair(room, hello, ask, channel.peer))
        await channel.drain()

    async def _take_commands(self, channel: Channel, hello: m.Hello) -> None:
        self._no_longer_a_stranger(channel)
        channel.trust(frames.CLIENT_FRAME_BYTES)
        channel.send(m.Status({}))
        while isinstance(command := await channel.receive(), m.Command):
            self._check(hello, channel)
            channel.send(m.Status(await commands.obey(self._room, command)))
            await channel.drain()

    async def _run(self, member: Member) -> None:
        room, channel, hello = self._room, member.channel, member.hello
        self._no_longer_a_stranger(channel)
        channel.trust(frames.CLIENT_FRAME_BYTES)
        room.admit(member)
        if hello.role != "list":
            log.debug("Client %d connected from %s to %s.", hello.client, channel.peer, hello.role)
        task = asyncio.create_task(Session(room, member).run())
        try:
            # A session may be waiting for something other than its client when that one leaves.
            ends: list[asyncio.Future[Any]] = [task, channel.closed]
            await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
            await asyncio.wait([task], timeout=_LAST_MESSAGES_SECONDS)
        finally:
            room.remove(member)
            await cancel_and_wait(task)
            error = None if task.cancelled() else task.exception()
        if error:
            raise error


def _drop_one(channels: list[Channel]) -> None:
    """The oldest one from the busiest address goes, so that a flood keeps nobody else out."""
    busiest = Counter(channel.peer for channel in channels).most_common(1)[0][0]
    oldest = next(channel for channel in channels if channel.peer == busiest)
    channels.remove(oldest)
    oldest.close()
