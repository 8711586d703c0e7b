"""Freeing what a cache no longer needs. A cache takes nights to fill, so this is never hasty."""

import logging
from math import inf

import numpy as np

from cacheclient.cache import hints
from cacheclient.cache.budget import Cost
from cacheclient.cache.client_plan import ClientPlan
from cacheclient.cache.folder import Reason
from cacheclient.cache.id_set import Prefixes, are_in, prefixes_of
from cacheclient.placement.target import Target
from codedcache.units import counted

log = logging.getLogger(__name__)

_DEPARTED_SECONDS = hints.DAY
"""Time for a file that was moved out, or a --cache that was mistyped, to be put back."""
_EARLIER_PLAN_SECONDS = 30 * hints.DAY
"""A plan that was tried over a holiday can still be undone."""
_MOST_TIMED = 20_000
"""The most departed segments whose time of departure is recorded, which keeps the record under
2 MB. The wait of any others starts when these have been freed."""
_OVER_BUDGET = "over-budget"
_NONE: Prefixes = np.empty(0, np.uint64)


def tidy(client_plan: ClientPlan, target: Target | None, in_doubt: bool, at_once: bool) -> None:
    """Frees what has been surplus for long enough, and offers the rest for space. It blocks.

    `target` is None if the cache holds just what it should. `in_doubt` says that the list may be
    short of files that will come back. `at_once` is for a one-off `sync`.
    """
    store, space, budget = client_plan.store, client_plan.space, client_plan.store.budget
    if damaged := store.remove_damaged():
        log.warning("Replacing %s in the cache.", counted(damaged, "damaged file"))
    store.free_copies()

    departed = _departed(client_plan, target) if target else _NONE
    timed = [] if in_doubt else _ids_to_time(client_plan, departed)
    earlier_plans = space.earlier_plans()
    over = [_OVER_BUDGET] if budget.excess(budget.cap) > 0 and not in_doubt else []
    ages = hints.ages(store.disk, [*map(bytes.hex, timed), *earlier_plans, *over])

    def is_due(name: str) -> bool:
        return at_once or ages[name] >= _DEPARTED_SECONDS

    if at_once and not in_doubt:
        for at in range(0, len(departed), _MOST_TIMED):
            space.release(space.ids_of(departed[at : at + _MOST_TIMED]))
    else:
        space.release([each for each in timed if is_due(each.hex())])
    for area in earlier_plans:
        if ages[area] >= _EARLIER_PLAN_SECONDS:
            store.remove_plan(area)

    oldest_first = prefixes_of(b"".join(sorted(timed, key=lambda each: -ages[each.hex()])))
    below_the_line, needlessly_whole = _surplus(client_plan, target) if target else (_NONE, _NONE)
    space.offer(np.concatenate([oldest_first, departed, below_the_line]), needlessly_whole)
    if over and is_due(_OVER_BUDGET):
        space.free_down_to(budget.cap)
    space.free_down_to(Cost(inf, budget.max_bytes))
    store.wholes.give_way(0)


def _departed(client_plan: ClientPlan, target: Target) -> Prefixes:
    """What is held for the plan, and no longer in the library."""
    contents, shares = client_plan.store.contents, client_plan.shares
    held = np.concatenate([shares.prefixes(), contents.ids(Reason.TIER).prefixes()])
    return held[~are_in(np.sort(target.prefixes), held)]


def _ids_to_time(client_plan: ClientPlan, departed: Prefixes) -> list[bytes]:
    """The departed segments whose wait is recorded. Of too many, those waiting already win."""
    if len(departed) > _MOST_TIMED:
        begun = prefixes_of(hints.surplus_ids(client_plan.store.disk))
        departed = departed[np.argsort(~are_in(np.sort(begun), departed), kind="stable")]
    return client_plan.space.ids_of(departed[:_MOST_TIMED])


def _surplus(client_plan: ClientPlan, target: Target) -> tuple[Prefixes, Prefixes]:
    """What is held below the line, and what is whole where a share would do. Lowest first."""
    contents, below = client_plan.store.contents, target.prefixes[target.fitting :]
    held = contents.mask([client_plan.shares.area, Reason.TIER], below)
    whole = contents.mask([Reason.TIER], target.prefixes) & target.shares
    return below[held][::-1], target.prefixes[whole][::-1]
