"""Placement in rounds, when a client asks for only part of what it lacks at a time."""

import asyncio
from functools import partial

from cacheclient.cache.packs import OVERHEAD, in_blocks
from cacheclient.connection.access import Access
from cacheclient.placement import asking
from cacheclient.placement.limits import PlacementLimits
from cacheclient.sync import Sync
from cachesrv.delivery import tcp
from codedcache.scheduling import bundles, placement
from codedcache.system.files import block_bytes
from peers import embedded, invite_of
from rig import KIB, MIB

COUNT, SIZE, AHEAD = 150, 8 * KIB, 50


async def test_a_latecomer_shares_the_rounds_of_one_that_is_far_ahead(rig, monkeypatch):
    monkeypatch.setattr(asking, "WINDOW", 16)
    monkeypatch.setattr(placement, "MOST_SEGMENTS", 2)
    monkeypatch.setattr(tcp, "next_bundle", partial(bundles.next_bundle, most=2))
    shared, most_pending = set(), 0

    choose = placement.PlacementPolicy._common_bundles

    def common_bundles(policy, leading, waiting):
        nonlocal most_pending
        most_pending = max(most_pending, *(len(request.pending) for request in waiting))
        if len(chosen := choose(policy, leading, waiting)) == 2:
            shared.update(set.intersection(*map(set, chosen.values())))
        return chosen

    monkeypatch.setattr(placement.PlacementPolicy, "_common_bundles", common_bundles)

    def sync(client, max_cache):
        access = Access(invite_of(rig).reveal(), client, rig.cache(client), None)
        # Without a rate limit, TCP would swallow a window this small in one go.
        return Sync(PlacementLimits(rate=MIB / 2), max_cache, MIB, lambda *_: None).once(access)

    rig.fill(COUNT, SIZE)
    async with embedded(rig, cache="1", placement="tcp"):
        await sync(0, AHEAD * in_blocks(SIZE + OVERHEAD, block_bytes(rig.folder)))
    async with embedded(rig, placement="multicast", min_clients=2, max_wait=60):
        results = await asyncio.gather(sync(0, float("inf")), sync(1, None))
    assert [each["placed_bytes"] for each in results] == [(COUNT - AHEAD) * SIZE, COUNT * SIZE]
    assert most_pending <= 3 * asking.WINDOW
    assert len(shared) > (COUNT - AHEAD) / 2, "Each one's own window never meets the other's."
