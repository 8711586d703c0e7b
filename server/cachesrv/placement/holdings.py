"""Which client holds which segment, as its share or whole, as far as the clients have said."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from cachesrv.placement.ranked_list import RankedList
from cachesrv.planning.ranked_segments import Numbers
from cachesrv.planning.sites_file import Disk, disk_bytes
from codedcache.segments import Buffer

_GROUP = 4096
"""Held bytes are summed for each group of this many positions. The sum for any prefix then takes
microseconds, so no count depends on where a client's prefix ends."""
_NO_QUOTA = -1, -1


class HeldBits:
    """A bit for each client and each position of one ranked list, and running sums of them."""

    def __init__(self, ranked: RankedList) -> None:
        self.ranked = ranked
        self.counts: dict[int, int] = {}  # Of the segments that each client holds.
        self.changes: Counter[int] = Counter()  # It grows whenever a client's bits may change.
        self._planes: list[NDArray[np.uint8]] = []  # A byte a position, for each 8 clients.
        self._group_bytes: dict[int, NDArray[np.int64]] = {}

    def holds(self, client: int, position: int) -> bool:
        if client not in self._group_bytes:
            return False
        return bool(self._planes[client // 8].item(position) >> client % 8 & 1)

    def as_array(self, client: int) -> NDArray[np.bool_]:
        self._add_client(client)
        return self._held(client, slice(None))

    def held_bytes(self, client: int, length: int) -> int:
        """The size of the segments that the client holds in the prefix of that length."""
        if client not in self._group_bytes:
            return 0
        rest = slice(length - length % _GROUP, length)
        in_rest = self.ranked.sizes[rest][self._held(client, rest)].sum(dtype=np.int64)
        return int(self._group_bytes[client][: length // _GROUP].sum() + in_rest)

    def set(self, client: int, positions: Numbers, present: bool) -> None:
        """Each position may be given only once."""
        self._add_client(client)
        changed = positions[self._held(client, positions) != present]
        sign = 1 if present else -1
        self.changes[client] += 1
        self._planes[client // 8][changed] ^= 1 << client % 8
        self.counts[client] += sign * len(changed)
        sizes = self.ranked.sizes[changed].astype(np.int64)
        np.add.at(self._group_bytes[client], changed // _GROUP, sign * sizes)

    def set_range(self, client: int, start: int, held: NDArray[np.bool_]) -> None:
        """It takes about a millisecond for a million positions that are as they were."""
        self._add_client(client)
        positions = slice(start, start + len(held))
        differs = self._held(client, positions) != held
        if differs.any():
            self.changes[client] += 1
            self._planes[client // 8][positions] ^= differs.view(np.uint8) << client % 8
            self._count(client)

    def moved_to(self, ranked: RankedList) -> "HeldBits":
        """The same bits at the positions of another list. New segments are held by nobody."""
        moved, clients = HeldBits(ranked), list(self._group_bytes)
        if not clients:
            return moved
        sources = ranked.positions_in(self.ranked)
        # The position -1 takes the zero that is appended.
        moved._planes = [np.append(plane, np.uint8(0))[sources] for plane in list(self._planes)]
        for client in clients:
            moved._count(client)
        return moved

    def _held(self, client: int, positions: slice | Numbers) -> NDArray[np.bool_]:
        return (self._planes[client // 8][positions] & 1 << client % 8).astype(np.bool_)

    def _add_client(self, client: int) -> None:
        while len(self._planes) <= client // 8:
            self._planes.append(np.zeros(len(self.ranked), np.uint8))
        if client not in self._group_bytes:
            self.counts[client] = 0
            self._group_bytes[client] = np.zeros(-(-len(self.ranked) // _GROUP), np.int64)

    def _count(self, client: int) -> None:
        held, groups = self._held(client, slice(None)), np.arange(0, len(self.ranked), _GROUP)
        self.counts[client] = int(np.count_nonzero(held))
        self._group_bytes[client] = np.add.reduceat(
            self.ranked.sizes * held, groups, dtype=np.int64
        )


_Change = tuple[Callable[[HeldBits], None], bool]
"""What a client has reported, and whether it is about whole segments."""


class Holdings:
    """Owns what each client holds of the current ranked list, and how much it has space for.

    The event loop changes it, as clients report. The encoder's thread also reads it.
    """

    def __init__(self, ranked: RankedList) -> None:
        self._bits = HeldBits(ranked)  # A share, which a client can also cut from a whole segment.
        self._whole_bits = HeldBits(ranked)
        self._shares_only: dict[int, bool] = {}
        self._quotas: dict[int, tuple[int, int]] = {}
        self._placed: dict[int, tuple[object, float]] = {}  # With what each was worked out from.
        self.disk_of: Callable[[int], Disk | None] = lambda _: None  # None if all disks are equal.
        self._changes_while_moving: list[_Change] | None = None

    @property
    def ranked(self) -> RankedList:
        return self._bits.ranked

    def list_of(self, client: int) -> RankedList:
        """The current list, with the lines for that client's own disk."""
        ranked = self.ranked
        disk = self.disk_of(client)
        if disk is None:
            return ranked
        return ranked.for_disk(disk_bytes(disk, ranked.catalogue.distinct_bytes))

    def holders(self, segment_id: bytes, among: Iterable[int]) -> set[int]:
        """Those of these clients that hold its share."""
        bits = self._bits
        position = bits.ranked.position(segment_id)
        return {client for client in among if position >= 0 and bits.holds(client, position)}

    def holds(self, client: int, segment_id: bytes) -> bool:
        bits = self._bits
        position = bits.ranked.position(segment_id)
        return position >= 0 and bits.holds(client, position)

    def should_hold(self, client: int, segment_id: bytes) -> bool:
        return 0 <= self.ranked.position(segment_id) < self._prefix_length(client)

    def count(self, client: int) -> int:
        """How many of the library's segments the client holds."""
        return self._bits.counts.get(client, 0)

    def placed(self, client: int) -> float:
        """How much the client holds of what it should, from 0 to 1."""
        changes = self._bits.changes[client], self._whole_bits.changes[client]
        limits = self.disk_of(client), self._quotas.get(client), self._shares_only.get(client)
        if client not in self._placed or self._placed[client][0] != (changes, limits):
            self._placed[client] = (changes, limits), self._count_placed(client)
        return self._placed[client][1]

    def _count_placed(self, client: int) -> float:
        """For a thousand clients this takes a tenth of a second."""
        ranked, length = self.list_of(client), self._prefix_length(client)
        line = 0 if self._shares_only.get(client) else min(length, ranked.whole_length)
        if (whole_quota := self._quotas.get(client, _NO_QUOTA)[1]) >= 0:
            line = min(line, ranked.length_within(whole_quota))
        weight = ranked.share if line else 1  # Of a byte of the library below the line.
        shares = self._bits.held_bytes(client, length) - self._bits.held_bytes(client, line)
        held = self._whole_bits.held_bytes(client, line) + weight * shares
        wanted = ranked.bytes_of(line) + weight * (ranked.bytes_of(length) - ranked.bytes_of(line))
        return float(held / wanted) if wanted else float(not self.is_short_of_space(client))

    def is_short_of_space(self, client: int) -> bool:
        return self._prefix_length(client) < self.list_of(client).prefix_length

    def fitting_part(self, client: int) -> float:
        """Of the library that the client should cache, the part that it has space for."""
        ranked = self.list_of(client)
        return ranked.bytes_of(self._prefix_length(client)) / max(1, ranked.prefix_bytes)

    def set(self, client: int, ids: Buffer, present: bool, whole: bool = False) -> None:
        """`ids` are concatenated. Those that the library does not have are ignored."""

        def change(bits: HeldBits) -> None:
            positions = np.unique(bits.ranked.positions(ids))
            bits.set(client, positions[positions >= 0], present)

        self._apply(change, whole)

    def set_range(
        self, client: int, start: int, held: NDArray[np.bool_], whole: bool = False
    ) -> None:
        """By positions in the current list, so it must not be called while `follow` runs."""
        assert self._changes_while_moving is None
        self._bits_of(whole).set_range(client, start, held)

    def as_array(self, client: int, whole: bool = False) -> NDArray[np.bool_]:
        """Whether the client holds each position of the current list."""
        return self._bits_of(whole).as_array(client)

    def set_shares_only(self, client: int, shares_only: bool) -> None:
        """Clients of 1.0 and 1.1 hold shares of the whole tier too."""
        self._shares_only[client] = shares_only

    def set_quota(self, client: int, size: int, whole_size: int = -1) -> None:
        """The client has space only for so many bytes of the prefix, and of its whole tier.

        -1 means all.
        """
        self._quotas[client] = size, whole_size

    def forget(self, client: int) -> None:
        def change(bits: HeldBits) -> None:
            if client in bits.counts:
                bits.set_range(client, 0, np.zeros(len(bits.ranked), np.bool_))

        self._apply(change, whole=False)
        self._apply(change, whole=True)
        self.set_quota(client, -1)

    async def follow(self, ranked: RankedList) -> None:
        """Moves to a new list, and so forgets the segments that have left the library.

        A thread moves the bits, and may miss what clients report meanwhile. That is applied again.
        """
        changes: list[_Change] = []
        self._changes_while_moving = changes
        try:
            moved = await asyncio.to_thread(self._bits.moved_to, ranked)
            moved_whole = await asyncio.to_thread(self._whole_bits.moved_to, ranked)
        finally:
            self._changes_while_moving = None
        for change, whole in changes:
            change(moved_whole if whole else moved)
        self._bits, self._whole_bits, self._placed = moved, moved_whole, {}

    def _bits_of(self, whole: bool) -> HeldBits:
        return self._whole_bits if whole else self._bits

    def _apply(self, change: Callable[[HeldBits], None], whole: bool) -> None:
        change(self._bits_of(whole))
        if self._changes_while_moving is not None:
            self._changes_while_moving.append((change, whole))

    def _prefix_length(self, client: int) -> int:
        ranked, quota = self.list_of(client), self._quotas.get(client, _NO_QUOTA)[0]
        return (
            ranked.length_within(quota)
            if 0 <= quota < ranked.prefix_bytes
            else ranked.prefix_length
        )
