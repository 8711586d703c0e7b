"""Keeping the store ahead of the gateway's readers, over one connection after another."""

import asyncio
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import inf
from typing import Any

from cacheclient.cache.client_plan import open_client_plan
from cacheclient.cache.wholes import WholeSegments
from cacheclient.catalogue.local import LocalCatalogue, Unavailable
from cacheclient.connection.connection import Connection, Retry
from cacheclient.delivery.decoder import Decoded
from cacheclient.gateway.readahead.fetcher import SegmentFetcher
from cacheclient.gateway.readahead.reader import Reader
from cacheclient.gateway.readahead.readers import Readers
from cacheclient.legacy.catalogue import follower_for
from codedcache.scheduling.film_rates import is_news
from codedcache.segments import Segment
from codedcache.system.waiting import wait_until_set
from codedcache.wire.messages import FilmRate

_REFRESH_SECONDS = 0.5
"""While there are readers, their deadlines follow their pace this often."""
_SEEK_SECONDS = 0.05
"""A player that seeks opens its next response within this time of closing the last one."""
_READ_AHEAD_FRACTION = 0.5
"""Read-ahead may take this much of the space for kept segments. The rest holds what was read."""
_HOLD_WANTS_SECONDS = 2
"""How long wants may wait for the server to learn what is cached, so that they can be coded."""
_SILENT_SECONDS = 5
"""After this much silence the link counts as down, though the connection may yet survive.
Heartbeats come at least every two seconds, and TCP by satellite needs two more to repair one."""
_RESTART_SECONDS = 2
"""A request waits this long after a start or a break, so that a quick restart goes unnoticed."""
_RECONNECT_SECONDS = 0.4
"""Later a request waits only this long, which is enough to reach a server that has come back."""
_GONE_SECONDS = 0.5
"""A segment that the server could not read is asked for again after this long."""


