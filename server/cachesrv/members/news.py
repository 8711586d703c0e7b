"""Spacing out the news of a changed library, which every box of a fleet then fetches."""

from math import inf

_AT_ONCE = 100
"""Connections that are told without a wait, so that a small fleet never waits."""
_EACH_SECOND = 25
"""A change costs a connection 7 to 18 kB, so a library that never rests takes about 2 Mbit/s."""


class NewsPacer:
    """Hands out turns. Whoever waits for one is told of all the changes until then at once."""

    def __init__(self) -> None:
        self._next_at = -inf

    def next_turn(self, now: float) -> float:
        """The seconds until the caller's turn."""
        self._next_at = max(self._next_at, now - _AT_ONCE / _EACH_SECOND) + 1 / _EACH_SECOND
        return max(0.0, self._next_at - now)
