"""A running server's state as one JSON object. docs/commands.md defines the fields."""

import asyncio
import time
from collections import deque
from itertools import islice
from typing import Any

from cachesrv.delivery.report import Totals
from cachesrv.members.orders.summary import summarise
from cachesrv.members.room import Room
from cachesrv.monitor.warnings import room_warnings
from codedcache.names import as_text
from codedcache.scheduling.request import Kind
from codedcache.scheduling.scheduler import Phase
from codedcache.schemes.plan import Plan

_NAMES_SHOWN = 10
_RATE_POINTS = 5
_RATE_SECONDS = 0.5
"""With `_RATE_POINTS`, rates are taken over 2 s, since rounds for viewers come in bursts."""


class RateMeter:
    """Bytes a second over the last few updates: as sent, and as unicast would have sent."""

    def __init__(self) -> None:
        self.sent = self.unicast = 0.0
        self.is_placing = False  # Shares were sent between the last two updates.
        self._placement_bytes: int | None = None
        self._points: deque[tuple[float, int, int]] = deque(maxlen=_RATE_POINTS)

    async def follow(self, totals: Totals) -> None:
        while True:
            self._update(totals, time.monotonic())
            await asyncio.sleep(_RATE_SECONDS)

    def _update(self, totals: Totals, now: float) -> None:
        sent = totals.counters.wire_bytes + totals.placement.wire_bytes
        unicast, placed = totals.counters.uncoded_bytes, totals.placement.unicast_bytes
        self.is_placing = self._placement_bytes not in (None, placed)
        self._placement_bytes = placed
        self._points.append((now, sent, unicast))
        then, sent_then, unicast_then = self._points[0]
        if now > then:
            self.sent = (sent - sent_then) / (now - then)
            self.unicast = (unicast - unicast_then) / (now - then)


def snapshot(room: Room, plan: Plan, rates: RateMeter, refused: int, advice: str) -> dict[str, Any]:
    dispatcher, ranked_library = room.dispatcher, room.ranked_library
    phase = dispatcher.phase
    state = "waiting" if phase is Phase.GATHERING else "idle"
    clients = [_client(room, client) for client in room.roster.shown_ids]
    out_of_range = [_client(room, client) for client in room.roster.out_of_range]
    rows = room.sites.rows
    ranked, tiers = ranked_library.holdings.ranked, ranked_library.tiers.sizes
    return {
        "state": "delivering" if phase is Phase.DELIVERING else state,
        "placing": phase is Phase.PLACING or rates.is_placing,
        "time": int(time.time()),
        "plan": plan.summary(),
        "library": {
            "files": len(ranked.catalogue.files),
            "bytes": ranked.catalogue.size,
            "cached_bytes": ranked.prefix_bytes,
            "available": not any(each.passing for each in ranked.catalogue.problems.values()),
            "most_requested": [
                {"name": as_text(name), "requests": round(count, 2)}
                for name, count in ranked_library.most_played()[:_NAMES_SHOWN]
            ],
        },
        "tiers": tiers._asdict() if tiers else None,
        "sites": {"listed": len(rows), "unpaired": room.sites.unpaired()} if rows else None,
        "bits_per_second": round(8 * rates.sent),
        "unicast_bits_per_second": round(8 * rates.unicast),
        "refused_connections": refused,
        "totals": dispatcher.totals.as_dict(),
        "advice": advice or None,
        "warnings": [
            *room_warnings(room, [*clients, *out_of_range]),
            *filter(None, [ranked_library.cap_notice(), advice]),
        ],
        "clients": clients,
        "clients_out_of_range": out_of_range,
    }


def _client(room: Room, client: int) -> dict[str, Any]:
    dispatcher, machine = room.dispatcher, room.roster.machines.get(client)
    members = room.connected(client)
    own = dispatcher.requests_of(client)
    requests = [request for request in own if request.kind is not Kind.PLACE]
    losses = map(dispatcher.loss, own)
    # A viewer's latest file is the one that it is reading.
    names = (n for r in requests for n in (reversed(r.files) if r.kind is Kind.VIEW else r.files))
    on_tcp = any(dispatcher.uses_tcp(request) for request in requests)
    holdings, orders = room.ranked_library.holdings, room.orders.of(client)
    route, report = dispatcher.last_route(client), room.box_reports.get(client)
    return {
        "id": client,
        "name": room.roster.name(client),
        "paired": bool(room.roster.name(client)),
        "column": room.sites.column(client),
        "site": _site(room, client),
        "online": bool(members),
        "address": members[-1].channel.peer if members else None,
        "last_seen": machine.last_seen if machine else None,
        "placed": holdings.placed(client) if client in room.compared else None,
        "viewing": any(request.kind is Kind.VIEW for request in requests),
        "inbox": room.has_inbox(client),
        "orders": sum(order.counts.waiting > 0 for order in orders),
        "sent_files": summarise(orders),
        "fetching": list(map(as_text, islice(names, _NAMES_SHOWN))),
        "fetching_count": sum(len(request.files) for request in requests),
        "wanted_bytes": sum(request.wanted_bytes for request in requests),
        "delivered_bytes": sum(request.delivered_bytes for request in requests),
        "loss": max((loss for loss in losses if loss is not None), default=None),
        "transport": ("tcp" if on_tcp else "multicast") if requests else None,
        "last_transport": route and ("multicast" if route.on_multicast else "tcp"),
        "last_transport_cause": route.cause.value if route and route.cause else None,
        "disk": report and report.disk,
        "disk_cause": (report and report.cause) or None,
        "unfit_pins": report and report.unfit_pins,
        "unfit_pin_names": list(map(as_text, report.unfit_names if report else ())),
        "pins": report and [{"pattern": as_text(x), "state": state} for x, state in report.pins],
    }


def _site(room: Room, client: int) -> dict[str, Any] | None:
    if not (row := room.sites.figures(client)):
        return None
    own = room.ranked_library.holdings.list_of(client)
    return {
        "listed": room.sites.is_listed(client),
        "viewers": row.viewers,
        "disk_bytes": own.budget,
        "whole_bytes": own.whole_bytes,
        "shared_bytes": own.prefix_bytes - own.whole_bytes,
    }