class Supply:
    """Owns the readers' wants and the `view` connection that meets them. It is the decoder's sink.

    SiteLibrary tells it what readers do, and `run` gives it each new connection through `serve`.
    """

    def __init__(
        self, catalogue: LocalCatalogue, wholes: WholeSegments, retry: Retry, buffer_bytes: int
    ) -> None:
        self._catalogue = catalogue
        self._wholes = wholes
        self._retry = retry
        self._buffer_bytes = buffer_bytes
        self._readers = Readers()
        self._connection: Connection | None = None
        self._fetcher: SegmentFetcher | None = None
        self._server: str | None = None
        self._connected = asyncio.Event()
        self._disconnected_at = time.monotonic()
        self._gone_at: dict[Segment, float] = {}  # When the server said that it lacks each.
        self._arrivals: dict[Segment, asyncio.Event] = {}  # For those that readers wait for.
        self._passing: set[Segment] = set()  # These go to their reader through memory alone.
        self._told_rate = 0  # The rate of this box's films that the server was last told.
        self._review: asyncio.TimerHandle | None = None

    @property
    def is_online(self) -> bool:
        channel = self._connection.channel if self._connection else None
        return bool(channel and not channel.is_closed and channel.silence < _SILENT_SECONDS)

    def state(self) -> dict[str, Any]:
        return {
            "server": self._server,
            "connected": self.is_online,
            "cause": "" if self.is_online else self._cause(),
            "transport": self._fetcher.transport if self._fetcher else None,
            "readers": len(self._readers),
        }

    async def serve(self, connection: Connection) -> None:
        """Follows the catalogue and fetches segments on this connection, until it breaks."""
        client_plan = open_client_plan(
            connection.cache, connection.welcome, connection.access.client
        )
        await client_plan.build()
        fetcher = SegmentFetcher(
            connection, client_plan, self, self._buffer_bytes, self._on_gone, self._review_soon
        )

        async def start_fetching() -> None:
            await client_plan.wait_until_declared(_HOLD_WANTS_SECONDS)
            self._fetcher = fetcher
            self._review_soon()

        def take_rate(film_rate: FilmRate) -> None:
            self._readers.fleet_rate = film_rate.bytes_a_second

        connection.register({FilmRate: take_rate})
        self._told_rate = 0
        starting = asyncio.create_task(start_fetching())
        self._connection, self._server = connection, connection.invite.address
        self._connected.set()
        try:
            async with self._catalogue.following(connection, follower_for(connection)):
                while True:
                    await connection.step()
        finally:
            starting.cancel()
            self._connection = self._fetcher = None
            self._disconnected_at = time.monotonic()
            self._connected.clear()
            await fetcher.close()

    async def wait_until_online(self) -> None:
        """Waits briefly, and raises Unavailable with the cause if the server stays away."""
        self._retry.hurry()
        left = self._disconnected_at + _RESTART_SECONDS - time.monotonic()
        await wait_until_set(self._connected, max(left, _RECONNECT_SECONDS))
        if not self.is_online:
            raise Unavailable(f"This is not stored here. {self._cause()}")

    @contextmanager
    def reading(self, new: Reader) -> Iterator[Reader]:
        """Yields the reader to use, which is an earlier one if this range follows on from it."""
        reader = self._readers.open(new)
        self._review_soon(_REFRESH_SECONDS)
        try:
            yield reader
        finally:
            self._readers.close(reader)
            self._review_soon(_SEEK_SECONDS)

    def on_given(self, reader: Reader, size: int) -> None:
        if reader.give(size, time.monotonic()):
            self._review_soon()

    def on_miss(self, reader: Reader) -> None:
        if reader.on_miss():
            self._review_soon()

    async def read_short(
        self, reader: Reader, segment: Segment, start: int, stop: int
    ) -> bytes | None:
        """The range straight from the server, if it is short and that is the cheaper way."""
        fetcher = self._fetcher
        if not (reader.is_short and fetcher and fetcher.has_short_reads and self.is_online):
            return None
        if not self._readers.allow_short_read(segment, stop - start):
            return None
        return await fetcher.read(segment, start, stop)

    async def wait_for(self, segment: Segment, seconds: float) -> None:
        """Returns when the segment has come or is gone, or after those seconds."""
        await wait_until_set(self._arrivals.setdefault(segment, asyncio.Event()), seconds)

    def is_gone(self, segment: Segment) -> bool:
        """Whether the server has just said that it can't send the segment."""
        return time.monotonic() < self._gone_at.get(segment, -inf) + _RESTART_SECONDS

    def write(self, decoded: Decoded) -> None:
        passing = self._passing
        self._wholes.put(pair for pair in decoded if pair[0] not in passing)
        self._wholes.put_in_memory(pair for pair in decoded if pair[0] in passing)

    def on_written(self, segments: Sequence[Segment]) -> None:
        for segment in segments:
            self._gone_at.pop(segment, None)
            self._wake_readers_of(segment)

    def _on_gone(self, segment: Segment) -> None:
        self._gone_at[segment] = time.monotonic()
        self._wake_readers_of(segment)

    def _wake_readers_of(self, segment: Segment) -> None:
        if arrival := self._arrivals.pop(segment, None):
            arrival.set()

    def _cause(self) -> str:
        if self._connection:
            return f"The server at {self._server} has stopped answering."
        return self._retry.cause

    def _review_soon(self, seconds: float = 0.0) -> None:
        """Has the wants brought up to date within that time. Many calls make one review."""
        loop = asyncio.get_running_loop()
        if self._review and self._review.when() > loop.time() + seconds:
            self._review.cancel()
            self._review = None
        self._review = self._review or loop.call_later(seconds, self._review_wants)

    def _review_wants(self) -> None:
        self._review, now = None, time.monotonic()
        wanted = self._readers.wanted(int(_READ_AHEAD_FRACTION * self._wholes.capacity), now)
        self._wholes.protect(frozenset(segment.id for segment in wanted))
        self._passing = self._readers.not_worth_keeping(self._wholes.capacity, now)
        self._gone_at = {s: at for s, at in self._gone_at.items() if s in wanted}
        self._arrivals = {s: event for s, event in self._arrivals.items() if s in wanted}
        if self._fetcher and self._connection:
            lacking = {
                segment: deadline
                for segment, deadline in wanted.items()
                if segment.id not in self._wholes
                and now > self._gone_at.get(segment, -inf) + _GONE_SECONDS
            }
            if lacking:  # A reader may be waiting, and must soon learn of a dead link.
                self._connection.channel.ping()
            self._fetcher.want(lacking, (reader.file for reader in self._readers.active(now)))
            is_in_fleet = bool(self._connection.welcome.idle_seconds)
            if is_in_fleet and is_news(rate := self._readers.highest_rate, self._told_rate):
                self._told_rate = rate
                self._connection.send(FilmRate(rate))
        if self._readers or wanted or (self._fetcher and self._fetcher.transport):
            self._review_soon(_REFRESH_SECONDS)
