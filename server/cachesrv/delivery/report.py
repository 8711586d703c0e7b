"""What deliveries cost. docs/commands.md defines the fields."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

from codedcache.coding.rounds import RoundCode
from codedcache.coding.shares import ShareCode

_MOST = 1 << 62
"""A stored total above this is not a count, and would not fit a message."""


@dataclass
class Counters:
    """One delivery's counts, or their sums over the server's life."""

    rounds: int = 0
    packets: int = 0
    demanded_bytes: int = 0
    delivered_bytes: int = 0
    bound_bytes: int = 0
    coded_bytes: int = 0
    repair_bytes: int = 0
    unicast_bytes: int = 0
    multicast_bytes: int = 0
    control_bytes: int = 0
    uncoded_bytes: int = 0
    plain_bytes: int = 0
    uncached_bytes: int = 0

    @property
    def wire_bytes(self) -> int:
        return self.multicast_bytes + self.unicast_bytes + self.control_bytes

    def count_round(self, code: RoundCode | ShareCode) -> None:
        self.rounds += 1
        if isinstance(code, RoundCode):
            self.packets += code.packets
            self.bound_bytes += code.bound_bytes

    def __sub__(self, other: "Counters") -> "Counters":
        return Counters(*(getattr(self, f.name) - getattr(other, f.name) for f in fields(self)))

    def as_dict(self) -> dict[str, Any]:
        return {**asdict(self), "wire_bytes": self.wire_bytes}


@dataclass
class ClientRecord:
    id: int
    files: list[str] = field(default_factory=list)
    verified: bool = False
    datagrams_lost: int = 0
    datagrams_rejected: int = 0
    tcp_fallback: bool = False
    stale_cache: bool = False
    seconds: float | None = None


@dataclass
class Totals:
    """Kept in the state folder. They grow as bytes are sent, not when a delivery ends."""

    counters: Counters = field(default_factory=Counters)
    placement: Counters = field(default_factory=Counters)
    deliveries: int = 0

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Totals":
        numbers = {name: x for name, x in record.items() if type(x) is int and 0 <= x < _MOST}
        counters = Counters(*(numbers.get(f.name, 0) for f in fields(Counters)))
        multicast = numbers.get("placement_multicast_bytes", 0)
        unicast = numbers.get("placement_bytes", 0) - multicast
        placement = Counters(multicast_bytes=multicast, unicast_bytes=unicast)
        return cls(counters, placement, numbers.get("deliveries", 0))

    def as_dict(self, played_bytes: int | None = None) -> dict[str, Any]:
        """`played_bytes` includes what boxes played from their own disks."""
        played = self.counters.delivered_bytes if played_bytes is None else played_bytes
        saved = played - self.counters.wire_bytes
        return {
            "deliveries": self.deliveries,
            **self.counters.as_dict(),
            "placement_bytes": self.placement.wire_bytes,
            "placement_multicast_bytes": self.placement.multicast_bytes,
            "saved_bytes": saved,
            "net_saved_bytes": saved - self.placement.wire_bytes,
        }
