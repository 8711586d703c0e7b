"""When a client tells the server what has arrived.

Each message costs the server about as much CPU as dozens of datagrams, so a client reports only as
often as rate control needs: often while the stream is new, and seldom once a marker has named it
as a quiet receiver.
"""

from collections import deque

from codedcache.ratecontrol.path import ARRIVALS
from codedcache.wire.messages import Feedback, Stream

_SMALL_ROOM = 4
"""A room of fewer clients than this is small."""
_SMALL_ROOM_SECONDS, _ROOM_SECONDS = 0.018, 0.036
"""The usual time between reports: one pause of the socket's reader, or two in a larger room."""
_DATAGRAMS_A_CLIENT = 8
"""A usual report covers at least this many datagrams for each client in the room.

The server's TCP acknowledges each report on the link, and this keeps that under 1% of the stream.
"""
_LONGEST_SECONDS = 0.1
"""The longest time between reports while datagrams arrive, unless the receiver is quiet."""
_QUIET_SECONDS = 0.25
"""The time between a quiet receiver's reports: half of what the server waits for one."""
_WINDOW_FRACTION = 0.4
"""A report is due once this fraction of the window has arrived. The rest covers its way back."""
_SPARE_SECONDS = 0.12
"""A quiet receiver puts that report off while the rest of its window would last this long."""
_STARTUP_DATAGRAMS, _STARTUP_GROWTH = 8, 0.25
"""A new stream's rate is doubling, so it is reported each time that it has grown by this fraction,
and by at least this many datagrams."""
_LONE_MARKER = 4
"""A marker among fewer new datagrams than this means that the server is waiting for a report."""
_URGENT_LOSS = 32
"""More lost datagrams than this are reported at once, if they are most of the new ones. A policer
may be dropping them."""


class FeedbackTimer:
    """Its methods take `seen`, one past the highest sequence number, and the count `received`."""

    def __init__(self, stream: Stream, window: int, clients: int) -> None:
        self.is_wanted = stream.reports
        self.quiet = False  # Whether the last marker named this receiver as quiet.
        self.arrivals: deque[tuple[int, int]] = deque(maxlen=ARRIVALS)
        self._stream = stream.id
        self._window = window
        self._fewest = _DATAGRAMS_A_CLIENT * clients
        self._interval = _SMALL_ROOM_SECONDS if clients < _SMALL_ROOM else _ROOM_SECONDS
        self._seen = stream.since
        self._received = 0
        self._reported_at = 0.0

    def is_due(self, seen: int, received: int, got_marker: bool, now: float) -> bool:
        new, waited = seen - self._seen, now - self._reported_at
        arrived = received - self._received
        if not new or not self.is_wanted:
            return False
        if (got_marker and new < _LONE_MARKER) or new - arrived > max(_URGENT_LOSS, arrived):
            return True
        most = int(_WINDOW_FRACTION * self._window)
        if self.quiet:
            spare = (self._window - new) * waited / new
            return (new >= most and spare < _SPARE_SECONDS) or waited >= _QUIET_SECONDS
        return (
            new >= min(most, max(_STARTUP_DATAGRAMS, int(_STARTUP_GROWTH * received)))
            or (new >= self._fewest and waited >= self._interval)
            or waited >= _LONGEST_SECONDS
        )

    def report(self, seen: int, received: int, now: float) -> list[Feedback]:
        """Feedback, unless nothing is new or none is wanted."""
        if seen == self._seen or not self.is_wanted:
            return []
        arrivals = tuple(self.arrivals)
        self.arrivals.clear()
        self._seen, self._received, self._reported_at = seen, received, now
        return [Feedback(self._stream, seen, received, arrivals)]
