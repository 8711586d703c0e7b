"""A server's settings. Each has the name and the meaning of a `cachesrv serve` option."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite
from pathlib import Path

from cachesrv.planning.sites_file import MAX_VIEWERS
from codedcache.errors import UsageError
from codedcache.names import as_bytes, normalise
from codedcache.units import printable, whole

NONE = "none"
"""The value that clears a remembered option."""
PLACEMENTS = "auto", "tcp", "multicast"
MAX_EXTRA_CLIENTS = 256
_MOST = {
    "port": 65535,
    "ttl": 255,
    "max_wait": 1e9,
    "settle": 1e9,
    "extra_clients": MAX_EXTRA_CLIENTS,
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of one Server, checked. None means that an option was not given."""

    clients: int | None = None
    cache: str | None = None
    t: int | None = None
    scheme: str | None = None
    seed: int | None = None
    n: int | None = None
    max_packets: int | None = None
    active: int | None = None
    popularity: str | Path | None = None
    replan: bool = False
    extra_clients: int | None = None
    prefer: Sequence[str] | None = None
    viewers: int | None = None
    sites: str | Path | None = None
    whole: Sequence[str] | None = None
    placement: str = "auto"
    host: str | None = None
    port: int | None = None
    group: str | None = None
    interface: str | None = None
    ttl: int | None = None
    max_rate: str | None = None
    min_clients: int | None = None
    max_wait: float = 10
    settle: float = 2
    state_dir: str | Path | None = None
    report: str | Path | None = None
    trace: str | Path | None = None

    def __post_init__(self) -> None:
        for name in (
            "clients",
            "t",
            "seed",
            "n",
            "max_packets",
            "port",
            "ttl",
            "min_clients",
            "active",
            "extra_clients",
        ):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole(value, name))
        for name in ("cache", "scheme", "max_rate"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, str(value))
        for name in ("prefer", "whole"):
            if isinstance(value := getattr(self, name), str):
                object.__setattr__(self, name, [value])
        if self.viewers is not None:
            object.__setattr__(self, "viewers", parse_viewers(self.viewers))
        object.__setattr__(self, "placement", self.placement.lower())
        if self.placement not in PLACEMENTS:
            raise UsageError(f"--placement must be auto, tcp or multicast, not '{self.placement}'.")
        for name, most in _MOST.items():
            value = getattr(self, name)
            if value is not None and not (isfinite(value) and 0 <= value <= most):
                option = name.replace("_", "-")
                raise UsageError(f"--{option} must be from 0 to {most:,.0f}, not {value}.")


def parse_viewers(value: object) -> int:
    """The value of --viewers. It is 0 for `none`, which turns the tiers off."""
    text = str(value).strip().lower()
    if text == NONE:
        return 0
    if not (text.isdecimal() and len(text) < 10 and int(text) <= MAX_VIEWERS):
        raise UsageError(
            f"--viewers must be a whole number up to {MAX_VIEWERS:,}, or none, "
            f"not '{printable(str(value))}'."
        )
    return int(text)


def parse_patterns(patterns: Sequence[str] | None) -> list[bytes]:
    """The values of --prefer or --whole, spelt as the library's names are."""
    return [normalise(as_bytes(pattern)) for pattern in patterns or ()]
