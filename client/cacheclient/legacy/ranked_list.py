"""The ranked list in pages, and what is held by id."""

import asyncio

import numpy as np
from numpy.typing import NDArray

from cacheclient.connection.connection import Connection
from codedcache.errors import ProtocolError
from codedcache.lists.limits import MAX_CATALOGUE_SEGMENTS
from codedcache.lists.ranked import RECORD, Records, records_of
from codedcache.segments import ID_BYTES
from codedcache.wire import messages as m


async def read_pages(
    connection: Connection, held_digest: bytes, old: Records, version: bytes
) -> tuple[Records, m.RankedRoot]:
    """The list, which may start and end as the `old` one of that version does."""
    connection.send(m.Holding(held_digest, version))
    pages, count, more, longest = [], 0, True, connection.welcome.segment_bytes
    while more:
        last = await connection.expect(m.Inventory)
        count, more = count + len(last.segments), last.more
        malformed = any(x.size > longest or len(x.id) != ID_BYTES for x in last.segments)
        if malformed or count > MAX_CATALOGUE_SEGMENTS:
            raise ProtocolError("The server's list of segments is past the limits.")
        pages += [records_of(last.segments)] if last.segments else []
    if last.head + last.tail > min(len(old), MAX_CATALOGUE_SEGMENTS - count):
        raise ProtocolError("The server's list of segments does not fit the one before.")
    summary = m.RankedRoot(
        last.version, (), last.same, last.span, last.budget, last.held, last.unavailable
    )
    if last.head + last.tail == len(old) and not pages:
        return old, summary
    parts = [old[: last.head], *pages, old[len(old) - last.tail :]]
    return np.concatenate(parts, dtype=RECORD), summary


async def state_by_id(
    connection: Connection, records: Records, chosen: NDArray[np.bool_], present: bool
) -> None:
    positions = np.flatnonzero(chosen)
    for at in range(0, len(positions), m.MAX_LIST):
        connection.send(m.Held(records["id"][positions[at : at + m.MAX_LIST]].tobytes(), present))
        await connection.channel.drain()
        await asyncio.sleep(0)
