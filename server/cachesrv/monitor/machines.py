"""One machine's part of the status, with what the operator should look into there."""

import time
from itertools import islice
from typing import Any

from cachesrv.members.orders.summary import summarise
from cachesrv.members.room import Member, Room
from codedcache.names import as_text
from codedcache.scheduling.request import Kind
from codedcache.wire.levels import Since
from codedcache.wire.messages import BoxReport, DiskState, PinState

Fields = dict[str, Any]

SILENT = "Silent for over a day"
ON_TCP = "Served over TCP, which saves less"
PIN_SIGN = "The pin '"
_SILENT_SECONDS = 86400
"""A site may switch its box off for the night."""
_NAMES_SHOWN = 10
_HIGH_LOSS = 0.1
"""Repair makes up for a smaller fraction of lost datagrams. More points to a bad cable or port."""
_FITTING_BESIDE_PINS = 0.75
"""Pins push the least played shares out of a small disk, which is no fault until they take much."""
_RELEASES = {0: "1.0", 1: "1.1", 2: "1.2", 3: "1.2", 4: "1.2", 5: "1.3"}
"""By level, for the machines that state no version."""
_IGNORED = "ignored"
_DISK_SIGNS: dict[str, str] = {
    DiskState.FULL: "The cache's disk is full",
    DiskState.READ_ONLY: "The cache's disk can't be written to",
    DiskState.AWAY: "The cache's disk is away",
}
_PIN_SIGNS: dict[str, str] = {
    PinState.MOVED: "matches nothing any more, and the files that have moved stay pinned",
    PinState.UNMATCHED: "matches nothing",
}


def machine_status(room: Room, client: int) -> Fields:
    """It also notes in `room.health` what should outlast a restart."""
    dispatcher, machine = room.dispatcher, room.roster.machines.get(client)
    members = room.connected(client)
    own = dispatcher.requests_of(client)
    requests = [request for request in own if request.kind is not Kind.PLACE]
    losses = map(dispatcher.loss, own)
    # A viewer's latest file is the one that it is reading.
    names = (n for r in requests for n in (reversed(r.files) if r.kind is Kind.VIEW else r.files))
    on_tcp = any(dispatcher.uses_tcp(request) for request in requests)
    orders, is_reporting = room.orders.of(client), any(x.has_reported for x in members)
    _note_health(room, client, is_reporting)
    known = room.health[client]
    report = known.report
    full = report if report and report.version else None
    level = machine.level if machine else None
    viewers = (full.viewers if is_reporting else 0) if full else None
    waits_for = _why_files_wait(room, client, members) if orders else ""
    fields = {
        "id": client,
        "name": room.roster.name(client),
        "paired": bool(room.roster.name(client)),
        "column": room.sites.column(client),
        "site": _site(room, client),
        "online": bool(members),
        "address": members[-1].channel.peer if members else None,
        "last_seen": machine.last_seen if machine else None,
        "placed": known.placed,
        "viewing": bool(viewers) or any(request.kind is Kind.VIEW for request in requests),
        "viewers": viewers,
        "recent_plays": round(
            room.ranked_library.plays.site_counts.get(room.roster.site(client), 0)
        ),
        "inbox": room.has_inbox(client),
        "orders": sum(order.counts.waiting > 0 for order in orders),
        "sent_files": summarise(orders, waits_for),
        "fetching": list(map(as_text, islice(names, _NAMES_SHOWN))),
        "fetching_count": sum(len(request.files) for request in requests),
        "wanted_bytes": sum(request.wanted_bytes for request in requests),
        "delivered_bytes": sum(request.delivered_bytes for request in requests),
        "loss": max((loss for loss in losses if loss is not None), default=None),
        "transport": ("tcp" if on_tcp else "multicast") if requests else None,
        "last_transport": known.transport,
        "last_transport_cause": known.transport_cause,
        "reported_at": known.reported_at,
        "version": full.version if full else None if level is None else _RELEASES.get(level),
        "clock_error": known.clock_error,
        "held_bytes": full and full.held_bytes,
        "lacking_bytes": full and full.lacking_bytes,
        "hindrance": (full and full.hindrance) or None,
        "disk": report and report.disk,
        "disk_cause": (report and report.cause) or None,
        "unfit_pins": report and report.unfit_pins,
        "unfit_pin_names": list(map(as_text, report.unfit_names if report else ())),
        "pins": _pins(room, client, report, level),
    }
    is_box = bool(fields["paired"] or report)
    seen = machine.last_seen if machine and is_box and not members else None
    fields["silent"] = seen is not None and time.time() - seen > _SILENT_SECONDS
    return fields | {"attention": _signs(room, fields)}


