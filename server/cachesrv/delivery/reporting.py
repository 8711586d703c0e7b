"""When a delivery is reported, and what the log and the progress bar say of it."""

import logging
import time
from collections.abc import Callable
from math import inf
from typing import Any

from cachesrv.delivery.measurement import measurement
from cachesrv.delivery.statistics import Statistics
from codedcache.scheduling.delivery import DeliveryPolicy
from codedcache.scheduling.request import Kind
from codedcache.system.progress import Progress
from codedcache.units import counted, format_size

log = logging.getLogger(__name__)

Reporter = Callable[[dict[str, Any]], None]

REPORT_SECONDS = 10
"""Viewers can keep a delivery going for hours, so it is then reported this often."""


class DeliveryReports:
    def __init__(
        self,
        delivery: DeliveryPolicy,
        statistics: Statistics,
        plan: dict[str, Any],
        measures: bool,
        on_report: Reporter,
        progress: Progress,
    ) -> None:
        """`plan` has the fields that every report begins with. With `measures`, the log compares
        each delivery that had no viewers with the theory."""
        self._plan = plan
        self._measures = measures
        self._delivery = delivery
        self._statistics = statistics
        self._on_report = on_report
        self._progress = progress
        self._running = False
        self._had_viewers = False

    def follow(self, delivering: bool) -> None:
        """Call at every step of the dispatcher, with whether a delivery is running."""
        statistics = self._statistics
        if delivering and not self._running and (statistics.records or self._delivery.requests):
            self._running, self._had_viewers = True, False
            statistics.start()
            log.info("Delivering to %s.", counted(len(statistics.records), "client"))
        if self._running and delivering:
            self._go_on()
        elif self._running:
            self._running = False
            self._end()

    def hide_progress(self) -> None:
        self._progress("Delivering", 0, 0)

    def _go_on(self) -> None:
        requests, fetches = self._delivery.requests.values(), self._delivery.of_kind(Kind.FETCH)
        done = sum(request.delivered_bytes for request in fetches)
        self._progress("Delivering", done, sum(request.wanted_bytes for request in fetches))
        self._had_viewers |= len(fetches) < len(requests)
        report_at = (self._statistics.started_at or inf) + REPORT_SECONDS
        if self._had_viewers and requests and time.monotonic() > report_at:
            self._on_report(self._plan | self._statistics.report(requests))

    def _end(self) -> None:
        self.hide_progress()
        self._statistics.totals.deliveries += 1
        report, delivery = self._plan | self._statistics.report(), self._delivery
        if not self._had_viewers:
            _log_summary(report)
        if self._measures and not self._had_viewers and report["delivered_bytes"]:
            max_wait = delivery.max_wait if delivery.waited_in_vain else None
            for line in measurement(report, self._statistics.tally, max_wait):
                log.info("  %s", line)
        self._on_report(report)


def _log_summary(report: dict[str, Any]) -> None:
    clients = report["clients"]
    log.info(
        "Delivered %s in %.1f s for %s on the wire (unicast with these caches: %s); "
        "%d of %s verified.",
        format_size(report["delivered_bytes"]),
        report["seconds"],
        format_size(report["wire_bytes"]),
        format_size(report["uncoded_bytes"]),
        sum(client["verified"] for client in clients),
        counted(len(clients), "client"),
    )
    if stale := [str(client["id"]) for client in clients if client["stale_cache"]]:
        log.info(
            "%s went uncoded because caches were stale or partial (id %s); sync them off-peak.",
            format_size(report["uncached_bytes"]),
            ", ".join(stale),
        )
