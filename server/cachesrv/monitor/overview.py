"""The status as the operator's page shows it: sums, and one page of machines. This does no I/O."""

from collections.abc import Callable
from typing import Any

from codedcache import collation
from codedcache.names import as_bytes

Fields = dict[str, Any]

PAGE_MACHINES = 100
"""They fit a large screen, and take about 3 kB once compressed."""
_SHOWN = (
    *("id", "name", "paired", "online", "address", "last_seen", "placed", "viewing", "viewers"),
    *(
        "recent_plays",
        "sent_files",
        "fetching",
        "fetching_count",
        "wanted_bytes",
        "delivered_bytes",
    ),
    *("loss", "transport", "last_transport", "version", "clock_error", "hindrance", "disk_cause"),
    *("pins", "attention", "held_bytes"),
)
_PINS_SHOWN = 5
_ORDERS: dict[str, Callable[[Fields], Any]] = {
    "attention": lambda x: (not x["attention"], not x["silent"], x["online"] or not x["attention"]),
    "name": lambda x: collation.sort_key(as_bytes(x["name"] or "")),
    "id": lambda x: 0,
    "plays": lambda x: -x["recent_plays"],
    "viewers": lambda x: -(x["viewers"] or x["viewing"]),
    "placed": lambda x: x["placed"] or 0,
    "seen": lambda x: (x["online"], x["last_seen"] or 0),
    "version": lambda x: x["version"] or "",
}


def overview(status: Fields, query: str, order: str, start: int) -> Fields:
    every = [*status["clients"], *status["clients_out_of_range"]]
    # Once machines pair, an id that none has used is only counted.
    has_paired = any(client["paired"] for client in every)
    clients = [x for x in every if not has_paired or x["paired"] or x["last_seen"] or x["placed"]]
    online = [client for client in clients if client["online"]]
    found = clients
    if words := collation.query_words(query):
        texts = [collation.search_text(as_bytes(_words_of(client))) for client in clients]
        found = [clients[at] for at in collation.matching(words, texts, range(len(texts)))]
    found = sorted(found, key=_ORDERS.get(order, _ORDERS["attention"]))
    start = min(start, max(0, len(found) - 1) // PAGE_MACHINES * PAGE_MACHINES)
    others = {name: x for name, x in status.items() if not name.startswith(("clients", "sites"))}
    return others | {
        "census": {
            "machines": len(clients),
            "online": len(online),
            "fetching": sum(bool(x["viewing"] or x["fetching_count"]) for x in online),
            "viewers": sum(x["viewers"] or 0 for x in online),
            "placed": sum((x["placed"] or 0) >= 1 for x in clients),
            "attention": sum(bool(x["attention"]) for x in clients),
            "unpaired": len((status.get("sites") or {}).get("unpaired", ())),
            "free": len(every) - len(clients),
        },
        "is_listed": bool(status.get("sites")),
        "found": len(found),
        "start": start,
        "most": PAGE_MACHINES,
        "machines": list(map(_shown, found[start : start + PAGE_MACHINES])),
    }


def _words_of(client: Fields) -> str:
    """What a search looks in."""
    state = "online" if client["online"] else "offline"
    parts = client["name"], f"#{client['id']}", client["address"], client["version"], state
    return " ".join([*filter(None, parts), *client["attention"]])


def _shown(client: Fields) -> Fields:
    """Fields that are empty are left out."""
    pins = sorted(client["pins"], key=lambda pin: pin["state"] == "held")
    fields = client | {"pins": pins[:_PINS_SHOWN], "more_pins": len(pins[_PINS_SHOWN:])}
    fields["fetching"] = client["fetching"][:1]
    fields["sent_files"] = {name: x for name, x in client["sent_files"].items() if x}
    always = "id", "placed", "loss"
    return {x: fields[x] for x in (*_SHOWN, "more_pins") if fields[x] or x in always}
