"""The one process that a client machine leaves running: a watcher, a gateway and an inbox."""

import asyncio
import logging
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from cacheclient.connection.access import Access
from cacheclient.connection.connection import Retry, persist
from cacheclient.gateway.http.courses import serve_courses
from cacheclient.gateway.http.server import serve_gateway
from cacheclient.gateway.site import Site
from cacheclient.inbox import follow_orders
from cacheclient.placement.pins import PINS_NAMED, Pins
from cacheclient.sync import Sync
from codedcache.names import as_text
from codedcache.system.files import explained, make_folder
from codedcache.system.web_names import reachable_addresses
from codedcache.units import printable
from codedcache.wire.invite import format_address

log = logging.getLogger(__name__)


class HttpOptions(NamedTuple):
    """Where the gateway listens, and the further names that it answers to."""

    host: str
    port: int
    names: tuple[str, ...]
    course_port: int | None


async def run_client(
    access: Access,
    sync: Sync,
    http: HttpOptions,
    inbox: Path | None,
    pins: Pins,
    buffer_bytes: int,
) -> None:
    """Ends only with an error that trying again can't mend, such as a revoked invite."""
    if inbox:
        with explained(f"use the folder {inbox}"):
            make_folder(inbox)

    def describe() -> dict[str, Any]:
        placement = sync.placement
        return {
            "id": access.client,
            "name": access.name,
            "cached_bytes": site.store.cached_bytes,
            "wanted_bytes": placement.wanted_bytes if placement else 0,
            "placing": bool(placement and placement.is_placing),
            "up_to_date": sync.is_up_to_date,
            "disk": site.store.disk.state,
            "disk_cause": printable(site.store.disk.cause),
            "unfit_pins": len(pins.unfit),
            "unfit_pin_names": [printable(as_text(name)) for name in pins.unfit[:PINS_NAMED]],
        }

    # The watcher's connection speaks for all three, and they come back together.
    watching = Retry()
    async with (
        Site(access, watching, buffer_bytes, describe) as site,
        (
            nullcontext()
            if http.course_port is None
            else serve_courses(lambda: site.library, http.host, http.course_port, http.names)
        ) as course_port,
        serve_gateway(lambda: site.library, http.host, http.port, http.names, course_port) as port,
    ):
        _log_addresses(http, port, access.interface)
        if course_port:
            log.info("Courses run on port %d, and the page links to them there.", course_port)
        sync.on_library_change = lambda: site.catalogue.library_changed()
        site.on_catalogue_change = sync.on_catalogue_change
        sync.count_viewers = lambda: site.plays.viewers
        site.on_disk_news = sync.on_disk_news
        loops = [
            sync.follow_pins(pins, lambda: site.catalogue),
            sync.forever(access, watching),
            persist(access, "view", site.serve, watching.follower()),
        ]
        if inbox:
            work = partial(follow_orders, folder=inbox, buffer_bytes=buffer_bytes)
            loops.append(persist(access, "order", work, watching.follower()))
        tasks = list(map(asyncio.create_task, loops))
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


def _log_addresses(http: HttpOptions, port: int, receiving_card: str | None) -> None:
    first, *others = (
        f"http://{format_address(address, port)}/"
        for address in reachable_addresses(http.host, receiving_card)
    )
    log.info("Serving the library at %s", first)
    if others:
        log.info("On this machine's other networks it is at %s", " and ".join(others))
    if http.names:
        log.info("It also answers to %s, where that leads to this machine.", ", ".join(http.names))
