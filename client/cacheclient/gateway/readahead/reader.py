"""One program's position in a file, and what it will need next. This does no I/O.

A player takes bytes at the pace of its film, so what lies ahead of it has a deadline, and can wait
to be coded with what others need. A download takes bytes as they come, so it has no deadlines, and
gets what the deadlines leave of the link.
"""

from collections.abc import Iterator
from copy import copy, deepcopy
from itertools import islice
from typing import NamedTuple

from cacheclient.catalogue.titles import Rendition
from cacheclient.gateway.readahead.pace import ReadingPace
from cacheclient.gateway.readahead.pieces import JoinedPieces
from codedcache.segments import FileSegments, Segment
from codedcache.wire.messages import MAX_READ_BYTES, File, Urgency

WINDOW_BYTES = 16 << 20
"""The most that is read ahead of one reader: half a minute of a 4 Mbit/s film."""
PAUSED_SECONDS = 20.0
"""A reader that takes nothing for this long wants nothing, until it reads again."""
_FIRST_WINDOW_BYTES, _FIRST_SEGMENTS = 4 << 20, 2
"""The window starts at the larger of these, so a look at a file's start or index costs no more."""
_PROBED = 2
"""ffmpeg looks at this many pieces of every rendition. Until a reader has asked for more, its
window is only what one round can bring."""
_MOST_PIECES = 64
"""In a window. Pieces of sound alone are tiny, and this many last two minutes or more."""
_LONGEST_CHUNK_SECONDS, _LONGEST_PIECE_SECONDS = 4.0, 12.0
"""Nothing counts as having taken longer, so that a paused film is not taken for a slow one. A
player takes a whole piece at once, and those last up to ten seconds."""
_GROWTH = 2
"""The window then grows by this many times the bytes that the reader has taken."""
_SAFETY = 0.75
"""A deadline allows this fraction of the time that the bytes before it should last, since a
film's rate varies."""
_BUFFER_CREDIT, _MOST_CREDIT_SECONDS = 0.5, 5.0
"""A deadline also allows for this fraction of the player's own buffer, up to these seconds. The
buffer's size is only inferred, so it is trusted less than the rate."""
_MOST_OPENING_SECONDS = 9.0
"""What a player takes at its start is trusted to last this long at most, since its film may be
heavier than guessed. That is time for the next round that other players' starts bring about."""
_UNSURE_BYTES = 512 << 10
"""A measured rate may be too high by a chunk at either end of the time that it covers."""
_RELIABLE_SECONDS = 6.0
"""Over this time, that error is at most 0.7 Mbit/s."""
_START_DELAY_SECONDS = 3.0
"""About how long the server of a fleet lets a segment with Urgency.START wait."""
_FASTEST_FILM = 2.5e6
"""Bytes a second, which is 20 Mbit/s. A program that reads faster is taken for a download."""
_FILLING_BYTES = 32 << 20
"""A program that has read no more than this may still be a player that fills its buffer."""
_LIKELY_FILLING_BYTES = 8 << 20
"""A program that has read no more than this of a film is most likely a player. That is a minute at
1 Mbit/s. Taken for a download, it would set off one round after another, all far from full."""
_START_SECONDS = 1.2
"""A player that would run out this soon after its first segment needs the next one to begin."""
_FIRST_WAIT_SECONDS = 5.0
"""Until the first segment has come, the later deadlines are this much further off, which is the
longest that a start usually takes."""
_SHORT_RUN_BYTES = 256 << 10
"""Adjoining short ranges count as short up to this total, such as a zip entry's header and data.
Beyond it the program is reading the file through."""
_ORDER_SECONDS = 0.01
"""Each deadline is at least this much later than the one before, which keeps them in order."""


class Deadline(NamedTuple):
    seconds: float  # From now. For Urgency.BULK it only gives the order.
    urgency: Urgency = Urgency.DEADLINE


