"""All the library's titles in order: named ones, then by plays, then the newest."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from math import inf
from typing import NamedTuple

from cachesrv.in_steps import sorted_in_steps
from cachesrv.library.catalogue import Catalogue
from cachesrv.placement.ranking import CLEAR_LEAD, Ranking
from cachesrv.planning.demand import as_plays
from cachesrv.planning.tiers import Grouping
from cachesrv.plays.record import NO_TITLE, PlayRecord
from codedcache.errors import StorageError
from codedcache.names import as_bytes, as_text
from codedcache.titles.find import Title, TitleKind, content_key
from codedcache.titles.patterns import FollowedPatterns, moved_titles

REVIEW_SECONDS = 3600
_FLEET_PLAYS_A_TITLE, _FLEET_LEAST_PLAYS = 3, 2000
"""In a fleet, new plays push out old ones beyond this many for each title, or in all. They come
from the `fleet-weeks` simulation, as a fleet's ratio in the ranking does."""
_GONE_SECONDS = 30 * 86400
"""A title that has left the library keeps its place for this long, as boxes keep its shares."""


class Lineup(NamedTuple):
    """One version of the order. An entry is a title, or its renditions that nobody plays."""

    titles: list[int]  # The number of each entry. It is NO_TITLE if another entry has the plays.
    files: list[bytes]  # Of all the entries in turn.
    grouping: Grouping
    forced: int  # This many entries from the top are those of --whole.
    given: Mapping[int, float]  # The counts of the popularity file.
    numbers: Mapping[bytes, int]  # Of the catalogue's titles, by name.


