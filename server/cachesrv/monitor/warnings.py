"""What the operator should look into, as sentences."""

from itertools import islice
from typing import Any

from cachesrv.members.room import Room
from cachesrv.members.upkeep import sites_warnings
from cachesrv.monitor.machines import PIN_SIGN
from codedcache.names import as_text
from codedcache.units import counted

_SENTENCES_SHOWN = 3
"""Of one kind, such as the library's problems. A failing disk has thousands."""


def room_warnings(room: Room, clients: list[dict[str, Any]]) -> list[str]:
    """`clients` has the status of each id, with those that are out of range."""
    roster, library = room.roster, room.ranked_library
    problems = library.catalogue.problems.values()
    warnings = [*room.disk_warnings, *filter(None, [room.save_failure, room.sites.problem])]
    warnings += sites_warnings(room)
    warnings += [problem.describe() for problem in islice(problems, _SENTENCES_SHOWN)]
    warnings += [
        f"'{as_text(name)}' in the library is a link to a folder outside it, and is left out; "
        "mount that folder there instead."
        for name in library.library.outside_links[:_SENTENCES_SHOWN]
        if name not in library.catalogue.problems
    ]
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
        for sign in client["attention"]:
            machines.setdefault(sign, []).append(client["id"])
    if more_pins := [sign for sign in machines if sign.startswith(PIN_SIGN)][_SENTENCES_SHOWN:]:
        ids = sorted({client for sign in more_pins for client in machines.pop(sign)})
        machines["Further pins match nothing"] = ids
    if old := {member.hello.client for member in room.connected() if not member.hello.level}:
        machines["Running release 1.0"] = sorted(old)
    if old := {x.hello.client for x in room.connected() if not room.can_decode_rounds(x.hello)}:
        machines["Served over TCP until they are upgraded, which this plan needs"] = sorted(old)
    return warnings + [f"{sign}: {roster.labels(ids)}." for sign, ids in machines.items()]
