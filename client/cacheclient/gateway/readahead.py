"""Which segments the readers want, and how soon. It takes the time, and does no I/O.

A player takes bytes at the pace of its film, so what lies ahead of it has time in hand, and can
wait to be coded with others. A download takes them at once, so nothing that it wants can wait.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Collection, Sequence
from itertools import accumulate

from codedcache.segments import Segment

READER_BYTES = 16 << 20
"""The most that is read ahead of one reader: half a minute of a 4 Mbit/s film."""
ALL_READERS_BYTES = 32 << 20
_FIRST_SEGMENTS = 2
"""A reader that only looks at a file's start or index costs no more than this."""
_GROWTH = 2
"""The window then grows by this many times what the reader has taken."""
_PACE_SECONDS = 4.0
"""The pace is that of the last few seconds, so a player's first gulp is soon forgotten."""
_SAFETY = 0.75
"""Of the time that the bytes in between should last, since a film's rate varies."""
_SLOWEST_PACE = 64 << 10
"""Bytes a second. A paused player counts as a slow one, so its window fills and the link rests."""


class Reader:
    """One response's place in its file."""

    def __init__(self, segments: Sequence[Segment], start: int, stop: int, now: float) -> None:
        self.position = start
        self.moved_at = now
        self._segments = segments
        self._ends = list(accumulate(segment.size for segment in segments))
        self._start, self._stop = start, stop
        self._marks = deque([(now, start)])

    @property
    def is_done(self) -> bool:
        return self.position >= self._stop

    def place(self) -> tuple[Segment, int, int]:
        """The segment at the position, and from where to where it is still wanted."""
        number = bisect_right(self._ends, self.position)
        segment = self._segments[number]
        begins = self._ends[number] - segment.size
        return segment, self.position - begins, min(segment.size, self._stop - begins)

    def advance(self, size: int, now: float) -> None:
        self.position += size
        self.moved_at = now
        self._marks.append((now, self.position))
        self._forget(now)

    def ahead(self, most_bytes: int, now: float) -> list[tuple[Segment, float]]:
        """The segments of its window, each with the seconds until it is needed."""
        if self.is_done:
            return []
        first = bisect_right(self._ends, self.position)
        grown = _GROWTH * (self.position - self._start)
        window = min(_FIRST_SEGMENTS * self._segments[first].size + grown, most_bytes)
        pace, found = self._pace(now), [(self._segments[first], 0.0)]
        for number in range(first + 1, len(self._segments)):
            begins = self._ends[number - 1]
            if begins >= self._stop or self._ends[number] - self.position > window:
                break
            lasts = _SAFETY * (begins - self.position) / pace
            found.append((self._segments[number], max(0, self.moved_at + lasts - now)))
        return found

    def _pace(self, now: float) -> float:
        self._forget(now)
        since, position = self._marks[0]
        if self.position == self._start or now <= since:
            return _SLOWEST_PACE
        return max(_SLOWEST_PACE, (self.position - position) / (now - since))

    def _forget(self, now: float) -> None:
        while len(self._marks) > 1 and self._marks[1][0] < now - _PACE_SECONDS:
            self._marks.popleft()


def windows(readers: Collection[Reader], segment_bytes: int, now: float) -> dict[Segment, float]:
    """Seconds until each segment is needed. Readers that moved last get their windows first."""
    room = max(ALL_READERS_BYTES, _FIRST_SEGMENTS * segment_bytes)
    each = max(_FIRST_SEGMENTS * segment_bytes, min(READER_BYTES, room // max(1, len(readers))))
    due: dict[Segment, float] = {}
    for reader in sorted(readers, key=lambda reader: -reader.moved_at):
        for segment, seconds in reader.ahead(each, now):
            if segment not in due:
                if room < segment.size:
                    break
                room -= segment.size
            due[segment] = min(seconds, due.get(segment, seconds))
    return due
