"""Which segments the readers want, and how soon. It takes the time, and does no I/O.

A player takes bytes at the pace of its film, so what lies ahead of it has time in hand, and can
wait to be coded with others. A download takes them at once, so nothing that it wants can wait.
Only a segment that a reader is waiting for is due in no time at all.
"""

from bisect import bisect_right
from collections import deque
from itertools import accumulate

from cacheclient.gateway.pace import Pace
from codedcache.segments import Segment, segments_of
from codedcache.wire.messages import File

READER_BYTES = 16 << 20
"""The most that is read ahead of one reader: half a minute of a 4 Mbit/s film."""
ALL_READERS_BYTES = 32 << 20
PAUSED_SECONDS = 20.0
"""A reader that takes nothing for this long wants nothing, so that placement can have the link."""
_FIRST_SEGMENTS = 2
"""A reader that only looks at a file's start or index costs no more than this."""
_GROWTH = 2
"""The window then grows by this many times what the reader has taken."""
_SAFETY = 0.75
"""Of the time that the bytes in between should last, since a film's rate varies."""
_SOON_SECONDS = 0.01
"""For each segment in between, at the least. It keeps a download's segments in their order."""
_MOST_RESTING = 16
"""Readers between two ranges. A player has one for each track."""


class Reader:
    """A program's place in a file, over one response or a row of adjoining ranges."""

    def __init__(self, file: File, segment_bytes: int, start: int, stop: int, now: float) -> None:
        self.file = file
        self.position = start
        self.stop = stop
        self.steps = False  # It reads range after range, so it wants what lies past this one.
        self.moved_at = now  # When it last asked for a piece or got one.
        self._waiting = True
        self._segments = segments_of(file.size, file.ids, segment_bytes)
        self._ends = list(accumulate(segment.size for segment in self._segments))
        self._start = start
        self._pace = Pace()

    @property
    def is_done(self) -> bool:
        return self.position >= self.stop

    def ask(self, now: float) -> tuple[Segment, int, int]:
        """It is ready for more. Returns the segment, and from where to where that is wanted."""
        self._pace.on_asked(now)
        self._waiting, self.moved_at = True, now
        number = bisect_right(self._ends, self.position)
        segment = self._segments[number]
        begins = self._ends[number] - segment.size
        return segment, self.position - begins, min(segment.size, self.stop - begins)

    def give(self, size: int, now: float) -> None:
        self._pace.on_given(size, now)
        self._waiting, self.moved_at = False, now
        self.position += size

    def is_paused(self, now: float) -> bool:
        return not self._waiting and now - self.moved_at > PAUSED_SECONDS

    def ahead(self, most_bytes: int, now: float) -> list[tuple[Segment, float]]:
        """The segments of its window, each with the seconds until it is needed."""
        stop = self.file.size if self.steps else self.stop
        if self.position >= stop:
            return []
        first = bisect_right(self._ends, self.position)
        grown = _GROWTH * (self.position - self._start)
        window = min(_FIRST_SEGMENTS * self._segments[first].size + grown, most_bytes)
        rate, spent = self._pace.rate(now), self._pace.spent(now)
        found = [(self._segments[first], 0.0 if self._waiting else _SOON_SECONDS)]
        for number in range(first + 1, len(self._segments)):
            begins = self._ends[number - 1]
            if begins >= stop or self._ends[number] - self.position > window:
                break
            lasts = _SAFETY * (begins - self.position) / rate - spent
            found.append((self._segments[number], max(lasts, found[-1][1] + _SOON_SECONDS)))
        return found


class Readers:
    """All the readers of one gateway. They share one bound on what is read ahead."""

    def __init__(self) -> None:
        self.segment_bytes = 0
        self._open: list[Reader] = []
        self._resting: deque[Reader] = deque(maxlen=_MOST_RESTING)

    def __len__(self) -> int:
        return len(self._open)

    def open(self, file: File, start: int, stop: int, now: float) -> Reader:
        """A range that begins where another ended carries on with its pace and its window."""
        same_file = [reader for reader in self._resting if reader.file == file]
        if reader := next((each for each in same_file if each.position == start), None):
            self._resting.remove(reader)
            reader.stop, reader.steps = stop, True
        else:
            for each in same_file:  # This may be a seek, which withdraws their windows.
                each.steps = False
            reader = Reader(file, self.segment_bytes, start, stop, now)
        self._open.append(reader)
        return reader

    def close(self, reader: Reader) -> None:
        self._open.remove(reader)
        if reader.is_done and reader.stop < reader.file.size:
            self._resting.append(reader)

    def active(self, now: float) -> list[Reader]:
        stepping = (reader for reader in self._resting if reader.steps)
        return [reader for reader in (*self._open, *stepping) if not reader.is_paused(now)]

    def windows(self, now: float) -> dict[Segment, float]:
        """Seconds until each segment is needed. If room is short, the longest wait comes first."""
        readers = sorted(self.active(now), key=lambda reader: reader.moved_at)
        least = _FIRST_SEGMENTS * self.segment_bytes
        room = max(ALL_READERS_BYTES, least)
        each = min(max(READER_BYTES, least), room // max(1, len(readers)))
        wanted = (pair for reader in readers for pair in reader.ahead(each, now))
        due: dict[Segment, float] = {}
        for segment, seconds in sorted(wanted, key=lambda pair: pair[1]):
            if segment not in due:
                room -= segment.size
                if room < 0:
                    break
                due[segment] = seconds
        return due
