"""Telling viewings apart by what they read. This takes the time, and does no I/O.

A viewing is one person's pass through one title, in however many requests. Nobody logs in, so a
viewer is an address with a program's name, and a whole class may share one. A request goes to a
viewing that has not read those bytes yet. If all have, the title's start begins another viewing,
and any other place is being read again, as a player does when sound and picture lie apart.
"""

from bisect import bisect_left, bisect_right
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import takewhile
from operator import itemgetter

from cacheclient.catalogue.titles import TitleFiles
from codedcache.titles.find import PIECES_TO_PLAY, START_PAGES, TitleKind
from codedcache.wire.messages import File, Played

_IDLE_SECONDS = 3 * 60 * 60
"""A viewing ends after this long a pause, which is more than any break in a school's day."""
_DOUBT_SECONDS = 1.0
"""A player that goes back to the start closes its first response within this time."""
_PROBING_SECONDS, _PROBING_BYTES = 10.0, 8 << 20
"""A player looks at a file's start and end before it plays. That takes a few slow round trips, and
ffmpeg reads up to 5 MB for it."""
_MOST_VIEWINGS = 2000
"""Ten for each viewer that a box is meant for. The longest idle ones are forgotten."""
_MOST_FILES = 200_000
"""That all viewings together remember having read, at about 200 bytes each."""
_MOST_RANGES = 1000
"""Of one file. Beyond that, the smallest gap counts as read."""
_START, _STOP = itemgetter(0), itemgetter(1)

ViewerOfTitle = tuple[int, int]
"""A viewer's number and a title's key."""


@dataclass(eq=False)
class _Viewing:
    title: TitleFiles
    whose: ViewerOfTitle
    active_at: float
    doubt_until: float | None = None  # It may yet turn out to be a part of an earlier one.
    is_counted: bool = False
    has_read_on: bool = False  # A request has begun where an earlier one ended.
    has_ended: bool = False  # Its last response went to the title's end.
    size: int = 0
    readings: set["Reading"] = field(default_factory=set)
    ranges: dict[bytes, list[tuple[int, int]]] = field(default_factory=dict)  # By file, in order.
    pieces: dict[int, int] = field(default_factory=dict)  # How many it has of each rendition.

    def has(self, name: bytes, offset: int) -> bool:
        ranges = self.ranges.get(name, ())
        at = bisect_right(ranges, offset, key=_START)
        return bool(at) and offset < ranges[at - 1][1]

    def has_all(self, file: File) -> bool:
        return self.ranges.get(file.name) == [(0, file.size)]

    def leads_to(self, name: bytes, offset: int) -> bool:
        rendition, number = self.title.places.get(name, (None, 0))
        if offset or not (rendition and number):
            return self.has(name, offset - 1) and not self.has(name, offset)
        return rendition.pieces[number - 1].name in self.ranges

    def add(self, name: bytes, start: int, stop: int) -> int:
        """Returns how many of those bytes are new."""
        ranges = self.ranges.setdefault(name, [])
        first, last = bisect_left(ranges, start, key=_STOP), bisect_right(ranges, stop, key=_START)
        joined = [(start, stop), *ranges[first:last]]
        start, stop = min(map(_START, joined)), max(map(_STOP, joined))
        new: int = stop - start - sum(end - begin for begin, end in ranges[first:last])
        ranges[first:last] = [(start, stop)]
        if len(ranges) > _MOST_RANGES:
            at = min(range(1, len(ranges)), key=lambda x: ranges[x][0] - ranges[x - 1][1])
            ranges[at - 1 : at + 1] = [(ranges[at - 1][0], ranges[at][1])]
        self.size += new
        return new


@dataclass(eq=False)
class Reading:
    """One response. It joins a viewing with its first bytes, so one that fails does not count."""

    viewer: int
    title: TitleFiles
    file: File
    position: int
    viewing: _Viewing | None = None

    @property
    def is_at_the_end(self) -> bool:
        rendition, _ = self.title.places.get(self.file.name, (None, 0))
        return self.position == self.file.size and (
            not rendition or rendition.pieces[-1] == self.file
        )


