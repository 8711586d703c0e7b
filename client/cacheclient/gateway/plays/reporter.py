"""Taking what viewers read to the disk, and from there to the server."""

import asyncio
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from math import inf

from cacheclient.cache.store import Store
from cacheclient.connection.connection import Connection
from cacheclient.gateway.plays.log import PlayLog
from cacheclient.gateway.plays.viewings import Reading, Viewings
from codedcache.system.waiting import wait_until_set
from codedcache.wire.levels import Since
from codedcache.wire.messages import Plays, PlaysSaved

_LOOK_SECONDS = 0.2
"""A new play, or the end of a response, reaches the disk within this time."""
_SAVE_SECONDS = 5
"""A kill loses at most this much of the bytes of responses that are under way."""
_SEND_SECONDS = 10
"""Bytes alone are reported this often. A thousand boxes then send a hundred messages a second."""
_RESEND_SECONDS = 15
"""A server that is still reading its library, or whose disk is full, does not answer."""
_IDLE_SECONDS = 600
"""While batches wait, their age goes to the disk this often, so that it outlasts a power cut."""
_WATCHING_SECONDS = 60
"""After a restart, whoever had read within this time goes on with the same play."""
_VIEWER_SECONDS = 30
"""Somebody counts as watching for this long after a read, since players read in bursts."""
_CLOSING_SECONDS = 2
"""A disk that has hung keeps the process from ending for this long at most."""


class PlayReporter:
    """Owns the viewings and the log of one cache. `run` is its task."""

    def __init__(self, store: Store, fingerprint: bytes) -> None:
        self._viewings = Viewings()
        self._log = PlayLog(store.cache.folder, partial(store.belongs_to, fingerprint))
        self._viewings.resumable = self._log.resumable
        self._thread = ThreadPoolExecutor(1, "plays")
        self._saving: Future[None] = self._thread.submit(self._log.save, None)
        self._connection: Connection | None = None
        self._wake = asyncio.Event()
        self._saved_at = self._sent_at = time.monotonic()
        self._save_now = self._send_now = False
        self._awaited: PlaysSaved | None = None

    @property
    def viewers(self) -> int:
        return self._viewings.count_since(time.monotonic() - _VIEWER_SECONDS)

    def on_given(self, reading: Reading, size: int) -> None:
        self._viewings.on_given(reading, size, time.monotonic())
        self._wake.set()

    def on_closed(self, reading: Reading) -> None:
        self._viewings.on_closed(reading)
        self._save_now = True
        self._send_now |= reading.is_at_the_end
        self._wake.set()

    def on_disk_news(self) -> None:
        self._save_now = True
        self._wake.set()

    @contextmanager
    def sending(self, connection: Connection) -> Iterator[None]:
        connection.register({PlaysSaved: self._on_saved})
        self._connection, self._awaited, self._send_now = connection, None, True
        self._wake.set()
        try:
            yield
        finally:
            self._connection = None

    async def run(self) -> None:
        while True:
            self._wake.clear()
            self._step(time.monotonic())
            is_busy = self._log.has_changes or self._viewings.has_doubts or not self._saving.done()
            await asyncio.sleep(_LOOK_SECONDS)
            if not (is_busy or (self._log and self._connection)):
                await wait_until_set(self._wake, _IDLE_SECONDS)

    async def close(self) -> None:
        self._log.add(self._viewings.take(inf))
        self._save(time.monotonic())
        closed = asyncio.wrap_future(self._thread.submit(self._log.close))
        self._thread.shutdown(wait=False)
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLOSING_SECONDS):
                await closed

    def _step(self, now: float) -> None:
        self._log.add(played := self._viewings.take(now))
        if any(each.plays for each in played):
            self._save_now = self._send_now = True
        patience = _SAVE_SECONDS if self._log.has_changes else _IDLE_SECONDS if self._log else inf
        if self._saving.done() and (self._save_now or now - self._saved_at >= patience):
            self._save(now)
        if self._log and self._connection and self._is_time_to_send(now):
            self._send(self._connection)
            self._sent_at, self._send_now = now, False

    def _save(self, now: float) -> None:
        watching = self._viewings.active_since(now - _WATCHING_SECONDS)
        self._saving = self._thread.submit(self._log.save, watching)
        self._saved_at, self._save_now = now, False

    def _is_time_to_send(self, now: float) -> bool:
        if self._awaited:
            return now - self._sent_at >= _RESEND_SECONDS
        return self._send_now or self._log.has_closed_batch or now - self._sent_at >= _SEND_SECONDS

    def _send(self, connection: Connection) -> None:
        if connection.welcome.level >= Since.PLAY_BATCHES:
            connection.send(batch := self._log.oldest())
            self._awaited = PlaysSaved(batch.run, batch.number)
        elif connection.welcome.level >= Since.PLAYS:
            batch = self._log.oldest()
            titles = [title for title in batch.titles if title.plays]
            connection.send(Plays(tuple(x.name for x in titles), tuple(x.plays for x in titles)))
            self._log.remove(batch.run, batch.number)

    def _on_saved(self, saved: PlaysSaved) -> None:
        if saved == self._awaited:
            self._log.remove(*saved)
            self._awaited = None
            self._wake.set()
