"""What `cachesrv invite --rotate --keep-paired` tells the operator to check."""

import datetime
import time

from cachesrv.members.roster import Roster
from cachesrv.members.sites import stored_rows
from cachesrv.setup.state import State
from codedcache.system.terminal import table
from codedcache.units import counted
from codedcache.wire.machine_names import name_key

_WRONG_DAYS = 3650
"""No pairing is this old."""
_RECENT_DAYS = 30
"""A theft at a site that nobody visits can take weeks to be noticed."""


def pairings_to_check(state: State) -> str:
    """A thief may have paired again before the invite changed, and would then keep access."""
    roster = Roster(state.read("machines", machines=dict))
    listed = {name_key(row.name) for row in stored_rows(state.read_if_intact("sites") or {})}
    paired = {client: each for client, each in roster.machines.items() if each.name}
    rows = []
    for client, machine in sorted(paired.items(), key=lambda x: -(x[1].paired_at or 0)):
        # A pairing from before the server's clock was set is dated 1970, and may be recent too.
        age = time.time() - (machine.paired_at or 0)
        is_recent = machine.paired_at is not None and not _RECENT_DAYS < age / 86400 < _WRONG_DAYS
        is_unlisted = bool(listed) and name_key(machine.name or "") not in listed
        if is_recent or is_unlisted:
            at = machine.paired_at
            when = f"{datetime.datetime.fromtimestamp(at):%Y-%m-%d %H:%M}" if at else "before 1.3"
            note = "not in the sites file" * is_unlisted
            rows.append([roster.label(client), when, machine.paired_from or "", note])
    lines = [f"{counted(len(paired), 'paired machine')} may go on with the old invite."]
    kinds = f"paired in the last {_RECENT_DAYS} days" + " or missing from the sites file" * bool(
        listed
    )
    if rows:
        lines.append(f"These were {kinds}. `cachesrv forget` any that you don't know:")
        lines.append(table([["Machine", "Paired", "From", ""], *rows], "<<<<"))
    else:
        lines.append(f"None is known to have been {kinds}.")
    if undated := [client for client, each in paired.items() if each.paired_at is None]:
        lines.append(
            f"The server has no date for {counted(len(undated), 'pairing')} from before 1.3. If "
            "the box was lost before the upgrade, check every name in `cachesrv status --all`."
        )
    if unpaired := sorted(roster.machines.keys() - paired.keys()):
        lines.append(f"These have not paired, and need the new invite: {roster.labels(unpaired)}.")
    return "\n".join(lines)