def _note_health(room: Room, client: int, is_reporting: bool) -> None:
    health, news = room.health, dict[str, Any]()
    if route := room.dispatcher.last_route(client):
        news["transport"] = "multicast" if route.on_multicast else "tcp"
        news["transport_cause"] = route.cause.value if route.cause else None
    if client in room.compared and (room.connected(client) or not health[client].report):
        placed, report = room.ranked_library.holdings.placed(client), health[client].report
        if is_reporting and report and report.lacking_bytes:  # Only the box knows its own pins.
            placed = min(
                placed, 1 - report.lacking_bytes / max(report.wanted_bytes, report.lacking_bytes)
            )
        news["placed"] = placed
    health.update(client, **news)


def _why_files_wait(room: Room, client: int, members: list[Member]) -> str:
    cause = room.why_no_orders(client) or ("" if members else "it is off")
    return cause and f"The machine can't take it yet: {cause}."


def _site(room: Room, client: int) -> Fields | None:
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


def _pins(room: Room, client: int, report: BoxReport | None, level: int | None) -> list[Fields]:
    """Those of the sites file, and then the box's own. The box's word goes before the server's."""
    row, states = room.sites.figures(client), dict(report.pins if report else ())
    listed = row.pins if row else ()

    def state(pattern: bytes) -> str:
        if (level or 0) < Since.SITE_PINS:
            return _IGNORED
        if (level or 0) < Since.PIN_REPORTS and pattern not in room.unmatched_pins:
            return "not reported"
        unreported = PinState.UNMATCHED if pattern in room.unmatched_pins else PinState.ON_ITS_WAY
        return states.get(pattern, unreported.value)

    return [
        {"pattern": as_text(pattern), "state": state(pattern), "listed": pattern in listed}
        for pattern in dict.fromkeys([*listed, *states])
    ]


def _signs(room: Room, client: Fields) -> list[str]:
    """Each starts a warning, which then names the machines. A silent box gets no other."""
    files, cause = client["sent_files"], client["last_transport_cause"]
    of_files = {
        "Sent files have failed, which `cachesrv orders` lists": files["failed"],
        "Sent files could not be written, and are tried again": any(
            order.counts.retrying for order in room.orders.of(client["id"])
        ),
        "Files wait for machines that are off": files["waiting"] and not client["online"],
        "Files wait for machines that run without --inbox": (
            files["waiting"] and client["inbox"] is False
        ),
    }
    pins, holdings = client["pins"], room.ranked_library.holdings
    of_box = {
        _DISK_SIGNS.get(client["disk"], ""): client["disk"] in _DISK_SIGNS,
        ON_TCP + (f", since it {cause}" if cause else ""): (
            "tcp" in (client["transport"], client["last_transport"])
        ),
        "Losing much of the multicast": (client["loss"] or 0) > _HIGH_LOSS,
        "Short of space, so more of what they play takes the link": (
            holdings.is_short_of_space(client["id"])
            and (not pins or holdings.fitting_part(client["id"]) < _FITTING_BESIDE_PINS)
            and client["disk"] not in _DISK_SIGNS
        ),
        "No space for all pinned files": client["unfit_pins"] and client["disk"] not in _DISK_SIGNS,
        "Ignoring the sites file's pins until they are upgraded": any(
            pin["state"] == _IGNORED for pin in pins
        ),
    }
    for pin in pins:
        if pin["state"] in _PIN_SIGNS:
            of_box[f"{PIN_SIGN}{pin['pattern']}' {_PIN_SIGNS[pin['state']]}"] = True
    signs = ({SILENT: True} if client["silent"] else of_box) | of_files
    return [sign for sign, is_shown in signs.items() if is_shown]
