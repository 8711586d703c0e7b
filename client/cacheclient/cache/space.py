"""Storing what the plan wants within its budget, and making space for it.

Something is freed for space only as another takes its place.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from math import inf

import numpy as np

from cacheclient.cache import packs
from cacheclient.cache.budget import Cost
from cacheclient.cache.folder import LASTING, Reason
from cacheclient.cache.id_set import PREFIX_BYTES, Prefixes
from cacheclient.cache.index import PackLocation
from cacheclient.cache.packs import SHARES_A_PACK
from cacheclient.cache.shares import PlanShares
from cacheclient.cache.store import Store
from codedcache.errors import StorageError
from codedcache.segments import Buffer, Segment
from codedcache.wire.messages import Share

_LOOKED_UP_AT_ONCE = 64
"""Spare segments are found in the index this many at a time; mostly the first is enough."""
_CUT_BYTES = 256 << 10
"""Small shares that are cut from whole segments go into packs of about this size."""


class OverBudget(StorageError):
    """What was to be stored does not fit under `--max-cache`, and nothing is left to give way."""


class Space:
    """Owns the order in which what is surplus gives way.

    Placement sets that order, and it and the decoder store shares through it. The methods block.
    """

    def __init__(self, store: Store, shares: PlanShares, cut: Callable[[Buffer], bytes]) -> None:
        """`cut` gives the share of a whole segment."""
        self._store = store
        self._budget = store.budget
        self._shares = shares
        self._wholes = store.wholes
        self._cut = cut
        self._spare: Prefixes = np.empty(0, np.uint64)
        self._needlessly_whole: Prefixes = np.empty(0, np.uint64)
        self._lock = store.files.lock

    @property
    def is_full(self) -> bool:
        return self._budget.excess(self._budget.limit) >= 0

    def earlier_plans(self) -> list[str]:
        """Their areas. They are kept so that going back to one of them costs nothing."""
        return [area for area in self._store.plan_areas() if area != self._shares.area]

    def offer(self, spare: Prefixes, needlessly_whole: Prefixes) -> None:
        """When space is needed, earlier plans go, and then `spare` in this order.

        After those, the whole segments in the second array are cut down to their shares.
        """
        with self._lock:
            self._spare, self._needlessly_whole = spare, needlessly_whole

    def place(self, shares: Sequence[Share]) -> None:
        """Stores wanted shares, and frees others for them if need be."""
        with self._lock:
            self._free_for(self._cost_of(shares := self._absent(shares)))
            self._add(shares)

    def place_whole(self, segments: Sequence[tuple[Segment, Buffer]], reason: Reason) -> None:
        """As `place`. The shares of these segments are needless then, and are freed."""
        with self._lock:
            ids = [segment.id for segment, _ in segments]
            sizes = [
                each.size for each, _ in segments if self._wholes.reason(each.id) not in LASTING
            ]
            cost, shares = (
                Cost(sum(sizes), sum(map(self._wholes.cost, sizes))),
                list(self._shares.locate(ids)),
            )
            self._free_for(
                cost.minus(Cost(sum(x.size for x in shares), sum(map(self._freed_by, shares))))
            )
            self._wholes.give_way(cost.disk)
            self._wholes.put(segments, reason)
            self._shares.discard(ids)

    def adopt(self, prefixes: Prefixes, reason: Reason) -> None:
        """As `place_whole`, for segments that are here whole already, for another reason."""
        with self._lock:
            before, ids = (
                self._budget.used,
                [each.segment_id for each in self._locate(prefixes, Reason)],
            )
            self._wholes.set_reason(ids, reason)
            self._shares.discard(ids)
            self.free_down_to(Cost(*map(max, before, self._budget.limit)))

    def keep(self, shares: Sequence[Share]) -> None:
        """Stores shares that came for free, if there is space for them as things are."""
        with self._lock, suppress(StorageError):
            cost = self._cost_of(shares := self._absent(shares))
            if self._budget.excess(self._budget.limit, cost) <= 0:
                self._add(shares)

    def cut_shares(self, ids: Iterable[bytes]) -> None:
        """Places the shares of segments that are here whole, with no bytes on the link."""
        shares, size = [], 0
        for segment_id in ids:
            if data := self._wholes.read_from_disk(segment_id):
                shares.append(Share(segment_id, self._cut(data)))
                if (size := size + len(shares[-1].data)) >= _CUT_BYTES:
                    self.place(shares)
                    shares, size = [], 0
        self.place(shares)

    def move_down(self, segment_id: bytes) -> None:
        """Holds a whole segment as its share from now on."""
        with self._lock:
            if data := self._wholes.read_from_disk(segment_id):
                self._add(self._absent([Share(segment_id, self._cut(data))]))
                self._wholes.discard([segment_id])

    def ids_of(self, prefixes: Prefixes) -> list[bytes]:
        """The whole ids of those that are held for the plan."""
        return [each.segment_id for each in self._locate(prefixes, self._areas)]

    def release(self, ids: Collection[bytes]) -> None:
        """Frees whatever is held of these segments for the plan."""
        with self._lock:
            self._shares.discard(ids)
            self._wholes.discard(x for x in ids if self._wholes.reason(x) is Reason.TIER)

    def free_down_to(self, limit: Cost) -> None:
        """Frees what has been offered until the plan is within that limit, or all of it."""
        with self._lock:
            for area in self.earlier_plans():
                while (excess := self._budget.excess(limit)) > 0:
                    if not self._store.shares(area).free_packs(excess):
                        break
            while (excess := self._budget.excess(limit)) > 0 and len(self._spare):
                self.release(self._take_spare(excess))
            while self._budget.excess(limit) > 0 and len(whole := self._needlessly_whole):
                self._needlessly_whole = whole[1:]
                for location in self._locate(whole[:1], [Reason.TIER]):
                    self.move_down(location.segment_id)

    @property
    def _areas(self) -> tuple[str, str]:
        return self._shares.area, Reason.TIER

    def _take_spare(self, size: float) -> list[bytes]:
        ids = []
        while size > 0 and len(self._spare):
            page, taken = self._spare[:_LOOKED_UP_AT_ONCE], _LOOKED_UP_AT_ONCE
            for location in self._locate(page, self._areas):
                ids.append(location.segment_id)
                if (size := size - self._freed_by(location)) <= 0:
                    taken = 1 + page.tolist().index(int.from_bytes(ids[-1][:PREFIX_BYTES]))
                    break
            self._spare = self._spare[taken:]
        return ids

    def _locate(self, prefixes: Prefixes, areas: Iterable[str]) -> list[PackLocation]:
        """One copy of each that is in these areas, in the order given."""
        starts, areas = [each.to_bytes(PREFIX_BYTES) for each in prefixes.tolist()], set(areas)
        locations = self._store.index.locate(starts)
        found = {each.segment_id[:PREFIX_BYTES]: each for each in locations if each.area in areas}
        return [found[start] for start in starts if start in found]

    def _free_for(self, coming: Cost) -> None:
        """A plan that is past its limit already frees only as much as is coming."""
        budget = self._budget
        self.free_down_to(Cost(*map(max, budget.used, budget.limit)).minus(coming))
        if coming.disk > 0 and budget.used.disk + coming.disk > budget.max_bytes:
            self.free_down_to(Cost(inf, budget.max_bytes - coming.disk))
            if budget.used.disk + coming.disk > budget.max_bytes:
                raise OverBudget("The cache has reached --max-cache.")

    def _cost_of(self, shares: Sequence[Share]) -> Cost:
        sizes = [len(share.data) for share in shares]
        groups = (sizes[at : at + SHARES_A_PACK] for at in range(0, len(sizes), SHARES_A_PACK))
        pack_bytes = (sum(group) + packs.OVERHEAD * len(group) for group in groups)
        return Cost(sum(sizes), sum(map(self._store.files.cost, pack_bytes)))

    def _freed_by(self, location: PackLocation) -> int:
        """Taking a share out of a pack of many frees about its own size."""
        is_alone = not location.name.endswith(".many")
        return (
            self._store.files.cost(packs.size_in_name(location.name))
            if is_alone
            else location.size + packs.OVERHEAD
        )

    def _absent(self, shares: Sequence[Share]) -> list[Share]:
        return [share for share in shares if share.id not in self._shares]

    def _add(self, shares: Sequence[Share]) -> None:
        if shares:
            self._wholes.give_way(self._cost_of(shares).disk)
            self._shares.add(shares)
