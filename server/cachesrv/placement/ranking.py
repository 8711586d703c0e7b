"""The order of the library's files: preferred ones, then by requests, then the newest.

Each swap near the end of a cache costs placement, so the order is kept and not sorted afresh. A
file moves up only past those that it has clearly outranked at two reviews in a row.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from cachesrv.library.catalogue import Catalogue
from codedcache.names import as_bytes, as_text
from codedcache.segments import digest

REVIEW_SECONDS = 3600
_HALF_LIFE_SECONDS = 14 * 86400
"""A topic is taught for a week or two."""
_CLEAR_RATIO, _CLEAR_LEAD = 1.5, 2
"""Chance alone seldom gives a file this many times another's requests, and this many more."""
_FORGOTTEN = 0.25
"""One request falls below this after four weeks."""


class Ranking:
    def __init__(
        self,
        prefer: Iterable[bytes],
        given: Mapping[bytes, float],
        record: Mapping[str, Any] | None,
        now: float,
    ) -> None:
        """`given` has the counts of a popularity file, and `record` is from `to_record`."""
        record = record or {}
        self.counts = stored_counts(record)
        self.changes = 0  # Of the order.
        self._prefer = list(prefer)
        self._given = given
        self._given_digest = digest(repr(sorted(given.items())).encode()).hex()
        self._reviewed = _numbers(record.get("reviewed"))  # The counts at the last review.
        self._reviewed_at = min(now, record.get("reviewed_at", now))
        self._order = [as_bytes(name) for name in record.get("order", ()) if type(name) is str]
        if record.get("given") != self._given_digest:
            scored = (name for name in sorted({*given, *self._order}) if self._score(name))
            self._order = sorted(scored, key=self._score, reverse=True)

    def count(self, name: bytes) -> None:
        self.counts[name] = self.counts.get(name, 0) + 1

    def review(self, catalogue: Catalogue, now: float) -> None:
        """Does nothing until a review is due."""
        if now < self._reviewed_at + REVIEW_SECONDS:
            return
        decay = 0.5 ** ((now - self._reviewed_at) / _HALF_LIFE_SECONDS)
        self.counts = {
            name: count * decay
            for name, count in self.counts.items()
            if count * decay > _FORGOTTEN and name in catalogue.files
        }
        kept = [name for name in self._order if self._score(name)]
        rising = (n for n in sorted(self.counts.keys() - set(kept)) if self._outranks(n, 0))
        order: list[bytes] = []
        for name in [*kept, *sorted(rising, key=self._score, reverse=True)]:
            at = len(order)
            while at and self._outranks(name, self._score(order[at - 1])):
                at -= 1
            order.insert(at, name)
        self.changes += order != self._order
        self._order, self._reviewed, self._reviewed_at = order, dict(self.counts), now

    def names(self, catalogue: Catalogue) -> list[bytes]:
        files = catalogue.files
        newest = sorted(sorted(files), key=lambda name: -files[name].stamp.mtime_ns)
        ranked = [name for name in dict.fromkeys([*self._order, *newest]) if name in files]
        for pattern in reversed(self._prefer):
            preferred = set(catalogue.select(pattern))
            ranked.sort(key=lambda name: name not in preferred)
        return ranked

    def to_record(self) -> dict[str, Any]:
        return {
            "counts": {as_text(name): count for name, count in self.counts.items()},
            "reviewed": {as_text(name): count for name, count in self._reviewed.items()},
            "reviewed_at": int(self._reviewed_at),
            "order": list(map(as_text, self._order)),
            "given": self._given_digest,
        }

    def _score(self, name: bytes) -> float:
        return self._given.get(name, 0) + self.counts.get(name, 0)

    def _outranks(self, name: bytes, score: float) -> bool:
        steady = min(self.counts.get(name, 0), self._reviewed.get(name, 0))
        return self._given.get(name, 0) + steady > _CLEAR_RATIO * score + _CLEAR_LEAD


def stored_counts(record: Mapping[str, Any] | None) -> dict[bytes, float]:
    return _numbers((record or {}).get("counts"))


def _numbers(stored: object) -> dict[bytes, float]:
    items = stored.items() if isinstance(stored, dict) else ()
    return {as_bytes(name): count for name, count in items if type(count) in (int, float)}
