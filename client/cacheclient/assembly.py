"""From a round's stream or a direct part to verified segments in output files.

Every method blocks, and all run in one worker thread.
"""

import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cacheclient.outputs import Output, Outputs
from cacheclient.store import Store
from codedcache import packets
from codedcache.engine import Engine
from codedcache.errors import ProtocolError
from codedcache.rounds import RoundCode
from codedcache.segments import Buffer, Segment, digest
from codedcache.transport.receiver import Gathered


class Outcome(NamedTuple):
    round: int = 0
    microseconds: int = 0
    written: Sequence[Segment] = ()
    spoilt: Sequence[Segment] = ()  # They did not match their hashes.
    dropped: Sequence[Segment] = ()  # Their shares were damaged or absent.
    whole: Sequence[Output] = ()


class Assembly:
    def __init__(self, engine: Engine, client: int, store: Store, outputs: Outputs) -> None:
        self._engine = engine
        self._client = client
        self._store = store
        self._outputs = outputs
        self._places: dict[Segment, list[tuple[Output, int]]] = {}

    def expect(self, outputs: Sequence[Output]) -> Outcome:
        self._places = {}
        for output in outputs:
            for offset, segment in output.lacking.items():
                self._places.setdefault(segment, []).append((output, offset))
        return Outcome(whole=[output for output in outputs if not output.lacking])

    def decode(self, code: RoundCode, gathered: Gathered) -> Outcome:
        started, read = time.monotonic(), self._store.reader()
        used: set[Segment] = set()

        def share(segment: Segment) -> Buffer:
            used.add(segment)
            return self._fitted(segment, read(segment))

        decoded = code.decode(self._client, gathered.stream(), share)
        outcome = self._keep(zip(code.segments_for(self._client), decoded, strict=True))
        microseconds = int(1e6 * (time.monotonic() - started))
        if outcome.spoilt:
            lost = self._store.check(segment.id for segment in used)
            outcome = outcome._replace(dropped=[s for s in used if s.id in lost])
        return outcome._replace(round=gathered.number, microseconds=microseconds)

    def merge(self, segment: Segment, data: Buffer, whole: bool) -> Outcome:
        """Takes a segment, or the packets of it that are not cached, as sent over TCP."""
        engine, client = self._engine, self._client
        if not whole:
            missing = engine.missing(client)
            if len(data) != packets.chosen_bytes(segment.size, engine.F, missing):
                raise ProtocolError("The server sent packets of the wrong size.")
            share = self._fitted(segment, self._store.reader()(segment))
            parts = (engine.cached(client), share), (missing, data)
            data = packets.merge(segment.size, engine.F, *parts)
        outcome = self._keep([(segment, data)])
        if outcome.spoilt and whole:
            raise ProtocolError("The server sent data that does not match its hash.")
        if outcome.spoilt:
            self._store.discard(segment.id)
        return outcome._replace(dropped=outcome.spoilt)

    def _fitted(self, segment: Segment, share: Buffer) -> Buffer:
        size = packets.chosen_bytes(segment.size, self._engine.F, self._engine.cached(self._client))
        return share if len(share) == size else bytes(size)

    def _keep(self, decoded: Iterable[tuple[Segment, Buffer]]) -> Outcome:
        written, spoilt, whole = [], [], []
        for segment, data in decoded:
            if segment not in self._places:
                continue
            if len(data) != segment.size or digest(data) != segment.id:
                spoilt.append(segment)
                continue
            written.append(segment)
            for output, offset in self._places.pop(segment):
                self._outputs.write(output, offset, data)
                del output.lacking[offset]
                if not output.lacking:
                    whole.append(output)
        return Outcome(written=written, spoilt=spoilt, whole=whole)
