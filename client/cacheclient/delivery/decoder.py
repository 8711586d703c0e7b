"""From a round's stream or a direct part to verified data in a sink.

A sink is where data ends up: output files, the cache, or the responses of the gateway.
Decoding blocks, and all of it runs in one worker thread.
"""

import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple, Protocol

from cacheclient.cache.client_plan import ClientPlan
from cacheclient.cache.folder import LASTING
from cacheclient.cache.id_set import prefixes_of
from cacheclient.cache.reader import ShareReader
from codedcache.coding import packets
from codedcache.coding.rounds import RoundCode
from codedcache.coding.shares import ShareCode, check_of
from codedcache.errors import ProtocolError, StorageError
from codedcache.segments import SHORT_ID_BYTES, Buffer, Segment, digest
from codedcache.wire.messages import Share

Decoded = Sequence[tuple[Segment, Buffer]]


class Sink(Protocol):
    def write(self, decoded: Decoded) -> None:
        """Takes verified data in the worker thread. A segment can come twice."""

    def on_written(self, segments: Sequence[Segment]) -> None:
        """Follows `write` in the event loop, once for each segment that was wanted."""


class Announced(NamedTuple):
    """A round, as the server has described it to this client."""

    number: int
    code: RoundCode | ShareCode
    column: int  # The one that this client takes in the round: its own, or a twin.
    check: bytes  # In a round of shares, the hash of those of that column.
    others: bytes = b""  # The short ids in that column that the hash leaves out.


class Origin(Enum):
    """How a segment's packets came."""

    CODED = auto()  # The client had its share, and decoded the rest from X_T.
    UNCODED = auto()  # The client had its share, and was sent the rest as it is.
    WHOLE = auto()  # The client was sent all of it.


class DecodeResult(NamedTuple):
    """What became of one round, or of one message over TCP."""

    round: int = 0
    microseconds: int = 0
    written: Sequence[Segment] = ()
    undecodable: Sequence[Segment] = ()  # Segments that did not match their hashes.
    dropped: Sequence[Segment] = ()  # Segments whose cached shares were damaged or absent.
    origins: Mapping[bytes, Origin] = {}  # By short id, for segments but not for shares.


