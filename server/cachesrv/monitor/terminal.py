"""A server's status as text. A field that older servers lack is read with `get`."""

import textwrap
from collections import Counter
from typing import Any

from codedcache.system.terminal import clip, table
from codedcache.units import counted, format_rate, format_size, printable

Fields = dict[str, Any]

_HIGH_LOSS = 0.05  # A sound wired network loses far less.
_NAME_COLUMNS = 16  # With the other columns, this leaves room for a file's name in 80.
_WARNING_SHARE = 4  # Warnings take at most one line in this many of a screen.
_AGES = (86_400, "d"), (3600, "h"), (60, "min"), (1, "s")
_ALIGN = {
    "Id": ">",
    "Name": "<",
    "Address": "<",
    "Seen": "<",
    "Placed": ">",
    "Over": "<",
    "Loss": ">",
    "Done": ">",
    "Doing": "<",
}


def render(status: Fields, size: tuple[int, int] | None = None) -> str:
    """With a screen's columns and lines, it fits them and leaves the last line for the cursor."""
    warnings = [f"Warning: {printable(text)}" for text in status.get("warnings", [])]
    head, foot = _head(status), _foot(status["totals"])
    if size is None:
        rows = [_cells(client, status.get("time")) for client in status["clients"]]
        return "\n".join([*head, *warnings, "", *_table(rows), "", *foot])
    # Some terminals wrap a line that fills the last column.
    columns, lines = max(1, size[0] - 1), max(1, size[1] - 1)
    top = [*head, *_wrapped(warnings, columns, max(1, lines // _WARNING_SHARE)), ""]
    bottom = ["", *foot]
    machines = _machines(status, lines - len(top) - len(bottom))
    return "\n".join(clip(line, columns) for line in [*top, *machines, *bottom][:lines])


def _head(status: Fields) -> list[str]:
    plan, library, clients = status["plan"], status["library"], status["clients"]
    state = status["state"].capitalize()
    if status.get("placing"):
        state = "Placing" if status["state"] == "idle" else f"{state} and placing"
    rate = format_rate(status["bits_per_second"] / 8)
    if unicast := status.get("unicast_bits_per_second"):
        rate += f" (unicast: {format_rate(unicast / 8)})"
    online = sum(client["online"] for client in clients)
    return [
        f"{state}, sending {rate}.",
        f"Library: {counted(library['files'], 'file')}, {format_size(library['bytes'])}. "
        f"Online: {online} of {len(clients)}.",
        printable(
            f"Plan: {plan['scheme']}, K = {plan['K']}, cache {plan['cache']}, R = {plan['R']}."
        ),
    ]


def _foot(totals: Fields) -> list[str]:
    def size(name: str) -> str:
        return format_size(totals[f"{name}_bytes"])

    return [
        f"Delivered {size('delivered')} for {size('wire')} on the wire.",
        f"Saved {size('saved')} at peak, and {size('net_saved')} "
        f"net of {size('placement')} of placement.",
    ]


def _wrapped(warnings: list[str], columns: int, room: int) -> list[str]:
    lines = [line for warning in warnings for line in textwrap.wrap(warning, columns)]
    if len(lines) <= room:
        return lines
    rest = f"… `cachesrv status` shows {counted(len(warnings), 'warning')} in full."
    return [*lines[: room - 1], rest]


def _machines(status: Fields, lines: int) -> list[str]:
    """The table in that many lines, with a count of the machines that it leaves out."""
    clients = sorted(status["clients"], key=_urgency)
    room = lines - 1  # For the column names.
    shown = clients if len(clients) <= room else clients[: max(0, room - 1)]
    rows = [_cells(client, status.get("time")) for client in shown]
    for row in rows:
        row["Name"] = clip(row["Name"] or row["Address"], _NAME_COLUMNS)
        row["Address"] = ""
    if not (rest := clients[len(shown) :]):
        return _table(rows)
    counts = Counter(map(_kind, rest))
    kinds = ", ".join(f"{count} {kind}" for kind, count in counts.items())
    return [*_table(rows), f"… and {len(rest)} more: {kinds}."]


def _urgency(client: Fields) -> tuple[bool, ...]:
    """Sorts first a machine with the first of these signs."""
    signs = (
        (client["loss"] or 0) >= _HIGH_LOSS,
        client.get("orders") and not client["online"],
        client["transport"] == "tcp",
        _kind(client) == "busy",
        _kind(client) == "offline",
        client["online"] and (client["placed"] or 0) < 1,
        client["online"],
    )
    return tuple(not sign for sign in signs)


def _kind(client: Fields) -> str:
    if client["online"]:
        return "busy" if client["fetching_count"] or client.get("viewing") else "idle"
    known = client.get("paired") or client.get("last_seen") or client["placed"] is not None
    return "offline" if known else "unused"


def _cells(client: Fields, now: float | None) -> dict[str, str]:
    wanted = client["wanted_bytes"]
    return {
        "Id": str(client["id"]),
        "Name": client.get("name") or "",
        "Address": client["address"] or "",
        "Seen": _seen(client, now),
        "Placed": "?" if client["placed"] is None else f"{int(100 * client['placed'])}%",
        "Over": (client["transport"] or "").replace("tcp", "TCP"),
        "Loss": "" if client["loss"] is None else f"{client['loss']:.1%}",
        "Done": f"{min(100, 100 * client['delivered_bytes'] // wanted)}%" if wanted else "",
        "Doing": _doing(client),
    }


def _seen(client: Fields, now: float | None) -> str:
    if client["online"]:
        return "online"
    if now is None or client.get("last_seen") is None:
        return "never" if now is not None and _kind(client) == "unused" else "offline"
    for seconds, unit in _AGES:
        if (age := int(now - client["last_seen"]) // seconds) > 0:
            return f"{age} {unit} ago"
    return "just now"


def _doing(client: Fields) -> str:
    parts = []
    if client["fetching"]:
        more = client["fetching_count"] - 1
        parts.append(client["fetching"][0] + (f" and {more:,} more" if more > 0 else ""))
    if client.get("viewing"):
        parts.append("viewing")
    if client.get("orders"):
        parts.append(f"{counted(client['orders'], 'order')} waiting")
    return "; ".join(parts)


def _table(rows: list[dict[str, str]]) -> list[str]:
    """Leaves out the columns that are empty."""
    titles = [title for title in _ALIGN if any(row[title] for row in rows)]
    cells = [titles, *([row[title] for title in titles] for row in rows)]
    return table(cells, "".join(_ALIGN[title] for title in titles)).splitlines()
