"""Finds the receivers that are far slower than the rest.

A receiver that has held everyone back for a while is tested: for a moment the sender ignores it. If
it then gets under half of what most receivers get, it is far slower than they are.
"""

from collections.abc import Mapping
from math import inf
from statistics import median_high

from codedcache.ratecontrol.receiver_state import ReceiverState

_TEST_SECONDS = 0.7
"""The length of a test. It is enough for the rate to double several times."""
_FAR_SLOWER = 0.5
"""Below this fraction of the median speed, a move to TCP costs the others less than waiting."""
_BLOCKED_SECONDS = 0.4
"""A receiver counts as holding the others back for this long after its window was full."""
_MORE_PATIENCE, _MOST_PATIENCE = 4, 150.0
"""After each test, wait four times as long before the next, up to 150 s."""
_FEWEST_DATAGRAMS = 32
"""If most receivers got fewer datagrams than this, the stream was idle and a test shows nothing."""


class SlowReceiverTest:
    """Every method takes the receivers that are on multicast, by client."""

    def __init__(self) -> None:
        self.tested: set[int] = set()  # The clients that are ignored. Empty between tests.
        self.ends_at = 0.0
        # For each receiver, the datagrams that it had received before the test, and by when.
        self._before: dict[ReceiverState, tuple[int, float]] = {}

    def start_if_due(self, present: Mapping[int, ReceiverState], now: float) -> None:
        """Starts a test of those that have held the others back for longer than their patience."""
        usual = median_high([each.link.rate for each in present.values()] or [0])
        lagging = {
            client
            for client, each in present.items()
            if each.link.rate < _FAR_SLOWER * usual and each.link.was_full(now)
        }
        limiting = lagging or {
            client
            for client, each in present.items()
            if now - each.blocked_at < _BLOCKED_SECONDS or each.link.was_full(now)
        }
        if 2 * len(limiting) > len(present):  # What limits most receivers is the network's speed.
            limiting = set()
        for client, receiver in present.items():
            if client not in limiting:
                receiver.limiting_since = inf
            elif now - receiver.limiting_since > receiver.patience:
                receiver.limiting_since = inf
                receiver.patience = min(_MORE_PATIENCE * receiver.patience, _MOST_PATIENCE)
                self.tested.add(client)
            else:
                receiver.limiting_since = min(receiver.limiting_since, now)
        if self.tested:
            self.ends_at = now + _TEST_SECONDS
            self._before = {
                each: (each.path.received, min(each.path.heard_at, now) if each.quiet else now)
                for each in present.values()
            }

    def cancel(self, present: Mapping[int, ReceiverState]) -> None:
        """Drops the test, and the time counted towards the next one."""
        self.tested, self._before = set(), {}
        for receiver in present.values():
            receiver.limiting_since = inf

    def end(self, present: Mapping[int, ReceiverState]) -> list[int]:
        """Returns the tested clients that proved far slower.

        A speed is counted up to the receiver's last report. One that sent none in the second half
        of the test is late or silent, which says nothing about its link.
        """
        speeds = {}
        for client, receiver in present.items():
            path = receiver.path
            if receiver in self._before and path.heard_at > self.ends_at - _TEST_SECONDS / 2:
                received, since = self._before[receiver]
                speeds[client] = (path.received - received) / (path.heard_at - since)
        tested, self.tested, self._before = self.tested & speeds.keys(), set(), {}
        usual = median_high([*speeds.values()] or [0])
        if usual * _TEST_SECONDS < _FEWEST_DATAGRAMS:
            return []
        return [client for client in tested if speeds[client] < _FAR_SLOWER * usual]
