"""Admission: handshakes, the invite's secret, and who may use which id."""

import asyncio
import hmac
import logging
from collections import Counter
from collections.abc import Callable
from typing import Any

from cachesrv.delivery.dispatcher import Dispatcher
from cachesrv.members.session import Session
from cachesrv.setup.state import State
from codedcache.errors import CodedCacheError, Disconnected, ProtocolError
from codedcache.system.channel import Channel
from codedcache.wire import frames
from codedcache.wire.messages import VERSION, Changed, Hello, Refused, Status

log = logging.getLogger(__name__)

MAX_STRANGERS = 256
MAX_LISTERS = 64
HANDSHAKE_SECONDS = 10
_SIGN_OF_LIFE_SECONDS = 2.5


class Admission:
    def __init__(
        self, service: Dispatcher, state: State, status: Callable[[], dict[str, Any]]
    ) -> None:
        self.sessions: list[Session] = []
        self.known: set[int] = set()
        self.refused = 0
        self._service = service
        self._state = state
        self._status = status
        self._context = state.tls_context()
        self._strangers: list[Channel] = []
        self._tasks: dict[asyncio.Task[None], Channel] = {}

    def protocol(self) -> Channel:
        return Channel(self._context, frames.HELLO_BYTES, self._accept)

    def announce_change(self) -> None:
        for session in self.sessions:
            if session.hello.role == "sync":
                session.channel.send(Changed())

    def enforce(self, secret: bytes) -> None:
        """Drops whoever came with another secret. Those who have the new one come back."""
        for session in self.sessions:
            if session.hello.secret != secret:
                session.channel.close()

    async def close(self) -> None:
        for task, channel in self._tasks.items():
            channel.close()
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks)

    def _accept(self, channel: Channel) -> None:
        self._strangers.append(channel)
        if len(self._strangers) > MAX_STRANGERS:
            # The oldest one from the busiest address goes, so a flood can't keep members out.
            busiest = Counter(stranger.peer for stranger in self._strangers).most_common(1)[0][0]
            oldest = next(stranger for stranger in self._strangers if stranger.peer == busiest)
            self._strangers.remove(oldest)
            oldest.close()
        task = asyncio.create_task(self._serve(channel))
        self._tasks[task] = channel
        task.add_done_callback(self._tasks.pop)

    async def _serve(self, channel: Channel) -> None:
        member = False
        try:
            hello = await self._hello(channel)
            if refusal := self._check(hello) or await self._claim(hello):
                self.refused += 1
                log.debug("Refused %s: %s", channel.peer, refusal.text)
                channel.send(refusal)
            elif hello.role == "status":
                channel.send(Status(self._status()))
                await channel.drain()
            else:
                member = True
                await self._run(Session(self._service, channel, hello))
        except (Disconnected, TimeoutError) as error:
            log.debug("The connection from %s ended: %s", channel.peer, error)
        except CodedCacheError as error:
            self.refused += 1
            level = logging.WARNING if member else logging.DEBUG
            log.log(level, "Dropped the connection from %s: %s", channel.peer, error)
            channel.send(Refused("failure", str(error) if member else "The server refused."))
        except Exception:
            log.exception("Dropped the connection from %s after an internal error.", channel.peer)
        finally:
            channel.close()

    async def _hello(self, channel: Channel) -> Hello:
        try:
            async with asyncio.timeout(HANDSHAKE_SECONDS):
                hello = await channel.receive()
        finally:
            if channel in self._strangers:
                self._strangers.remove(channel)
        if not isinstance(hello, Hello):
            raise ProtocolError("A connection must start with Hello.")
        return hello

    def _check(self, hello: Hello) -> Refused | None:
        secret = self._state.secret("status" if hello.role == "status" else "invite")
        clients = self._service.plan.K
        if not hmac.compare_digest(hello.secret, secret):
            return _WRONG_SECRET
        if hello.version != VERSION or hello.role not in ("join", "sync", "list", "status"):
            return Refused("failure", f"The server speaks protocol {VERSION}; upgrade codedcache.")
        if hello.role != "status" and hello.client >= clients:
            text = f"Id {hello.client} is out of range; this server has ids 0 to {clients - 1}."
            return Refused("usage", text)
        if (
            hello.role == "list"
            and sum(s.hello.role == "list" for s in self.sessions) >= MAX_LISTERS
        ):
            return Refused("busy", "the server is busy")
        return None

    def _rivals(self, hello: Hello) -> list[Session]:
        """An id has room for one join and one sync, on the same cache."""
        return [
            session
            for session in self.sessions
            if session.hello.role != "list"
            and session.client == hello.client
            and (session.hello.role == hello.role or session.hello.token != hello.token)
            and not session.channel.closed.done()
        ]

    async def _claim(self, hello: Hello) -> Refused | None:
        """A rival keeps the id if it shows a sign of life: a rebooted machine never hung up."""
        if hello.role not in ("join", "sync"):
            return None
        heard = {rival: rival.channel.received_bytes for rival in self._rivals(hello)}
        loop = asyncio.get_running_loop()
        deadline = loop.time() + _SIGN_OF_LIFE_SECONDS
        while rivals := self._rivals(hello):
            for rival in rivals:
                if rival.channel.received_bytes != heard.get(rival):
                    return Refused(
                        "failure",
                        f"Id {hello.client} is in use by another `cacheclient {rival.hello.role}` "
                        f"at {rival.channel.peer}; choose another --id or stop that one.",
                    )
                if loop.time() > deadline:
                    rival.channel.close()
            await asyncio.sleep(0.05)
        return None

    async def _run(self, session: Session) -> None:
        channel, hello = session.channel, session.hello
        if hello.role != "list":
            self.known.add(hello.client)
            log.debug("Client %d connected from %s to %s.", hello.client, channel.peer, hello.role)
        channel.reader.limit = frames.CLIENT_FRAME_BYTES
        channel.send(self._service.welcome)
        self.sessions.append(session)
        task = asyncio.create_task(session.run())
        try:
            # A session may be waiting for something other than its client when that one leaves.
            ends: list[asyncio.Future[Any]] = [task, channel.closed]
            await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
            await asyncio.wait([task], timeout=0.1)
        finally:
            self.sessions.remove(session)
            task.cancel()
            await asyncio.wait([task])
            error = None if task.cancelled() else task.exception()
        if error:
            raise error


_WRONG_SECRET = Refused(
    "failure", "The server does not accept this invite; get a fresh one with `cachesrv invite`."
)
