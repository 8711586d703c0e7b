"""What all the readers of one gateway want together. This takes the time, and does no I/O."""

from collections import Counter, OrderedDict, deque
from typing import TypeVar

from cacheclient.cache.memory import MEMORY_BYTES
from cacheclient.gateway.readahead.reader import Deadline, Reader
from codedcache.segments import Segment
from codedcache.wire.messages import MAX_LIST, Urgency

K = TypeVar("K")
V = TypeVar("V")

HEAVY_FILM_RATE = 1 << 20
"""Bytes a second. A new player is taken to need this much, unless recent ones all needed less."""
_RATES_KEPT = 32
"""The rates of this many recent files are remembered."""
_RATE_MARGIN = 1.5
"""A new player is taken to need this many times the highest of those rates."""
_MOST_BETWEEN_RANGES = 256
"""Readers that are remembered after a range, in case the next one follows: one for each viewer."""
_BULK_SECONDS = 10.0
"""A segment that a download and a player both want keeps its deadline if that is within this."""
_SHORT_READ_FRACTION = 1 / 4
"""Once short reads have cost this fraction of a segment, the segment is fetched and kept. That is
about what it would have cost in a coded round."""
_SHORT_READ_OVERHEAD = 512
"""Bytes that each short read costs beyond its data, in headers and acknowledgements."""
_SHORT_READS_KEPT = 4096


class Readers:
    """The open readers, and those between two ranges. They share one bound on read-ahead."""

    def __init__(self) -> None:
        self.fleet_rate = 0  # The highest that other boxes have seen, until this one has its own.
        self._open: dict[Reader, None] = {}
        self._between_ranges: deque[Reader] = deque(maxlen=_MOST_BETWEEN_RANGES)
        self._film_rates: OrderedDict[bytes, float] = OrderedDict()  # By file name.
        self._short_read_bytes: OrderedDict[Segment, int] = OrderedDict()

    def __len__(self) -> int:
        return len(self._open)

    @property
    def highest_rate(self) -> int:
        """Bytes a second of the heaviest recent film, or 0."""
        return round(max(self._film_rates.values(), default=0))

    def open(self, new: Reader) -> Reader:
        """A range that begins where another ended carries on with that reader's pace and window."""
        same_file = [reader for reader in self._between_ranges if reader.file == new.file]
        if reader := next((each for each in same_file if each.position == new.position), None):
            self._between_ranges.remove(reader)
            reader.resume(new.stop)
        elif not (reader := self._successor(new)):
            reader = new
            for each in same_file:  # This may be a seek, which withdraws their windows.
                each.reads_on = False
        self._open[reader] = None
        return reader

    def close(self, reader: Reader) -> None:
        del self._open[reader]
        if reader.is_done and reader.stop < reader.file.size and not reader.has_successor:
            self._between_ranges.append(reader)

    def active(self, now: float) -> list[Reader]:
        reading_on = (reader for reader in self._between_ranges if reader.reads_on)
        return [reader for reader in (*self._open, *reading_on) if not reader.is_paused(now)]

    def allow_short_read(self, segment: Segment, size: int) -> bool:
        """Counts a short read of the segment, unless fetching all of it would now be cheaper."""
        total = self._short_read_bytes.pop(segment, 0) + size + _SHORT_READ_OVERHEAD
        if total > _SHORT_READ_FRACTION * segment.size:
            return False
        _remember(self._short_read_bytes, segment, total, _SHORT_READS_KEPT)
        return True

    def wanted(self, space: int, now: float) -> dict[Segment, Deadline]:
        """The most urgent segments that fit that many bytes. Of equals, the longest wait wins."""
        readers = sorted(self.active(now), key=lambda reader: reader.active_at)
        guess = self._guess_rate(readers, now)
        wants = (want for reader in readers for want in reader.wants(guess, now))
        chosen: dict[Segment, Deadline] = {}
        for segment, deadline in sorted(wants, key=lambda want: _priority(want[1])):
            if segment not in chosen:
                space -= segment.size
                if chosen and (space < 0 or len(chosen) == MAX_LIST):
                    break
                chosen[segment] = deadline
        return chosen

    def not_worth_keeping(self, keep_bytes: float, now: float) -> set[Segment]:
        """What lone downloads want of files that are too large to be kept whole.

        Keeping it would push out all that was watched, and then the file's own beginning.
        """
        readers = self.active(now)
        counts = Counter(reader.file.name for reader in readers)
        lone = (x for x in readers if x.file.size >= keep_bytes and counts[x.file.name] == 1)
        windows = [
            [s for s, due in reader.wants(HEAVY_FILM_RATE, now) if due.urgency is Urgency.BULK]
            for reader in lone
        ]
        segments = {segment for window in windows for segment in window}
        # What memory can't hold would be fetched again and again, so then the disk takes it all.
        return segments if sum(each.size for each in segments) <= MEMORY_BYTES // 2 else set()

    def _successor(self, new: Reader) -> Reader | None:
        before = (
            each for each in self._open if each.stop == new.position and each.file == new.file
        )
        return next(
            filter(None, (each.successor(new.stop, new.active_at) for each in before)), None
        )

    def _guess_rate(self, readers: list[Reader], now: float) -> float:
        for reader in readers:
            if rate := reader.film_rate(now):
                _remember(self._film_rates, reader.file.name, rate, _RATES_KEPT)
        highest = self.highest_rate or self.fleet_rate or HEAVY_FILM_RATE
        return min(_RATE_MARGIN * highest, HEAVY_FILM_RATE)


def _priority(deadline: Deadline) -> tuple[float, Urgency]:
    seconds, urgency = deadline
    return seconds + _BULK_SECONDS if urgency is Urgency.BULK else seconds, urgency


def _remember(recent: OrderedDict[K, V], item: K, value: V, most: int) -> None:
    recent[item] = value
    recent.move_to_end(item)
    if len(recent) > most:
        recent.popitem(last=False)
