"""The record of plays in a running server: what is counted, and the recent demand that it shows."""

import datetime
import heapq
import threading
import time
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from math import inf
from typing import Any, NamedTuple

from cachesrv.library.catalogue import Catalogue
from cachesrv.plays.database import CARRIED_DAY, KEPT_RUNS, Changes, Figures, PlaysDatabase
from cachesrv.plays.register import TitleRegister
from codedcache.system.age import AgeReading

NO_SITE, NO_TITLE = "", 0
"""The counts that release 1.2 stored have only one of the two."""
_DAY_SECONDS = 86400
_HALF_LIFE_SECONDS = 14 * _DAY_SECONDS
"""A play counts half after this long, since a topic is taught for a week or two."""
_FORGOTTEN = 0.25
"""A count below this is dropped. One play falls below it after four weeks."""
_LEAST_WEIGHT = 1e-4
"""Days that count less are not read. That is half a year of them at most."""
_MOST_PLAYS_A_DAY = 50_000
"""From one site: 200 viewers who open 30 titles an hour for 8 hours. The rest are not counted."""
_RENDITION_SECONDS = 90 * _DAY_SECONDS
"""A rendition counts as played for a term."""
_MOST_TOTAL = 1 << 62
"""Whatever boxes claim, a total fits a message."""
_MOST_PLAYED = 30
"""This many of the highest counts are kept at hand, so that ten remain if some titles have gone."""


class Moment(NamedTuple):
    day: int  # The ordinal of the server's date. People read it, and nothing else depends on it.
    age: float  # On the clock by which plays fade.


