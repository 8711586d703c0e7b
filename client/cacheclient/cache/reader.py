"""Reading the shares that decode a round."""

import os
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from io import FileIO

from cacheclient.cache import packs
from cacheclient.cache.folder import Reason
from cacheclient.cache.index import PackLocation
from cacheclient.cache.store import STEP_SECONDS, Store
from codedcache.errors import StorageError
from codedcache.segments import MAX_SEGMENT_BYTES, SHORT_ID_BYTES, Buffer


def locate_shares(store: Store, area: str, ids: Iterable[bytes]) -> dict[bytes, PackLocation]:
    """By short id, the share in that plan's area, or else the whole segment to cut it from."""
    found: dict[bytes, PackLocation] = {}
    whole_areas = set(Reason)
    for location in store.index.locate(ids):
        if location.area == area:
            found[location.segment_id[:SHORT_ID_BYTES]] = location
        elif location.area in whole_areas:
            found.setdefault(location.segment_id[:SHORT_ID_BYTES], location)
    return found


def prefetch(store: Store, area: str, ids: Iterable[bytes]) -> None:
    """Has the system start to read the packs of these shares into its memory."""
    if sys.platform == "linux":
        for path in {each.path for each in locate_shares(store, area, ids).values()}:
            with suppress(OSError), FileIO(store.files.on_disk(*path)) as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)


class ShareReader(ExitStack):
    """Reads the shares of some segments, unchecked: the hash of what is decoded checks them all."""

    def __init__(
        self, store: Store, area: str, ids: Iterable[bytes], cut: Callable[[Buffer], Buffer]
    ) -> None:
        """`ids` may be short ones. `cut` gives the share of a whole segment."""
        super().__init__()
        self._store = store
        self._area = area
        self._ids = list(ids)
        self._cut = cut
        self.has_missed = False  # A share was not where the index had it, or could not be read.
        self._open: tuple[str, FileIO] | None = None  # A pack's name, and its file.
        self.locations = self._locate()

    def read(self, segment_id: bytes) -> Buffer:
        """The share of the segment with that id or short id; empty if it can't be read."""
        if location := self.locations.get(segment_id[:SHORT_ID_BYTES]):
            with suppress(OSError, ValueError, OverflowError):
                if not packs.is_whole(location.name):
                    return self._read_share(location)
                if data := self._store.wholes.read_from_disk(location.segment_id):
                    return self._cut(data)
        if self.has_missed:
            return b""
        self.has_missed = True  # Another process may have moved or rewritten the pack.
        with suppress(StorageError):
            self._store.refresh(STEP_SECONDS)
        self.locations |= self._locate()
        return self.read(segment_id)

    def _locate(self) -> dict[bytes, PackLocation]:
        with suppress(StorageError):
            return locate_shares(self._store, self._area, self._ids)
        return {}

    def _read_share(self, location: PackLocation) -> bytes:
        if not self._open or self._open[0] != location.name:
            self.close()
            self._open = None
            file = FileIO(self._store.files.on_disk(*location.path))
            self._open = location.name, self.enter_context(file)
        self._open[1].seek(location.offset)
        return self._open[1].read(min(location.size, MAX_SEGMENT_BYTES))
