"""How fast a reader takes what is ready for it. It takes the time, and does no I/O.

Only the time that the reader spends on a piece counts, and never the time that it waits for one.
So a download is fast on any link, and a player has the rate of its film.
"""

from collections import deque

_FIRST_GUESS = 1 << 20
"""Bytes a second, as of a heavy film. So a seek to near a segment's end asks for the next too."""
_SPAN_SECONDS = 8.0
"""The pace is that of at least this long, which evens out a player that reads in bursts."""
_BREATH_SECONDS = 0.1
"""A reader that spends this long on one piece has filled its buffer."""
_LONGEST_SECONDS = 4.0
"""No piece counts for more, so that a pause is not taken for a slow film."""
_MOST_PIECES = 256
"""Pieces that take no time would otherwise pile up."""
_LEAST_SECONDS = 0.001
"""Some clocks are too coarse to see a piece go."""


class Pace:
    def __init__(self) -> None:
        self._pieces: deque[tuple[int, float]] = deque(maxlen=_MOST_PIECES)  # Bytes and seconds.
        self._in_hand = 0
        self._given_at = 0.0

    def on_given(self, size: int, now: float) -> None:
        self._in_hand, self._given_at = size, now

    def on_asked(self, now: float) -> None:
        if self._in_hand:
            self._pieces.append((self._in_hand, self.spent(now)))
            self._in_hand = 0

    def spent(self, now: float) -> float:
        """Seconds that count for the piece in its hands."""
        return min(now - self._given_at, _LONGEST_SECONDS) if self._in_hand else 0.0

    def rate(self, now: float) -> float:
        """Bytes a second, counted from a breath if it has taken one.

        A player fills its buffer in one gulp before its first, which says nothing of its film.
        """
        total_bytes, total_seconds = 0, 0.0
        since_breath = 0.0
        for size, seconds in [(self._in_hand, self.spent(now)), *reversed(self._pieces)]:
            is_breath = seconds >= _BREATH_SECONDS
            if is_breath and total_seconds >= _SPAN_SECONDS:
                return total_bytes / total_seconds
            total_bytes += size
            total_seconds += seconds
            if is_breath:
                since_breath = total_bytes / total_seconds
        if not self._pieces and not since_breath:
            return _FIRST_GUESS
        return since_breath or total_bytes / max(total_seconds, _LEAST_SECONDS)
