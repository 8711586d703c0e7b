"""Players, their boxes' read-ahead and the scheduler on one link, in memory and on a fake clock.

The read-ahead, the scheduler and the layout of rounds are the product's own. The link loses
nothing and has a known rate, and no byte is encoded.
"""

import heapq
import random
import time
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, count
from math import inf
from typing import Any

from benchmarks.player import Playback
from cacheclient.catalogue.titles import Rendition
from cacheclient.gateway.readahead.deadlines import StatedDeadlines
from cacheclient.gateway.readahead.pieces import JoinedPieces
from cacheclient.gateway.readahead.reader import Reader
from cacheclient.gateway.readahead.readers import Readers
from codedcache.coding.engine import Engine
from codedcache.coding.layout import pack_layout
from codedcache.coding.rounds import RoundCode, plan_round
from codedcache.scheduling.columns import ColumnAssigner, Participant, most_urgent
from codedcache.scheduling.film_rates import FilmRates, is_news
from codedcache.scheduling.fleet import FleetLayout
from codedcache.scheduling.policy import Bundles, Load, RoundLimits
from codedcache.scheduling.request import Kind, Request
from codedcache.scheduling.scheduler import Scheduler
from codedcache.schemes.plan import Plan
from codedcache.segments import ID_BYTES, Segment, segments_of, split_ids
from codedcache.wire import frames
from codedcache.wire.messages import LEVEL, File, Round, Urgency, Wish

_TICK, _REFRESH, _CHUNK = 0.05, 0.5, 256 << 10
_REFRESH_WITHOUT_WANTS = 4  # Then it only learns the films' rates, so this saves time.
_SOCKET_BYTES = 256 << 10  # Between the gateway and the player.
_SPACE = 512 << 20
_DECODING_SECONDS = 0.15
_MESSAGE_HEADERS, _ACKNOWLEDGEMENT = 88, 66  # TCP, IP and Ethernet, with and without TLS.
_FRAME, _PIECE = 1514, 1437
_MARKERS_A_ROUND, _ANSWERS_A_ROUND = 2, 2


