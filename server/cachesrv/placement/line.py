"""The line between the whole tier and the shares, which a running server keeps and moves slowly."""

from collections.abc import Mapping
from math import inf
from typing import Any

from cachesrv.placement.lineup import Lineup
from cachesrv.planning.demand import Fleet, title_weights
from cachesrv.planning.fleet import Coding
from cachesrv.planning.lines import LineChooser
from cachesrv.planning.tiers import TierLayout
from cachesrv.plays.record import PlayRecord
from codedcache.schemes.plan import Plan
from codedcache.segments import digest

_MOST_STEP = 0.01
"""Of the budget, at each hourly review. From only shares to only whole files takes four days."""
_OTHER_LIBRARY = 1.25
"""If the library or the budget has changed by this factor, the line was chosen for another one."""


class TierLine:
    """Owns the line. It has no clock and no disk.

    `Tiers` calls it in the ranker's thread. A change in demand moves the line in small steps. New
    options or a much changed library move it at once, since those change the caches anyway.
    """

    def __init__(
        self,
        fleet: Fleet,
        plan: Plan,
        given: Mapping[bytes, float],
        record: Mapping[str, Any] | None,
    ) -> None:
        """`given` has the counts of a popularity file, and `record` is from `to_record`."""
        record = record or {}
        self.viewers = fleet.viewers
        self._fleet, self._plan = fleet, plan
        self._options = digest(repr((fleet, plan.describe(), sorted(given.items()))).encode()).hex()
        self._line: float | None = None
        # What the line was last chosen for: the options, the library's bytes and the budget.
        self._chosen_for = "", 0.0, 0.0
        match record.get("line"), record.get("chosen_for"):
            case float(line), [str(options), float(size), float(budget)] if 0 <= line <= 1:
                self._line, self._chosen_for = line, (options, size, budget)

    def current(self, layout: TierLayout, lineup: Lineup, plays: PlayRecord, review: bool) -> float:
        """The line for this ranked library. With `review`, it first follows the demand a step."""
        options, size, budget = self._chosen_for
        total = float(layout.sizes.sum())
        outdated = (
            options != self._options or _differ(size, total) or _differ(budget, layout.budget)
        )
        if self._line is None or outdated or review:
            fleet = self._fleet.with_plays(list(plays.site_counts.copy().values()))
            weights = title_weights(lineup.titles, layout.forced, lineup.given, plays.counts)
            chooser = LineChooser(layout, weights, fleet)
            self._line = chooser.next_line(
                Coding.of(self._plan), self._line, inf if outdated else _MOST_STEP
            )
            self._chosen_for = self._options, total, float(layout.budget)
        return self._line

    def to_record(self) -> dict[str, Any]:
        return {"line": self._line, "chosen_for": list(self._chosen_for)}


def _differ(before: float, now: float) -> bool:
    return max(before, now) > _OTHER_LIBRARY * min(before, now)
