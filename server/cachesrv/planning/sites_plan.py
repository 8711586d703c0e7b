"""The plan for a sites file: an array, the disk that sets the bottom line, and the columns."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from cachesrv.planning.columns import assign_columns
from cachesrv.planning.demand import ListedFleet, PlannedSite
from cachesrv.planning.fitting import packets_for_files
from cachesrv.planning.fleet import Coding, FleetLoad
from cachesrv.planning.lines import LineChooser, or_assumed
from cachesrv.planning.options import SchemeOptions, scheme_name
from cachesrv.planning.sites_file import Disk, SiteRow, disk_bytes
from cachesrv.planning.tiers import ONLY_WHOLE
from codedcache.errors import UsageError
from codedcache.schemes.families import FAMILIES
from codedcache.schemes.load import Floats
from codedcache.schemes.plan import Plan
from codedcache.schemes.planner import check_request, corners
from codedcache.schemes.uncoded import Uncoded
from codedcache.segments import FLEET_MAX_PACKETS, fleet_segment_bytes
from codedcache.wire.machine_names import name_key

FEWEST_COLUMNS, MOST_COLUMNS = 16, 40
"""With fewer columns an array codes less well. With more, none of 4,096 packets codes better."""
_BASE_QUANTILES = 0, 0.05, 0.15, 0.3, 0.5
"""The disks that are tried as the one that sets the bottom line, by the viewers that have less."""
_ROUND_WEIGHT, _SHORT_ROUND = 2.0, 2.5
"""A plan is charged this many streams for each unit by which its R passes that of a short round.
A long round makes viewers wait, and presses of play start it before it is full. The simulated
fleets of 32 sites then get the arrays that send the least there."""
_SMALLER_BASE = 1.01
"""A larger disk sets the bottom line only if that saves this factor, since the smaller disks may
lose their shares when the library grows."""
_LINES_SKIPPED = 4
"""While arrays are compared, only one in this many lines is tried, since the load is flat."""
_WORTH_MOVING = 0.05
"""On the same array, placed sites move only to save this fraction, since each places again."""


class SitesPlan(NamedTuple):
    plan: Plan
    fleet: ListedFleet


@dataclass(frozen=True)
class SitesPlanner:
    """Plans for one library. `cachesrv plan`, the server's start and its advice all ask it."""

    sizes: Mapping[bytes, int] | None
    popularity: Mapping[bytes, float] | None = None
    whole: Collection[bytes] = ()
    options: SchemeOptions = field(default_factory=SchemeOptions)
    segment_bytes: int | None = None  # Of an earlier plan, which the new one keeps.
    # The ids of the boxes that take their column from their id, by the key of their name.
    old_boxes: Mapping[str, int] = field(default_factory=dict)

    @property
    def library_bytes(self) -> int:
        return sum(or_assumed(self.sizes).values())

    def plan(self, rows: Sequence[SiteRow], arrays: Sequence[Plan] = ()) -> SitesPlan:
        """The best of these arrays, or of all that suit so many sites."""
        planned = tuple(PlannedSite(row.name, row.viewers, row.disk) for row in rows)
        keys, viewers = [name_key(x.name) for x in rows], np.array([x.viewers for x in rows])
        found = None
        for base in self._base_disks(rows):
            chooser = self.chooser(ListedFleet(planned, base))
            arrays = arrays or self._arrays(len(rows), packets_for_files(chooser.files))
            layout = chooser.layout
            with_shares = layout.lines()[:-1:_LINES_SKIPPED].tolist() or [ONLY_WHOLE]
            lines = list(map(layout.whole_bytes, with_shares))
            tried = ((self._try(x, chooser.usual, lines, keys, viewers), x, base) for x in arrays)
            best = min(tried, key=lambda each: each[0][0])
            if not found or _SMALLER_BASE * best[0][0] < found[0][0]:
                found = best
        assert found
        (_, columns, loads), plan, base = found
        seated = zip(planned, columns, (loads / (loads.sum() or 1)).tolist(), strict=True)
        sites = (x._replace(column=column, load=round(load, 9)) for x, column, load in seated)
        return SitesPlan(plan, ListedFleet(tuple(sites), base))

    def with_few_moves(
        self, plan: Plan, fleet: ListedFleet, placed: Mapping[str, int]
    ) -> ListedFleet:
        """Leaves placed sites in these columns, by their names' keys, unless moving them pays."""
        sites, loads = fleet.planned, [site.load for site in fleet.planned]
        kept = _columns([placed.get(name_key(site.name)) for site in sites], loads, plan.K)
        chooser, coding = self.chooser(fleet), Coding.of(plan)
        line = chooser.layout.whole_bytes(chooser.next_line(coding))
        moved, unmoved = chooser.usual, chooser.usual.in_columns(kept)
        if moved.payload(coding, line)[0] < (1 - _WORTH_MOVING) * unmoved.payload(coding, line)[0]:
            return fleet
        seated = (site._replace(column=x) for site, x in zip(sites, kept, strict=True))
        return fleet._replace(planned=tuple(seated))

    def chooser(self, fleet: ListedFleet) -> LineChooser:
        total = self.library_bytes
        disk = Fraction(disk_bytes(fleet.base_disk, total), total)
        segment_bytes = self.segment_bytes or fleet_segment_bytes(1, total)
        return LineChooser.for_library(
            self.sizes, self.popularity, self.whole, disk, segment_bytes, fleet
        )

    def _try(
        self,
        plan: Plan,
        model: FleetLoad,
        lines: list[float],
        keys: Sequence[str],
        viewers: Floats,
    ) -> tuple[float, list[int], Floats]:
        """The plan's weighted load, with the columns and the sites' loads that give it.

        The best line depends on the columns, and they on the line, so each is chosen twice.
        """
        coding, line = Coding.of(plan), lines[0]
        ids = (self.old_boxes.get(key) for key in keys)
        fixed = [None if client is None else client % plan.K for client in ids]
        for _ in range(2):
            loads = viewers * model.coded_demands(coding.share, line)
            columns = _columns(fixed, loads.tolist(), plan.K)
            payloads = model.in_columns(columns).payload(coding, lines)
            line = lines[payloads.argmin()]
        streams = payloads.min() / model.uncached() * model.viewers
        return streams + _ROUND_WEIGHT * max(0, float(plan.R) - _SHORT_ROUND), columns, loads

    def _base_disks(self, rows: Sequence[SiteRow]) -> list[Disk]:
        total = self.library_bytes
        ascending = sorted(rows, key=lambda row: disk_bytes(row.disk, total))
        ascending = [row for row in ascending if row.disk] or ascending
        viewers = np.cumsum([row.viewers for row in ascending])
        places = viewers.searchsorted(viewers[-1] * np.array(_BASE_QUANTILES))
        return list(dict.fromkeys(ascending[at].disk for at in places))

    def _arrays(self, sites: int, most_packets: int) -> list[Plan]:
        """A small fleet has a column for each site. A larger one has any family's own array."""
        scheme = scheme_name(self.options.scheme)
        limit = min(most_packets, self.options.max_packets or FLEET_MAX_PACKETS)
        K = min(sites, FEWEST_COLUMNS)
        plans = [*corners(K, scheme, limit, K), *_own_arrays(sites, scheme, limit)]
        if self.old_boxes and self.segment_bytes:  # They need packets that fill a segment exactly.
            plans = [plan for plan in plans if not self.segment_bytes % plan.F]
        return _frontier(x for x in plans if 0 < x.cache < 1) or [Plan.of(Uncoded(K, 0))]


