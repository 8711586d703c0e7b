"""A server's status as text. A field that older servers lack is read with `get`."""

import textwrap
from collections import Counter
from typing import Any

from codedcache.system.terminal import clip, table
from codedcache.units import counted, format_rate, format_size, printable

Fields = dict[str, Any]

_HIGH_LOSS = 0.05  # A machine that loses this fraction comes first. Sound cables lose far less.
_NAME_COLUMNS = 16  # With the other columns, this leaves space for a file's name in 80.
_LINES_PER_WARNING_LINE = 4  # Warnings take at most a quarter of a screen.
_PROBLEMS_SHOWN = 10  # Sent files that are listed with their causes, below the table.
_SITES_NAMED = 3
_MOST_LISTED = 64  # A larger fleet is summed up, and only its exceptions are listed.
_MOST_EXCEPTIONS = 30
_WRONG_CLOCK_SECONDS = 300  # A smaller error harms nothing, not even a --window.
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


def render(status: Fields, size: tuple[int, int] | None = None, every: bool = False) -> str:
    """With a screen's columns and lines, it fits them and leaves the last line for the cursor."""
    warnings = [f"Warning: {printable(text)}" for text in status.get("warnings", [])]
    head, foot = _head(status), _foot(status)
    if size is None:
        clients, now = _listed(status), status.get("time")
        if every or len(clients) <= _MOST_LISTED:
            machines = _table([_cells(client, now) for client in clients])
        else:
            machines = _exceptions(clients, now)
        return "\n".join([*head, *warnings, "", *machines, *_problems(status), "", *foot])
    # Some terminals wrap a line that fills the last column.
    columns, lines = max(1, size[0] - 1), max(1, size[1] - 1)
    top = [*head, *_wrapped(warnings, columns, max(1, lines // _LINES_PER_WARNING_LINE)), ""]
    bottom = ["", *foot]
    machines = _machines(status, lines - len(top) - len(bottom))
    return "\n".join(clip(line, columns) for line in [*top, *machines, *bottom][:lines])


def _listed(status: Fields) -> list[Fields]:
    """Once machines pair, an id that none has used is only counted."""
    clients = [*status["clients"], *status.get("clients_out_of_range", ())]
    has_paired = any(client.get("paired") for client in clients)
    return [client for client in clients if not has_paired or _kind(client) != "unused"]


def _exceptions(clients: list[Fields], now: float | None) -> list[str]:
    online = [client for client in clients if client["online"]]
    versions = Counter(client.get("version") or "unknown" for client in clients)
    lines = [
        f"{sum((x['placed'] or 0) >= 1 for x in clients):,} of {len(clients):,} are fully placed. "
        f"{counted(sum(x.get('viewers') or 0 for x in online), 'viewer')} watch at "
        f"{counted(sum(bool(x.get('viewing')) for x in online), 'site')}.",
        printable(
            "Versions: " + ", ".join(f"{n:,} on {x}" for x, n in versions.most_common(4)) + "."
        ),
        "",
    ]
    odd = [x for x in clients if x.get("attention") or not x["online"] or (x["placed"] or 0) < 1]
    shown = sorted(odd, key=_urgency)[:_MOST_EXCEPTIONS]
    lines += _table([_cells(client, now) for client in shown])
    left_out = len(odd) - len(shown)
    more = f"{left_out:,} more are troubled, off or filling. " if left_out else ""
    return [*lines, f"{more}{len(clients) - len(odd):,} are well; `--all` lists every one."]


def _problems(status: Fields) -> list[str]:
    """The sent files that have a cause. Machines take turns, so that one does not fill the list."""
    rows = [
        (turn, [client["name"] or f"id {client['id']}", each["state"], each["name"], each["cause"]])
        for client in _listed(status)
        for turn, each in enumerate(client.get("sent_files", {}).get("problems", ()))
    ]
    shown = sorted(cells for _, cells in sorted(rows)[:_PROBLEMS_SHOWN])
    heading = "Sent files that have not arrived (`cachesrv orders` lists all):"
    return ["", heading, *table(shown, "<<<<").splitlines()] if shown else []


def _head(status: Fields) -> list[str]:
    plan, library, clients = status["plan"], status["library"], _listed(status)
    state = status["state"].capitalize()
    if status.get("placing"):
        state = "Placing" if status["state"] == "idle" else f"{state} and placing"
    rate = format_rate(status["bits_per_second"] / 8)
    if unicast := status.get("unicast_bits_per_second"):
        rate += f" (unicast: {format_rate(unicast / 8)})"
    online = sum(client["online"] for client in clients)
    free = sum(_kind(client) == "unused" for client in status["clients"])
    title = plan.get("title", plan["scheme"])  # A server of 1.2 gives no title.
    is_hiding_ids = free and not any(_kind(client) == "unused" for client in clients)
    return [
        # The rate is a mean over the last seconds, so it outlasts the sending.
        "Idle." if state == "Idle" else f"{state}, sending {rate}.",
        f"Library: {counted(library['files'], 'file')}, {format_size(library['bytes'])}. "
        f"Online: {online} of {len(clients)}." + (f" Free ids: {free}." if is_hiding_ids else ""),
        printable(f"Plan: {title}, K = {plan['K']}, cache {plan['cache']}, R = {plan['R']}."),
        *([_tiers(tiers)] if (tiers := status.get("tiers")) and not status.get("sites") else []),
        *([_sites(sites)] if (sites := status.get("sites")) else []),
    ]


def _sites(sites: Fields) -> str:
    names, more = sites["unpaired"][:_SITES_NAMED], len(sites["unpaired"]) - _SITES_NAMED
    unpaired = ", ".join(names) + (f" and {more:,} more" if more > 0 else "")
    return printable(
        f"Sites: {sites['listed']:,} listed." + f" Not paired: {unpaired}." * bool(names)
    )


def _tiers(tiers: Fields) -> str:
    openings = f", {counted(tiers['openings'], 'opening')}" if tiers["openings"] else ""
    return (
        f"Tiers: {counted(tiers['whole_files'], 'file')} whole{openings}, "
        f"{tiers['shared_files']:,} as shares, {tiers['uncached_files']:,} uncached."
    )


def _foot(status: Fields) -> list[str]:
    totals, usage = status["totals"], status.get("usage")
    placement = totals["placement_bytes"]
    if usage:
        saved, rival = usage["saved_bytes"], format_size(usage["top_files_bytes"])
        played, link = format_size(usage["played_bytes"]), format_size(usage["link_bytes"])
        first = f"Played {played} for {link} on the link; top files whole: {rival}."
    else:
        saved, sent = totals["saved_bytes"], format_size(totals["wire_bytes"])
        first = f"Delivered {format_size(totals['delivered_bytes'])} for {sent} on the wire."
    return [
        first,
        f"Saved {format_size(saved)} against the bytes played, and "
        f"{format_size(saved - placement)} net of {format_size(placement)} of placement.",
    ]


def _wrapped(warnings: list[str], columns: int, most_lines: int) -> list[str]:
    lines = [line for warning in warnings for line in textwrap.wrap(warning, columns)]
    if len(lines) <= most_lines:
        return lines
    rest = f"… `cachesrv status` shows {counted(len(warnings), 'warning')} in full."
    return [*lines[: most_lines - 1], rest]


def _machines(status: Fields, lines: int) -> list[str]:
    """The table in that many lines, with a count of the machines that it leaves out."""
    clients = sorted(_listed(status), key=_urgency)
    most_rows = lines - 1  # One line has the column names.
    shown = clients if len(clients) <= most_rows else clients[: max(0, most_rows - 1)]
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
    """A sort key by which the machines that need attention come first, in this order."""
    signs = (
        client.get("attention"),
        client.get("silent"),
        client.get("sent_files", {}).get("problems"),
        (client["loss"] or 0) >= _HIGH_LOSS,
        client.get("orders") and not client["online"],
        _transport(client) == "tcp",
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
        "Over": _transport(client).replace("tcp", "TCP"),
        "Loss": "" if client["loss"] is None else f"{client['loss']:.1%}",
        "Done": f"{min(100, 100 * client['delivered_bytes'] // wanted)}%" if wanted else "",
        "Doing": _doing(client),
    }


def _transport(client: Fields) -> str:
    return client["transport"] or client.get("last_transport") or ""


def _seen(client: Fields, now: float | None) -> str:
    if client["online"]:
        return "online"
    if now is None or client.get("last_seen") is None:
        return "never" if now is not None and _kind(client) == "unused" else "offline"
    for seconds, unit in _AGES:
        if (age := int(now - client["last_seen"]) // seconds) > 0:
            return f"off, {age} {unit} ago"
    return "offline"


def _doing(client: Fields) -> str:
    parts = []
    if client["fetching"]:
        more = client["fetching_count"] - 1
        parts.append(client["fetching"][0] + (f" and {more:,} more" if more > 0 else ""))
    if client.get("viewing"):
        parts.append(counted(client["viewers"], "viewer") if client.get("viewers") else "viewing")
    if files := client.get("sent_files"):
        states = ("failed", "waiting", "verified")
        if counts := ", ".join(f"{files[state]:,} {state}" for state in states if files[state]):
            parts.append(f"sent files: {counts}")
    elif client.get("orders"):
        parts.append(f"{counted(client['orders'], 'order')} waiting")
    if cause := client.get("disk_cause") or client.get("hindrance"):
        parts.append(cause.removesuffix("."))
    if abs(error := client.get("clock_error") or 0) > _WRONG_CLOCK_SECONDS:
        seconds, unit = next(each for each in _AGES if abs(error) >= each[0])
        parts.append(f"clock {abs(error) // seconds:,} {unit} {'fast' if error > 0 else 'slow'}")
    pins = [pin for pin in client.get("pins") or () if pin["state"] != "held"]
    parts += [f"pin {pin['pattern']}: {pin['state']}" for pin in pins[:_SITES_NAMED]]
    if held := len(client.get("pins") or ()) - len(pins):
        parts.append(f"{counted(held, 'pin')} held")
    if names := client.get("unfit_pin_names"):
        more = client["unfit_pins"] - 1
        parts.append(f"no space for the pin {names[0]}" + (f" and {more:,} more" if more else ""))
    return "; ".join(parts)


def _table(rows: list[dict[str, str]]) -> list[str]:
    """Leaves out the columns that are empty."""
    if not rows:
        return []
    titles = [title for title in _ALIGN if any(row[title] for row in rows)]
    cells = [titles, *([row[title] for title in titles] for row in rows)]
    return table(cells, "".join(_ALIGN[title] for title in titles)).splitlines()
