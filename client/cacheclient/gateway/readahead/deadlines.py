"""Keeping the server's copy of the deadlines up to date with few bytes. This does no I/O."""

from collections.abc import Collection, Mapping

from cacheclient.gateway.readahead.reader import Deadline
from codedcache.segments import Segment
from codedcache.wire.levels import Since
from codedcache.wire.messages import Urgency, Wish

_LEAST_DRIFT_SECONDS = 0.4
"""A smaller change is not sent. It is within the margin that the server adds to a deadline."""
_EARLIER_DRIFT, _LATER_DRIFT = 0.2, 0.5
"""A deadline is sent again when it has moved by this fraction of the time that was left. A move
to earlier could cause a stall, while a move to later only costs a chance of coding."""


class StatedDeadlines:
    """What the server has been told since this client joined the delivery."""

    def __init__(self, server_level: int) -> None:
        self._takes_updates = server_level >= Since.WISH_UPDATES
        self._stated: dict[Segment, tuple[float, Urgency]] = {}  # With the time of the deadline.

    def restate(
        self, wanted: Mapping[Segment, Deadline], arrived: Collection[Segment], now: float
    ) -> list[Wish]:
        """The messages that make the server want just this.

        `arrived` are the segments that have come since the last call. The server takes one that
        is still stated for one that is on its way, so to be sent again it is withdrawn first.
        """
        withdrawn = [s for s in self._stated if s not in wanted or s in arrived]
        for segment in withdrawn:
            del self._stated[segment]
        changed = {s: new for s, new in wanted.items() if self._has_moved(s, new, now)}
        if not changed and not withdrawn:
            return []
        self._stated.update((s, (now + new.seconds, new.urgency)) for s, new in changed.items())
        if self._takes_updates:
            urgencies = bytes(deadline.urgency for deadline in changed.values())
            ids = b"".join(segment.id for segment in withdrawn)
            return [Wish(*_fields(changed), update=True, withdrawn=ids, urgencies=urgencies)]
        # An older server knows only deadlines, so a download has to ask for its segments at once.
        plain = {s: Deadline(0) if x.urgency is Urgency.BULK else x for s, x in wanted.items()}
        kept = {segment: plain[segment] for segment in plain if segment not in arrived}
        return [Wish(*_fields(each)) for each in ([plain] if kept == plain else [kept, plain])]

    def _has_moved(self, segment: Segment, new: Deadline, now: float) -> bool:
        if segment not in self._stated:
            return True
        at, urgency = self._stated[segment]
        if urgency is not new.urgency:
            return True
        if urgency is not Urgency.DEADLINE:
            return False
        left = max(0.0, at - now)
        fraction = _EARLIER_DRIFT if new.seconds < left else _LATER_DRIFT
        return abs(new.seconds - left) > max(_LEAST_DRIFT_SECONDS, fraction * left)


def _fields(deadlines: Mapping[Segment, Deadline]) -> tuple[bytes, tuple[int, ...]]:
    ids = b"".join(segment.id for segment in deadlines)
    return ids, tuple(int(1000 * deadline.seconds) for deadline in deadlines.values())
