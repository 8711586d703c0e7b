"""What three tiers will cost and save for a fleet, beside the top files whole and no cache."""

from dataclasses import dataclass
from math import ceil
from typing import Self

import numpy as np

from cachesrv.planning.fleet import Coding, FleetLoad, RankedFiles, SteadyLoad, ViewingLoad
from cachesrv.planning.forecast import MULTICAST_OVERHEAD, placed_fraction
from cachesrv.planning.lines import LineChooser
from cachesrv.planning.ranked_segments import RankedSegments
from cachesrv.planning.tiers import ONLY_WHOLE, TierSizes
from codedcache.schemes.plan import Plan
from codedcache.wire.messages import TCP_OVERHEAD

_LITTLE_GAIN = 1.25
"""A lower gain saves under a fifth of the link, which may not be worth setting up multicast."""
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Rivals:
    """One figure, with headers, for each way to run a fleet."""

    codedcache: float
    top_files_whole: float
    no_cache: float

    def times(self, factor: float, digits: int | None = None) -> "Rivals":
        figures = self.codedcache, self.top_files_whole, self.no_cache
        return Rivals(*(round(factor * each, digits) for each in figures))


@dataclass(frozen=True)
class LibraryCosts:
    """The figures that need a real library. A number of viewings is None if it never pays."""

    disk_bytes: int
    whole_files: int
    whole_bytes: int
    openings: int
    shared_files: int
    shared_bytes: int
    uncached_files: int
    viewing_bytes: Rivals
    placement_bytes: Rivals
    viewings_to_pay: int | None
    viewings_to_pay_against_no_cache: int | None


@dataclass(frozen=True)
class FleetForecast:
    """The fields are those of `plan --json`, which docs/planning.md defines."""

    sites: int
    viewers: int
    popularity_assumed: bool
    coding_pays: bool
    gain: float
    gains_little: bool
    streams: Rivals
    bits_per_second: Rivals | None
    library: LibraryCosts | None

    @classmethod
    def of(
        cls, plan: Plan, chooser: LineChooser, bitrate: float | None, real: bool, assumed: bool
    ) -> Self:
        """`bitrate` is in bytes a second. The library is `real`, and its popularity `assumed`."""
        held = HeldTiers(plan, chooser)
        streams = held.rivals(SteadyLoad)
        gain = streams.top_files_whole / streams.codedcache if streams.codedcache > _ROUNDING else 1
        return cls(
            sites=chooser.fleet.sites,
            viewers=chooser.fleet.viewers,
            popularity_assumed=assumed,
            coding_pays=held.line < ONLY_WHOLE,
            gain=round(gain, 2),
            gains_little=gain < _LITTLE_GAIN,
            streams=streams.times(1, 4),
            bits_per_second=None if bitrate is None else streams.times(8 * bitrate),
            library=held.costs() if real else None,
        )


class HeldTiers:
    """A library as the boxes hold it at the best line, with small files and openings on top."""

    def __init__(self, plan: Plan, chooser: LineChooser) -> None:
        self._plan, self._coding = plan, Coding.of(plan)
        self._ranked, self._fleet, layout = chooser.files, chooser.fleet, chooser.layout
        self._budget = layout.budget
        self.line = chooser.next_line(self._coding)
        places, whole = layout.order(self.line)
        numbers = np.arange(len(layout.segment_sizes), dtype=np.int32)
        self._list = ranked = RankedSegments(
            numbers[places],
            layout.segment_sizes,
            plan.cache,
            int(self._budget),
            whole,
            layout.forced_segments,
        )
        self._layout, self._numbers = layout, numbers
        self._sites = self._fleet.usual(float(layout.sizes.sum()))
        self._tiers = self.on_disk(None)
        held = layout.bytes_within(ranked.positions_of(numbers), ranked.whole_length)
        # For the model, each file is two: the part that is held whole, and the rest.
        parts = np.concatenate((held, layout.sizes - held), dtype=np.float64)
        self._files = RankedFiles(parts, np.tile(self._ranked.chances, 2))

    def on_disk(self, disk: int | None) -> TierSizes:
        """What a box with that many bytes holds. None is a box of an equal fleet."""
        ranked = self._list if disk is None else self._list.for_disk(disk)
        return self._layout.measure(ranked, self._numbers, self.line, self._fleet.viewers)

    def placement_bytes(self) -> Rivals:
        """Each piece is multicast once, for all the boxes that hold it."""
        tiers, extra_disk = self._tiers, max(site.extra_disk for site in self._sites)
        largest = self.on_disk(int(self._budget + extra_disk)) if extra_disk else tiers
        shared = max(0, tiers.whole_bytes + tiers.shared_bytes - largest.whole_bytes)
        ours = largest.whole_bytes + shared * placed_fraction(self._plan)
        theirs = min(self._budget + extra_disk, float(self._ranked.sizes.sum()))
        return Rivals(ours, theirs, 0).times(MULTICAST_OVERHEAD)

    def rivals(self, model: type[FleetLoad]) -> Rivals:
        theirs = model(self._ranked, self._sites, self._budget)
        ours = model(self._files, self._sites, self._budget).three_tiers(
            self._coding, self._tiers.whole_bytes
        )
        return Rivals(float(ours[0]), theirs.top_files_whole(), theirs.uncached() * TCP_OVERHEAD)

    def costs(self) -> LibraryCosts:
        tiers, viewing, placement = self._tiers, self.rivals(ViewingLoad), self.placement_bytes()

        def viewings_to_pay(their_placement: float, their_viewing: float) -> int | None:
            saved = (their_viewing - viewing.codedcache) / self._fleet.viewers
            extra = max(0.0, placement.codedcache - their_placement)
            return ceil(extra / saved) if saved >= 1 else None

        return LibraryCosts(
            disk_bytes=round(tiers.whole_bytes + tiers.shared_bytes * self._coding.share),
            **{x: n for x, n in tiers._asdict().items() if x in LibraryCosts.__annotations__},
            viewing_bytes=viewing.times(1),
            placement_bytes=placement,
            viewings_to_pay=viewings_to_pay(placement.top_files_whole, viewing.top_files_whole),
            viewings_to_pay_against_no_cache=viewings_to_pay(0, viewing.no_cache),
        )
