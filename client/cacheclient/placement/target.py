"""Which segments a cache should hold, and in what form. Nothing here does I/O."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cacheclient.cache.budget import Cost
from cacheclient.cache.id_set import Mask, Prefixes, are_in
from cacheclient.cache.packs import OVERHEAD, in_blocks, whole_pack_bytes
from cacheclient.placement.ranked import RankedCopy, Sizes, count_fitting, prefixes_in, sizes_of


class Target(NamedTuple):
    """The top of the ranked list that a cache should hold. Each array has a place for each rank.

    Pinned segments are held wherever they rank, and are in neither `whole` nor `shares`.
    """

    prefixes: Prefixes
    whole: Mask  # To be held whole, for the plan.
    shares: Mask  # To be held as shares.
    data_bytes: Sizes  # What the segment takes in the form that the server asks for.
    fitting: int  # The segments from the top that fit.
    offered: int  # Those that the server's budget allows, which is as many or more.
    whole_count: int  # The length of its own whole tier, which may be less than the server's.


def choose_target(
    ranked: RankedCopy,
    pinned: Prefixes,
    space: Cost,
    share_bytes: Callable[[int], int],
    block_bytes: int,
) -> Target:
    """`pinned` is sorted, and `space` is what the pinned segments leave."""
    sizes, prefixes = sizes_of(ranked.records), prefixes_in(ranked.records)
    offered = ranked.offered
    whole_count = min(offered, ranked.whole)
    data_bytes = shares_of(sizes, share_bytes)
    costs = data_bytes + OVERHEAD
    # The share of a full segment has a pack of its own. Smaller ones mostly share their blocks.
    is_alone = (sizes == sizes.max(initial=0)) & (costs > block_bytes // 2)
    costs[is_alone] = in_blocks(costs[is_alone], block_bytes)
    is_pinned = are_in(pinned, prefixes)
    costs[is_pinned] = data_bytes[is_pinned] = 0
    tier_bytes = sizes[:whole_count] * ~is_pinned[:whole_count]
    tier_costs = in_blocks(whole_pack_bytes(tier_bytes), block_bytes) * ~is_pinned[:whole_count]
    if (least := ranked.summary.least_whole_bytes) >= 0 and whole_count < offered:
        # Other sites' rounds need all the shares, so the whole tier gives way first.
        spare = space.minus(Cost(data_bytes[:offered].sum(), costs[:offered].sum()))
        more = tier_bytes - data_bytes[:whole_count], tier_costs - costs[:whole_count]
        whole_count = min(whole_count, max(count_within(*more, spare), count_fitting(sizes, least)))
    data_bytes[:whole_count], costs[:whole_count] = (
        tier_bytes[:whole_count],
        tier_costs[:whole_count],
    )
    count = count_within(data_bytes[:offered], costs[:offered], space)
    whole, shares = ~is_pinned, ~is_pinned
    whole[min(count, whole_count) :] = shares[:whole_count] = shares[count:] = False
    return Target(prefixes, whole, shares, data_bytes, count, offered, whole_count)


def count_within(data_bytes: Sizes, disk_bytes: Sizes, space: Cost) -> int:
    return min(
        count_fitting(data_bytes, max(0, space.data)), count_fitting(disk_bytes, max(0, space.disk))
    )


def shares_of(sizes: Sizes, share_bytes: Callable[[int], int]) -> Sizes:
    """The size of each segment's share, worked out once for each size that occurs."""
    ordered = np.sort(sizes)
    distinct = np.delete(ordered, np.flatnonzero(ordered[1:] == ordered[:-1]))
    table = np.fromiter(map(share_bytes, distinct.tolist()), np.int64, len(distinct))
    return table[distinct.searchsorted(sizes)]
