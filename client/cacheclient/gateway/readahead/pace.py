"""How fast a program takes the bytes that are ready for it. This takes the time, and does no I/O.

Only the time that a program spends on a chunk counts, and never the time that it waits for one.
So a download is fast on any link, and a player has the rate of its film.
"""

from collections import deque

_PAUSE_SECONDS = 0.1
"""A program that spends this long on one chunk has filled its buffer. Copying takes far less."""
_AVERAGE_SECONDS = 8.0
"""The rate is averaged over at least this long, which evens out a player that reads in bursts."""
_MOST_CHUNKS = 256
"""Chunks that take no time would otherwise pile up in the history."""


class ReadingPace:
    """Owns the recent chunks of one reader, with the time that its program spent on each."""

    def __init__(self, longest_seconds: float) -> None:
        """No chunk counts for longer than that."""
        self._longest_seconds = longest_seconds
        self.buffer_bytes = 0  # What the program took in one burst before its first pause.
        self._has_paused = False
        self._chunks: deque[tuple[int, float]] = deque(maxlen=_MOST_CHUNKS)  # Bytes and seconds.
        self._current_bytes = 0
        self._given_at = 0.0
        self._full_at = 0.0  # The end of the last pause, when the program's buffer was full.
        self._bytes_since_full = 0

    def on_given(self, size: int, now: float) -> None:
        self._current_bytes, self._given_at = size, now
        self._bytes_since_full += size

    def on_asked(self, now: float) -> None:
        if self._current_bytes:
            seconds = self.seconds_on_chunk(now)
            self._chunks.append((self._current_bytes, seconds))
            if seconds >= _PAUSE_SECONDS:
                self._has_paused, self._full_at, self._bytes_since_full = True, now, 0
            self.buffer_bytes += 0 if self._has_paused else self._current_bytes
            self._current_bytes = 0

    def seconds_on_chunk(self, now: float) -> float:
        """How long the program has had its current chunk, or 0 while it waits for one."""
        return min(now - self._given_at, self._longest_seconds) if self._current_bytes else 0.0

    def seconds_drained(self, rate: float, now: float) -> float:
        """How much of its buffer a player has used up by waiting, if its film has that rate."""
        if self.seconds_on_chunk(now) >= _PAUSE_SECONDS:
            return 0.0
        return max(0.0, now - self._full_at - self._bytes_since_full / rate)

    def measure(self, now: float) -> tuple[int, float]:
        """The bytes taken lately and the seconds spent on them; zeros if it has not paused.

        The count starts at a pause. That leaves out the burst that first fills a player's buffer,
        which says nothing of its film.
        """
        total_bytes, total_seconds = 0, 0.0
        since_pause = 0, 0.0
        current = self._current_bytes, self.seconds_on_chunk(now)
        for size, seconds in [current, *reversed(self._chunks)]:
            is_pause = seconds >= _PAUSE_SECONDS
            if is_pause and total_seconds >= _AVERAGE_SECONDS:
                return total_bytes, total_seconds
            total_bytes += size
            total_seconds += seconds
            if is_pause:
                since_pause = total_bytes, total_seconds
        return since_pause
