"""Setting what a cache holds against what it should, and doing all that needs no link."""

from typing import NamedTuple

import numpy as np

from cacheclient.cache.budget import Cost
from cacheclient.cache.client_plan import ClientPlan
from cacheclient.cache.folder import LASTING, Reason
from cacheclient.cache.id_set import Mask, Prefixes, are_in
from cacheclient.placement.lacking import Lacking
from cacheclient.placement.ranked import RankedCopy, prefixes_in, sizes_of
from cacheclient.placement.target import Target, choose_target, count_within, shares_of
from cacheclient.placement.tidying import tidy
from codedcache.lists.ranked import Records
from codedcache.units import format_size
from codedcache.wire.messages import Quota, Signed

_CHANGED_AT_ONCE = 256
"""Segments change their reason this many at a time, so that other writers get their turn."""


class Shortfall(NamedTuple):
    """What a pass of placement has found. Sizes are those of the data in the cache."""

    lacking: list[Lacking]  # In the order in which to fetch it.
    wanted_bytes: int
    offered_bytes: int  # What would be wanted if the cache had no limit of its own.
    quota: Quota
    is_limited_here: bool  # The machine's own limit leaves out some of what the server allows.
    fitting_pins: int | None  # How many pinned segments fit, if the pins are known.

    def describe_limit(self, cause: str) -> str:
        wanted, offered = map(format_size, (self.wanted_bytes, self.offered_bytes))
        return (
            f"The cache is limited by {cause} to {wanted} of {offered}, "
            "so the lowest-ranked files go uncached."
        )


def find_shortfall(
    client_plan: ClientPlan,
    ranked: RankedCopy,
    pins: Records | None,
    whole: bool,
    at_once: bool,
    margin: int = 0,
) -> Shortfall:
    """Tidies the cache, and says what it lacks. It blocks.

    With `pins` None, what is pinned stays so. Unless `whole`, it asks for no whole segments, and
    for shares in their place. `at_once` is as for `tidy`. `margin` bytes of disk stay unused.
    """
    store, records = client_plan.store, ranked.records
    contents, wholes = store.contents, store.wholes
    # When its disk is away, a 1.0 server lists nothing, and so does one that has lost its index.
    in_doubt = bool(ranked.summary.unavailable or not len(records))
    pinned_before = wholes.usage(Reason.PINNED).entries
    if in_doubt and pins is not None and len(pins) < pinned_before:
        pins = None  # The missing files may come back, so they keep their part of the budget.
    lacking, space = [], store.budget.limit
    if pins is None:
        pinned, usage = contents.ids(Reason.PINNED).prefixes(), wholes.usage(Reason.PINNED)
        space, pinned_bytes = (
            space.minus(Cost(usage.data_bytes, usage.disk_bytes)),
            usage.data_bytes,
        )
        unpinned_bytes = 0
    else:
        all_bytes = int(sizes_of(pins).sum())
        fitting = count_within(sizes_of(pins), wholes.cost(sizes_of(pins)), space)
        pins, unfit = pins[:fitting], prefixes_in(pins[fitting:])
        pinned, pinned_bytes = np.sort(prefixes_in(pins)), int(sizes_of(pins).sum())
        space = space.minus(Cost(pinned_bytes, int(wholes.cost(sizes_of(pins)).sum())))
        unpinned_bytes = all_bytes - pinned_bytes
        if not in_doubt:
            # An edited pin's earlier edition is in no list. Past the budget, --keep may hold it.
            if len(unfit := unfit[contents.mask([Reason.PINNED], unfit)]):
                listed = np.sort(prefixes_in(records))
                _set_reason(client_plan, unfit[~are_in(listed, unfit)], Reason.KEPT)
            held = contents.ids(Reason.PINNED).prefixes()
            _set_reason(client_plan, held[~are_in(pinned, held)], Reason.TIER)
    space = space.minus(Cost(0, margin))
    target = choose_target(ranked, pinned, space, client_plan.share_bytes, store.files.block_bytes)
    tidy(client_plan, target, in_doubt, at_once)
    if pins is not None:
        everything = np.ones(len(pins), np.bool_)
        lacking.append(_lacking_whole(client_plan, pins, everything, Reason.PINNED))
    if whole:
        lacking.append(_lacking_whole(client_plan, records, target.whole, Reason.TIER))
    lacking.append(_lacking_shares(client_plan, records, target, whole))
    wanted_bytes = pinned_bytes + int(target.data_bytes[: target.fitting].sum())
    offered_bytes = pinned_bytes + unpinned_bytes + int(target.data_bytes[: target.offered].sum())
    return Shortfall(
        [each for each in lacking if each.left],
        wanted_bytes,
        offered_bytes,
        Quota(
            _bytes_if_short(records, target.fitting, target.offered),
            _bytes_if_short(records, target.whole_count, min(target.offered, ranked.whole)),
        ),
        wanted_bytes < offered_bytes and store.budget.is_tighter_than_server,
        None if pins is None else len(pins),
    )


def _bytes_if_short(records: Records, count: int, offered: int) -> Signed:
    return Signed(int(sizes_of(records[:count]).sum()) if count < offered else -1)


def _lacking_whole(
    client_plan: ClientPlan, records: Records, wanted: Mask, reason: Reason
) -> Lacking:
    """Those that are here for a weaker reason are given this one."""
    contents, prefixes = client_plan.store.contents, prefixes_in(records)[wanted]
    enough = LASTING[LASTING.index(reason) :]
    weaker = contents.mask(Reason, prefixes) & ~contents.mask(enough, prefixes)
    _set_reason(client_plan, prefixes[weaker], reason)
    absent = wanted.copy()
    absent[wanted] = ~contents.mask(enough, prefixes)
    return Lacking(records, absent, int(sizes_of(records)[absent].sum()), reason)


def _lacking_shares(
    client_plan: ClientPlan, records: Records, target: Target, whole: bool
) -> Lacking:
    """Those whose segments are merely kept are cut from them, since these may soon be evicted."""
    contents, areas = client_plan.store.contents, [client_plan.shares.area, *LASTING]
    absent = target.shares if whole else target.shares | target.whole
    absent = absent & ~contents.mask(areas, target.prefixes)
    if (kept := absent & contents.mask([Reason.KEPT], target.prefixes)).any():
        client_plan.space.cut_shares(records["id"][kept].tolist())
        absent &= ~contents.mask(areas, target.prefixes)
    size = shares_of(sizes_of(records)[absent], client_plan.share_bytes).sum()
    return Lacking(records, absent, int(size), None)


def _set_reason(client_plan: ClientPlan, prefixes: Prefixes, reason: Reason) -> None:
    for at in range(0, len(prefixes), _CHANGED_AT_ONCE):
        client_plan.space.adopt(prefixes[at : at + _CHANGED_AT_ONCE], reason)