class Decoder:
    """Decodes and verifies for one Download, in its thread, and finds the damage if that fails."""

    def __init__(
        self, client_plan: ClientPlan, sink: Sink, library: Mapping[bytes, Segment]
    ) -> None:
        """For placement, `library` has the library's segments by short id."""
        self._client_plan = client_plan
        self._store = client_plan.store
        self._sink = sink
        self._library = library

    def decode(self, announced: Announced, stream: Buffer, wanted: set[Segment]) -> DecodeResult:
        started, (number, code, column, *_) = time.monotonic(), announced
        if isinstance(code, ShareCode):
            result = self._decode_shares(code, announced, stream, wanted)
        else:
            result = self._decode_segments(code, column, stream, wanted)
        return result._replace(round=number, microseconds=int(1e6 * (time.monotonic() - started)))

    def merge(self, segment: Segment, data: Buffer, whole: bool) -> DecodeResult:
        """Takes a segment, or the packets of it that are not cached, as sent over TCP."""
        engine, number = self._client_plan.engine, self._client_plan.number
        if not whole:
            if len(data) != segment.size - self._client_plan.share_bytes(segment.size):
                raise ProtocolError("The server sent packets of the wrong size.")
            with self._client_plan.reader([segment.id]) as reader:
                cached = engine.cached(number), self._share(reader, segment)
            data = packets.merge(segment.size, engine.F, cached, (engine.missing(number), data))
        result = self._keep([(segment.id[:SHORT_ID_BYTES], data)], {segment})
        if not result.undecodable:
            origin = Origin.WHOLE if whole else Origin.UNCODED
            return result._replace(origins={segment.id[:SHORT_ID_BYTES]: origin})
        if whole:
            raise ProtocolError("The server sent data that does not match its hash.")
        # An intact share that was read and still gives a wrong segment is not the right share.
        if not self._drop_damaged(reader, [segment]) and not reader.has_missed:
            self._store.files.has_found_damage = True
            with suppress(StorageError):
                self._client_plan.shares.discard([segment.id])
        return result._replace(dropped=[segment])

    def take_shares(self, shares: Decoded) -> DecodeResult:
        """These came over TLS, and need no check."""
        self._sink.write(shares)
        return DecodeResult(written=[segment for segment, _ in shares])

    def _decode_shares(
        self, code: ShareCode, announced: Announced, stream: Buffer, wanted: set[Segment]
    ) -> DecodeResult:
        """Any member could have forged the datagrams, but not the check."""
        _, _, column, check, joined = announced
        others = {joined[at : at + SHORT_ID_BYTES] for at in range(0, len(joined), SHORT_ID_BYTES)}
        decoded = zip(code.segments_for(column), code.decode(column, stream), strict=True)
        shares = [(self._library.get(x.id, x), share) for x, share in decoded if x.id not in others]
        if check_of((segment.id, share) for segment, share in shares) != check:
            return DecodeResult(undecodable=list(wanted))
        result = self.take_shares([pair for pair in shares if pair[0] in wanted])
        return result._replace(undecodable=list(wanted.difference(result.written)))

    def _decode_segments(
        self, code: RoundCode, column: int, stream: Buffer, wanted: set[Segment]
    ) -> DecodeResult:
        used: list[Segment] = []

        def share(segment: Segment) -> Buffer:
            used.append(segment)
            return self._share(reader, segment)

        with self._client_plan.reader(segment.id for segment in code.read_by(column)) as reader:
            decoded = code.decode(column, stream, share)
        short_ids = (segment.id for segment in code.segments_for(column))
        result = self._keep(zip(short_ids, decoded, strict=True), wanted)
        demand = code.demands[column]
        usual = Origin.CODED if demand.coded else Origin.UNCODED
        origins = dict.fromkeys(demand.segments, usual) | dict.fromkeys(
            demand.uncached, Origin.WHOLE
        )
        result = result._replace(origins={code.segments[i].id: x for i, x in origins.items()})
        if not result.undecodable:
            return result
        return result._replace(dropped=self._drop_damaged(reader, used))

    def _drop_damaged(self, reader: ShareReader, used: Iterable[Segment]) -> list[Segment]:
        """Checks the packs that a failed decoding has read. Returns what is no longer held."""
        found = {
            Segment(location.segment_id, size): location.path
            for short_id, size in used
            if (location := reader.locations.get(short_id[:SHORT_ID_BYTES]))
        }
        for path in set(found.values()):
            with suppress(StorageError):  # A pack that can't be read just now may well be intact.
                self._store.check([path])
        return [segment for segment in found if not self._store.holds(segment.id)]

    def _share(self, reader: ShareReader, segment: Segment) -> Buffer:
        """A share that can't be read makes the decoding fail, just as a damaged one does."""
        share, size = reader.read(segment.id), self._client_plan.share_bytes(segment.size)
        return share if len(share) == size else bytes(size)

    def _keep(self, decoded: Iterable[tuple[bytes, Buffer]], wanted: set[Segment]) -> DecodeResult:
        """Takes data by short id, and hands on whatever has the hash of a wanted segment."""
        short_ids = {segment.id[:SHORT_ID_BYTES] for segment in wanted}
        good, bad = [], set()
        for short_id, data in decoded:
            if short_id not in short_ids:
                continue
            if (segment := Segment(digest(data), len(data))) in wanted:
                good.append((segment, data))
            else:
                bad.add(short_id)
        self._sink.write(good)
        self._keep_shares(good)
        return DecodeResult(
            written=[segment for segment, _ in good],
            undecodable=[segment for segment in wanted if segment.id[:SHORT_ID_BYTES] in bad],
        )

    def _keep_shares(self, decoded: Decoded) -> None:
        """A segment holds its own share, which therefore costs nothing to place."""
        client_plan = self._client_plan
        if not decoded or not client_plan.plan.cache or client_plan.space.is_full:
            return
        prefixes = prefixes_of(b"".join(segment.id for segment, _ in decoded))
        held = self._store.contents.mask([client_plan.shares.area, *LASTING], prefixes).tolist()
        new = (pair for pair, is_held in zip(decoded, held, strict=True) if not is_held)
        if shares := [Share(segment.id, client_plan.share_of(data)) for segment, data in new]:
            client_plan.space.keep(shares)
