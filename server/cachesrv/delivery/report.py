"""What deliveries cost. docs/commands.md defines the fields."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any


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

    def __add__(self, other: "Counters") -> "Counters":
        return Counters(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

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
    """StoredPlan in the state folder."""

    counters: Counters = field(default_factory=Counters)
    deliveries: int = 0
    placement_bytes: int = 0

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Totals":
        numbers = {name: value for name, value in record.items() if type(value) is int}
        counters = Counters(*(numbers.get(f.name, 0) for f in fields(Counters)))
        return cls(counters, numbers.get("deliveries", 0), numbers.get("placement_bytes", 0))

    def as_dict(self, running: Counters | None = None) -> dict[str, Any]:
        counters = self.counters + running if running else self.counters
        saved = counters.delivered_bytes - counters.wire_bytes
        return {
            "deliveries": self.deliveries,
            **counters.as_dict(),
            "placement_bytes": self.placement_bytes,
            "saved_bytes": saved,
            "net_saved_bytes": saved - self.placement_bytes,
        }
