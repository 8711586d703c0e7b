"""The verified segments that are in memory: those read ahead, and those read a moment ago."""

from collections import OrderedDict
from collections.abc import Container

from codedcache.segments import Buffer

_ENTRY_BYTES = 256
"""Roughly what an entry takes beyond its data, so that tiny files count too."""


class Recent:
    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.size = 0
        self._segments: OrderedDict[bytes, Buffer] = OrderedDict()  # The stalest first.

    def __contains__(self, key: object) -> bool:
        return key in self._segments

    def get(self, key: bytes) -> Buffer | None:
        if key in self._segments:
            self._segments.move_to_end(key)
        return self._segments.get(key)

    def put(self, key: bytes, data: Buffer) -> None:
        if key not in self._segments:
            self._segments[key] = data
            self.size += len(data) + _ENTRY_BYTES

    def trim(self, awaited: Container[bytes]) -> None:
        """Drops the stalest, except those that a reader has yet to reach."""
        if self.size <= self.limit:
            return
        for key in [key for key in self._segments if key not in awaited]:
            self.size -= len(self._segments.pop(key)) + _ENTRY_BYTES
            if self.size <= self.limit:
                return
