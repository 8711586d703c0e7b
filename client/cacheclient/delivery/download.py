"""The client's part in a delivery, on one connection.

The event loop listens and answers. One thread decodes, verifies and writes, and another syncs
and renames, so a slow disk delays neither heartbeats nor feedback.
"""

import asyncio
import logging
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

from cacheclient.cache.store import Store
from cacheclient.connection.link import Link, Progress
from cacheclient.delivery.decoder import Decoder, Outcome
from cacheclient.delivery.multicast import MulticastReader
from cacheclient.outputs.files import Output, Outputs
from codedcache.coding.backlog import MAX_ROUNDS
from codedcache.coding.engine import Engine
from codedcache.coding.layout import unpack_layout
from codedcache.coding.rounds import RoundCode
from codedcache.errors import ProtocolError
from codedcache.segments import Segment, packet_bytes, split_ids
from codedcache.system.tuning import run_behind_others
from codedcache.transport import datagram
from codedcache.transport.gathered import Gathered
from codedcache.wire import messages as m

log = logging.getLogger(__name__)

_NAMES_A_MESSAGE = 200
_DIRECT_BYTES = 8 << 20
_FLUSH_BYTES = 4 << 20


class _Worked(NamedTuple):
    """Posted to our own channel when a thread has finished a job."""

    job: asyncio.Future[Outcome | None]


