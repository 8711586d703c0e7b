"""The client's part in the server's rounds, on one connection.

The event loop listens and answers. A thread decodes, verifies and writes, so a slow disk delays
neither heartbeats nor feedback.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from cacheclient.cache.client_plan import ClientPlan
from cacheclient.connection.connection import Connection, Handler
from cacheclient.delivery.decoder import Announced, Decoder, DecodeResult, Origin, Sink
from cacheclient.delivery.multicast import MulticastReader
from codedcache.coding.layout import unpack_layout
from codedcache.coding.rounds import RoundCode, widest_bundle
from codedcache.coding.shares import ShareCode
from codedcache.errors import ProtocolError
from codedcache.scheduling.backlog import MAX_ROUNDS
from codedcache.segments import SHORT_ID_BYTES, Segment, packet_bytes, split_ids
from codedcache.system.tuning import run_behind_others
from codedcache.transport import datagram
from codedcache.transport.gathered import Gathered
from codedcache.wire import messages as m

log = logging.getLogger(__name__)

_QUEUED_BYTES = 8 << 20
"""Once this many bytes from TCP wait for the disk, reading stops, which holds the server back."""
_JOB_BYTES = 4096
"""Roughly what a queued job takes beyond its data, so that tiny ones count too."""
_DECODING_BYTES = 64 << 20
"""Reading from the connection stops while rounds of this many bytes wait to be decoded. Rounds
that the server took back can still be in the decoder, so its limit on open rounds is not enough."""
_GATHERING_BYTES = 2 * m.MAX_ROUND_BYTES
"""The most bytes of incomplete rounds. A server announces a third only while all are small."""


class Download:
    """Owns what one request still wants, the rounds announced for it, and the decoder's thread.

    A `join`, the gateway's fetcher and placement each make one. It handles the connection's
    messages about a delivery, whether the data comes by multicast or over TCP, and tells the
    server what has been decoded. Verified data goes to the sink.
    """

    def __init__(
        self,
        connection: Connection,
        client_plan: ClientPlan,
        sink: Sink,
        buffer_bytes: int,
        shares_of: Mapping[bytes, Segment] | None = None,
    ) -> None:
        """To receive shares and not whole segments, give `shares_of`: the segments by short id."""
        self.multicast = MulticastReader(
            connection, client_plan.plan.K, buffer_bytes, self._on_gathered
        )
        self.wanted: dict[bytes, Segment] = {}  # By segment id.
        self.dropped: set[Segment] = set()  # Segments whose cached shares were damaged or absent.
        self.arrived: Counter[Origin | None] = Counter()  # Segments. None counts shares.
        self.on_gone: Callable[[Segment], None] = lambda _: None
        self.on_waiting: Callable[[m.Waiting | None], None] = lambda _: None
        self._connection = connection
        self._client_plan = client_plan
        self._sink = sink
        self._placing = shares_of is not None
        self._decoder = Decoder(client_plan, sink, shares_of or {})
        self._worker = ThreadPoolExecutor(1, "decoder", run_behind_others)
        self._by_short_id: dict[bytes, list[Segment]] = {}
        self._rounds: dict[int, Announced] = {}  # By number, until confirmed or taken back.
        self._gathering: dict[int, int] = {}  # By number, the size of each incomplete round.
        # The size of each round that waits to be decoded, by its job.
        self._decoding: dict[asyncio.Future[DecodeResult], int] = {}
        self._direct = bytearray()  # The parts so far of the segment that is coming over TCP.
        self._queued_bytes = 0
        self._handlers: dict[type[m.Message], Handler] = {
            m.Stream: self._on_stream,
            m.Round: self._on_round,
            m.Repair: self.multicast.on_repair,
            m.Reporting: self.multicast.on_reporting,
            m.Route: lambda route: self._take_back(self.multicast.on_route(route)),
            m.Probe: lambda _: connection.send(m.Probe(b"")),
            m.Waiting: lambda waiting: self.on_waiting(waiting),
            m.Gone: self._on_gone,
        }
        if self._placing:
            self._handlers |= {m.Shares: self._on_shares, m.Held: self._on_held}
        else:
            self._handlers[m.Direct] = self._on_direct
        connection.register(self._handlers)

    def ask(self, segments: Iterable[Segment], rate: int = 0) -> None:
        """Asks for these, in any order and as soon as the link allows."""
        self.expect(segments)
        for ids in m.id_pages(self.wanted):
            self._connection.send(m.Want((), 0, ids))
        self.send_ready(rate)

    def send_ready(self, rate: int = 0) -> None:
        """Tells the server to begin. `rate` limits placement, in bytes a second; 0 is no limit."""
        self._connection.send(self.multicast.ready._replace(rate=rate))

    def expect(self, segments: Iterable[Segment]) -> None:
        """Replaces what is wanted. Whatever else arrives is dropped."""
        self.wanted, self._by_short_id = {segment.id: segment for segment in segments}, {}
        for segment in self.wanted.values():
            self._by_short_id.setdefault(segment.id[:SHORT_ID_BYTES], []).append(segment)

    async def finish(self, verified: bool) -> None:
        """Ends the request, and waits until the server has sent its last message about it."""
        self._connection.send(m.Finished(verified, self.multicast.lost, self.multicast.rejected))
        await self._connection.expect(m.Goodbye)

    async def close(self) -> None:
        """Waits for the thread, so that nothing writes after it returns."""
        self._connection.unregister(self._handlers)
        await self.multicast.close()
        await asyncio.to_thread(self._worker.shutdown, cancel_futures=True)
        await self._connection.drop_jobs()

    def _on_stream(self, stream: m.Stream) -> None:
        self.on_waiting(None)
        self.multicast.on_stream(stream)
        self._take_back(list(self._gathering))

    def _on_held(self, held: m.Held) -> None:
        """Another process has put these shares into the same cache."""
        self._unwant(split_ids(held.ids))

    def _on_gone(self, gone: m.Gone) -> None:
        for segment in self._unwant(split_ids(gone.ids)):
            self.on_gone(segment)

    def _unwant(self, ids: Iterable[bytes]) -> list[Segment]:
        return [self.wanted.pop(segment_id) for segment_id in ids if segment_id in self.wanted]

    def _take_back(self, numbers: Iterable[int]) -> None:
        """Forgets rounds that the server will not finish. It sends their segments again."""
        for number in numbers:
            self._rounds.pop(number, None)
            self._gathering.pop(number, None)

    async def _wait_for_decoder(self) -> None:
        jobs = self._decoding
        while len(jobs) > MAX_ROUNDS or (len(jobs) > 1 and sum(jobs.values()) > _DECODING_BYTES):
            await asyncio.wait([next(iter(jobs))])

    async def _on_round(self, message: m.Round) -> None:
        await self._wait_for_decoder()
        engine, limit = self._client_plan.engine, self._connection.welcome.segment_bytes
        limit = max(limit, m.MAX_PLACEMENT_BYTES) if self._connection.role == "sync" else limit
        column = self._connection.access.client if message.seat < 0 else message.seat
        segments, demands = unpack_layout(message.keys, message.layout)
        code = (
            ShareCode(engine, segments, demands)
            if self._placing
            else RoundCode(engine, segments, demands, message.first)
        )
        if (
            not message.number
            or column not in code.demands
            or len(self._gathering) >= MAX_ROUNDS
            or sum(self._gathering.values()) + code.size > _GATHERING_BYTES
            or code.size > m.MAX_ROUND_BYTES
            or message.piece_bytes + datagram.OVERHEAD < datagram.MIN_BYTES
            or message.piece_bytes + datagram.OVERHEAD > datagram.MAX_BYTES
            or widest_bundle(engine.F, segments, demands) > packet_bytes(limit, engine.F)
        ):
            raise ProtocolError("The server announced a round that is past the limits.")
        self._rounds[message.number] = Announced(
            message.number, code, column, message.check, message.others
        )
        self._gathering[message.number] = code.size
        if isinstance(code, RoundCode):
            self._client_plan.read_ahead(segment.id for segment in code.read_by(column))
        self.multicast.on_round(message, code.needed(column, message.piece_bytes))

    def _on_gathered(self, gathered: Gathered) -> None:
        self._gathering.pop(gathered.number, None)
        if not (announced := self._rounds.get(gathered.number)):
            return
        wanted = {
            segment
            for short_id, _ in announced.code.segments_for(announced.column)
            for segment in self._by_short_id.get(short_id, ())
            if segment.id in self.wanted
        }
        work = partial(self._decoder.decode, announced, gathered.stream, wanted)
        job = self._connection.start(self._worker, work, partial(self._on_decoded, announced))
        self._decoding[job] = announced.code.size
        job.add_done_callback(self._decoding.pop)

    def _on_decoded(self, announced: Announced, result: DecodeResult) -> None:
        # The server may have begun a new stream meanwhile, whose rounds count from 1 again.
        if self._rounds.get(announced.number) is announced:
            del self._rounds[announced.number]
            self._connection.send(m.Done(result.round, result.microseconds))
        self._on_result(result)

    async def _on_direct(self, direct: m.Direct) -> None:
        self.on_waiting(None)
        self._direct += direct.data
        if len(self._direct) > self._connection.welcome.segment_bytes:
            raise ProtocolError("The server sent more than a segment at once.")
        if direct.more:
            return
        data, self._direct = self._direct, bytearray()
        if segment := self.wanted.get(direct.id):
            work = partial(self._decoder.merge, segment, data, direct.whole)
            await self._queue(work, segment.size)

    async def _on_shares(self, message: m.Shares) -> None:
        shares = [(self.wanted[x.id], x.data) for x in message.shares if x.id in self.wanted]
        if any(
            len(data) != self._client_plan.share_bytes(segment.size) for segment, data in shares
        ):
            raise ProtocolError("The server sent a share of the wrong size.")
        size = sum(len(data) for _, data in shares)
        await self._queue(partial(self._decoder.take_shares, shares), size)

    async def _queue(self, work: Callable[[], DecodeResult], size: int) -> None:
        job = self._connection.start(self._worker, work, self._on_result)
        self._queued_bytes += size + _JOB_BYTES
        if self._queued_bytes > _QUEUED_BYTES:
            self._queued_bytes = 0
            await asyncio.wait([job])

    def _on_result(self, result: DecodeResult) -> None:
        # A share that was freed while its round was on the way is dropped too, and is no damage.
        if result.dropped and not self.dropped and self._client_plan.store.files.has_found_damage:
            log.warning("The cache is damaged; what it spoils comes again over TCP.")
        self.dropped.update(result.dropped)
        self._connection.tell_held((segment.id for segment in result.dropped), present=False)
        for ids in m.id_pages(s.id for s in result.undecodable if s.id in self.wanted):
            self._connection.send(m.Again(ids))
        if written := self._unwant(segment.id for segment in result.written):
            self.arrived.update(result.origins.get(s.id[:SHORT_ID_BYTES]) for s in written)
            self._sink.on_written(written)
