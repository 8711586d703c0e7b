"""From ranked titles to the ranked list of segments, with the segments to hold whole on top."""

from collections.abc import Mapping
from typing import Any

from cachesrv.library.catalogue import Catalogue
from cachesrv.placement.line import TierLine
from cachesrv.placement.lineup import Lineup
from cachesrv.placement.ranked_list import RankedList
from cachesrv.planning.demand import EqualFleet, Fleet
from cachesrv.planning.tiers import TierLayout, TierSizes
from cachesrv.plays.record import PlayRecord
from cachesrv.setup.settings import Settings, parse_patterns
from cachesrv.setup.stored_plan import StoredPlan
from codedcache.lists.tree import BlockTree


class Tiers:
    """Makes each version of the ranked list, in the ranker's thread."""

    def __init__(
        self,
        stored: StoredPlan,
        settings: Settings,
        given: Mapping[bytes, float],
        record: Mapping[str, Any] | None,
    ) -> None:
        """`given` has the counts of a popularity file, and `record` is the line's."""
        fleet: Fleet = EqualFleet(stored.options.active or stored.plan.K, settings.viewers or 0)
        if stored.listed and (settings.sites or not settings.viewers):
            fleet = stored.listed
        self.line = TierLine(fleet, stored.plan, given, record)
        self.sizes: TierSizes | None = None  # Of the latest list, if there are tiers.
        self._stored, self._has_whole = stored, bool(parse_patterns(settings.whole))

    def rank(
        self,
        catalogue: Catalogue,
        lineup: Lineup,
        plays: PlayRecord,
        review: bool = False,
        earlier: BlockTree | None = None,
    ) -> RankedList:
        """With `review`, the line may move a step."""
        share, table, names = self._stored.plan.cache, catalogue.locations, lineup.files
        if not self._has_whole and not self.line.viewers:
            budget = self._stored.budget(catalogue.distinct_bytes)
            return RankedList(catalogue, table.numbers_of_files(names), share, budget, earlier)

        budget = self._stored.disk_bytes(catalogue.distinct_bytes)
        sizes = [catalogue.sizes[name] for name in names]
        layout = TierLayout(
            names, sizes, lineup.forced, budget, catalogue.segment_bytes, lineup.grouping
        )
        numbers, line = table.numbers_of_files(names), None
        if self.line.viewers and len(numbers):
            line = self.line.current(layout, lineup, plays, review)
        places, whole = layout.order(line)
        ranked = RankedList(
            catalogue, numbers[places], share, budget, earlier, whole, layout.forced_segments
        )
        self.sizes = layout.measure(ranked, numbers, line, self.line.viewers)
        return ranked