class Viewings:
    """Owns the recent viewings, and what they have played since the last `take`."""

    def __init__(self) -> None:
        self.resumable: set[ViewerOfTitle] = set()  # Counted before this process began.
        self._recent: OrderedDict[_Viewing, None] = OrderedDict()  # The longest idle first.
        self._by_whose: dict[ViewerOfTitle, list[_Viewing]] = {}
        self._in_doubt: list[_Viewing] = []
        self._files = 0
        self._played: list[Played] = []

    @property
    def has_doubts(self) -> bool:
        return bool(self._in_doubt)

    def active_since(self, moment: float) -> set[ViewerOfTitle]:
        return {each.whose for each in self._since(moment)}

    def count_since(self, moment: float) -> int:
        """A player may still be showing what it has read to the end, but only one such title."""
        recent = list(self._since(moment))
        reading = [each.whose[0] for each in recent if not each.has_ended]
        return len(reading) + len({each.whose[0] for each in recent}.difference(reading))

    def on_given(self, reading: Reading, size: int, now: float) -> None:
        if not (viewing := reading.viewing) or viewing not in self._recent:
            viewing = reading.viewing = self._viewing_for(reading, now)
            viewing.readings.add(reading)
        self._recent.move_to_end(viewing)
        viewing.active_at, viewing.has_ended, start = now, False, reading.position
        reading.position += size
        self._add(viewing, reading.file.name, start, reading.position)
        self._forget_old(now)

    def on_closed(self, reading: Reading) -> None:
        if reading.viewing:
            reading.viewing.readings.discard(reading)
            reading.viewing.has_ended = reading.is_at_the_end

    def take(self, now: float) -> list[Played]:
        for viewing in [x for x in self._in_doubt if (x.doubt_until or 0) <= now]:
            self._settle(viewing, now)
        played, self._played = self._played, []
        return played

    def _since(self, moment: float) -> Iterator[_Viewing]:
        active = takewhile(lambda viewing: viewing.active_at >= moment, reversed(self._recent))
        return (viewing for viewing in active if viewing.is_counted)

    def _viewing_for(self, reading: Reading, now: float) -> _Viewing:
        name, offset = reading.file.name, reading.position
        whose = reading.viewer, reading.title.key
        self._forget_old(now)
        title_name = reading.title.title.name  # After a rename, earlier ranges are of other files.
        known = [x for x in self._by_whose.get(whose, ()) if x.title.title.name == title_name]
        lacking = [each for each in known if not each.has(name, offset)]
        if lacking or (known and not _is_start(reading.title, name, offset)):
            viewing = max(lacking or known, key=lambda x: (x.leads_to(name, offset), x.active_at))
            viewing.has_read_on |= viewing.leads_to(name, offset)
            viewing.title = reading.title  # A companion may have been added.
            return viewing
        viewing = _Viewing(reading.title, whose, now)
        if any(self._may_have_probed(each, now) for each in known):
            viewing.doubt_until = now + _DOUBT_SECONDS
            self._in_doubt.append(viewing)
        self._recent[viewing] = None
        self._by_whose.setdefault(whose, []).append(viewing)
        return viewing

    def _may_have_probed(self, viewing: _Viewing, now: float) -> bool:
        title = viewing.title
        if now - viewing.active_at > _PROBING_SECONDS or viewing.size > _PROBING_BYTES:
            return False
        content = (title.files[name] for name in viewing.ranges if title.title.is_content(name))
        return not viewing.has_read_on and not any(map(viewing.has_all, content))

    def _settle(self, new: _Viewing, now: float) -> None:
        """It is a viewing of its own, unless an earlier one has only probed and then stopped."""
        self._in_doubt.remove(new)
        stopped = (x for x in self._by_whose[new.whose] if x.doubt_until is None and not x.readings)
        viewing = next((each for each in stopped if self._may_have_probed(each, now)), new)
        ranges, new.ranges, new.size, new.doubt_until = new.ranges, {}, 0, None
        self._files -= len(ranges)
        if viewing is not new:
            self._forget(new)
            viewing.readings, viewing.has_read_on = new.readings, new.has_read_on
            viewing.title, viewing.active_at = new.title, new.active_at
            self._recent.move_to_end(viewing)
            for reading in viewing.readings:
                reading.viewing = viewing
        for name, parts in ranges.items():
            for start, stop in parts:
                self._add(viewing, name, start, stop)

    def _add(self, viewing: _Viewing, name: bytes, start: int, stop: int) -> None:
        title, is_new_file = viewing.title, name not in viewing.ranges
        self._files += is_new_file
        size = viewing.add(name, start, stop)
        if viewing.doubt_until is not None or not size:
            return
        plays = int(not viewing.is_counted and title.title.is_content(name))
        viewing.is_counted |= bool(plays)
        if plays and viewing.whose in self.resumable:
            self.resumable.discard(viewing.whose)
            plays = int(_is_start(title, name, start))
        renditions: tuple[int, ...] = ()
        if name in title.places and (is_new_file or viewing.size > _PROBING_BYTES):
            key, pieces, _ = title.places[name][0]
            viewing.pieces[key] = count = viewing.pieces.get(key, 0) + 1
            renditions = (key,) if count == min(PIECES_TO_PLAY, len(pieces) + 1) else ()
        self._played.append(Played(title.key, title.title.name, plays, size, renditions))

    def _forget_old(self, now: float) -> None:
        while self._recent:
            oldest = next(iter(self._recent))
            is_crowded = len(self._recent) > _MOST_VIEWINGS or self._files > _MOST_FILES
            if now - oldest.active_at < _IDLE_SECONDS and not is_crowded:
                return
            if oldest.doubt_until is None:
                self._forget(oldest)
            else:
                self._settle(oldest, now)

    def _forget(self, viewing: _Viewing) -> None:
        del self._recent[viewing]
        self._files -= len(viewing.ranges)
        self._by_whose[viewing.whose].remove(viewing)
        if not self._by_whose[viewing.whose]:
            del self._by_whose[viewing.whose]


def _is_start(title: TitleFiles, name: bytes, offset: int) -> bool:
    if offset or not title.title.is_content(name):
        return False
    if title.title.kind is TitleKind.COURSE:
        return name.removeprefix(title.title.name + b"/") in START_PAGES
    return name not in title.places or not title.places[name][1]
