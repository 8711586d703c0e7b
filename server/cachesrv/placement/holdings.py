"""Which client holds its share of which segment, as far as the clients have said."""

from collections import Counter
from collections.abc import Iterable

from cachesrv.library.catalogue import Catalogue
from codedcache.transport.repair import bits


class Holdings:
    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        self.bytes: Counter[int] = Counter()  # For each client, the size of those segments.
        self._masks: dict[bytes, int] = {}

    def holders(self, segment_id: bytes) -> int:
        """Bit k is set if client k holds its share."""
        return self._masks.get(segment_id, 0)

    def set(self, client: int, ids: Iterable[bytes], present: bool) -> None:
        bit = 1 << client
        for segment_id in ids:
            mask = self._masks.get(segment_id, 0)
            if bool(mask & bit) != present and (where := self.catalogue.locations.get(segment_id)):
                self._masks[segment_id] = mask ^ bit
                self.bytes[client] += where.size if present else -where.size

    def follow(self, catalogue: Catalogue) -> None:
        """Forgets the segments that have left the library."""
        for segment_id in self._masks.keys() - catalogue.locations.keys():
            for client in bits(self._masks.pop(segment_id)):
                self.bytes[client] -= self.catalogue.locations[segment_id].size
        self.catalogue = catalogue
