"""Following the orders of `cachesrv send`, into one folder and never over a user's edits."""

import asyncio
import logging
from pathlib import Path

from cacheclient.cache.column import open_column
from cacheclient.connection.link import Link
from cacheclient.join import Join
from cacheclient.outputs.files import Outputs
from codedcache.errors import CodedCacheError, Disconnected, ProtocolError
from codedcache.units import counted
from codedcache.wire.messages import Finished, Goodbye, Order, Outcome

log = logging.getLogger(__name__)

_DECLARING_SECONDS = 5
"""How long an order waits for the server to learn what is cached, after a start or a break."""
_REFUSALS_NAMED = 3


async def follow_orders(link: Link, folder: Path, buffer_bytes: int) -> None:
    """The server repeats an order until it has the outcome, so a break loses nothing."""
    column = open_column(link.cache, link.welcome, link.access.client)
    await column.build()
    while True:
        order = await link.expect(Order)
        await column.wait_until_declared(_DECLARING_SECONDS)
        outputs = Outputs(folder, force=False, update=True, advice="move it away to get that one")
        join = Join(order.demands, outputs, False, buffer_bytes, lambda *_: None)
        try:
            await join.run(link)
            causes = [cause for _, cause in join.refusals()]
        except (Disconnected, ProtocolError):
            raise
        except CodedCacheError as error:
            causes = [str(error)]
            await _leave_delivery(link)
        if outputs.done:
            log.info("Verified %s in %s.", counted(len(outputs.done), "file"), folder)
        for cause in causes:
            log.warning("%s", cause)
        if len(causes) > _REFUSALS_NAMED:
            causes[_REFUSALS_NAMED:] = [f"{len(causes) - _REFUSALS_NAMED:,} more were refused."]
        link.send(Outcome(order.number, len(outputs.done), " ".join(causes)))


async def _leave_delivery(link: Link) -> None:
    """Rounds may still be on their way."""
    handle, link.handle = link.handle, lambda _: asyncio.sleep(0)
    link.send(Finished(False, 0, 0))
    await link.expect(Goodbye)
    link.handle = handle
