"""Estimating a fleet's demand from a popularity file, from counted plays, or from neither."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self, TypeVar

import numpy as np

from cachesrv.in_steps import sorted_in_steps
from cachesrv.planning.sites_file import Disk, disk_bytes
from codedcache.names import select
from codedcache.schemes.load import Floats
from codedcache.titles.find import Titles, find_titles

K = TypeVar("K")
"""What titles are known by: their names, or their numbers in the record of plays."""

_ASSUMED_PLAYS = 100
"""Without a popularity file, the i-th file is assumed to get 1/i of the first one's plays. That
guess weighs as much as this many counted plays."""
_LEAST_GIVEN_PLAYS = 500
"""Only the proportions in a popularity file matter. It weighs as much as one play for each file
that it lists, or this many, which is at most a third of what a fleet's ranking remembers."""
_RARE_PLAYS = 1.5
"""A file with fewer plays was picked once at most, which says little about that file."""
_PLAYS_TO_SIZE_SITES = 20
"""With this many plays for each site, chance moves a site's count by under a quarter."""
_SITES_FOR_EACH_LARGE_ONE = 16
"""On a bad day, one site in this many has half of all viewers, or two sites in a small fleet."""


class Site(NamedTuple):
    """A site, as the model of the load sees it."""

    viewers: float
    extra_disk: float = 0  # Bytes beyond the budget that sets the bottom line. It may be negative.
    column: int | None = None  # None gives it a column of its own.


class EqualFleet(NamedTuple):
    """The fleet of --clients and --viewers, in which each site has a column and the same disk."""

    sites: int
    viewers: int  # At once, at an average site.
    site_plays: Sequence[float] = ()  # The recent plays of each box that has reported any.

    def __repr__(self) -> str:
        """A digest of this text is stored with the line, so it must stay as it is."""
        return f"Fleet(sites={self.sites}, viewers={self.viewers}, site_plays={self.site_plays})"

    def with_plays(self, site_plays: Sequence[float]) -> Self:
        return self._replace(site_plays=site_plays)

    def usual(self, library_bytes: float) -> list[Site]:
        """Once plays show the sites' sizes, a site without any is left out."""
        if not self._sizes_known:
            return [Site(self.viewers)] * self.sites
        mean = sum(self.site_plays) / len(self.site_plays)
        return [Site(self.viewers * plays / mean) for plays in self.site_plays]

    def lopsided(self) -> list[Site]:
        """The fleet if a few sites have half of the viewers. It is empty once sizes are known."""
        large = max(2, self.sites // _SITES_FOR_EACH_LARGE_ONE)
        if self._sizes_known or (others := self.sites - large) <= large:
            return []
        half = self.sites * self.viewers / 2
        return [Site(half / large)] * large + [Site(half / others)] * others

    @property
    def _sizes_known(self) -> bool:
        return sum(self.site_plays) >= _PLAYS_TO_SIZE_SITES * self.sites


class PlannedSite(NamedTuple):
    name: str
    viewers: float
    disk: Disk
    column: int = 0
    load: float = 0  # What it is expected to want in coded rounds, as a fraction of all sites'.


class ListedFleet(NamedTuple):
    """The fleet of a sites file, as it was when its plan was made."""

    planned: tuple[PlannedSite, ...]
    base_disk: Disk  # The bottom line is where this disk ends.

    @property
    def sites(self) -> int:
        return len(self.planned)

    @property
    def viewers(self) -> int:
        return max(1, round(sum(site.viewers for site in self.planned) / self.sites))

    def with_plays(self, site_plays: Sequence[float]) -> Self:
        """The file gives the sites' sizes, and a site that is added must not move the line."""
        return self

    def usual(self, library_bytes: float) -> list[Site]:
        disks = {self.base_disk, *(site.disk for site in self.planned)}
        sizes = {disk: disk_bytes(disk, library_bytes) for disk in disks}
        base = sizes[self.base_disk]
        return [Site(x.viewers, sizes[x.disk] - base, x.column) for x in self.planned]

    def lopsided(self) -> list[Site]:
        return []


Fleet = EqualFleet | ListedFleet


def title_weights(
    names: Sequence[K], forced: int, given: Mapping[K, float], counts: Mapping[K, float]
) -> Floats:
    """How often each of these ranked titles is likely to be picked, in proportion to the others.

    The first `forced` are at the top only because of --whole, so their rank says nothing.
    """
    plays = np.array([counts.get(name, 0) for name in names], dtype=np.float64)
    # As in Good–Turing estimation, the files that were picked once stand for those not picked.
    if (rare := plays < _RARE_PLAYS).any():
        plays[rare] = plays[rare].mean()
    given = as_plays(given)
    prior = np.array([given.get(name, 0) for name in names], dtype=np.float64)
    if not prior.any():
        prior = np.roll(1 / np.arange(1, len(names) + 1), forced)
        prior *= _ASSUMED_PLAYS / (prior.sum() or 1)
    return plays + prior


def as_plays(given: Mapping[K, float]) -> dict[K, float]:
    """The counts of a popularity file, scaled so that they can be added to counted plays."""
    scale = max(_LEAST_GIVEN_PLAYS, len(given)) / (sum(given.values()) or 1)
    return {name: count * scale for name, count in given.items()}


class PlannedLibrary:
    """A library as the planners weigh it, which is by title for a fleet.

    In a room it is by file, since there the padding of small files decides on the array.
    """

    def __init__(
        self, file_sizes: Mapping[bytes, int], for_fleet: bool, titles: Titles | None = None
    ) -> None:
        self.file_names = sorted_in_steps(file_sizes)
        self.titles = titles or find_titles(self.file_names)
        self.title_sizes = self.titles.sizes(file_sizes)
        self.sizes = self.title_sizes if for_fleet else file_sizes
        self._for_fleet = for_fleet

    def popularity(self, title_counts: Mapping[bytes, float]) -> dict[bytes, float]:
        return {x: count for title, count in title_counts.items() for x in self._parts(title)}

    def matching(self, patterns: Sequence[bytes]) -> set[bytes]:
        """All of each title that any of these names, folders or patterns selects a file of."""
        files = (name for pattern in patterns for name in select(self.file_names, pattern))
        return {part for title in self.titles.names_of(files) for part in self._parts(title)}

    def _parts(self, title: bytes) -> list[bytes]:
        parts = [title] if self._for_fleet else self.titles.of(title).all_files
        return [part for part in parts if part in self.sizes]
