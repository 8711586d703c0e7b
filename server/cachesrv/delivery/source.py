"""The library as placement and delivery see it: always current, and cut into packets."""

import asyncio
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

from cachesrv.library.catalogue import Catalogue
from cachesrv.library.folder import Library
from cachesrv.placement.holdings import Holdings
from codedcache.coding import packets
from codedcache.coding.engine import Engine
from codedcache.coding.packets import Rows
from codedcache.coding.rounds import RoundCode, plan_round
from codedcache.segments import Segment
from codedcache.wire.messages import MAX_ROUND_BYTES

_ROUND_BYTES = 32 << 20


class Source:
    def __init__(self, library: Library, engine: Engine, segment_bytes: int) -> None:
        self.library = library
        self.engine = engine
        self.segment_bytes = segment_bytes
        self.holdings = Holdings(library.catalogue)
        self.on_change: Callable[[], None] = lambda: None
        self._encoder = ThreadPoolExecutor(1, "encoder")
        self._readers = ThreadPoolExecutor(2, "reader")
        self._surveyed = asyncio.Event()
        self._surveying = asyncio.Lock()

    @property
    def catalogue(self) -> Catalogue:
        if (latest := self.library.catalogue) is not (known := self.holdings.catalogue):
            self.holdings.follow(latest)
            if latest.digest != known.digest:
                self.on_change()
        return latest

    async def fresh_catalogue(self, spacing: float = 5) -> Catalogue:
        """Looks at the folder first, unless that would take over 1/spacing of the time."""
        library = self.library
        async with self._surveying:
            if time.monotonic() - library.surveyed_at > spacing * library.survey_seconds:
                await asyncio.to_thread(library.survey)
        if library.catalogue.settling:
            self._surveyed.set()
        return self.catalogue

    async def watch(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            await self.fresh_catalogue(spacing=20)

    async def hash_arrivals(self) -> None:
        while True:
            await self._surveyed.wait()
            self._surveyed.clear()
            await asyncio.to_thread(self.library.hash_settled)

    def holds(self, client: int, segment: Segment) -> bool:
        return bool(self.holdings.holders(segment.id) >> client & 1)

    def lacking_bytes(self, client: int, segment: Segment) -> int:
        if not self.holds(client, segment):
            return segment.size
        return packets.chosen_bytes(segment.size, self.engine.F, self.engine.missing(client))

    async def read_rows(self, wanted: Sequence[tuple[Segment, Rows | None]]) -> list[bytes | None]:
        """Those rows of each segment, or all for None, checked against its hash."""

        def read(segment: Segment, rows: Rows | None) -> bytes | None:
            if rows is not None and not len(rows):
                return b""
            data = self.library.read(segment, verify=True)
            if data is None or rows is None:
                return data
            return packets.choose(data, self.engine.F, rows).tobytes()

        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._readers, lambda: [read(*w) for w in wanted])

    async def encode(
        self, bundles: Mapping[int, Sequence[Segment]]
    ) -> tuple[RoundCode, memoryview, list[Segment]]:
        """A round, its stream, and the segments that could not be read, which spoil it.

        A round that would be too large leaves out the clients that come last.
        """
        failed = []

        def read(segment: Segment) -> bytes:
            if (data := self.library.read(segment, verify=False)) is None:
                failed.append(segment)
            return data or bytes(segment.size)

        def work() -> tuple[RoundCode, memoryview, list[Segment]]:
            chosen = list(bundles.items())
            while True:
                code = plan_round(self.engine, dict(chosen), self.holdings.holders)
                if len(chosen) == 1 or code.size <= min(
                    max(_ROUND_BYTES, code.bound_bytes), MAX_ROUND_BYTES
                ):
                    return code, code.encode(read), failed
                del chosen[len(chosen) * 2 // 3 :]

        return await asyncio.get_running_loop().run_in_executor(self._encoder, work)

    def lost_with(self, failed: Sequence[Segment], among: Iterable[Segment]) -> list[Segment]:
        """The segments that lie in the same files as the failed ones, or in none."""
        locations = self.catalogue.locations
        names = {locations[segment.id].name for segment in failed if segment.id in locations}
        return [s for s in among if s.id not in locations or locations[s.id].name in names]

    def close(self) -> None:
        self.library.stopping = True
        self._encoder.shutdown(wait=False, cancel_futures=True)
        self._readers.shutdown(wait=False, cancel_futures=True)
