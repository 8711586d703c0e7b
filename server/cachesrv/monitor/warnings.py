"""What the operator should look into, as sentences."""

from itertools import islice
from typing import Any

from cachesrv.members.room import Room
from cachesrv.members.upkeep import sites_warnings
from codedcache.units import counted
from codedcache.wire.messages import DiskState, PinState

_SENTENCES_SHOWN = 3
"""Of one kind, such as the library's problems. A failing disk has thousands."""
_HIGH_LOSS = 0.1
"""Repair makes up for a smaller fraction of lost datagrams. More points to a bad cable or port."""
_DISK_SIGNS = {
    DiskState.FULL: "The cache's disk is full",
    DiskState.READ_ONLY: "The cache's disk can't be written to",
    DiskState.AWAY: "The cache's disk is away",
}
_PIN_SIGNS = {
    PinState.MOVED: "matches nothing any more, and the files that have moved stay pinned",
    PinState.UNMATCHED: "matches nothing",
}


def room_warnings(room: Room, clients: list[dict[str, Any]]) -> list[str]:
    """`clients` has the status of each id, with those that are out of range."""
    roster, library = room.roster, room.ranked_library
    problems = library.catalogue.problems.values()
    warnings = [*room.disk_warnings, *filter(None, [room.save_failure, room.sites.problem])]
    warnings += sites_warnings(room)
    warnings += [problem.describe() for problem in islice(problems, _SENTENCES_SHOWN)]
    warnings += islice(roster.shut_out.values(), _SENTENCES_SHOWN)
    if (more := len(roster.shut_out) - _SENTENCES_SHOWN) > 0:
        warnings.append(f"Shut out as well: {counted(more, 'machine')}, which the log names.")
    if roster.out_of_range:
        warnings.append(
            f"Shut out, since the server has only ids 0 to {roster.ids - 1}: "
            f"{roster.labels(roster.out_of_range)}. Run `cacheclient pair` on each for a free "
            "id, restart the server with more --clients, or `cachesrv forget` them."
        )
    machines: dict[str, list[int]] = {}
    for client in clients:
        for sign in _signs(room, client):
            machines.setdefault(sign, []).append(client["id"])
    if old := {member.hello.client for member in room.connected() if not member.hello.level}:
        machines["Running release 1.0"] = sorted(old)
    if old := {x.hello.client for x in room.connected() if not room.can_decode_rounds(x.hello)}:
        machines["Served over TCP until they are upgraded, which this plan needs"] = sorted(old)
    return warnings + [f"{sign}: {roster.labels(ids)}." for sign, ids in machines.items()]


def _signs(room: Room, client: dict[str, Any]) -> list[str]:
    files, holdings = client["sent_files"], room.ranked_library.holdings
    cause = client["last_transport_cause"]
    on_tcp = "tcp" in (client["transport"], client["last_transport"])
    orders = room.orders.of(client["id"])
    has_pins = (row := room.sites.figures(client["id"])) and row.pins
    signs = {
        "Sent files have failed, which `cachesrv orders` lists": files["failed"],
        "Sent files could not be written, and are tried again": any(
            order.counts.retrying for order in orders
        ),
        "Files wait for machines that are off": files["waiting"] and not client["online"],
        "Files wait for machines that run without --inbox": (
            files["waiting"] and client["inbox"] is False
        ),
        "Served over TCP, which saves less" + (f", since it {cause}" if cause else ""): on_tcp,
        "Losing much of the multicast": (client["loss"] or 0) > _HIGH_LOSS,
        "Short of space for the whole share" + (", beside their pins" if has_pins else ""): (
            holdings.is_short_of_space(client["id"])
        ),
        _DISK_SIGNS.get(client["disk"], ""): client["disk"] in _DISK_SIGNS,
        "No space for all pinned files": client["unfit_pins"],
    }
    for pin in client["pins"] or ():
        if pin["state"] in _PIN_SIGNS:
            signs[f"The pin '{pin['pattern']}' {_PIN_SIGNS[pin['state']]}"] = True
    return [sign for sign, is_shown in signs.items() if is_shown]
