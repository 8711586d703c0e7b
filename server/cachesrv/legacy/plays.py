"""Plays by file, as release 1.2 stored them and as its boxes report them."""

from collections import Counter
from collections.abc import Callable, Mapping
from math import isfinite
from typing import Any

from cachesrv.library.catalogue import Catalogue
from cachesrv.placement.lineup import TitleOrder
from cachesrv.planning.demand import as_plays
from cachesrv.planning.popularity import each_stored_count
from cachesrv.plays.record import PlayRecord
from codedcache.names import as_bytes
from codedcache.segments import digest

CARRIED = "carried"
"""The note in the record of plays which says that `requests.json` is no longer needed."""
_VIEWING_SECONDS = 3 * 60 * 60
"""No viewing lasts longer, so after this a title's files are counted afresh."""
_MOST_FILES = 100_000
"""Counted for one connection at a time, which bounds memory."""


class PlaysByFile:
    """Turns one connection's counts of files into plays of titles. It takes the time.

    One viewing reads many files of a title once each, so the highest count among them stands.
    """

    def __init__(self) -> None:
        self._of_files: Counter[bytes] = Counter()
        self._of_titles: Counter[int] = Counter()
        self._ends_at = 0.0

    def has_counted(self, file: bytes, now: float) -> bool:
        return now < self._ends_at and file in self._of_files

    def new_plays(self, title: int, file: bytes, count: int, now: float) -> int:
        if now >= self._ends_at or len(self._of_files) >= _MOST_FILES:
            self._of_files, self._of_titles = Counter(), Counter()
            self._ends_at = now + _VIEWING_SECONDS
        self._of_files[file] += count
        new = max(0, self._of_files[file] - self._of_titles[title])
        self._of_titles[title] += new
        return new


def carry_over(
    catalogue: Catalogue,
    order: TitleOrder,
    plays: PlayRecord,
    requests: Mapping[str, Any],
    site_counts: Mapping[str, float],
    given: Mapping[bytes, float],
    for_fleet: bool,
) -> None:
    """Takes `requests.json` into the record, with the order that it had reached."""
    numbers, titles = order.numbers(catalogue), catalogue.titles

    def by_number(field: str) -> dict[int, float]:
        counts = titles.counts(each_stored_count(requests, field))
        return {numbers[name]: count for name, count in counts.items() if name in numbers}

    plays.carry_over(by_number("counts"), site_counts)
    given = as_plays(given) if for_fleet else given
    is_sorted = requests.get("given") == digest(repr(sorted(given.items())).encode()).hex()
    names = titles.names_of(as_bytes(x) for x in requests.get("order", ()) if type(x) is str)
    ranked = dict.fromkeys(numbers[name] for name in names if name in numbers)
    order.restore(catalogue, list(ranked), by_number("reviewed"), is_sorted)
    if type(reviewed_at := requests.get("reviewed_at")) is int:
        plays.note("reviewed_at", min(reviewed_at, plays.notes["reviewed_at"]))
    plays.note(CARRIED, True)


def stored_site_counts(tiers: Mapping[str, Any], site_of: Callable[[int], str]) -> dict[str, float]:
    """From `tiers.json`. Entries that make no sense are left out."""
    counts = {}
    for client, entry in sites.items() if type(sites := tiers.get("sites")) is dict else ():
        match entry:
            case [int() | float() as count, _] if client.isdecimal() and isfinite(count):
                counts[site_of(int(client))] = max(0, count)
    return counts
