"""What each kind of site in a sites file will hold, and which change of disks would help most."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from cachesrv.planning.demand import PlannedSite
from cachesrv.planning.fleet import SteadyLoad
from cachesrv.planning.fleet_forecast import HeldTiers
from cachesrv.planning.sites_file import SiteRow, disk_bytes, disk_text
from cachesrv.planning.sites_plan import SitesPlan, SitesPlanner

_MOST_KINDS = 8
"""With more sizes of disk than this, neighbouring sizes make one kind, to keep the table short."""
_NOTICEABLE_SAVING = 0.1
"""A change that saves less of the link is named only if none saves this much."""
_LEAST_SAVING = 0.02
_MOST_CHANGED = 1 / 4
"""Of the sites. The change is tried for the busiest 1, 2, 4 and so on, up to this fraction."""


@dataclass(frozen=True)
class SiteKind:
    """Sites with about the same disk. The counts of files are for the smallest of them."""

    disk: str
    disk_bytes: int
    sites: int
    viewers: float
    whole_files: int
    shared_files: int
    uncached_files: int


@dataclass(frozen=True)
class DiskChange:
    """Twice the disk at these sites, with a new plan."""

    sites: list[str]
    added_bytes: int
    saving: float  # Of the link.
    gain: float  # Over the top files whole on the same, larger disks.


@dataclass(frozen=True)
class SitesForecast:
    """The fields are those of `plan --json`, which docs/planning.md defines."""

    viewers: float
    kinds: list[SiteKind]
    columns: dict[str, int]
    disk_change: DiskChange | None

    @classmethod
    def of(cls, planner: SitesPlanner, rows: Sequence[SiteRow], chosen: SitesPlan) -> Self:
        sites, held = chosen.fleet.planned, held_tiers(planner, chosen)
        return cls(
            viewers=sum(site.viewers for site in sites),
            kinds=[_kind(planner, held, kind) for kind in _by_disk(planner, sites)],
            columns={site.name: site.column for site in sites},
            disk_change=_best_change(planner, rows, chosen, held.rivals(SteadyLoad).codedcache),
        )


def held_tiers(planner: SitesPlanner, chosen: SitesPlan) -> HeldTiers:
    return HeldTiers(chosen.plan, planner.chooser(chosen.fleet))


def _by_disk(planner: SitesPlanner, sites: Sequence[PlannedSite]) -> list[list[PlannedSite]]:
    """From the smallest disks to the largest."""
    total = planner.library_bytes
    by_size: dict[int, list[PlannedSite]] = {}
    for site in sites:
        by_size.setdefault(disk_bytes(site.disk, total), []).append(site)
    runs = np.array_split(sorted(by_size), min(_MOST_KINDS, len(by_size)))
    return [[site for size in run.tolist() for site in by_size[size]] for run in runs]


def _kind(planner: SitesPlanner, held: HeldTiers, sites: list[PlannedSite]) -> SiteKind:
    tiers = held.on_disk(size := disk_bytes(sites[0].disk, planner.library_bytes))
    files = tiers.whole_files, tiers.shared_files, tiers.uncached_files
    viewers = sum(site.viewers for site in sites)
    return SiteKind(disk_text(sites[0].disk), size, len(sites), viewers, *files)


def _changes(planner: SitesPlanner, sites: Sequence[PlannedSite]) -> Iterator[list[PlannedSite]]:
    """The sets of sites whose disks it may pay to double: the busiest few, or all of one kind."""
    total = planner.library_bytes
    sites = [site for site in sites if 0 < disk_bytes(site.disk, total) < total]
    # A site without shares has no coded load, though all that it lacks is sent.
    busiest = sorted(sites, key=lambda site: (site.load > 0, -site.load, -site.viewers))
    count = 1
    while sites and count <= max(1, _MOST_CHANGED * len(sites)):
        yield busiest[:count]
        count *= 2
    yield from _by_disk(planner, sites) if sites else ()


def _best_change(
    planner: SitesPlanner, rows: Sequence[SiteRow], chosen: SitesPlan, streams: float
) -> DiskChange | None:
    """The change that saves the most for each byte of disk. They are compared on today's array."""
    total = planner.library_bytes

    def try_change(sites: list[PlannedSite], keep_array: bool) -> DiskChange:
        names = {site.name for site in sites}
        doubled = [x._replace(disk=2 * x.disk) if x.name in names else x for x in rows]
        plan = planner.plan(doubled, [chosen.plan] if keep_array else [])
        after = held_tiers(planner, plan).rivals(SteadyLoad)
        return DiskChange(
            [site.name for site in sites],
            sum(min(size := disk_bytes(site.disk, total), total - size) for site in sites),
            round(1 - after.codedcache / streams, 3),
            round(after.top_files_whole / after.codedcache, 2) if after.codedcache else 1,
        )

    def merit(change: DiskChange) -> tuple[bool, float]:
        is_noticeable = change.saving >= _NOTICEABLE_SAVING
        return is_noticeable, change.saving / (change.added_bytes if is_noticeable else 1)

    if not streams or not (changes := list(_changes(planner, chosen.fleet.planned))):
        return None
    best = max(changes, key=lambda sites: merit(try_change(sites, keep_array=True)))
    change = try_change(best, keep_array=False)
    return change if change.saving >= _LEAST_SAVING else None
