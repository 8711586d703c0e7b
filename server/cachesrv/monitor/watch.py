"""Looking after the machines while nobody asks: warnings in the log, pins, and the multicast."""

import asyncio
import logging
import time

from cachesrv.members.room import Room
from cachesrv.monitor.machines import PIN_SIGN, SILENT, machine_status
from codedcache.scheduling.routes import Cause
from codedcache.wire.levels import Since
from codedcache.wire.messages import Listen, PinState

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1
_SPACING = 50
"""Looking at every machine takes at most one part in this many of the time."""
_MACHINES_A_TURN = 50
_RETURN_SECONDS = 90
"""After a start, boxes have this long to come back before the log calls them silent."""
_LISTEN_SECONDS = 10
"""A box that multicast did not reach is asked to listen this often. It costs under 0.3 kbit/s."""
_BEACON_SECONDS = 1.5
"""From asking to the beacon. By satellite the question takes 0.3 s, and joining a little more."""


async def follow_machines(room: Room) -> None:
    """Logs each lasting trouble once when it begins, and once when it ends."""
    logged: dict[int, set[str]] = {}
    began = time.monotonic()
    while True:
        seconds, has_returned = 0.0, time.monotonic() > began + _RETURN_SECONDS
        for count, client in enumerate(list(room.roster.machines), 1):
            started = time.monotonic()
            signs = (
                machine_status(room, client)["attention"] if client in room.roster.machines else ()
            )
            lasting = {x for x in signs if x.startswith(PIN_SIGN) or (x == SILENT and has_returned)}
            before, logged[client] = logged.get(client, set()), lasting
            for sign in sorted(lasting - before):
                log.warning("%s: %s.", sign, room.roster.label(client))
            if SILENT in before - lasting and room.connected(client):
                log.info("%s is back.", room.roster.label(client))
            seconds += time.monotonic() - started
            if not count % _MACHINES_A_TURN:
                await asyncio.sleep(0)
        await asyncio.sleep(max(_LOOK_SECONDS, _SPACING * seconds))


async def follow_pins(room: Room) -> None:
    """Finds what the pins mean, also for boxes that are off."""
    library = room.ranked_library
    await asyncio.shield(library.first_read)
    known: object = None
    while True:
        pins = {pattern for row in room.sites.rows.values() for pattern in row.pins}
        reports = (room.health[client].report for client in room.roster.machines)
        held = {
            x.pattern for each in reports if each for x in each.pins if x.state == PinState.HELD
        }
        if (inputs := (pins, held, library.holdings.ranked)) != known:
            known = inputs
            room.unmatched_pins = await asyncio.to_thread(library.match_pins, [*pins, *held], held)
        await asyncio.sleep(_LOOK_SECONDS)


async def retry_multicast(room: Room) -> None:
    """A box that plays only from its disk would otherwise never show that it hears again."""
    while True:
        await asyncio.sleep(_LISTEN_SECONDS - _BEACON_SECONDS)
        deaf = [
            member
            for member in room.connected()
            if member.hello.role == "view"
            and member.hello.level >= Since.LISTENING
            and room.health[member.hello.client].transport_cause == Cause.SILENT.value
            and not room.dispatcher.requests_of(member.hello.client)
        ]
        for member in deaf:
            member.channel.send(Listen())
        await asyncio.sleep(_BEACON_SECONDS)
        if deaf:
            room.dispatcher.send_beacon()
