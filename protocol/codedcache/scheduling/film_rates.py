"""The rate of a fleet's films, for boxes that have yet to see one played.

Such a box takes a new film for a very heavy one, and asks for its second segment at once. That
costs a round of its own, and in the simulated fleet of 32 sites 4% of all bytes.
"""

_BOXES_KEPT = 32
_CLEAR_RISE, _CLEAR_FALL = 1.25, 0.7
"""A rate is news once it has changed by these factors. Guessing too high is the lesser harm."""


def is_news(rate: float, told: float) -> bool:
    return bool(rate) and not _CLEAR_FALL * told < rate < _CLEAR_RISE * told


class FilmRates:
    """Owns the latest rates that boxes have reported, in bytes a second."""

    def __init__(self) -> None:
        self.highest = 0  # As boxes were last told it, or 0 if none has reported.
        self._recent: dict[int, int] = {}  # By client, from the oldest report on.

    def report(self, client: int, rate: int) -> bool:
        """Returns whether `highest` has changed."""
        self._recent.pop(client, None)
        self._recent[client] = rate
        if len(self._recent) > _BOXES_KEPT:
            del self._recent[next(iter(self._recent))]
        if has_changed := is_news(highest := max(self._recent.values()), self.highest):
            self.highest = highest
        return has_changed
