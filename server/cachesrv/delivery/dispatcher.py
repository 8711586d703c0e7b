"""The succession of deliveries, and what sessions share."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any

from cachesrv.delivery.delivery import Delivery
from cachesrv.delivery.report import Totals
from cachesrv.delivery.request import Request
from cachesrv.delivery.source import Source
from codedcache.schemes.plan import Plan
from codedcache.system.multicast import Group, Transmitter
from codedcache.units import counted, format_size
from codedcache.wire.messages import Welcome

log = logging.getLogger(__name__)


class Dispatcher:
    def __init__(
        self,
        plan: Plan,
        source: Source,
        group: Group,
        transmitter: Transmitter,
        max_rate: float,
        totals: Totals,
    ) -> None:
        self.plan = plan
        self.source = source
        self.totals = totals
        self.welcome = Welcome(plan.to_spec(), source.segment_bytes, *group)
        self.delivery: Delivery | None = None
        self.idle = asyncio.Event()
        self.idle.set()
        self._transmitter = transmitter
        self._max_rate = max_rate
        self._asked = asyncio.Event()

    def delivery_of(self, request: Request) -> Delivery | None:
        delivery = self.delivery
        return delivery if delivery and delivery.requests.get(request.client) is request else None

    def submit(self, request: Request) -> None:
        if not self.delivery:
            self.delivery = Delivery(self.source, self._transmitter, self._max_rate)
            self._asked.set()
        self.delivery.submit(request)

    async def deliver(
        self, min_clients: int, max_wait: float, progress: Callable[[str, int, int], None]
    ) -> dict[str, Any]:
        """Waits for requests, runs one delivery, and returns its report."""
        while True:
            await self._asked.wait()
            delivery = self.delivery
            assert delivery
            try:
                if await delivery.gather(min_clients, max_wait):
                    self.idle.clear()
                    await delivery.run(progress)
                    break
            finally:
                self.delivery = None
                self._asked.clear()
                self.idle.set()
                measured = delivery.report()
                self.totals.counters += delivery.counters
        self.totals.deliveries += 1
        _summarise(measured)
        return {**self.plan.summary(), **measured}


def _summarise(report: dict[str, Any]) -> None:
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
