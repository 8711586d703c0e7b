"""The order of the library's files: preferred ones, then by requests, then the newest.

Each swap near the end of a cache costs placement, so the order is kept and not sorted afresh. A
file moves up only past those that it has clearly outranked at two reviews in a row.
"""

import heapq
import threading
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

from cachesrv.library.catalogue import Catalogue
from cachesrv.library.in_steps import sorted_in_steps
from cachesrv.placement.promotion import promote
from cachesrv.planning.demand import as_plays
from codedcache.names import as_bytes, as_text
from codedcache.segments import digest

REVIEW_SECONDS = 3600
_HALF_LIFE_SECONDS = 14 * 86400
"""A request counts half after this long, since a topic is taught for a week or two."""
_CLEAR_RATIO, _CLEAR_LEAD = 1.5, 2
"""Chance alone seldom gives a file this many times another's requests, and this many more."""
_FLEET_CLEAR_RATIO = 1.05
_FLEET_PLAYS_A_FILE, _FLEET_LEAST_PLAYS = 3, 2000
"""A whole file that is no longer popular wastes much more space than a share does. So for a fleet a
smaller ratio moves a file up, and new plays push out old ones beyond this many in all. In the
`fleet-weeks` simulation, a room's values left the load up to a third too high after four weeks."""
_FORGOTTEN = 0.25
"""A count below this is dropped. One request falls below it after four weeks."""
_MOST_REQUESTED = 10
"""How many of the names with the highest counts are kept at hand for the status."""


class Ranking:
    """Owns the decayed count of requests for each name, and the order of the requested files.

    The event loop calls `count` and reads the sums. `review`, `names` and `to_record` take time in
    proportion to the library, so they are called in a thread.
    """

    def __init__(
        self,
        prefer: Iterable[bytes],
        given: Mapping[bytes, float],
        record: Mapping[str, Any] | None,
        now: float,
        for_fleet: bool = False,
    ) -> None:
        """`given` has the counts of a popularity file, and `record` is from `to_record`.

        `for_fleet` says that the top of the list is held whole, as it is with --viewers.
        """
        record = record or {}
        given = as_plays(given) if for_fleet else given
        self.counts = counts = stored_counts(record)
        self.total = sum(counts.values())
        self.order_changes = 0
        self.record_changes = 0  # It grows whenever `to_record` would give something new.
        self._most_requested = _highest(counts)
        self._prefer = list(prefer)
        self._given = given
        self._for_fleet = for_fleet
        self._clear_ratio = _FLEET_CLEAR_RATIO if for_fleet else _CLEAR_RATIO
        self._given_digest = digest(repr(sorted(given.items())).encode()).hex()
        self._reviewed = _numbers(record.get("reviewed"))  # The counts at the last review.
        self._reviewed_at = min(now, record.get("reviewed_at", now))
        self._lock = threading.Lock()
        self._counted_in_review: list[tuple[bytes, float]] | None = None
        self._order = [as_bytes(name) for name in record.get("order", ()) if type(name) is str]
        if record.get("given") != self._given_digest:
            scores = {n: given.get(n, 0) + counts.get(n, 0) for n in {*given, *self._order}}
            self._order = _by_score({name: score for name, score in scores.items() if score})

    def count(self, name: bytes, requests: float = 1) -> None:
        with self._lock:
            self._add(name, requests)
            if self._counted_in_review is not None:
                self._counted_in_review.append((name, requests))

    def most_requested(self) -> list[tuple[bytes, float]]:
        """The ten highest counts with their names, from the highest down."""
        with self._lock:
            return [(name, self.counts[name]) for name in self._most_requested]

    def is_review_due(self, now: float) -> bool:
        return bool(now >= self._reviewed_at + REVIEW_SECONDS)

    def review(self, catalogue: Catalogue, now: float) -> None:
        """Decays the counts and moves files up, if a review is due."""
        if not self.is_review_due(now):
            return
        with self._lock:
            before, self._counted_in_review = self.counts.copy(), []
        decay = 0.5 ** ((now - self._reviewed_at) / _HALF_LIFE_SECONDS)
        if self._for_fleet:
            most = max(_FLEET_PLAYS_A_FILE * len(catalogue.files), _FLEET_LEAST_PLAYS)
            decay = min(decay, most / max(1, sum(before.values())))
        reviewed = {
            name: count * decay
            for name, count in before.items()
            if count * decay > _FORGOTTEN and name in catalogue.files
        }
        order = self._next_order(reviewed)
        counts, total, highest = reviewed.copy(), sum(reviewed.values()), _highest(reviewed)
        moved = order != self._order
        with self._lock:
            self.counts, self.total, self._most_requested = counts, total, highest
            self._order, self._reviewed, self._reviewed_at = order, reviewed, now
            self.order_changes += moved
            self.record_changes += 1
            for name, requests in self._counted_in_review:
                self._add(name, requests)
            self._counted_in_review = None

    def names(self, catalogue: Catalogue) -> list[bytes]:
        """Every file of the catalogue, from the highest rank down."""
        files = catalogue.files
        newest = sorted_in_steps(catalogue.file_names, lambda name: -files[name].stamp.mtime_ns)
        ranked = list({name: None for name in chain(self._order, newest) if name in files})
        for pattern in reversed(self._prefer):
            preferred = set(catalogue.select(pattern))
            ranked.sort(key=lambda name: name not in preferred)
        return ranked

    def to_record(self) -> dict[str, Any]:
        with self._lock:
            counts, order = self.counts.copy(), self._order
            reviewed, reviewed_at = self._reviewed, self._reviewed_at
        return {
            "counts": {as_text(name): count for name, count in counts.items()},
            "reviewed": {as_text(name): count for name, count in reviewed.items()},
            "reviewed_at": int(reviewed_at),
            "order": [as_text(name) for name in order],
            "given": self._given_digest,
        }

    def _add(self, name: bytes, requests: float) -> None:
        counts = self.counts
        counts[name] = counts.get(name, 0) + requests
        self.total += requests
        self.record_changes += 1
        self._most_requested = _highest({n: counts[n] for n in (*self._most_requested, name)})

    def _next_order(self, counts: Mapping[bytes, float]) -> list[bytes]:
        def score(name: bytes) -> float:
            return self._given.get(name, 0) + counts.get(name, 0)

        def steady_score(name: bytes) -> float:
            """The score with only the requests that this review and the last one both saw."""
            return self._given.get(name, 0) + min(counts.get(name, 0), self._reviewed.get(name, 0))

        kept = {name: None for name in self._order if score(name)}
        rising = {n: score(n) for n in counts if n not in kept and steady_score(n) > _CLEAR_LEAD}
        names = [*kept, *_by_score(rising)]
        bars = [self._clear_ratio * score(name) + _CLEAR_LEAD for name in names]
        return [names[at] for at in promote([steady_score(name) for name in names], bars)]


def stored_counts(record: Mapping[str, Any] | None) -> dict[bytes, float]:
    return _numbers((record or {}).get("counts"))


def _by_score(scores: Mapping[bytes, float]) -> list[bytes]:
    """From the highest score down, and by name among equals."""
    return sorted_in_steps(sorted_in_steps(scores), lambda name: -scores[name])


def _highest(counts: Mapping[bytes, float]) -> list[bytes]:
    return heapq.nlargest(_MOST_REQUESTED, counts, key=counts.__getitem__)


def _numbers(stored: object) -> dict[bytes, float]:
    items = stored.items() if isinstance(stored, dict) else ()
    return {
        as_bytes(name): count
        for name, count in items
        if type(count) in (int, float) and 0 <= count < float("inf")
    }
