"""Counting what the server sends and saves, and the report of each delivery."""

import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import asdict
from typing import Any

from cachesrv.delivery.link_shares import LinkShares
from cachesrv.delivery.measurement import RoundTally
from cachesrv.delivery.report import ClientRecord, Counters, Totals
from cachesrv.placement.holdings import Holdings
from codedcache.coding import packets
from codedcache.coding.engine import Engine
from codedcache.coding.rounds import RoundCode
from codedcache.names import as_text
from codedcache.scheduling.request import Kind, Request
from codedcache.scheduling.routes import Cause, RequestRoute
from codedcache.segments import Segment
from codedcache.transport.transmission import EncodedRound
from codedcache.wire.messages import MAX_ROUND_SEGMENTS, Finished

OVER_TCP = 0
"""Stands in for a round's number where segments were sent over TCP. Rounds count from 1."""
_MOST_DATAGRAMS = 1 << 32
"""No stream has more datagrams, so a client's count of lost ones is capped here."""
_RECENT_SEGMENTS = 2 * MAX_ROUND_SEGMENTS
"""Two full rounds' worth, since the clients of one round confirm it at about the same time."""


class Statistics:
    """Owns the server's totals, and a record for each client of the current delivery."""

    def __init__(
        self,
        totals: Totals,
        link_shares: LinkShares,
        engine: Engine,
        holdings: Holdings,
        column_of: Callable[[int], int],
    ) -> None:
        self.link_shares = link_shares
        self._column_of = column_of
        self.totals = totals
        self.records: dict[int, ClientRecord] = {}
        self.last_routes: dict[int, RequestRoute] = {}  # By client, how it was last served.
        self.started_at: float | None = None
        self.tally = RoundTally()  # Of the current delivery, or else the last.
        self._engine = engine
        self._holdings = holdings
        self._counters = totals.counters
        self._at_last_report = copy(totals.counters)
        self._ended_at = self._cpu_at_start = 0.0
        # By client: the files of its verified requests, and of its last request if that failed.
        self._verified_files: dict[int, dict[bytes, int]] = {}
        self._failed_files: dict[int, dict[bytes, int]] = {}
        self._gave_up: set[int] = set()  # Clients that finished without one of their files.
        self._recently_sent: OrderedDict[tuple[int, Segment], None] = OrderedDict()
        self._sent_uncached: dict[Request, set[Segment]] = {}  # In rounds not yet confirmed.

    def counters_for(self, request: Request) -> Counters:
        return self.totals.placement if request.kind.is_placement else self._counters

    def start(self) -> None:
        self.started_at = self._ended_at = time.monotonic()
        self._cpu_at_start = time.process_time()
        self.tally = RoundTally()

    def count_round(self, request: Request, encoded: EncodedRound) -> None:
        """`request` is any of those in the round."""
        code, array = encoded.code, self._engine.array
        self.counters_for(request).count_round(code)
        if isinstance(code, RoundCode) and not request.kind.is_placement:
            self.tally.add(code, len(encoded.columns), array.K, array.R)

    def on_added(self, request: Request) -> None:
        if not request.kind.is_placement:
            self._record(request)

    def on_route(self, request: Request, route: RequestRoute) -> None:
        if route.cause not in (Cause.WAITING, Cause.ALONE):
            self.last_routes[request.client] = route
        if route.is_fallback and not request.kind.is_placement:
            self._record(request).tcp_fallback = True

    def on_round(self, number: int, served: Mapping[Request, Sequence[Segment]]) -> None:
        """A client caches what it decodes, and may say so before it confirms the round."""
        lacked, engine = [], self._engine
        for request, segments in served.items():
            if request.kind.is_placement:
                return
            client = request.client
            uncached = {x for x in segments if not self._holdings.holds(client, x.id)}
            self._sent_uncached.setdefault(request, set()).update(uncached)
            rows = len(engine.missing(self._column_of(client)))
            lacked += [
                (client, x, x.size if x in uncached else x.size * rows // engine.F)
                for x in segments
            ]
        self.link_shares.on_round(number, lacked)

    def on_delivered(self, request: Request, number: int, segments: Iterable[Segment]) -> None:
        """The segments have reached the client in that round. Each counts once for a request."""
        new = request.note_delivered(segments)
        for segment in new if not request.kind.is_placement else ():
            self._counters.delivered_bytes += segment.size
            if request.kind is Kind.VIEW:
                self._counters.demanded_bytes += segment.size
            else:
                self.link_shares.on_fetched(request.client, segment)
            self._count_plain_multicast(number, segment)
            self._count_unicast(request, segment)

    def on_excerpt(self, payload_bytes: int, wire_bytes: int) -> None:
        """A short read costs every way of sending it the same."""
        counters = self._counters
        counters.demanded_bytes += payload_bytes
        counters.delivered_bytes += payload_bytes
        counters.uncoded_bytes += payload_bytes
        counters.plain_bytes += payload_bytes
        counters.unicast_bytes += payload_bytes
        counters.control_bytes += max(0, wire_bytes - payload_bytes)

    def on_removed(self, request: Request, finished: Finished | None) -> None:
        self._sent_uncached.pop(request, None)
        if request.kind.is_placement:
            return
        record = self._record(request)
        if not finished and self.started_at is None:
            if request.client not in self._verified_files:
                del self.records[request.client]
            return
        verified = request.kind is Kind.VIEW or bool(finished and finished.verified)
        self._note_files(request, verified)
        if finished and not verified:
            self._gave_up.add(request.client)
        record.verified = verified and request.client not in self._gave_up
        if finished:
            record.datagrams_lost = min(_MOST_DATAGRAMS, record.datagrams_lost + finished.lost)
            rejected = record.datagrams_rejected + finished.rejected
            record.datagrams_rejected = min(_MOST_DATAGRAMS, rejected)
        if finished and self.started_at is not None:
            self._ended_at = time.monotonic()
            record.seconds = round(self._ended_at - self.started_at, 4)

    def report(self, ongoing: Iterable[Request] = ()) -> dict[str, Any]:
        """Covers the time since the last report. `ongoing` are the requests that continue."""
        self._counters.demanded_bytes += sum(sum(x.values()) for x in self._failed_files.values())
        continues = False
        for request in ongoing:
            continues, self._ended_at = True, time.monotonic()
            self._record(request).verified = request.kind is Kind.VIEW
            self._verified_files.setdefault(request.client, {}).update(request.files)
        for client, record in self.records.items():
            names = self._verified_files.get(client, {}) | self._failed_files.get(client, {})
            record.files = list(map(as_text, names))
        report = {
            **(self._counters - self._at_last_report).as_dict(),
            "seconds": round(self._ended_at - (self.started_at or 0), 4),
            "cpu_seconds": round(time.process_time() - self._cpu_at_start, 4),
            "ongoing": continues,
            "clients": [asdict(record) for _, record in sorted(self.records.items())],
        }
        self._at_last_report, self.started_at = copy(self._counters), None
        self.records, self._verified_files, self._failed_files = {}, {}, {}
        self._recently_sent.clear()
        self._gave_up.clear()
        if continues:
            self.start()
        return report

    def _record(self, request: Request) -> ClientRecord:
        """A client has one record in a delivery, however often it reconnects."""
        return self.records.setdefault(request.client, ClientRecord(request.client))

    def _note_files(self, request: Request, verified: bool) -> None:
        """A client repeats a failed request, so only its last failure adds to the demand."""
        self._failed_files.pop(request.client, None)
        if not verified:
            self._failed_files[request.client] = request.files
            return
        self._verified_files.setdefault(request.client, {}).update(request.files)
        if request.kind is Kind.FETCH:
            self._counters.demanded_bytes += sum(request.files.values())

    def _count_unicast(self, request: Request, segment: Segment) -> None:
        """Counts what unicast with the same caches would have sent."""
        client, engine = request.client, self._engine
        if segment in (sent_uncached := self._sent_uncached.get(request, set())):
            sent_uncached.remove(segment)
        elif self._holdings.holds(client, segment.id):
            rows = engine.missing(self._column_of(client))
            self._counters.uncoded_bytes += packets.chosen_bytes(segment.size, engine.F, rows)
            return
        self._counters.uncoded_bytes += segment.size
        self._counters.uncached_bytes += segment.size
        self._record(request).stale_cache |= self._holdings.should_hold(client, segment.id)

    def _count_plain_multicast(self, number: int, segment: Segment) -> None:
        """Multicast with no caches would send a segment once for all who get it in one round."""
        if (number, segment) not in self._recently_sent:
            self._counters.plain_bytes += segment.size
            self._recently_sent[number, segment] = None
            if len(self._recently_sent) > _RECENT_SEGMENTS:
                self._recently_sent.popitem(last=False)
