"""Choosing the line between the whole tier and the shares, and the share for a new plan."""

from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction
from math import inf

import numpy as np

from cachesrv.planning.demand import Fleet, title_weights
from cachesrv.planning.fleet import ROUND_FULLNESS, Coding, RankedFiles, load_model
from cachesrv.planning.forecast import MULTICAST_OVERHEAD
from cachesrv.planning.tiers import ONLY_WHOLE, TierLayout
from codedcache.schemes.load import Floats
from codedcache.schemes.plan import Plan

_GAIN_TO_START, _GAIN_TO_GO_ON = 1.1, 1.05
"""How many times less than the top files whole coding must send. A smaller gain is within the
model's error, and whole files also play offline. The gap keeps the choice from flapping."""
_WORST_GAIN = 0.97
"""No line is chosen that gains less than this on a bad day. Larger headers alone give 0.99."""
_NEAR_TIE = 0.02
"""A load within this fraction of the least is good enough, since a move costs placement."""
_NEAR_TIE_OF_PLANS = 0.018
"""A plan with a larger share has shorter rounds, and so shorter waits, which is worth this much.
It is set so that the fleets of the benchmark get a share of 1/4. At Zipf 1.2, both 3/16 and 5/16
sent 2 to 3% more."""
_ASSUMED_LIBRARY = dict.fromkeys((b"%04d" % number for number in range(1000)), 100 << 20)
"""Stands for a library that is empty or not given. The choice hardly depends on its size."""


def or_assumed(sizes: Mapping[bytes, int] | None) -> Mapping[bytes, int]:
    return sizes if sizes and any(sizes.values()) else _ASSUMED_LIBRARY


class LineChooser:
    """Weighs the lines of one layout for one fleet's demand.

    It takes the line with the least load, of those that also do about as well as the top files
    whole on a bad day: when half the viewers leave, and when a few sites have half of them.
    """

    def __init__(self, layout: TierLayout, weights: Floats, fleet: Fleet) -> None:
        self.layout, self.fleet = layout, fleet
        self.files = files = RankedFiles.of(layout.sizes, weights)
        sites = fleet.usual(float(layout.sizes.sum()))
        bad_days = [[x._replace(viewers=x.viewers / 2) for x in sites], fleet.lopsided()]
        model = load_model(files, sites)
        self.usual = model(files, sites, layout.tier_budget)
        self._bad_days = [model(files, each, layout.tier_budget) for each in bad_days if each]

    @classmethod
    def for_library(
        cls,
        sizes: Mapping[bytes, int] | None,
        popularity: Mapping[bytes, float] | None,
        whole: Collection[bytes],
        disk: Fraction,
        segment_bytes: int,
        fleet: Fleet,
    ) -> "LineChooser":
        """For a library that no server has ranked. `disk` is the budget as a fraction of it."""
        sizes, given = or_assumed(sizes), popularity or {}
        names = sorted(sizes, key=lambda name: (name not in whole, -given.get(name, 0), name))
        ranked, forced = [sizes[name] for name in names], sum(name in whole for name in names)
        layout = TierLayout(names, ranked, forced, float(disk * sum(ranked)), segment_bytes)
        return cls(layout, title_weights(names, forced, given, {}), fleet)

    def best_plan(self, plans: Sequence[Plan]) -> Plan:
        """The plan with the least load at its best line, or the first if coding would not pay.

        A near tie goes to a plan that 1.0 can use, and then to the larger share, whose rounds are
        shorter and whose placement is smaller.
        """
        lines = self.layout.lines()
        loads = [self._least_load(Coding.of(plan), lines) for plan in plans]
        if min(loads) * _GAIN_TO_START >= self.usual.top_files_whole():
            return plans[0]
        enough = min(loads) * (1 + _NEAR_TIE_OF_PLANS)
        near = (plan for plan, load in zip(plans, loads, strict=True) if load <= enough)
        return min(near, key=lambda plan: (plan.needs_upgrade, -plan.cache, plan.F))

    def next_line(self, coding: Coding, line: float | None = None, most_step: float = inf) -> float:
        """The line to use now: the best one, or a step towards it from the present `line`."""
        lines = self.layout.lines()
        loads = self._safe_loads(coding, lines)
        gain = _GAIN_TO_START if line is None or line >= ONLY_WHOLE else _GAIN_TO_GO_ON
        pays = self._least_load(coding, lines) * gain < self.usual.top_files_whole()
        # Of the lines that are about as good, the highest plays the most at once and offline.
        best = float(lines[loads <= loads.min() * (1 + _NEAR_TIE / 2)][-1]) if pays else ONLY_WHOLE
        if line is None:
            return best
        if pays and self._safe_loads(coding, np.array([line]))[0] <= loads.min() * (1 + _NEAR_TIE):
            return line
        return min(max(best, line - most_step), line + most_step)

    def _least_load(self, coding: Coding, lines: Floats) -> float:
        """On the wire and with real rounds, at the best of the lines that are safe."""
        return float(self._safe_loads(coding, lines, ROUND_FULLNESS).min() * MULTICAST_OVERHEAD)

    def _safe_loads(self, coding: Coding, lines: Floats, fullness: float = 1) -> Floats:
        """The usual payload at each line, or infinity where a bad day would cost too much.

        Lines are compared as if rounds were perfect. In the simulated fleet, what real rounds lose
        depends on when people press play, and hardly on the line.
        """
        whole_bytes = [self.layout.whole_bytes(line) for line in lines]
        loads = self.usual.payload(coding, whole_bytes, fullness)
        for day in self._bad_days:
            loads[day.three_tiers(coding, whole_bytes) * _WORST_GAIN > day.top_files_whole()] = inf
        return loads