class Reader:
    """A program's position in a file, over one response or a run of adjoining ranges or pieces.

    The gateway calls `ask` when the program is ready for more, and `give` when it gets that.
    """

    def __init__(
        self,
        file: File,
        segment_bytes: int,
        start: int,
        stop: int,
        is_media: bool,
        now: float,
        pieces: JoinedPieces | None = None,
    ) -> None:
        self.file = file
        self.position = start
        self.stop = stop
        self.reads_on = bool(pieces)  # It reads range after range, so it wants what lies past.
        self.is_short = not pieces and stop - start <= MAX_READ_BYTES  # It wants no whole segment.
        self.has_successor = False  # Another reader has gone on from its stop.
        self.active_at = now  # When it last asked for a chunk or got one.
        self._pieces, self._segment_bytes = pieces, segment_bytes
        self._segments = pieces or FileSegments(file.size, file.ids, segment_bytes)
        self._start = start
        self._began_at = now  # When it got its first chunk.
        self._is_media = is_media
        self._is_missing = False  # What it waits for has to come from the server.
        self._segment_ends_at = 0
        self._is_waiting = True
        self._has_run_dry = False  # It has had to wait for a segment after its first.
        self._pace = ReadingPace(_LONGEST_PIECE_SECONDS if pieces else _LONGEST_CHUNK_SECONDS)

    @classmethod
    def of_piece(
        cls,
        rendition: Rendition,
        number: int,
        segment_bytes: int,
        start: int,
        stop: int,
        now: float,
    ) -> "Reader":
        """For a range of one piece. Its positions are those in the whole rendition."""
        pieces, offset = JoinedPieces(rendition, segment_bytes), rendition.offsets[number]
        return cls(pieces.file, segment_bytes, offset + start, offset + stop, True, now, pieces)

    @property
    def is_done(self) -> bool:
        return self.position >= self.stop

    def resume(self, stop: int) -> None:
        """The program has asked for the range that follows its last one."""
        self.is_short &= stop - self.position <= MAX_READ_BYTES
        self.is_short &= stop - self._start <= _SHORT_RUN_BYTES
        self.stop, self.reads_on = stop, True

    def successor(self, stop: int, now: float) -> "Reader | None":
        """For a player that asks for the next piece before it has all of this one."""
        if not self._pieces or self.has_successor or self.position == self._start:
            return None
        new = copy(self)
        self.reads_on, self.has_successor, new._pace = False, True, deepcopy(self._pace)
        new._pace.on_asked(now)
        new._pace.on_given(self.stop - self.position, now)
        new.position, new.stop, new.reads_on, new._is_missing = self.stop, stop, True, False
        return new

    def ask(self, now: float) -> tuple[Segment, int, int]:
        """Returns the segment that is needed next, and from where to where in it."""
        self._pace.on_asked(now)
        self._is_waiting, self.active_at = True, now
        begins, segment = next(self._segments.starting_at(self.position))
        self._segment_ends_at = begins + segment.size
        return segment, self.position - begins, min(segment.size, self.stop - begins)

    def on_miss(self) -> bool:
        """The segment that it has asked for is not there. Returns True if that is news."""
        is_news, self._is_missing = not self._is_missing, True
        self._has_run_dry |= self.position > self._start
        self.is_short = False
        return is_news

    def give(self, size: int, now: float) -> bool:
        """Returns True if its wants should be looked at again now, and not at the next refresh."""
        self._pace.on_given(size, now)
        had_missed, self._is_missing = self._is_missing, False
        self._is_waiting, self.active_at = False, now
        if self.position == self._start:
            self._began_at = now
        self.position += size
        return had_missed or (self._has_run_dry and self.position == self._segment_ends_at)

    def is_paused(self, now: float) -> bool:
        return not self._is_waiting and now - self.active_at > PAUSED_SECONDS

    def film_rate(self, now: float) -> float | None:
        """Bytes a second, if this is a player and its rate is known well."""
        size, seconds = self._pace.measure(now)
        is_known = self._is_media and (seconds >= _RELIABLE_SECONDS or size > 4 * _UNSURE_BYTES)
        return size / seconds if is_known and size < _FASTEST_FILM * seconds else None

    def wants(self, guessed_rate: float, now: float) -> Iterator[tuple[Segment, Deadline]]:
        """The segments of its window in order. The guess serves until its rate is measured."""
        size, seconds = self._pace.measure(now)
        is_fast = not seconds or size / seconds > _FASTEST_FILM
        if is_fast and (self._has_run_dry or not self._is_media):
            return self._download_wants(guessed_rate, now)
        rate = size / seconds if seconds else guessed_rate
        if seconds and self._is_media:
            rate = max(min(rate, guessed_rate), (size - _UNSURE_BYTES) / seconds)
        return self._player_wants(rate, bool(seconds), now)

    def _opening_seconds(self, rate: float, now: float) -> float:
        """A player that has only just begun can't have played much of what it was given."""
        given = _SAFETY * (self.position - self._start) / rate if self._is_media else 0.0
        return min(given, _MOST_OPENING_SECONDS) - (now - self._began_at)

    def _window(self) -> Iterator[tuple[int, Segment]]:
        """Each segment, after the bytes that lie between the position and it."""
        stop = self.file.size if self.reads_on else self.stop
        if self.is_short or self.position >= stop:
            return
        grown = _GROWTH * (self.position - self._start)
        pieces, most = self._pieces, WINDOW_BYTES
        if pieces and pieces.number_at(self.stop - 1) < pieces.number_at(self._start) + _PROBED:
            most = self._segment_bytes
        segments = self._segments.starting_at(self.position)
        for count, (begins, segment) in enumerate(
            islice(segments, _MOST_PIECES if pieces else None)
        ):
            first_window = max(_FIRST_WINDOW_BYTES, _FIRST_SEGMENTS * segment.size)
            window = min(first_window + grown, most)
            too_far = count >= _FIRST_SEGMENTS and begins + segment.size - self.position > window
            if begins >= stop or too_far:
                return
            yield max(0, begins - self.position), segment

    def _download_wants(
        self, guessed_rate: float, now: float
    ) -> Iterator[tuple[Segment, Deadline]]:
        """It may be a player that is filling its buffer, so at first its next segment is urgent.

        With enough to play meanwhile, that segment may wait as a film's first one does.
        """
        taken = self.position - self._start
        in_hand = taken / guessed_rate - (now - self._began_at) if self._is_media else 0.0
        first = Deadline(0.0, Urgency.START if in_hand > _START_DELAY_SECONDS else Urgency.DEADLINE)
        if (opening := self._opening_seconds(guessed_rate, now)) > _START_DELAY_SECONDS:
            first = Deadline(opening)
        for count, (bytes_before, segment) in enumerate(self._window()):
            if not count and taken < _FILLING_BYTES:
                yield segment, first
            elif self._is_media and taken < _LIKELY_FILLING_BYTES:
                yield segment, Deadline(max(0.0, in_hand) + _SAFETY * bytes_before / guessed_rate)
            else:
                yield segment, Deadline(count, Urgency.BULK)

    def _player_wants(
        self, rate: float, buffer_is_full: bool, now: float
    ) -> Iterator[tuple[Segment, Deadline]]:
        waited = now - self.active_at if self._is_waiting else 0.0
        drained = max(waited, self._pace.seconds_drained(rate, now))
        buffered = self._pace.buffer_bytes / rate if buffer_is_full else 0.0
        credit = max(0.0, min(_BUFFER_CREDIT * buffered, _MOST_CREDIT_SECONDS) - drained)
        credit = max(credit, self._opening_seconds(rate, now))
        on_chunk, has_begun = self._pace.seconds_on_chunk(now), self.position > self._start
        for count, (bytes_before, segment) in enumerate(self._window()):
            lasts = max(_SAFETY * bytes_before / rate - on_chunk, count * _ORDER_SECONDS)
            if not has_begun and lasts < _START_SECONDS:
                yield segment, Deadline(lasts, Urgency.START)
            elif not has_begun:
                yield segment, Deadline(lasts + _FIRST_WAIT_SECONDS)
            else:
                yield segment, Deadline(lasts + credit)