class Download:
    def __init__(
        self,
        link: Link,
        store: Store,
        engine: Engine,
        outputs: Outputs,
        buffer_bytes: int,
        progress: Progress,
    ) -> None:
        self.listening = MulticastReader(link, engine.array.K, buffer_bytes, self._on_gathered)
        self.dropped: set[Segment] = set()  # Their shares were damaged or absent.
        self._link = link
        self._engine = engine
        self._outputs = outputs
        self._progress = progress
        self._assembly = Decoder(engine, link.access.client, store, outputs)
        self._decoder = ThreadPoolExecutor(1, "decoder", run_behind_others)
        self._finisher = ThreadPoolExecutor(1, "finisher")
        self._jobs: set[asyncio.Future[Outcome | None]] = set()
        self._wanted: dict[bytes, Segment] = {}
        self._wanted_bytes = self._written_bytes = 0
        self._flushed_bytes = 0
        self._flushing: asyncio.Future[Outcome | None] | None = None
        self._named: set[bytes] = set()
        self._codes: dict[int, RoundCode] = {}
        self._direct = bytearray()
        self._direct_bytes = 0
        link.handle = self._handle

    async def get(self, files: Sequence[m.File], outputs: Sequence[Output]) -> None:
        """Returns when each output is in place or has lost a segment from the library."""
        self._wanted = {s.id: s for output in outputs for s in output.lacking.values()}
        self._wanted_bytes = self._written_bytes + sum(s.size for s in self._wanted.values())
        self._start(self._decoder, partial(self._assembly.expect, outputs))
        fresh = [file for file in files if file.name not in self._named]
        self._named.update(file.name for file in fresh)
        for at in range(0, len(fresh), _NAMES_A_MESSAGE):
            page = fresh[at : at + _NAMES_A_MESSAGE]
            self._link.send(m.Want(tuple(f.name for f in page), sum(f.size for f in page), b""))
        for ids in m.id_pages(self._wanted):
            self._link.send(m.Want((), 0, ids))
        self._link.send(self.listening.ready)
        try:
            while self._wanted or self._jobs:
                await self._link.step()
        finally:
            self._progress("Receiving", 0, 0)

    async def close(self) -> None:
        """Waits for the threads, so that nothing writes after it returns."""
        await self.listening.close()
        for pool in (self._decoder, self._finisher):
            await asyncio.to_thread(pool.shutdown, cancel_futures=True)
        await asyncio.gather(*self._jobs, return_exceptions=True)

    async def _handle(self, message: m.Message) -> None:
        match message:
            case _Worked(job):
                self._jobs.remove(job)
                if outcome := job.result():
                    self._on_outcome(outcome)
            case m.Stream():
                self.listening.on_stream(message)
            case m.Round():
                self._codes[message.number] = code = self._checked_code(message)
                self.listening.on_round(message, code)
            case m.Repair():
                self.listening.on_repair(message)
            case m.Route():
                for number in self.listening.on_route(message):
                    self._codes.pop(number, None)
            case m.Direct():
                await self._on_direct(message)
            case m.Gone():
                for key in split_ids(message.ids):
                    self._wanted.pop(key, None)
            case _:
                raise ProtocolError(f"The server sent {type(message).__name__} out of turn.")

    def _start(
        self, pool: ThreadPoolExecutor, work: Callable[[], Outcome | None]
    ) -> asyncio.Future[Outcome | None]:
        job = asyncio.get_running_loop().run_in_executor(pool, work)
        job.add_done_callback(lambda job: self._link.channel.post(_Worked(job)))
        self._jobs.add(job)
        return job

    def _on_gathered(self, gathered: Gathered) -> None:
        if code := self._codes.get(gathered.number):
            self._start(self._decoder, partial(self._assembly.decode, code, gathered))

    async def _on_direct(self, direct: m.Direct) -> None:
        self._direct += direct.data
        if len(self._direct) > self._link.welcome.segment_bytes:
            raise ProtocolError("The server sent more than a segment at once.")
        if direct.more:
            return
        data, self._direct = self._direct, bytearray()
        if segment := self._wanted.get(direct.id):
            job = self._start(
                self._decoder, partial(self._assembly.merge, segment, data, direct.whole)
            )
            self._direct_bytes += segment.size + 4096
            if self._direct_bytes > _DIRECT_BYTES:  # Meanwhile TCP holds the server back.
                self._direct_bytes = 0
                await asyncio.wait([job])

    def _on_outcome(self, outcome: Outcome) -> None:
        if outcome.round:
            self._codes.pop(outcome.round, None)
            self._link.send(m.Done(outcome.round, outcome.microseconds))
        if outcome.dropped and not self.dropped:
            log.warning("The cache is damaged; what it spoils comes again over TCP.")
        self.dropped.update(outcome.dropped)
        for ids in m.id_pages(segment.id for segment in outcome.dropped):
            self._link.send(m.Held(ids, present=False))
        for ids in m.id_pages(segment.id for segment in outcome.spoilt):
            self._link.send(m.Again(ids))
        for segment in outcome.written:
            self._wanted.pop(segment.id, None)
            self._written_bytes += segment.size
        if outcome.written:
            self._progress("Receiving", self._written_bytes, self._wanted_bytes)
        if outcome.whole:
            self._start(self._finisher, partial(self._outputs.finish, outcome.whole))
        elif (
            self._written_bytes - self._flushed_bytes >= _FLUSH_BYTES
            and self._flushing not in self._jobs
        ):
            self._flushed_bytes = self._written_bytes
            self._flushing = self._start(self._finisher, self._outputs.flush)

    def _checked_code(self, announcement: m.Round) -> RoundCode:
        F, limit = self._engine.F, self._link.welcome.segment_bytes
        code = RoundCode(self._engine, *unpack_layout(announcement.keys, announcement.layout))
        widths = [packet_bytes(segment.size, F) for segment in code.segments]
        if (
            not announcement.number
            or self._link.access.client not in code.demands
            or len(self._codes) > 4 * MAX_ROUNDS
            or code.size > m.MAX_ROUND_BYTES
            or announcement.piece_bytes + datagram.OVERHEAD < datagram.MIN_BYTES
            or announcement.piece_bytes + datagram.OVERHEAD > datagram.MAX_BYTES
            or any(F * sum(widths[i] for i in d.segments) > limit for d in code.demands.values())
        ):
            raise ProtocolError("The server announced a round that is past the limits.")
        return code
