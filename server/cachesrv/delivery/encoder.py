"""Reading the library for the wire: the streams of rounds, and one client's rows for TCP."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

from cachesrv.delivery.trace import Trace
from cachesrv.library.folder import Library
from cachesrv.library.segment_table import FileLocation
from cachesrv.placement.holdings import Holdings
from codedcache.coding import packets
from codedcache.coding.engine import Engine
from codedcache.coding.packets import Rows
from codedcache.coding.rounds import RoundCode, plan_round
from codedcache.coding.shares import plan_shares
from codedcache.scheduling.columns import Assignment, ColumnAssigner, Participant, column_of
from codedcache.scheduling.policy import Bundles
from codedcache.scheduling.request import Kind
from codedcache.segments import Segment
from codedcache.transport.transmission import EncodedRound
from codedcache.wire.levels import Since
from codedcache.wire.messages import MAX_ROUND_BYTES, Share, Shares

_ROUND_BYTES = 32 << 20
"""The usual limit of a round, since each client holds a few whole rounds in memory. Only a plan
whose R needs more makes a larger one."""


class Unreadable(Exception):
    """A round could not be encoded, because these of its segments could not be read."""

    def __init__(self, segments: list[Segment]) -> None:
        self.segments = segments


class RoundEncoder:
    """Owns the threads that read segments and XOR them, so that the event loop never does."""

    def __init__(
        self,
        library: Library,
        holdings: Holdings,
        engine: Engine,
        segment_bytes: int,
        trace: Trace | None,
    ) -> None:
        self.engine = engine
        self.columns = ColumnAssigner(engine)
        self.share = float(engine.array.cache)  # The fraction of a segment that a client caches.
        self.segment_bytes = segment_bytes
        self._holdings = holdings
        self._library = library
        self._trace = trace
        # For the trace, where the last round's segments lay when they were read.
        self._traced_places: dict[bytes, FileLocation] = {}
        self._encoder = ThreadPoolExecutor(1, "encoder")
        self._readers = ThreadPoolExecutor(2, "reader")

    def lacking_rows(self, client: int, segment: Segment) -> Rows | None:
        """The rows of the segment that the client does not cache, or None if it caches none."""
        held = self._holdings.holds(client, segment.id)
        return self.engine.missing(self._column(client)) if held else None

    async def read_rows(self, wanted: Sequence[tuple[Segment, Rows | None]]) -> list[bytes | None]:
        """Those rows of each segment, or all of it for None, after checking it against its hash."""

        def read(segment: Segment, rows: Rows | None) -> bytes | None:
            if rows is not None and not len(rows):
                return b""
            data = self._library.read(segment, verify=True)
            if data is None or rows is None:
                return data
            return packets.choose(data, self.engine.F, rows).tobytes()

        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._readers, lambda: [read(*w) for w in wanted])

    async def read_shares(self, client: int, segments: Sequence[Segment]) -> Shares:
        rows = self.engine.cached(self._column(client))
        pairs = zip(segments, await self.read_rows([(s, rows) for s in segments]), strict=True)
        return Shares(tuple(Share(s.id, data) for s, data in pairs if data is not None))

    async def encode(self, bundles: Bundles) -> EncodedRound:
        """Raises Unreadable."""
        is_of_shares = next(iter(bundles)).kind is Kind.PLACE
        work = self._encode_shares if is_of_shares else self._encode_segments
        return await asyncio.get_running_loop().run_in_executor(self._encoder, work, bundles)

    async def trace(self, encoded: EncodedRound, bundles: Bundles) -> None:
        """Adds the round that was last encoded to the trace, if there is one."""
        if not (self._trace and isinstance(encoded.code, RoundCode)):
            return
        in_round = sorted((r for r in bundles if r.id in encoded.columns), key=lambda r: -r.client)
        clients = {encoded.columns[request.id]: request.client for request in in_round}
        add = partial(self._trace.add, encoded.code, encoded.stream, clients, self._traced_places)
        await asyncio.get_running_loop().run_in_executor(self._encoder, add)

    def in_same_files(self, failed: Sequence[Segment], among: Iterable[Segment]) -> list[Segment]:
        """The segments that lie in the same files as the failed ones, or in no file at all."""
        locations = self._library.catalogue.locations
        names = {locations[segment.id].name for segment in failed if segment.id in locations}
        return [
            segment
            for segment in among
            if segment in failed
            or segment.id not in locations
            or locations[segment.id].name in names
        ]

    def close(self) -> None:
        self._encoder.shutdown(wait=False, cancel_futures=True)
        self._readers.shutdown(wait=False, cancel_futures=True)

    def _column(self, client: int) -> int:
        return column_of(client, self.engine.array.K)

    def _stream(
        self, encode: Callable[[Callable[[Segment], bytes]], memoryview], verify: bool
    ) -> memoryview:
        """Reads every segment even after one has failed, so that all failures are found at once."""
        failed: list[Segment] = []
        self._traced_places = {}

        def read(segment: Segment) -> bytes:
            place = self._library.catalogue.locations.get(segment.id) if self._trace else None
            data = self._library.read(segment, verify=verify)
            if data is None or (self._trace and not place):
                failed.append(segment)
            elif place:
                self._traced_places[segment.id] = place
            return data or bytes(segment.size)

        stream = encode(read)
        if failed:
            raise Unreadable(failed)
        return stream

    def _encode_shares(self, bundles: Bundles) -> EncodedRound:
        """A client can't check a share against its segment's id, so that is done here."""
        columns = {request.id: self._column(request.client) for request in bundles}
        by_column: dict[int, list[Segment]] = {}
        for request, bundle in bundles.items():
            by_column.setdefault(columns[request.id], []).extend(bundle)
        code = plan_shares(self.engine, by_column)
        stream = self._stream(code.encode, verify=True)
        checks = {column: code.check(column, stream) for column in by_column}
        return EncodedRound(code, stream, columns, checks)

    def _encode_segments(self, bundles: Bundles) -> EncodedRound:
        """A round that would be too large leaves out the last third of its clients, repeatedly.

        Clients without their shares are left out first, since they lose no coding by waiting.
        """
        requests = list(bundles)
        while True:
            participants = {
                r.id: Participant(self._column(r.client), r.level < Since.TWINS, tuple(bundles[r]))
                for r in requests
            }
            choices = ((self._plan(bundles, x), x) for x in self.columns.choices(participants))
            code, columns = min(choices, key=lambda choice: choice[0].size)
            most = min(max(_ROUND_BYTES, code.bound_bytes), MAX_ROUND_BYTES)
            if len(requests) == 1 or code.size <= most:
                return EncodedRound(code, self._stream(code.encode, verify=False), columns, {})
            holds = self._holdings.holds
            requests.sort(key=lambda r: not (r.rounds_missed or holds(r.client, bundles[r][0].id)))
            del requests[len(requests) * 2 // 3 :]

    def _plan(self, bundles: Bundles, columns: Assignment) -> RoundCode:
        by_column: dict[int, Sequence[Segment]] = {}
        clients_in: dict[int, int] = {}  # For each column, a bit for each client that takes it.
        for request, bundle in bundles.items():
            if (column := columns.get(request.id)) is not None:
                by_column[column] = bundle
                clients_in[column] = clients_in.get(column, 0) | 1 << request.client

        @cache
        def columns_of(holders: int) -> int:
            """A bit for each column whose clients are all among the holders."""
            return sum(1 << x for x, clients in clients_in.items() if holders & clients == clients)

        return plan_round(self.engine, by_column, lambda id: columns_of(self._holdings.holders(id)))
