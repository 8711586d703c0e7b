"""Which client holds its share of which segment, as far as the clients have said."""

from collections import Counter
from collections.abc import Iterable

from cachesrv.placement.ranked_list import RankedList
from codedcache.transport.repair import bits


class Holdings:
    def __init__(self, ranked: RankedList) -> None:
        self.ranked = ranked
        self.counts: Counter[int] = Counter()  # For each client that has said, its segments.
        self._masks: dict[bytes, int] = {}
        self._quotas: dict[int, int] = {}
        self._held_bytes: dict[int, int] = {}  # Within its span. Counted when first asked for.

    def holders(self, segment_id: bytes) -> int:
        """Bit k is set if client k holds its share."""
        return self._masks.get(segment_id, 0)

    def holds(self, client: int, segment_id: bytes) -> bool:
        return bool(self.holders(segment_id) >> client & 1)

    def should_hold(self, client: int, segment_id: bytes) -> bool:
        return 0 < self.ranked.ends.get(segment_id, 0) <= self._span(client)

    def placed(self, client: int) -> float:
        """How much the client holds of what it should, from 0 to 1."""
        span, ends = self._span(client), self.ranked.ends
        if client not in self._held_bytes:
            bit, masks = 1 << client, self._masks
            held = (s for s in self.ranked.wanted if masks.get(s.id, 0) & bit)
            self._held_bytes[client] = sum(s.size for s in held if ends[s.id] <= span)
        return self._held_bytes[client] / span if span else 1.0

    def is_short_of_room(self, client: int) -> bool:
        return self._span(client) < self.ranked.span

    def set(self, client: int, ids: Iterable[bytes], present: bool) -> None:
        bit, sign, span = 1 << client, 1 if present else -1, self._span(client)
        for segment_id in ids:
            mask, end = self._masks.get(segment_id, 0), self.ranked.ends.get(segment_id)
            if end and bool(mask & bit) != present:
                self._masks[segment_id] = mask ^ bit
                self.counts[client] += sign
                if client in self._held_bytes and end <= span:
                    size = self.ranked.catalogue.locations[segment_id].size
                    self._held_bytes[client] += sign * size

    def set_quota(self, client: int, span: int) -> None:
        if self._quotas.get(client, -1) != span:
            self._quotas[client] = span
            self._held_bytes.pop(client, None)

    def forget_beyond_budget(self, client: int) -> None:
        beyond = self.ranked.segments[len(self.ranked.wanted) :]
        self.set(client, (segment.id for segment in beyond), present=False)

    def forget(self, client: int) -> None:
        self.set(client, self.ranked.ends, present=False)
        self.set_quota(client, -1)

    def follow(self, ranked: RankedList) -> None:
        """Forgets the segments that have left the library."""
        for segment_id in self._masks.keys() - ranked.ends.keys():
            self.counts.subtract(bits(self._masks.pop(segment_id)))
        self.ranked, self._held_bytes = ranked, {}

    def _span(self, client: int) -> int:
        quota = self._quotas.get(client, -1)
        return self.ranked.within(quota) if 0 <= quota < self.ranked.span else self.ranked.span