class TitleOrder:
    """Owns the ranking, and what patterns and the popularity file mean. It runs in one thread."""

    def __init__(
        self,
        plays: PlayRecord,
        whole: Sequence[bytes],
        prefer: Sequence[bytes],
        given: Mapping[bytes, float],
        for_fleet: bool,
    ) -> None:
        """It blocks. `given` has the counts of a popularity file, by the names of titles."""
        self.changes = 0  # It grows when `line_up` would give another order for one catalogue.
        self._plays, notes = plays, plays.notes
        self._whole, self._prefer, self._for_fleet = whole, prefer, for_fleet
        self._ranking = Ranking(notes.get("ranking"), for_fleet)
        self._patterns = FollowedPatterns(notes.get("patterns"))
        self._patterns.keep_only([*whole, *prefer])
        if self._patterns.take_changed():
            plays.note("patterns", self._patterns.to_record())
        self._given_by_name = given
        # The title that a row meant stays the same for as long as that row does.
        meant = {as_bytes(name): (count, x) for name, count, x in notes.get("given", ())}
        self._meant = {name: x for name, (count, x) in meant.items() if given.get(name) == count}
        self._is_sorted = len(self._meant) == len(meant)
        self._gone_since: dict[int, float] = dict(notes.get("gone", ()))
        now = plays.clock.now().seconds
        if "reviewed_at" not in notes:
            plays.note("reviewed_at", now)
        self._numbered: tuple[Catalogue, dict[bytes, int]] | None = None
        self._weigh(now, len(plays.titles.known))

    def is_review_due(self, now: float) -> bool:
        return bool(now >= self._plays.notes["reviewed_at"] + REVIEW_SECONDS)

    def review(self, catalogue: Catalogue, now: float) -> None:
        """Fades the counts, moves titles up, and forgets what is too old."""
        plays, numbers = self._plays, self.numbers(catalogue)
        gone = plays.titles.known.keys() - numbers.values()
        self._gone_since = {title: self._gone_since.get(title, now) for title in gone}
        before = self._ranking.order, plays.played_renditions, self._clearly_played()
        with suppress(StorageError):  # The next try to save gives the warning.
            plays.prune(now, {x for x, at in self._gone_since.items() if now - at > _GONE_SECONDS})
        with suppress(StorageError):
            self._weigh(now, len(numbers))
        self._ranking.review(self._given(numbers), plays.counts.copy())
        after = self._ranking.order, plays.played_renditions, self._clearly_played()
        self.changes += after != before
        plays.note("ranking", self._ranking.to_record())
        plays.note("gone", list(self._gone_since.items()))
        plays.note("reviewed_at", now)

    def restore(
        self,
        catalogue: Catalogue,
        order: Sequence[int],
        reviewed: Mapping[int, float],
        is_sorted: bool,
    ) -> None:
        """Takes the order that an earlier release had reached.

        `is_sorted` says that it had the same popularity file.
        """
        self._given(self.numbers(catalogue))
        self._ranking.restore(order, reviewed)
        self._is_sorted = is_sorted
        self._plays.note("ranking", self._ranking.to_record())
        self.changes += 1

    def numbers(self, catalogue: Catalogue) -> dict[bytes, int]:
        """The number of each title of the catalogue, by its name."""
        if not self._numbered or self._numbered[0] is not catalogue:
            self._numbered = catalogue, self._plays.number_titles(catalogue)
        return self._numbered[1]

    def line_up(self, catalogue: Catalogue) -> Lineup:
        numbers, known = self.numbers(catalogue), self._plays.titles.known
        given, present = self._given(numbers), set(numbers.values())
        newest = sorted_in_steps(sorted_in_steps(present), lambda title: -known[title].mtime_ns)
        ranked = [x for x in dict.fromkeys(chain(self._ranking.order, newest)) if x in present]
        named, forced = set[int](), set[int]()
        for patterns, found in (self._prefer, named), (self._whole, forced):
            for pattern in reversed(patterns):
                matches = self._matches(catalogue, pattern) & present
                ranked.sort(key=lambda title: title not in matches)
                found |= matches
        copies: dict[int, list[Title]] = {}
        for name, title in numbers.items():
            if name != known[title].name:
                copies.setdefault(title, []).append(catalogue.titles.of(name))
        entries, unplayed = _Entries(catalogue), list[Title]()

        def enter(titles: list[int], may_split: bool) -> None:
            for title in titles:
                own = catalogue.titles.of(known[title].name)
                own, rest = self._split(own, title, catalogue) if may_split else (own, None)
                entries.add(title, own)
                entries.extend(copies.get(title, ()))
                unplayed.extend(filter(None, [rest]))

        wanted = len(present.intersection(self._ranking.order) | named | forced)
        enter(ranked[: len(forced)], may_split=False)
        forced_entries = len(entries.titles)
        enter(ranked[len(forced) : wanted], may_split=True)
        entries.extend(unplayed)
        enter(ranked[wanted:], may_split=False)
        return Lineup(
            entries.titles, entries.files, entries.grouping, forced_entries, given, numbers
        )

    def _split(self, own: Title, title: int, catalogue: Catalogue) -> tuple[Title, Title | None]:
        """The title as people play it, and its other renditions."""
        is_clear = self._ranking.reviewed.get(title, 0) > CLEAR_LEAD
        if own.kind is not TitleKind.STREAM or len(own.renditions) < 2 or not is_clear:
            return own, None
        files, keys = catalogue.files, self._plays.played_renditions
        played, others = list[tuple[bytes, ...]](), list[tuple[bytes, ...]]()
        for pieces in own.renditions:
            key = content_key(files[piece].ids for piece in pieces if piece in files)
            (played if key in keys else others).append(pieces)
        if not played or not others:
            return own, None
        return own._replace(renditions=tuple(played)), Title(own.name, own.kind, (), tuple(others))

    def _clearly_played(self) -> set[int]:
        """Empty unless streams are played, since it matters only to their renditions."""
        counts = self._ranking.reviewed.items() if self._plays.played_renditions else ()
        return {title for title, count in counts if count > CLEAR_LEAD}

    def _matches(self, catalogue: Catalogue, pattern: bytes) -> set[int]:
        numbers, titles, files = self.numbers(catalogue), catalogue.titles, catalogue.files
        names = titles.names_of(catalogue.select(pattern))
        content = (files[x].ids for name in names for x in titles.of(name).all_files if x in files)
        if left := self._patterns.follow(pattern, content):
            names += moved_titles(left, titles, ((name, x.ids) for name, x in files.items()))
        if self._patterns.take_changed():
            self._plays.note("patterns", self._patterns.to_record())
        return {numbers[name] for name in names if name in numbers}

    def _given(self, numbers: Mapping[bytes, int]) -> dict[int, float]:
        by_name = self._given_by_name
        new = {
            name: numbers[name] for name in by_name.keys() - self._meant.keys() if name in numbers
        }
        self._meant |= new
        given: dict[int, float] = {}
        for name, count in (as_plays(by_name) if self._for_fleet else by_name).items():
            if title := self._meant.get(name):
                given[title] = given.get(title, 0) + count
        if new or not self._is_sorted:
            self._ranking.sort(given, self._plays.counts.copy())
            self._is_sorted = True
            self._plays.note("ranking", self._ranking.to_record())
            self._plays.note("given", [(as_text(x), by_name[x], n) for x, n in self._meant.items()])
        return given

    def _weigh(self, now: float, titles: int) -> None:
        most = max(_FLEET_PLAYS_A_TITLE * titles, _FLEET_LEAST_PLAYS) if self._for_fleet else inf
        self._plays.weigh(now, most)


class _Entries:
    """Gathers the entries of a Lineup. Files that have not been hashed yet are left out."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._hashed = catalogue.files
        self.titles: list[int] = []
        self.files: list[bytes] = []
        self.grouping = Grouping([0], [])

    def add(self, number: int, title: Title) -> None:
        files = self.files
        files += filter(self._hashed.__contains__, title.files)
        for pieces in title.renditions:
            first = len(files)
            files += filter(self._hashed.__contains__, pieces)
            self.grouping.renditions.append((len(self.titles), first, len(files)))
        self.titles.append(number)
        self.grouping.starts.append(len(files))

    def extend(self, titles: Iterable[Title]) -> None:
        for title in titles:
            self.add(NO_TITLE, title)
