"""A running server's state as one JSON object. docs/commands.md defines the fields."""

import asyncio
import time
from collections import deque
from typing import Any

from cachesrv.delivery.report import Totals
from cachesrv.members.room import Room
from cachesrv.monitor.machines import machine_status
from cachesrv.monitor.warnings import room_warnings
from cachesrv.plays.database import FIGURES
from codedcache.names import as_text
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
    clients = [machine_status(room, client) for client in room.roster.shown_ids]
    out_of_range = [machine_status(room, client) for client in room.roster.out_of_range]
    room.record_link_bytes()
    rows, played, never = (
        room.sites.rows,
        ranked_library.plays.totals,
        ranked_library.never_played(),
    )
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
            "never_played": {
                "titles": never.titles,
                "bytes": never.size,
                "largest": [{"name": as_text(x), "bytes": size} for x, size in never.largest],
            },
        },
        "tiers": tiers._asdict() if tiers else None,
        "sites": {"listed": len(rows), "unpaired": room.sites.unpaired()} if rows else None,
        "bits_per_second": round(8 * rates.sent),
        "unicast_bits_per_second": round(8 * rates.unicast),
        "refused_connections": refused,
        "totals": dispatcher.totals.as_dict(played.played_bytes),
        "usage": {
            **dict(zip(FIGURES, played, strict=False)),
            "saved_bytes": played.played_bytes - played.link_bytes,
            "saved_against_top_files_bytes": played.top_files_bytes - played.link_bytes,
        },
        "advice": advice or None,
        "warnings": [
            *room_warnings(room, [*clients, *out_of_range]),
            *filter(None, [ranked_library.cap_notice(), advice]),
        ],
        "clients": clients,
        "clients_out_of_range": out_of_range,
    }
