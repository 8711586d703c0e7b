"""Whether the requests counted so far, or the sites as they are now, call for another plan."""

from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from cachesrv.planning import fitting
from cachesrv.planning.fleet import SteadyLoad
from cachesrv.planning.forecast import MULTICAST_OVERHEAD, lessons_to_pay, placement_bytes
from cachesrv.planning.lessons import LessonModel
from cachesrv.planning.options import packet_limit
from cachesrv.planning.sites_file import SiteRow
from cachesrv.planning.sites_forecast import held_tiers
from cachesrv.planning.sites_plan import SitesPlan, SitesPlanner
from codedcache.schemes.plan import Plan
from codedcache.schemes.planner import choose_plan
from codedcache.units import counted, format_size

# Advice needs at least this many requests, and this many for each client. With fewer, chance
# explains too much of the ranking.
_LEAST_REQUESTS = 100
_LEAST_LESSONS = 5
# A new plan is advised only if it saves this fraction of a lesson, since every client must place
# again.
_LEAST_SAVING = 0.1
# The same for a fleet, whose placement takes far longer.
_LEAST_SAVING_OF_SITES = 0.15


class Advice(NamedTuple):
    plan: Plan
    text: str


def trusted_popularity(
    sizes: Mapping[bytes, int], counts: Mapping[bytes, float]
) -> dict[bytes, float]:
    """The counts, shrunk towards their mean by what chance explains; empty if they are too few."""
    requests = np.array([counts.get(name, 0) for name in sizes], dtype=np.float64)
    if requests.sum() < _LEAST_REQUESTS:
        return {}
    # Counts vary by chance as much as their mean. Only the spread beyond that is popularity.
    mean, spread = requests.mean(), requests.var()
    trust = 1 - mean / spread if spread > mean else 0
    return dict(zip(sizes, (mean + trust * (requests - mean)).tolist(), strict=True))


def better_plan(
    plan: Plan,
    budget_bytes: float | None,
    sizes: Mapping[bytes, int],
    popularity: Mapping[bytes, float],
    max_packets: int | None,
) -> Advice | None:
    """A plan within the same budget that would send clearly less, if the counts show one.

    `popularity` is from `trusted_popularity`. Without a budget, the plan's share of the library is
    taken. This can take a second.
    """
    library = sum(sizes.values())
    if not library or sum(popularity.values()) < _LEAST_LESSONS * plan.K:
        return None
    budget = Fraction(plan.cache * library if budget_bytes is None else budget_bytes)
    lessons = LessonModel(sizes, popularity, plan.K, float(budget))
    share, limit = min(budget / library, Fraction(1)), packet_limit(plan.K, max_packets)
    best = choose_plan(plan.K, share, max_packets=limit)
    best = fitting.for_sizes(best, share, "auto", limit, lessons)
    best = fitting.for_popularity(best, "auto", limit, lessons)
    before, after = (lessons.sent(each) * MULTICAST_OVERHEAD for each in (plan, best))
    placement = placement_bytes(best, lessons)
    pays = lessons_to_pay(placement, before, after)
    if pays is None or after > before * (1 - _LEAST_SAVING):
        return None
    return Advice(
        best,
        f"By the requests so far, caching {float(best.cache):.0%} of each of the top "
        f"{counted(lessons.cached_files(best.cache), 'file')} would save "
        f"{format_size(before - after)} a lesson ({1 - after / before:.0%}). Placing again costs "
        f"{format_size(placement)} by multicast, which {counted(pays, 'lesson')} would repay; "
        "`cachesrv serve --replan` adopts that plan.",
    )


def better_sites_plan(planner: SitesPlanner, present: SitesPlan) -> Advice | None:
    """A plan that would take clearly less of the link for these sites. This can take seconds."""
    best = planner.plan([SiteRow(x.name, x.viewers, x.disk) for x in present.fleet.planned])
    held = held_tiers(planner, best)
    before, after = (x.rivals(SteadyLoad).codedcache for x in (held_tiers(planner, present), held))
    if after >= before * (1 - _LEAST_SAVING_OF_SITES):
        return None
    return Advice(
        best.plan,
        f"For the sites as they are now, a plan with {counted(best.plan.K, 'column')} would save "
        f"{1 - after / before:.0%} of the link. Placing again costs up to "
        f"{format_size(held.placement_bytes().codedcache)} by multicast; "
        "`cachesrv serve --replan` adopts that plan.",
    )
