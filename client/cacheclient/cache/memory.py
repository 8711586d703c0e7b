"""Whole segments in memory: those that the disk can't take, or that are about to be read."""

import threading
from collections import OrderedDict
from collections.abc import Container

from cacheclient.cache.id_set import IdSet

MEMORY_BYTES = 64 << 20
"""The largest segment fits, and so do two minutes of a film of 4 Mbit/s."""
_ENTRY_BYTES = 256
"""Roughly what Python needs for a segment beyond its data, so that tiny ones count too."""


class SegmentsInMemory:
    """Holds the most recently read segments up to a size, for any thread."""

    def __init__(self, most_bytes: int = MEMORY_BYTES) -> None:
        self.ids = IdSet()
        self._most_bytes = most_bytes
        self._size = 0
        self._segments: OrderedDict[bytes, bytes] = OrderedDict()  # Least recently read first.
        self._lock = threading.Lock()

    def get(self, segment_id: bytes) -> bytes | None:
        with self._lock:
            if (data := self._segments.get(segment_id)) is not None:
                self._segments.move_to_end(segment_id)
            return data

    def put(self, segment_id: bytes, data: bytes, protected: Container[bytes]) -> None:
        """Protected segments go only when no others are left, and the new one never does."""
        with self._lock:
            self._drop(segment_id)
            while self._segments and self._size + len(data) > self._most_bytes:
                unprotected = (each for each in self._segments if each not in protected)
                self._drop(next(unprotected, next(iter(self._segments))))
            self._segments[segment_id] = data
            self._size += len(data) + _ENTRY_BYTES
            self.ids.update([segment_id], True)

    def discard(self, segment_id: bytes) -> None:
        with self._lock:
            self._drop(segment_id)

    def keep_only(self, ids: Container[bytes]) -> None:
        with self._lock:
            for segment_id in [each for each in self._segments if each not in ids]:
                self._drop(segment_id)

    def _drop(self, segment_id: bytes) -> None:
        if (data := self._segments.pop(segment_id, None)) is not None:
            self._size -= len(data) + _ENTRY_BYTES
            self.ids.update([segment_id], False)