class Film:
    def __init__(self, number: int, size: int, segment_bytes: int) -> None:
        ids = random.Random(number).randbytes(ID_BYTES * -(-size // segment_bytes))
        self.file = File(b"%d" % number, size, 0, False, ids)  # type: ignore[arg-type]
        self.segment_bytes = segment_bytes
        self.segments = segments_of(size, ids, segment_bytes)


class Stream:
    """A film in pieces of these sizes, each of which plays for as long."""

    def __init__(self, number: int, sizes: Sequence[int], segment_bytes: int) -> None:
        pieces = [Film(number << 20 | n, size, segment_bytes) for n, size in enumerate(sizes)]
        offsets = list(accumulate(sizes, initial=0))
        self.rendition = Rendition(number, [piece.file for piece in pieces], offsets)
        self.file = JoinedPieces(self.rendition, segment_bytes).file
        self.segment_bytes = segment_bytes
        self.segments = [segment for piece in pieces for segment in piece.segments]


class Player:
    """It holds `ahead` seconds at most, and asks for `step` bytes at a time."""

    def __init__(
        self,
        film: Film | Stream,
        rate: float,
        starts_at: float,
        stretches: Sequence[tuple[float, float]] | None = None,
        ahead: float = 10,
        step: float = inf,
    ) -> None:
        self.film, self.done = film, False
        self.played: list[Playback] = []
        self.wakes_at = starts_at
        self._size, self._rate = film.file.size, rate
        self._stretches = deque(stretches or [(0, self._size / rate)])
        self._ahead, self._step = ahead + isinstance(film, Film) * _SOCKET_BYTES / rate, step
        self._reader: Reader | None = None
        self._asked: tuple[Segment, int, int] | None = None
        self._position = 0

    def tick(self, box: "Box", now: float) -> None:
        if not self.played or now >= (self.played[-1].end or inf):
            self._seek(box, now)
        while not self.done and self._position < self._size and self._read(box, now):
            pass
        next_read = self.played[-1].next_read if self._position < self._size else inf
        self.wakes_at = inf if self.done else min(next_read, self.played[-1].end or inf)

    def _seek(self, box: "Box", now: float) -> None:
        self._close(box)
        if self._stretches:
            start, end = self._stretches.popleft()
            self.played.append(Playback(end - start, now, self._ahead))
            self._position = int(start * self._rate)
        else:
            self.done = True

    def _close(self, box: "Box") -> None:
        if self._reader:
            box.readers.close(self._reader)
        self._reader = self._asked = None

    def _read(self, box: "Box", now: float) -> bool:
        if now < self.played[-1].next_read:
            return False
        if not self._reader:
            self._reader = box.readers.open(self._next_request(now))
            self._reader.is_short = False
            box.refresh_at = min(box.refresh_at, now + _REFRESH)
        if not self._asked:
            self._asked = self._reader.ask(now)
            if not box.has(self._asked[0]):
                self._reader.on_miss()
                box.refresh_at = now
        segment, left, right = self._asked
        if not box.has(segment):
            return False
        size, self._asked = min(right - left, _CHUNK), None
        if self._reader.give(size, now):
            box.refresh_at = now
        self._position += size
        seconds = size / self._rate
        if isinstance(self.film, Stream):
            seconds = (
                self._reader.is_done * self._size / self._rate / len(self.film.rendition.pieces)
            )
        self.played[-1].receive(seconds if self._position < self._size else inf, now)
        if self._reader.is_done:
            self._close(box)
        return True

    def _next_request(self, now: float) -> Reader:
        film, stop = self.film, int(min(self._position + self._step, self._size))
        if isinstance(film, Film):
            return Reader(film.file, film.segment_bytes, self._position, stop, True, now)
        number = bisect_right(film.rendition.offsets, self._position) - 1
        self._position, size = film.rendition.offsets[number], film.rendition.pieces[number].size
        return Reader.of_piece(film.rendition, number, film.segment_bytes, 0, size, now)


class Box:
    """`shared` are the segments of which it holds its share or all; by default every one."""

    def __init__(
        self,
        number: int,
        players: list[Player],
        whole: Collection[Segment] = (),
        shared: Collection[bytes] | None = None,
        column: int | None = None,
    ) -> None:
        self.players, self.shared = players, shared
        self.column = number if column is None else column
        self.request, self.readers = Request(number, Kind.VIEW, LEVEL), Readers()
        self.refresh_at, self.sent_bytes = 0.0, 0
        self._whole = whole
        self._told_rate = self._new_rate = 0
        self._kept: set[Segment] = set()
        self._arrived: set[Segment] = set()
        self._stated = StatedDeadlines(LEVEL)

    def has(self, segment: Segment) -> bool:
        return segment in self._whole or segment in self._kept

    def receive(self, segments: Iterable[Segment]) -> None:
        self._kept.update(segments)
        self._arrived.update(segments)

    def take_film_rate(self) -> int:
        """The rate to report, or 0."""
        rate, self._new_rate = self._new_rate, 0
        return rate

    def tick(self, now: float) -> list[Wish]:
        """Returns the messages for the server."""
        for player in self.players:
            if now >= player.wakes_at:
                player.tick(self, now)
        if now < self.refresh_at:
            return []
        wanted = self.readers.wanted(_SPACE, now).items()
        lacking = {segment: x for segment, x in wanted if not self.has(segment)}
        wishes = self._stated.restate(lacking, self._arrived, now)
        playing = (x for player in self.players if player.played for x in player.film.segments)
        self.refresh_at = now + (
            _REFRESH_WITHOUT_WANTS if all(map(self.has, playing)) else _REFRESH
        )
        self._arrived = set()
        if is_news(self.readers.highest_rate, self._told_rate):
            self._told_rate = self._new_rate = self.readers.highest_rate
        self.sent_bytes += sum(len(frames.pack(wish)) + _MESSAGE_HEADERS for wish in wishes)
        return wishes


class Beam:
    """`rate` is in bytes a second on the wire. `gathering_seconds` makes the boxes a fleet."""

    def __init__(
        self,
        plan: Plan,
        boxes: list[Box],
        rate: float,
        round_trip: float = 0,
        gathering_seconds: float | None = None,
    ) -> None:
        self.boxes, self.now = boxes, 0.0
        self.players = [player for box in boxes for player in box.players]
        self.sent_bytes = self.wire_bytes = self.rounds = 0  # The first is the rounds' payload.
        self.scheduler_seconds = 0.0  # Of CPU.
        self.busy_until = 0.0
        self.fetched_at: float | None = None
        self._engine = Engine(plan.build())
        self._columns = ColumnAssigner(self._engine)
        self._rate, self._delay = rate, round_trip / 2
        self._segments = {x.id: x for player in self.players for x in player.film.segments}
        self._segment_bytes = self.players[0].film.segment_bytes
        limits = RoundLimits(plan.K, plan.F, self._segment_bytes)
        twins = [self._columns.twins(box.column) for box in boxes]
        fleet = FleetLayout(twins.__getitem__, gathering_seconds) if gathering_seconds else None
        self._scheduler = Scheduler(limits, 1, 0, self._holds, fleet)
        self._film_rates = FilmRates()
        self._fetch: Request | None = None
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = count()

    @property
    def waits(self) -> list[float]:
        return [playback.waits[0] for player in self.players for playback in player.played]

    @property
    def stalls(self) -> list[float]:
        return [x for player in self.players for each in player.played for x in each.waits[1:]]

    def fetch(self, size: int, at: float) -> None:
        self._fetch = Request(0, Kind.FETCH)
        self._fetch.add(Film(-1, size, self._segment_bytes).segments)
        self._at(at, self._admit, self._fetch)

    def play(self, limit: float = 400) -> "Beam":
        for tick in range(int(limit / _TICK)):
            self.now = now = tick * _TICK
            for box in self.boxes:
                for wish in box.tick(now):
                    self._at(now + self._delay, self._on_wish, box.request, wish)
                if self._scheduler.is_fleet and (rate := box.take_film_rate()):
                    self._at(now + 2 * self._delay, self._on_film_rate, box, rate)
            while self._events and self._events[0][0] <= now:
                _, _, action, arguments = heapq.heappop(self._events)
                action(*arguments)
            while self._send():
                pass
            if all(player.done for player in self.players):
                return self
        raise RuntimeError("The films never ended.")

    @contextmanager
    def _in_the_scheduler(self) -> Iterator[None]:
        started = time.process_time()
        yield
        self.scheduler_seconds += time.process_time() - started

    def _holds(self, client: int, segment_id: bytes) -> bool:
        shared = self.boxes[client].shared
        return shared is None or segment_id in shared

    def _at(self, when: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._events, (when, next(self._order), action, arguments))

    def _admit(self, request: Request) -> None:
        if request not in self._scheduler:
            self._scheduler.add(request, self.now)
            self._scheduler.routes.admit(request.id)

    def _on_wish(self, request: Request, wish: Wish) -> None:
        def deadline(segment: Segment, milliseconds: int, urgency: int) -> float:
            if urgency == Urgency.START:
                return self._scheduler.delivery.start_deadline(request, segment, self.now)
            return inf if urgency == Urgency.BULK else self.now + milliseconds / 1000

        named = [self._segments[each] for each in split_ids(wish.ids)]
        stated = zip(named, wish.milliseconds, wish.urgencies, strict=True)
        withdrawn = [self._segments[each] for each in split_ids(wish.withdrawn)]
        with self._in_the_scheduler():
            request.update_deadlines({each[0]: deadline(*each) for each in stated}, withdrawn)
            self._admit(request)
        self._transmit(_ACKNOWLEDGEMENT)

    def _on_film_rate(self, teller: Box, rate: int) -> None:
        if self._film_rates.report(teller.request.client, rate):
            for box in self.boxes:
                box.readers.fleet_rate = self._film_rates.highest

    def _send(self) -> bool:
        rate = self._rate * _PIECE / _FRAME
        load = Load(rate, int(max(0, self.busy_until - self.now) * rate))
        with self._in_the_scheduler():
            self._scheduler.advance(self.now)
            bundles = self._scheduler.next_round(load, self.now)
        if not bundles:
            return False
        participants = {
            r.id: Participant(self.boxes[r.client].column, False, tuple(bundle))
            for r, bundle in bundles.items()
        }
        choices = ((self._code(bundles, x), x) for x in self._columns.choices(participants))
        code, columns = min(choices, key=lambda choice: choice[0].size)
        served = {request: bundles[request] for request in bundles if request.id in columns}
        self.rounds += 1
        self.sent_bytes += code.size
        layout = pack_layout(code.segments, list(code.demands.values()))
        announcement = len(frames.pack(Round(self.rounds, 1 << 20, _PIECE, *layout)))
        for_each = announcement + _MESSAGE_HEADERS + _ANSWERS_A_ROUND * _ACKNOWLEDGEMENT
        self._transmit(
            (-(-code.size // _PIECE) + _MARKERS_A_ROUND) * _FRAME + for_each * len(served)
        )
        with self._in_the_scheduler():
            self._scheduler.on_round(self.rounds, code.size, served)
        after = dict.fromkeys(code.demands, 0.0)  # The seconds of the round that it need not await.
        for column in code.first:
            after[column] = int(code.needed(column, _PIECE)[::-1].argmax()) * _FRAME / self._rate
        for request in served:
            has_all_at = self.busy_until - after[columns[request.id]] + self._delay
            self._at(has_all_at + _DECODING_SECONDS, self._on_decoded, self.rounds, request)
        return True

    def _code(self, bundles: Bundles, columns: dict[int, int]) -> RoundCode:
        seated = [(columns[r.id], r) for r in bundles if r.id in columns]

        def holders(segment_id: bytes) -> int:
            lacking = {column for column, r in seated if not self._holds(r.client, segment_id)}
            return sum(1 << column for column in set(columns.values()) - lacking)

        first = most_urgent(bundles, columns) if self._scheduler.is_fleet else []
        return plan_round(self._engine, {x: bundles[r] for x, r in seated}, holders, first)

    def _transmit(self, size: int) -> None:
        self.wire_bytes += size
        self.busy_until = max(self.now, self.busy_until) + size / self._rate

    def _on_decoded(self, number: int, request: Request) -> None:
        if request is not self._fetch:
            self.boxes[request.client].receive(request.backlog.rounds[number][0])
        self._at(self.now + self._delay, self._on_done, number, request)

    def _on_done(self, number: int, request: Request) -> None:
        request.backlog.confirm(number, _DECODING_SECONDS)
        if request is self._fetch and not request.pending and not request.backlog.rounds:
            self.fetched_at = self.now
            self._scheduler.remove(request, finished=True)
