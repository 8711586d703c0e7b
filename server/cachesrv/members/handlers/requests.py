"""Building a connection's request from its messages, and handing it to the dispatcher."""

import logging
import time
from functools import partial
from math import inf

from cachesrv.members.handlers.plays import PlaysHandler
from cachesrv.members.room import Member, Room
from codedcache.errors import ProtocolError
from codedcache.lists.limits import MAX_CATALOGUE_SEGMENTS
from codedcache.names import as_text
from codedcache.scheduling.request import Kind, Request
from codedcache.segments import Segment, split_ids
from codedcache.system.interfaces import datagram_limit
from codedcache.transport.datagram import MIN_BYTES
from codedcache.units import SLOWEST_RATE, counted, format_size
from codedcache.wire import messages as m
from codedcache.wire.levels import Since

log = logging.getLogger(__name__)

KINDS = {"join": Kind.FETCH, "order": Kind.FETCH, "view": Kind.VIEW, "sync": Kind.PLACE}
"""The kind of request that a connection in each role makes."""
_LARGEST_BUFFER = 1 << 31
"""No system gives a socket a larger buffer, so a larger size from a client is cut to this."""
_LATEST_DEADLINE_SECONDS = 600
"""A later deadline is brought forward to this, so that every segment is sent some time."""


