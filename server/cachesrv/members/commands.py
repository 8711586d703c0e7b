"""What the operator can ask of a running server: about orders, to forget a machine, to rescan."""

import asyncio
import logging
from typing import Any, NamedTuple

from cachesrv.library.catalogue import Catalogue
from cachesrv.members import order_commands
from cachesrv.members.orders.matching import check_demand
from cachesrv.members.room import Room
from codedcache.errors import ProtocolError, StorageError
from codedcache.wire.frames import conform
from codedcache.wire.messages import Command

log = logging.getLogger(__name__)


class _SentRow(NamedTuple):
    where: str
    clients: str
    demand: bytes


class _Followed(NamedTuple):
    number: int
    client: int


async def obey(room: Room, command: Command) -> dict[str, Any]:
    def field(name: str, kind: object) -> Any:
        return conform(kind, command.fields.get(name))

    match command.name:
        case "send":
            return await order_commands.send(room, field("rows", tuple[_SentRow, ...]))
        case "follow":
            return await order_commands.follow(room, field("orders", tuple[_Followed, ...]))
        case "orders":
            return order_commands.list_orders(room, field("clients", str), field("after", int))
        case "outcomes":
            return order_commands.outcomes(room, field("order", int), field("start", int))
        case "cancel":
            return order_commands.cancel(room, field("clients", str))
        case "forget":
            return _forget(room, field("clients", str))
        case "rescan":
            return await _rescan(room, field("demands", tuple[bytes, ...]))
    raise ProtocolError(f"The server has no command '{command.name}'; upgrade codedcache there.")


def _forget(room: Room, clients: str) -> dict[str, Any]:
    chosen = room.roster.resolve(clients)
    order_commands.cancel(room, clients)
    forgotten = [{"id": client, "name": room.roster.name(client)} for client in chosen]
    for client in chosen:
        log.info("Forgetting %s.", room.roster.label(client))
        room.orders.forget(client)
        room.forget(client)
    room.orders.announce()
    room.on_roster_changed()
    try:
        room.save("machines")
    except StorageError as error:
        raise StorageError(
            f"Forgotten for now, but a restart undoes that until the server can save it. {error}"
        ) from None
    return {"forgotten": forgotten}


async def _rescan(room: Room, demands: list[bytes]) -> dict[str, Any]:
    ranked_library = room.ranked_library
    catalogue = await ranked_library.fresh_catalogue()
    names, folders = await asyncio.to_thread(_to_rescan, catalogue, demands)
    await asyncio.to_thread(ranked_library.library.rescan, names, folders)
    catalogue = await ranked_library.fresh_catalogue()
    return {"files": await asyncio.to_thread(sum, (name in catalogue.settling for name in names))}


def _to_rescan(catalogue: Catalogue, demands: list[bytes]) -> tuple[set[bytes], list[bytes]]:
    """The files to hash again, and the names under which whatever is found is to be believed."""
    for demand in demands:
        if demand and not catalogue.problem(demand):
            check_demand(catalogue, demand)
    selected = [name for demand in demands for name in catalogue.select(demand)]
    return {name for name in selected if name in catalogue.files}, [*demands, *selected]