class PlayRecord:
    """Owns the figures by site, title and day, and the titles' numbers.

    The event loop counts, and reads the recent demand. The methods that block run in threads.
    """

    def __init__(self, database: PlaysDatabase) -> None:
        """It blocks."""
        self._database, stored = database, database.load()
        self.titles = TitleRegister(stored.titles)
        self.notes: dict[str, Any] = stored.notes  # What others keep that names titles by number.
        self.clock = AgeReading.resume(self.notes.get("clock"))
        self.counts: dict[int, float] = {}  # The faded plays of each title.
        self.site_counts: dict[str, float] = {}
        self.total = 0.0
        self.played_renditions: set[int] = set()  # Their keys, as of the last `weigh`.
        self.ever_played: set[int] = set()  # The titles with a play on any day that is kept.
        self._most_played: list[int] = []
        self._last_batches = stored.batches
        self._unsaved = Changes()
        self._totals = list(database.totals()[:-1])  # With what is unsaved.
        self._allowances: dict[str, tuple[float, float]] = {}  # By site: plays left, and when.
        self._lock = threading.RLock()
        self._file_lock = threading.RLock()

    @property
    def totals(self) -> Figures:
        """Over the life of the state folder."""
        plays, played, link, top_files = (min(round(x), _MOST_TOTAL) for x in self._totals)
        return Figures(plays, played, link, top_files)

    def moment(self, seconds_ago: float = 0) -> Moment:
        date = datetime.date.fromtimestamp(max(_DAY_SECONDS, time.time() - seconds_ago))
        return Moment(date.toordinal(), self.clock.now().seconds - seconds_ago)

    def add(self, site: str, title: int, figures: Figures, when: Moment) -> None:
        if figures.plays:
            figures = figures._replace(plays=self._admit(site, int(figures.plays), when.age))
        with self._lock:
            key, nothing = (when.day, site, title), Figures()
            before = self._unsaved.plays.get(key, nothing)
            self._unsaved.add(key, figures, when.age)
            after = self._unsaved.plays[key]
            self._totals = [x + y - z for x, y, z in zip(self._totals, after, before, strict=False)]
            self._count(site, title, figures.plays)

    def add_rendition(self, key: int, when: Moment) -> None:
        with self._lock:
            self._unsaved.renditions[key] = when.age

    def add_batch(
        self, run: bytes, number: int, rows: Sequence[tuple[str, int, Figures]], when: Moment
    ) -> None:
        """Counts a box's batch unless it has come before. It is saved whole or not at all."""
        if number <= self._last_batches.get(run, -1):
            return
        self._last_batches.pop(run, None)
        self._last_batches[run] = number
        if len(self._last_batches) > KEPT_RUNS:
            del self._last_batches[next(iter(self._last_batches))]
        with self._lock:
            self._unsaved.batches[run] = number
            for site, title, figures in rows:
                self.add(site, title, figures, when)

    def carry_over(self, titles: Mapping[int, float], sites: Mapping[str, float]) -> None:
        """Takes the faded counts that release 1.2 stored, which have no day."""
        age = self.clock.now().seconds
        of_titles = ((NO_SITE, title, count) for title, count in titles.items())
        of_sites = ((site, NO_TITLE, count) for site, count in sites.items())
        for site, title, count in chain(of_titles, of_sites):
            with self._lock:
                self._unsaved.add((CARRIED_DAY, site, title), Figures(count), age)
                self._count(site, title, count)

    def begin_totals(self, delivered_bytes: int, wire_bytes: int) -> None:
        """For a server that had delivered that much before it had this record."""
        if "began" not in self.notes:
            figures = Figures(0, delivered_bytes, wire_bytes, delivered_bytes, delivered_bytes)
            if any(figures):
                self.add(NO_SITE, NO_TITLE, figures, Moment(CARRIED_DAY, self.clock.now().seconds))
            self.note("began", True)

    def note(self, name: str, value: object) -> None:
        with self._lock:
            self.notes[name] = self._unsaved.notes[name] = value

    def most_played(self) -> list[tuple[int, float]]:
        """The highest counts with their titles, from the highest down."""
        with self._lock:
            return [(title, self.counts[title]) for title in self._most_played]

    def counts_by_name(self) -> dict[bytes, float]:
        """It takes time in proportion to the library."""
        known = self.titles.known
        return {known[x].name: count for x, count in self.counts.copy().items() if x in known}

    def number_titles(self, catalogue: Catalogue) -> dict[bytes, int]:
        """The number of each title of the catalogue, by its name. It takes long."""
        numbers, changed = self.titles.follow(catalogue)
        with self._lock:
            self._unsaved.titles.update(changed)
        return numbers

    def save(self) -> None:
        """It blocks. After a StorageError, all is kept for the next try."""
        with self._file_lock:
            with self._lock:
                changes, self._unsaved = self._unsaved, Changes()
            if not changes:
                return
            changes.notes["clock"] = self.clock.now()
            try:
                saved = self._database.write(changes, lambda: self._from_memory(changes))
            except BaseException:
                with self._lock:
                    changes.extend(self._unsaved)
                    self._unsaved = changes
                raise
            with self._lock:
                self._totals = list(
                    map(sum, zip(saved, *self._unsaved.plays.values(), strict=True))
                )
                del self._totals[-1]

    def weigh(self, now: float, most: float = inf) -> None:
        """Reads the recent demand afresh. Beyond `most` plays, new ones push out old. It blocks."""
        with self._file_lock:
            days = self._database.days()
            titles, sites = self._database.weighted(_weights(days, now, most), _weights(days, now))
            renditions = self._database.renditions_since(now - _RENDITION_SECONDS)
            ever_played = self._database.played_titles()
            if not self._database.has_tables():  # The next save makes them from the counts here.
                return
            counts = {x: n for x, n in titles.items() if n > _FORGOTTEN and x != NO_TITLE}
            total, highest = sum(counts.values()), _highest(counts, counts)
            sites = {site: count for site, count in sites.items() if count and site != NO_SITE}
            with self._lock:
                self.counts, self.site_counts, self.total = counts, sites, total
                self._most_played, self.ever_played = highest, ever_played
                self.played_renditions = renditions | self._unsaved.renditions.keys()
                unsaved = list(self._unsaved.plays.items())
            for (_, site, title), figures in unsaved:
                with self._lock:
                    self._count(site, title, figures.plays)

    def prune(self, now: float, long_gone: set[int]) -> None:
        """Drops what is too old, and those of these titles that have no plays. It blocks."""
        with self._file_lock:
            self.save()
            self.titles.forget(self._database.prune(now - _RENDITION_SECONDS, long_gone))

    def _count(self, site: str, title: int, plays: float) -> None:
        if plays and site != NO_SITE:
            self.site_counts[site] = self.site_counts.get(site, 0) + plays
        if plays and title != NO_TITLE:
            self.counts[title] = count = self.counts.get(title, 0) + plays
            self.total += plays
            self.ever_played.add(title)
            top = self._most_played
            if len(top) < _MOST_PLAYED or count > self.counts[top[-1]]:
                self._most_played = _highest(dict.fromkeys([*top, title]), self.counts)

    def _admit(self, site: str, plays: int, now: float) -> int:
        allowance, since = self._allowances.get(site, (_MOST_PLAYS_A_DAY, now))
        earned = _MOST_PLAYS_A_DAY * max(0.0, now - since) / _DAY_SECONDS
        allowance = min(allowance + earned, _MOST_PLAYS_A_DAY)
        admitted = min(plays, int(allowance))
        self._allowances[site] = allowance - admitted, max(now, since)
        return admitted

    def _from_memory(self, being_saved: Changes) -> Changes:
        """For a new file. If the last one was lost, its faded counts go on ranking."""
        kept = Changes(titles=self.titles.known.copy(), notes=self.notes.copy())
        with self._lock:
            counts = Counter(self.counts)
            unsaved = [*being_saved.plays.items(), *self._unsaved.plays.items()]
        for (_, _, title), figures in unsaved:
            counts.subtract({title: int(figures.plays)})
        age = self.clock.now().seconds
        for title, count in counts.items():
            if count >= 1:
                kept.add((CARRIED_DAY, NO_SITE, title), Figures(count), age)
        return kept


def _highest(titles: Collection[int], counts: Mapping[int, float]) -> list[int]:
    return heapq.nlargest(_MOST_PLAYED, titles, key=counts.__getitem__)


def _weights(
    days: Sequence[tuple[int, float, float]], now: float, most: float = inf
) -> dict[int, float]:
    """What a play of each day counts for now."""
    weights: dict[int, float] = {}
    total, then = 0.0, -inf
    for day, age, plays in days:
        fading = _fading(age - then)
        total = total * fading + plays
        squeezing = min(1, most / total) if total else 1
        weights = {each: weight * fading * squeezing for each, weight in weights.items()}
        weights[day], total, then = squeezing, total * squeezing, age
    faded = ((day, weight * _fading(now - then)) for day, weight in weights.items())
    return {day: weight for day, weight in faded if weight >= _LEAST_WEIGHT}


def _fading(seconds: float) -> float:
    return float(0.5 ** (max(0.0, seconds) / _HALF_LIFE_SECONDS))