class RequestHandler:
    """Owns the one request that a connection can have at a time, from Want until Finished."""

    def __init__(self, room: Room, member: Member, plays: PlaysHandler) -> None:
        self._plays = plays
        self._dispatcher = room.dispatcher
        self._ranked_library = room.ranked_library
        self._greeting = room.greeting
        self._channel, self._hello = member.channel, member.hello
        self._client = member.hello.client
        self._places_by_multicast = room.welcome(member.hello).multicast_placement
        self._can_decode_rounds = room.can_decode_rounds(member.hello)
        self._request: Request | None = None

    def on_progress(self, message: m.Message) -> None:
        if self._request:
            self._dispatcher.on_message(self._request, message)

    def on_want(self, want: m.Want) -> None:
        """Names and sizes are the catalogue's, so a request is never larger than the library."""
        request, sizes = self._current_request(want.whole), self._ranked_library.catalogue.sizes
        for name in () if request.kind.is_placement else want.names:
            if name in sizes and name not in request.files:
                request.files[name] = sizes[name]
                self._count(request, name)
        if request.kind is Kind.FETCH:
            request.add(self._segments_or_gone(want.ids))
        elif request.kind.is_placement:
            if len(request.deferred) * m.MAX_LIST > MAX_CATALOGUE_SEGMENTS:
                raise ProtocolError("The client asked for more segments than a library can have.")
            request.add_page(partial(self._segments_or_gone, want.ids))

    def on_ask_common(self, ask: m.AskCommon) -> None:
        if not (request := self._request):
            raise ProtocolError("AskCommon is not allowed here.")
        request.unasked = ask.unasked
        common = self._dispatcher.common_with(request)
        self._channel.send(m.Common(b"".join(segment.id for segment in common)))

    def on_deadlines(self, message: m.Wish) -> None:
        """A viewer states the segments that it wants, and their deadlines."""
        ids, request = split_ids(message.ids), self._current_request()
        urgencies = message.urgencies or bytes(len(ids))
        if not len(ids) == len(message.milliseconds) == len(urgencies):
            raise ProtocolError("A wish must have a deadline for each segment.")
        stated = dict(zip(ids, zip(message.milliseconds, urgencies, strict=True), strict=True))
        deadlines = {
            segment: self._deadline(request, segment, *stated[segment.id])
            for segment in self._segments_or_gone(message.ids)
        }
        if message.update:
            withdrawn = set(split_ids(message.withdrawn))
            request.update_deadlines(deadlines, [s for s in request.deadlines if s.id in withdrawn])
        else:
            request.set_deadlines(deadlines)
        if len(request.deadlines) > m.MAX_LIST:
            raise ProtocolError(f"A viewer may want {m.MAX_LIST:,} segments at a time.")
        if request in self._dispatcher:
            self._dispatcher.submit(request, self._channel)

    def on_ready(self, ready: m.Ready) -> None:
        if not (request := self._request):
            raise ProtocolError("Ready is not allowed here.")
        if request not in self._dispatcher:
            limit = datagram_limit(self._channel.socket, self._greeting.group)
            request.datagram_bytes = max(MIN_BYTES, min(limit, ready.datagram_bytes))
            request.buffer_bytes = min(
                ready.buffer_bytes, _LARGEST_BUFFER if self._can_decode_rounds else 0
            )
            if request.kind is Kind.FETCH:
                names, size = list(request.files), format_size(sum(request.files.values()))
                what = as_text(names[0]) if len(names) == 1 else counted(len(names), "file")
                log.info("Client %d asks for %s (%s).", self._client, what, size)
            elif request.kind.is_placement and ready.rate:
                request.rate_limit = max(ready.rate, SLOWEST_RATE)
        self._dispatcher.submit(request, self._channel)

    def on_again(self, again: m.Again) -> None:
        if not (request := self._request) or request not in self._dispatcher:
            raise ProtocolError("Again is not allowed here.")
        request.undecodable.update(dict.fromkeys(self._segments_or_gone(again.ids)))
        self._dispatcher.submit(request, self._channel)

    def on_held(self, held: m.Held) -> None:
        placing = any(r.kind is Kind.PLACE for r in self._dispatcher.requests_of(self._client))
        if held.present and placing:
            self._dispatcher.on_placed(self._client, self._segments(held.ids), by=self._request)

    async def on_place(self, place: m.Place) -> None:
        segments = self._segments(place.ids)
        size = sum(segment.size for segment in segments)
        if len(segments) > m.MAX_LIST or size > self._greeting.segment_bytes:
            raise ProtocolError("A placement request may span at most one full segment's bytes.")
        await self._dispatcher.send_shares(self._client, segments, self._channel, place.background)

    async def on_read(self, read: m.Read) -> None:
        if read.size > m.MAX_READ_BYTES:
            raise ProtocolError(f"A short read may have {m.MAX_READ_BYTES:,} bytes at most.")
        segment = self._ranked_library.catalogue.segment(read.id)
        await self._dispatcher.send_excerpt(self._client, segment, read, self._channel)

    def end(self, finished: m.Finished | None) -> None:
        """`finished` is None if the connection was lost."""
        request, self._request = self._request, None
        if request and request in self._dispatcher:
            if not finished and request.kind is Kind.FETCH:
                log.warning("Client %d left before it had its files.", self._client)
            self._dispatcher.end(request, finished)

    def _current_request(self, whole: bool = False) -> Request:
        if not self._request:
            hello, kind = self._hello, KINDS[self._hello.role]
            # A one-off sync gathers by --max-wait only under --placement multicast.
            gathers = self._places_by_multicast and not hello.watching
            skips_max_wait = hello.role == "order" or (kind is Kind.PLACE and not gathers)
            kind = Kind.PLACE_WHOLE if whole and kind is Kind.PLACE else kind
            self._request = Request(self._client, kind, hello.level, skips_max_wait)
        return self._request

    def _deadline(
        self, request: Request, segment: Segment, milliseconds: int, urgency: int
    ) -> float:
        if urgency == m.Urgency.BULK:
            return inf
        if urgency == m.Urgency.START:
            return self._dispatcher.start_deadline(request, segment)
        return time.monotonic() + min(milliseconds / 1000, _LATEST_DEADLINE_SECONDS)

    def _count(self, request: Request, name: bytes) -> None:
        if request.kind is Kind.FETCH or request.level < Since.PLAYS:  # Later boxes count alone.
            self._plays.on_file_asked_for(name, request.kind is Kind.FETCH)

    def _segments(self, ids: bytes) -> list[Segment]:
        """Those of the segments that the library has."""
        return self._ranked_library.catalogue.known_segments(ids)

    def _segments_or_gone(self, ids: bytes) -> list[Segment]:
        """As `_segments`, and the client is told of those that the library does not have."""
        segments = self._segments(ids)
        found = {segment.id for segment in segments}
        if gone := b"".join(dict.fromkeys(x for x in split_ids(ids) if x not in found)):
            self._channel.send(m.Gone(gone))
        return segments
