"""How many connections and responses an HTTP server takes, and who gives way when it is full."""

import sys
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from math import inf
from typing import NamedTuple, Protocol, TypeVar

BROWSER_CONNECTIONS = 6
"""What Chrome, Firefox and Safari open to one server at most."""
PAUSED_SECONDS = 10.0
"""A reader that has taken nothing for this long may lose its response when the server is full.
A browser that is broken off asks for the rest when it plays again."""
_DESCRIPTORS = 4096
"""What a server for viewers asks the system for. macOS refuses more than 10,240."""


class WebLimits(NamedTuple):
    connections: int

    @property
    def responses(self) -> int:
        """The most responses in progress at once. So some connection is idle, and can give way."""
        return self.connections // 2


OPERATOR_LIMITS = WebLimits(128)
"""Half of the 256 descriptors that macOS gives a process."""
VIEWER_LIMITS = WebLimits(256 * BROWSER_CONNECTIONS)
"""For 200 browsers, with some to spare."""


def viewer_limits() -> WebLimits:
    """Raises this process's limit on descriptors, and leaves half of them for files."""
    if sys.platform == "win32":  # Windows does not count sockets as descriptors.
        return VIEWER_LIMITS
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return VIEWER_LIMITS
    wanted = _DESCRIPTORS if hard == resource.RLIM_INFINITY else min(_DESCRIPTORS, hard)
    if soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            soft = wanted
    return WebLimits(min(VIEWER_LIMITS.connections, soft // 2))


class Responding(Protocol):
    """A connection with a response under way."""

    address: str  # Of the reader.
    blocked_since: float  # When it last stopped taking bytes, or inf while it takes them.


R = TypeVar("R", bound=Responding)


def who_gives_way(responses: Collection[R], newcomer: str, now: float) -> R | None:
    """Which response a full server breaks off for a request from the address `newcomer`.

    One address may use every response while no other asks, since it may be a proxy or a router
    with a whole class behind it. It gives them up one by one to addresses that have fewer.
    """
    counts = Counter(each.address for each in responses)
    [(busiest, most)] = counts.most_common(1)
    if most > max(BROWSER_CONNECTIONS, counts[newcomer] + 1):
        candidates, blocked_before = [each for each in responses if each.address == busiest], inf
    else:
        modest = counts[newcomer] < BROWSER_CONNECTIONS
        candidates = [each for each in responses if modest or each.address == newcomer]
        blocked_before = now - PAUSED_SECONDS
    longest_blocked = min(candidates, key=lambda each: each.blocked_since)
    return longest_blocked if longest_blocked.blocked_since <= blocked_before else None
