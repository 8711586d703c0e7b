"""Telling the server how this machine is doing, in few bytes."""

import time
from math import inf

import codedcache
from cacheclient.connection.connection import Connection
from cacheclient.placement.pins import PINS_NAMED, Pins
from cacheclient.placement.placement import Placement
from codedcache.units import printable
from codedcache.wire.levels import Since
from codedcache.wire.messages import MAX_CAUSE_LENGTH, BoxReport, PinReport, Signed

_FIGURES_SECONDS = 5
"""Bytes and viewers are told at most this often, unless one of them begins or ends."""
_REPEAT_SECONDS = 3600
"""The report is repeated this often, since the server's clock may have been set meanwhile."""
_CLOCK_STEP_SECONDS = 10


class HealthReporter:
    """Owns what one connection has been told. An idle box sends about 100 bytes an hour."""

    def __init__(self, connection: Connection, placement: Placement, pins: Pins | None) -> None:
        self.last: BoxReport | None = None
        self.trouble = ""  # Why the last pass of placement failed, if it did.
        self._connection, self._placement, self._pins = connection, placement, pins
        self._pin_reports: tuple[PinReport, ...] = ()
        self._sent_at = self._clock_offset = -inf

    def look_at_pins(self) -> None:
        """It takes time in proportion to what is pinned."""
        self._pin_reports = (
            self._pins.reports(self._placement.store.has_stored) if self._pins else ()
        )

    def report(self, viewers: int) -> None:
        """Sends a report if there is news."""
        placement, now = self._placement, time.monotonic()
        disk, unfit = placement.store.disk, self._pins.unfit if self._pins else []
        report = BoxReport(
            disk.state.value,
            printable(disk.cause)[:MAX_CAUSE_LENGTH],
            len(unfit),
            tuple(unfit[:PINS_NAMED]),
            self._pin_reports,
            codedcache.__version__,
            Signed(0),
            placement.store.cached_bytes,
            placement.wanted_bytes,
            placement.unplaced_bytes,
            printable(self.trouble or placement.hindrance)[:MAX_CAUSE_LENGTH],
            viewers,
        )
        is_news = not self.last or _in_kind(report) != _in_kind(self.last)
        is_news |= abs(time.time() - now - self._clock_offset) > _CLOCK_STEP_SECONDS
        patience = _REPEAT_SECONDS if report == self.last else _FIGURES_SECONDS
        if is_news or now - self._sent_at >= patience:
            self.last, self._sent_at, self._clock_offset = report, now, time.time() - now
            if self._connection.welcome.level >= Since.BOX_REPORTS:
                self._connection.send(report._replace(date=Signed(round(time.time()))))


def _in_kind(report: BoxReport) -> BoxReport:
    """Without the figures that change all the time."""
    lacks, has_viewers = min(1, report.lacking_bytes), min(1, report.viewers)
    held = 0 if lacks else report.held_bytes
    return report._replace(held_bytes=held, lacking_bytes=lacks, viewers=has_viewers)
