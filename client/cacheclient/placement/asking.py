"""Asking for what a placement in rounds lacks, a few thousand segments at a time."""

from math import inf

from cacheclient.connection.connection import Connection
from cacheclient.placement.lacking import Lacking
from codedcache.segments import SHORT_ID_BYTES, Segment
from codedcache.wire import messages as m
from codedcache.wire.levels import Since

WINDOW = 4096
"""This many segments are asked for at once: four rounds of the smallest, or 8 GiB of full ones.
The server of a large fleet names a smaller number."""


class Asker:
    """Owns which of the lacking segments the server has been asked for, in one transfer.

    It asks for more each time that a quarter of a window has arrived, so the server never runs
    out. It then also asks which segments the others are getting, and wants those out of turn.
    """

    def __init__(self, connection: Connection, lacking: Lacking) -> None:
        self.by_short_id: dict[bytes, Segment] = {}  # All that a round may yet name for us.
        self._connection = connection
        self._lacking = lacking
        self._step = min(WINDOW, connection.welcome.placement_window or WINDOW)
        self._window = self._step if connection.welcome.level >= Since.ASKING_IN_PARTS else inf
        self.is_in_parts = lacking.left > self._window  # It can't all be asked for at once.
        self._common = b""  # The ids that the server last named.
        self._open_before: float = inf  # The segments to come, counted from the last top-up.
        self._finished: list[bytes] = []  # The short ids that were not awaited at the last top-up.

    def on_common(self, common: m.Common) -> None:
        self._common = common.ids

    def ask(self, awaited: dict[bytes, Segment]) -> list[Segment]:
        """Sends a Want for more, if it is time for that. Returns the segments in it."""
        lacking, count = self._lacking, len(awaited)
        common, self._common = self._common, b""
        # A window of our own can wait behind the others' segments, so up to three are open.
        new = lacking.take_these(common, max(0, 3 * self._step - count)) if common else []
        is_due = lacking.left and count <= max(0, self._open_before - self._step // 4)
        if is_due:
            new += lacking.take(int(min(lacking.left, self._window - count - len(new))))
            self._forget_finished(awaited)
            self._open_before = count
        self._open_before += len(new)
        self.by_short_id.update((segment.id[:SHORT_ID_BYTES], segment) for segment in new)
        for ids in m.id_pages(segment.id for segment in new):
            self._connection.send(m.Want((), 0, ids, whole=bool(lacking.reason)))
        if is_due and self.is_in_parts:
            self._connection.send(m.AskCommon(lacking.left))
        return new

    def _forget_finished(self, awaited: dict[bytes, Segment]) -> None:
        """A segment that another process has placed may be in a round that is still on its way."""
        for short_id in self._finished:
            self.by_short_id.pop(short_id, None)
        self._finished = [x for x, segment in self.by_short_id.items() if segment.id not in awaited]
