"""Giving a machine its id, and taking back one whose pairing the server has lost."""

import logging
import time
from contextlib import suppress
from difflib import get_close_matches

from cachesrv.members.room import Room
from cachesrv.members.roster import invite_hash
from codedcache.errors import CodedCacheError
from codedcache.wire import messages as m

log = logging.getLogger(__name__)

KEY_BYTES = 16
"""A pairing key has at least this many, so that it can't be guessed."""


def pair(room: Room, hello: m.Hello, ask: m.Pair, address: str) -> m.Paired:
    """Raises CodedCacheError if no id is free, or if the pairing can't be stored."""
    roster, book, key = room.roster, room.orders.book, hello.key

    def choose(free: list[int]) -> int:
        if room.sites.rows:
            return room.sites.choose_id(ask.name, free)
        taken = [client for client in roster.machines if client < roster.ids]
        return room.columns.cheapest_addition(taken, free)

    elsewhere = {x.hello.client for x in room.connected() if x.channel.peer != address}
    old_id = roster.owner_of(key)
    unpaired = {k: roster.identity(k) for k in roster.machines if not roster.name(k)}
    paired = roster.pair(key, ask, elsewhere, choose)
    roster.saw(paired.client, hello.level, time.time())
    machine = roster.machines[paired.client]
    machine.paired_at, machine.paired_from = machine.last_seen, address
    if old_id is None:
        machine.first_invite = invite_hash(hello.secret)
    if old_id is not None and old_id != paired.client:
        room.vacate(old_id)
    room.sites.note_machine(paired.client)
    room.announce_change([paired.client])
    if before := unpaired.get(paired.client):
        # The id was used with --id: by this machine, if it had no other id or has that cache.
        if old_id is None or paired.client in ask.preferred:
            book.transfer(before, roster.identity(paired.client))
        elif book.cancel(before):
            log.warning("Dropping the orders of %s, since another machine has taken it.", before)
        book.forget(before)
    room.orders.announce()
    room.on_roster_changed()
    room.save("machines")
    room.save("orders")
    log.info("Paired %s.", roster.label(paired.client))
    if room.sites.rows and not room.sites.is_listed(paired.client):
        return paired._replace(notice=f"{_not_listed(room, paired.name)} {paired.notice}".strip())
    return paired


def _not_listed(room: Room, name: str) -> str:
    near = get_close_matches(name, room.sites.unpaired(), n=1)
    advice = f"If it is '{near[0]}', pair again with that --name." if near else "Add its row there."
    return (
        f"The server's sites file has no '{name}', so this box has no figures of its own. {advice}"
    )


def readmit_if_lost(room: Room, hello: m.Hello, address: str) -> None:
    """For a machine that is paired by its own record but not by ours, as after a restore.

    It gets its id back if that is free, which its invite would allow in any case. Otherwise the
    operator is warned. A machine that the operator has forgotten is left to be refused.
    """
    roster, key, client = room.roster, hello.key, hello.client
    known_as = roster.owner_of(key)
    if known_as == client or len(key) < KEY_BYTES or roster.was_forgotten(key):
        return
    if known_as is None:
        for name in hello.name, f"machine-{client}":  # Release 1.1 does not state its name.
            with suppress(CodedCacheError):
                pair(room, hello, m.Pair(name, m.Signed(client), ()), address)
            if roster.owner_of(key) == client:
                log.warning(
                    "Took back %s, which is paired but was missing from the state folder.",
                    roster.label(client),
                )
                return
    who = f"The machine at {address}" if known_as is None else roster.label(known_as)
    _warn(
        room,
        key,
        f"{who} is shut out: it is paired as id {client}, but not in this server's records. "
        "Run `cacheclient pair` on it.",
    )


def note_outdated_invite(room: Room, hello: m.Hello) -> None:
    """Only a paired machine's key leads to a warning, so a stranger can't cause one."""
    if hello.role == "pair":  # It may be connected all the while, after --keep-paired.
        return
    if hello.key and (client := room.roster.owner_of(hello.key)) is not None:
        advice = "Run `cacheclient pair INVITE` on it."
        label = room.roster.label(client)
        _warn(room, hello.key, f"{label} is shut out: its invite is out of date. {advice}")


def _warn(room: Room, key: bytes, warning: str) -> None:
    if room.roster.note_shut_out(key, warning):
        log.warning("%s", warning)
