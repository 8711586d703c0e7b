"""When a client tells the server what has arrived.

Each message costs the server about as much as dozens of datagrams, so a client speaks only as
often as the rate control needs: often while the stream is young, and seldom once it has been told
that others speak for it.
"""

from collections import deque

from codedcache.transport.path import ARRIVALS
from codedcache.wire.messages import Feedback, Stream

_SMALL_ROOM = 4
_SMALL_ROOM_SECONDS, _ROOM_SECONDS = 0.018, 0.036
"""Between two messages: one nap of the socket's reader, or two if several clients report."""
_DATAGRAMS_A_CLIENT = 8
"""The server acknowledges each message on the link, which so costs under 1% of it."""
_LONGEST_SECONDS = 0.1
_QUIET_SECONDS = 0.25
"""Half of the silence after which the server stops waiting for a client."""
_WINDOW_SHARE = 0.4
"""Of the window that may fill before a message. The rest lasts until the server has read it."""
_SPARE_SECONDS = 0.12
"""A quiet client waits longer than that, while the rest of its window would last this long."""
_YOUNG_DATAGRAMS, _YOUNG_SHARE = 8, 0.25
"""A young stream is reported whenever it has grown by this share, since its rate is doubling."""
_LONE_MARK = 4
"""A mark among fewer datagrams than this means that the server is waiting to hear from us."""
_ALARMING_LOSS = 32
"""So many lost, if they are most of what is new, can't wait: a policer may be dropping them."""


class Reporter:
    def __init__(self, stream: Stream, window: int, clients: int) -> None:
        self.quiet = False  # Others speak for this client.
        self.arrivals: deque[tuple[int, int]] = deque(maxlen=ARRIVALS)
        self._stream = stream.id
        self._window = window
        self._fewest = _DATAGRAMS_A_CLIENT * clients
        self._interval = _SMALL_ROOM_SECONDS if clients < _SMALL_ROOM else _ROOM_SECONDS
        self._seen = stream.since
        self._received = 0
        self._reported_at = 0.0

    def is_due(self, seen: int, received: int, marked: bool, now: float) -> bool:
        """`marked` says that a mark has just arrived."""
        fresh, waited = seen - self._seen, now - self._reported_at
        arrived = received - self._received
        if not fresh:
            return False
        if (marked and fresh < _LONE_MARK) or fresh - arrived > max(_ALARMING_LOSS, arrived):
            return True
        if self.quiet:
            spare = (self._window - fresh) * waited / fresh
            filling = fresh >= int(_WINDOW_SHARE * self._window) and spare < _SPARE_SECONDS
            return filling or waited >= _QUIET_SECONDS
        grown = max(_YOUNG_DATAGRAMS, int(_YOUNG_SHARE * received))
        return (
            fresh >= min(int(_WINDOW_SHARE * self._window), grown)
            or (fresh >= self._fewest and waited >= self._interval)
            or waited >= _LONGEST_SECONDS
        )

    def report(self, seen: int, received: int, now: float) -> list[Feedback]:
        """Feedback, unless nothing is new."""
        if seen == self._seen:
            return []
        arrivals = tuple(self.arrivals)
        self.arrivals.clear()
        self._seen, self._received, self._reported_at = seen, received, now
        return [Feedback(self._stream, seen, received, arrivals)]
