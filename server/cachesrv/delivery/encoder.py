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
from codedcache.coding.rounds import Demand, RoundCode, plan_round
from codedcache.coding.shares import ShareCode, plan_shares
from codedcache.scheduling.columns import Assignment, ColumnAssigner, Participant, most_urgent
from codedcache.scheduling.policy import Bundles
from codedcache.scheduling.request import Kind
from codedcache.segments import SHORT_ID_BYTES, Segment
from codedcache.transport.transmission import EncodedRound, ShareCheck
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
        column_of: Callable[[int], int],
        segment_bytes: int,
        trace: Trace | None,
    ) -> None:
        self.engine = engine
        self.columns = ColumnAssigner(engine)
        self.share = float(engine.array.cache)  # The fraction of a segment that a client caches.
        self.segment_bytes = segment_bytes
        self.puts_urgent_first = False  # Otherwise the X_T go in the order of their labels.
        self._column = column_of
        self._holdings = holdings
        self._library = library
        self._trace = trace
        # For the trace, where the last round's segments lay when they were read.
        self._traced_places: dict[bytes, FileLocation] = {}
        self._encoder = ThreadPoolExecutor(1, "encoder")
        self._readers = ThreadPoolExecutor(2, "reader")

    def twins_of(self, client: int) -> tuple[int, ...]:
        """The columns that the client can take in a round."""
        return self.columns.twins(self._column(client))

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
        kind, work = next(iter(bundles)).kind, self._encode_segments
        if kind is Kind.PLACE or (kind is Kind.PLACE_WHOLE and len(bundles) > 1):
            work = self._encode_placement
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

    def _encode_placement(self, bundles: Bundles) -> EncodedRound:
        """A client can't check a share against its segment's id, so that is done here.

        Whole segments are the same bytes as the shares of all columns, so one stream serves both.
        """
        sharing = {r: bundle for r, bundle in bundles.items() if r.kind is Kind.PLACE}
        columns = {r.id: self._column(r.client) if r in sharing else 0 for r in bundles}
        by_column: dict[int, list[Segment]] = {}
        for request, bundle in sharing.items():
            by_column.setdefault(columns[request.id], []).extend(bundle)
        whole = None
        if len(sharing) < len(bundles):
            segments = list(dict.fromkeys(each for bundle in bundles.values() for each in bundle))
            places = tuple(range(len(segments)))
            whole = RoundCode(self.engine, segments, [Demand(0, places, places, coded=False)])
            by_column = dict.fromkeys(range(self.engine.array.K) if sharing else (), segments)
        shares = plan_shares(self.engine, by_column)
        stream = self._stream((whole or shares).encode, verify=True)
        check = cache(partial(_share_check, shares, stream))
        checks = {r.id: check(columns[r.id], frozenset(x), r.level) for r, x in sharing.items()}
        return EncodedRound(whole or shares, stream, columns, checks, shares if sharing else None)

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
        clients_in: dict[int, set[int]] = {}
        for request, bundle in bundles.items():
            if (column := columns.get(request.id)) is not None:
                by_column[column] = bundle
                clients_in.setdefault(column, set()).add(request.client)
        everyone = set[int]().union(*clients_in.values())

        @cache
        def columns_holding(segment_id: bytes) -> int:
            """A bit for each column whose clients all hold their share."""
            holders = self._holdings.holders(segment_id, everyone)
            return sum(1 << x for x, clients in clients_in.items() if clients <= holders)

        first = most_urgent(bundles, columns) if self.puts_urgent_first else ()
        return plan_round(self.engine, by_column, columns_holding, first)


def _share_check(
    code: ShareCode, stream: memoryview, column: int, own: frozenset[Segment], level: int
) -> ShareCheck:
    """For a client that wants only its `own` of its column's segments."""
    knows_all_ids, can_skip = level < Since.ASKING_IN_PARTS, level >= Since.WIDE_PLACEMENT
    others = [] if knows_all_ids else [x for x in code.segments_for(column) if x not in own]
    skipped = b"".join(each.id[:SHORT_ID_BYTES] for each in others if can_skip)
    return ShareCheck(code.check(column, stream, set(others), can_skip), skipped)
