"""The ledger of a cache: what it takes on its disk, and what it may take."""

from math import inf
from typing import NamedTuple

from cacheclient.cache.contents import Contents
from cacheclient.cache.disk import Disk
from cacheclient.cache.folder import Reason
from cacheclient.cache.hints import CacheSettings
from codedcache.system.files import disk_space

_LEFT_FREE_BYTES, _LEFT_FREE_FRACTION = 10**9, 0.05
"""A cache leaves the smaller of these free on its disk, for everything else on the machine."""
_PADDING = 1.01
"""A column's rows of a segment can be a little more than its share, since the last are padded."""


class Cost(NamedTuple):
    """The server's budget counts data. The machine's own limits count whole blocks of its disk."""

    data: float = 0
    disk: float = 0

    def plus(self, other: "Cost") -> "Cost":
        return Cost(self.data + other.data, self.disk + other.disk)

    def minus(self, other: "Cost") -> "Cost":
        return Cost(self.data - other.data, self.disk - other.disk)


_NOTHING = Cost()


class Budget:
    """Owns every limit on a cache: the server's budget, `--max-cache`, `--keep` and the disk's.

    The plan, which includes the pins, comes first. Kept segments get only what it leaves.
    `measure` and `space_for_kept` ask the disk. The rest answers from memory.
    """

    def __init__(self, disk: Disk, contents: Contents, settings: CacheSettings) -> None:
        self.keep_bytes: float = inf  # `run` sets it once the server has admitted it.
        self._disk = disk
        self._contents = contents
        self._settings = settings
        self._from_server: float = 0  # Nothing is stored for the plan until it has been measured.
        self._from_disk: float = inf

    @property
    def used(self) -> Cost:
        """By the plan, and by what is left of earlier plans."""
        areas = [usage for area, usage in self._contents.usage.items() if area != Reason.KEPT]
        return Cost(sum(x.data_bytes for x in areas), sum(x.disk_bytes for x in areas))

    @property
    def kept_bytes(self) -> int:
        return usage.disk_bytes if (usage := self._contents.usage.get(Reason.KEPT)) else 0

    @property
    def max_bytes(self) -> float:
        return inf if (most := self._settings.max_bytes) is None else most

    @property
    def cap(self) -> Cost:
        """What the plan might take on a disk without end."""
        return Cost(self._from_server, self.max_bytes)

    @property
    def limit(self) -> Cost:
        return Cost(self._from_server, min(self.max_bytes, self._from_disk))

    @property
    def own_limit_name(self) -> str:
        return "--max-cache" if self.max_bytes <= self._from_disk else "its disk"

    @property
    def is_tighter_than_server(self) -> bool:
        room = self.limit.minus(self.used)
        return room.disk < room.data

    def excess(self, limit: Cost, coming: Cost = _NOTHING) -> float:
        """By how many bytes the plan would pass that limit. It is negative if there is room."""
        return max(self.used.plus(coming).minus(limit))

    def measure(self, server_budget: int, reserve: int = 0) -> None:
        """The server's budget is -1 if it has none. `reserve` bytes are needed elsewhere."""
        self._from_server = inf if server_budget < 0 else _PADDING * server_budget
        self._from_disk = self._disk_limit(reserve)

    def space_for_kept(self) -> float:
        """What the plan leaves, whatever `--keep` says."""
        return min(self.max_bytes, self._disk_limit(0)) - self.used.disk

    def _disk_limit(self, reserve: int) -> float:
        """How large all the packs together may grow."""
        if not self._disk.is_present() or not (space := disk_space(self._disk.folder)):
            return inf
        free = space[0] - min(_LEFT_FREE_BYTES, int(_LEFT_FREE_FRACTION * space[1])) - reserve
        return self.used.disk + max(0, self.kept_bytes + free)
