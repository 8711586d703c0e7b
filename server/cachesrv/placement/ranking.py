"""The order of the titles that are played, or that a popularity file names. This does no I/O.

Each swap near the end of a cache costs placement, so the order is kept and not sorted afresh. A
title moves up only past those that it has clearly outranked at two reviews in a row.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from cachesrv.in_steps import sorted_in_steps
from cachesrv.placement.promotion import promote

CLEAR_LEAD = 2
_CLEAR_RATIO = 1.5
"""Chance alone seldom gives a title this many times another's plays, and CLEAR_LEAD more."""
_FLEET_CLEAR_RATIO = 1.05
"""A whole title that is no longer popular wastes much more space than a share does. So for a fleet
a smaller ratio moves a title up. In the `fleet-weeks` simulation, a room's values left the load up
to a third too high after four weeks."""


class Ranking:
    """Owns that order. Titles are known by their numbers, and one thread at a time may call it."""

    def __init__(self, record: Mapping[str, Any] | None, for_fleet: bool = False) -> None:
        """`record` is from `to_record`. `for_fleet` says that the top of the list is held whole."""
        record = record or {}
        self.order: list[int] = record.get("order", [])
        self.reviewed = dict(
            zip(*record.get("reviewed", ((), ())), strict=True)
        )  # The counts then.
        self._clear_ratio = _FLEET_CLEAR_RATIO if for_fleet else _CLEAR_RATIO

    def restore(self, order: Sequence[int], reviewed: Mapping[int, float]) -> None:
        self.order, self.reviewed = list(order), dict(reviewed)

    def sort(self, given: Mapping[int, float], counts: Mapping[int, float]) -> None:
        """Starts afresh, for a new popularity file."""
        scores = {x: given.get(x, 0) + counts.get(x, 0) for x in {*given, *self.order}}
        self.order = _by_score({title: score for title, score in scores.items() if score})

    def review(self, given: Mapping[int, float], counts: Mapping[int, float]) -> None:
        """Moves titles up."""

        def score(title: int) -> float:
            return given.get(title, 0) + counts.get(title, 0)

        def steady_score(title: int) -> float:
            """The score with only the plays that this review and the last one both saw."""
            seen: float = min(counts.get(title, 0), self.reviewed.get(title, 0))
            return given.get(title, 0) + seen

        kept = {title: None for title in self.order if score(title)}
        rising = {x: score(x) for x in counts if x not in kept and steady_score(x) > CLEAR_LEAD}
        titles = [*kept, *_by_score(rising)]
        bars = [self._clear_ratio * score(title) + CLEAR_LEAD for title in titles]
        self.order = [titles[at] for at in promote(list(map(steady_score, titles)), bars)]
        self.reviewed = dict(counts)

    def to_record(self) -> dict[str, Any]:
        return {
            "order": self.order,
            "reviewed": [list(self.reviewed), list(self.reviewed.values())],
        }


def _by_score(scores: Mapping[int, float]) -> list[int]:
    """From the highest score down, and by number among equals."""
    return sorted_in_steps(sorted_in_steps(scores), lambda title: -scores[title])