def check_options(options: SchemeOptions, **others: object) -> None:
    """Refuses the options that a sites file stands in for, or that fix the number of columns."""
    for name, value in (options._asdict() | others).items():
        if value is not None and name not in ("scheme", "max_packets", "popularity"):
            raise UsageError(
                f"The sites file describes the fleet, so --{name.replace('_', '-')} can't go "
                "with it; drop that option. `serve --sites none` drops the file."
            )
    if (scheme := scheme_name(options.scheme)) not in ("auto", *FAMILIES):
        raise UsageError(f"With --sites, --scheme must be auto, {', '.join(FAMILIES)}.")
    check_request(1, scheme, None, 1 if options.max_packets is None else options.max_packets)


def _columns(fixed: Sequence[int | None], loads: Sequence[float], K: int) -> list[int]:
    """The fixed column of each site that has one, and the best for each of the others."""
    pairs = list(zip(fixed, loads, strict=True))
    taken = [(column, load) for column, load in pairs if column is not None]
    chosen = iter(assign_columns([load for column, load in pairs if column is None], K, taken))
    return [next(chosen) if column is None else column for column in fixed]


def _own_arrays(sites: int, scheme: str, limit: int) -> Iterator[Plan]:
    most = min(sites, MOST_COLUMNS)
    for family in FAMILIES.values() if scheme == "auto" else [FAMILIES[scheme]]:
        for array in family.candidates(most, limit) if most >= FEWEST_COLUMNS else ():
            if FEWEST_COLUMNS <= array.K <= most and limit >= array.F:
                yield Plan.of(array)


def _frontier(plans: Iterable[Plan]) -> list[Plan]:
    """Those that no other matches in R for each column, in columns and in share at once."""
    kept: dict[tuple[int, float], Plan] = {}
    for plan in sorted(plans, key=lambda x: (x.transmissions / (x.F * x.K), x.K, x.cache, x.F)):
        K, share = plan.K, float(plan.cache)
        if not any(columns <= K and other <= share for columns, other in kept):
            kept[K, share] = plan
    return list(kept.values())
