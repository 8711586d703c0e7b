"""A running server's state as one JSON object, and as text."""

from collections import deque
from typing import TYPE_CHECKING, Any

from codedcache.system.terminal import table
from codedcache.units import counted, format_rate, format_size

if TYPE_CHECKING:
    from cachesrv.delivery.dispatcher import Dispatcher
    from cachesrv.members.admission import Admission

_NAMES_SHOWN = 10


class RateMeter:
    """Bytes a second that delivery and placement sent over the last few updates."""

    def __init__(self) -> None:
        self.rate = 0.0
        self._points: deque[tuple[float, int]] = deque(maxlen=3)

    def update(self, service: "Dispatcher", now: float) -> None:
        totals = _totals(service)
        self._points.append((now, sent := totals["wire_bytes"] + totals["placement_bytes"]))
        then, before = self._points[0]
        self.rate = (sent - before) / (now - then) if now > then else 0.0


def _totals(service: "Dispatcher") -> dict[str, Any]:
    return service.totals.as_dict(service.delivery.counters if service.delivery else None)


def snapshot(service: "Dispatcher", door: "Admission", rate: float) -> dict[str, Any]:
    catalogue, delivery = service.source.catalogue, service.delivery
    addresses = {s.client: s.channel.peer for s in door.sessions if s.hello.role != "list"}
    clients = []
    for client in range(service.plan.K):
        request = delivery.requests.get(client) if delivery else None
        listener = delivery.pump.sender.audience.listeners.get(client) if delivery else None
        held = service.source.holdings.bytes[client]
        placed = held / catalogue.distinct_bytes if catalogue.distinct_bytes else 1.0
        clients.append(
            {
                "id": client,
                "online": client in addresses,
                "address": addresses.get(client),
                "placed": placed if client in door.known else None,
                "fetching": request.record.files[:_NAMES_SHOWN] if request else [],
                "fetching_count": len(request.record.files) if request else 0,
                "wanted_bytes": request.wanted_bytes if request else 0,
                "delivered_bytes": request.delivered_bytes if request else 0,
                "loss": listener.path.loss if listener else None,
                "transport": request and ("tcp" if request.on_tcp else "multicast"),
            }
        )
    stage = "idle" if not delivery else "waiting" if delivery.started_at is None else "delivering"
    return {
        "state": stage,
        "plan": service.plan.summary(),
        "library": {"files": len(catalogue.files), "bytes": catalogue.size},
        "bits_per_second": round(8 * rate),
        "refused_connections": door.refused,
        "totals": _totals(service),
        "clients": clients,
    }


def render(status: dict[str, Any]) -> str:
    plan, library, totals = status["plan"], status["library"], status["totals"]
    rows = [("Id", "Online", "Placed", "Over", "Loss", "Done", "Fetching")]
    for client in status["clients"]:
        more = client["fetching_count"] - 1
        wanted = client["wanted_bytes"]
        rows.append(
            (
                str(client["id"]),
                client["address"] or "no",
                "?" if client["placed"] is None else f"{int(100 * client['placed'])}%",
                (client["transport"] or "").replace("tcp", "TCP"),
                "" if client["loss"] is None else f"{client['loss']:.1%}",
                f"{min(100, 100 * client['delivered_bytes'] // wanted)}%" if wanted else "",
                "".join(client["fetching"][:1]) + (f" and {more:,} more" if more > 0 else ""),
            )
        )
    size = {name: format_size(value) for name, value in totals.items()}
    return (
        f"{status['state'].capitalize()}, sending {format_rate(status['bits_per_second'] / 8)}. "
        f"Library: {counted(library['files'], 'file')}, {format_size(library['bytes'])}.\n"
        f"Plan: {plan['scheme']}, K = {plan['K']}, cache {plan['cache']}, R = {plan['R']}.\n\n"
        f"{table(rows, '><><>><')}\n\n"
        f"Delivered {size['delivered_bytes']} for {size['wire_bytes']} on the wire.\n"
        f"Saved {size['saved_bytes']} at peak, and {size['net_saved_bytes']} "
        f"net of {size['placement_bytes']} of placement."
    )
