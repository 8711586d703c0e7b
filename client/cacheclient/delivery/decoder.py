"""From a round's stream or a direct part to verified segments in output files.

Every method blocks, and all run in one worker thread.
"""

import time
from collections.abc import Iterable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

from cacheclient.cache.store import Reader, Store
from cacheclient.outputs.files import Output, Outputs
from codedcache.coding import packets
from codedcache.coding.engine import Engine
from codedcache.coding.rounds import RoundCode
from codedcache.errors import ProtocolError
from codedcache.segments import KEY_BYTES, Buffer, Segment, digest
from codedcache.transport.gathered import Gathered


class Outcome(NamedTuple):
    round: int = 0
    microseconds: int = 0
    written: Sequence[Segment] = ()
    spoilt: Sequence[Segment] = ()  # They did not match their hashes.
    dropped: Sequence[Segment] = ()  # Their shares were damaged or absent.
    whole: Sequence[Output] = ()


class Decoder:
    def __init__(self, engine: Engine, client: int, store: Store, outputs: Outputs) -> None:
        self._engine = engine
        self._client = client
        self._store = store
        self._outputs = outputs
        self._places: dict[Segment, list[tuple[Output, int]]] = {}
        self._by_key: dict[bytes, list[Segment]] = {}
        rows = engine.cached(client)
        self._share_bytes = lru_cache(4096)(partial(packets.chosen_bytes, F=engine.F, rows=rows))

    def expect(self, outputs: Sequence[Output]) -> Outcome:
        self._places, self._by_key = {}, {}
        for output in outputs:
            for offset, segment in output.lacking.items():
                self._places.setdefault(segment, []).append((output, offset))
        for segment in self._places:
            self._by_key.setdefault(segment.id[:KEY_BYTES], []).append(segment)
        return Outcome(whole=[output for output in outputs if not output.lacking])

    def decode(self, code: RoundCode, gathered: Gathered) -> Outcome:
        started, store = time.monotonic(), self._store
        used: list[Segment] = []

        def share(segment: Segment) -> Buffer:
            used.append(segment)
            return self._share(reader, segment)

        with Reader(store) as reader:
            decoded = code.decode(self._client, gathered.stream, share)
        keys = (segment.id for segment in code.segments_for(self._client))
        outcome = self._keep(zip(keys, decoded, strict=True))
        microseconds = int(1e6 * (time.monotonic() - started))
        if outcome.spoilt:
            sizes = {store.ids[key]: size for key, size in used if key in store.ids}
            lost = store.check(sizes).intersection(sizes)
            outcome = outcome._replace(dropped=[Segment(each, sizes[each]) for each in lost])
        return outcome._replace(round=gathered.number, microseconds=microseconds)

    def merge(self, segment: Segment, data: Buffer, whole: bool) -> Outcome:
        """Takes a segment, or the packets of it that are not cached, as sent over TCP."""
        engine, client = self._engine, self._client
        if not whole:
            if len(data) != segment.size - self._share_bytes(segment.size):
                raise ProtocolError("The server sent packets of the wrong size.")
            with Reader(self._store) as reader:
                cached = engine.cached(client), self._share(reader, segment)
            data = packets.merge(segment.size, engine.F, cached, (engine.missing(client), data))
        outcome = self._keep([(segment.id[:KEY_BYTES], data)])
        if segment not in outcome.spoilt:
            return outcome
        if whole:
            raise ProtocolError("The server sent data that does not match its hash.")
        self._store.discard(segment.id)
        return outcome._replace(dropped=[segment])

    def _share(self, reader: Reader, segment: Segment) -> Buffer:
        """A share that can't be read spoils the decoding, just as a damaged one does."""
        share, size = reader.read(segment.id), self._share_bytes(segment.size)
        return share if len(share) == size else bytes(size)

    def _keep(self, decoded: Iterable[tuple[bytes, Buffer]]) -> Outcome:
        """Writes each piece of data wherever its hash is wanted."""
        written, spoilt, whole = [], [], []
        for key, data in decoded:
            if not (wanted := self._by_key.get(key)):
                continue
            if (segment := Segment(digest(data), len(data))) not in wanted:
                spoilt += wanted
                continue
            wanted.remove(segment)
            written.append(segment)
            for output, offset in self._places.pop(segment):
                self._outputs.write(output, offset, data)
                del output.lacking[offset]
                if not output.lacking:
                    whole.append(output)
        return Outcome(written=written, spoilt=spoilt, whole=whole)
