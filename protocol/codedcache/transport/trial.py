"""Finds the clients that are far slower than the rest.

A client that holds everyone back is put on trial: for a moment the sender ignores it. If it then
gets under half of what the others get, it is far slower than they are.
"""

from collections.abc import Mapping
from math import inf
from statistics import median_high

from codedcache.transport.listener import Listener

_TRIAL_SECONDS = 0.7
"""Long enough for the rate to double several times."""
_FAR_SLOWER = 0.5
"""Below this share of the usual speed, TCP costs the others less than waiting does."""
_BLOCKED_SECONDS = 0.4
"""A client counts as limiting for this long after its window was full."""
_MORE_PATIENCE, _MOST_PATIENCE = 4, 150.0
"""A trial overloads the suspect's link, so each makes the next one rarer, up to these seconds."""
_FEWEST_DATAGRAMS = 32
"""If the others got fewer, the stream was idle and the trial shows nothing."""


class Trial:
    """Every method takes the clients that are on multicast."""

    def __init__(self) -> None:
        self.suspects: set[int] = set()
        self.lagging: set[int] = set()  # Their links seem far slower than most.
        self.ends_at = 0.0
        self._before: dict[Listener, tuple[int, float]] = {}  # Received, and as of when.

    def accuse(self, present: Mapping[int, Listener], now: float) -> None:
        """Starts a trial of those that have limited the stream for too long."""
        usual = median_high([each.link.rate for each in present.values()] or [0])
        self.lagging = {
            client
            for client, each in present.items()
            if each.link.rate < _FAR_SLOWER * usual and each.link.was_full(now)
        }
        limiting = self.lagging or {
            client
            for client, each in present.items()
            if now - each.blocked_at < _BLOCKED_SECONDS or each.link.was_full(now)
        }
        if 2 * len(limiting) > len(present):  # Then that is the speed of the network.
            limiting = set()
        for client, listener in present.items():
            if client not in limiting:
                listener.limiting_since = inf
            elif now - listener.limiting_since > listener.patience:
                listener.limiting_since = inf
                listener.patience = min(_MORE_PATIENCE * listener.patience, _MOST_PATIENCE)
                self.suspects.add(client)
            else:
                listener.limiting_since = min(listener.limiting_since, now)
        if self.suspects:
            self.ends_at = now + _TRIAL_SECONDS
            self._before = {
                each: (each.path.received, min(each.path.heard_at, now) if each.quiet else now)
                for each in present.values()
            }
            for client in present.keys() - self.suspects:
                present[client].link.search()

    def end(self, present: Mapping[int, Listener], now: float) -> list[int]:
        """The suspects that failed. One that got nothing is silent rather than slow."""
        speeds = {}
        for client, listener in present.items():
            if listener in self._before:
                received, since = self._before[listener]
                speeds[client] = (listener.path.received - received) / (now - since)
        suspects, self.suspects, self._before = self.suspects & speeds.keys(), set(), {}
        usual = median_high([*speeds.values()] or [0])
        if usual * _TRIAL_SECONDS < _FEWEST_DATAGRAMS:
            return []
        return [client for client in suspects if 0 < speeds[client] < _FAR_SLOWER * usual]
