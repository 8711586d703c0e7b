"""`cachesrv serve`."""

import asyncio
import gc
import logging
import sys
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cachesrv.cli.admin import StateDir, leave_local_invite
from cachesrv.cli.plan import (
    Active,
    Cache,
    Clients,
    MaxPackets,
    N,
    Popularity,
    Scheme,
    Seed,
    Sites,
    T,
    Viewers,
    Whole,
)
from cachesrv.setup.event_loop import new_event_loop
from codedcache.errors import CodedCacheError
from codedcache.system.command import Stopped, run
from codedcache.system.terminal import meter
from codedcache.system.waiting import cancel_and_wait
from codedcache.wire.invite import Invite, format_address

if TYPE_CHECKING:
    from cachesrv.server import Server

log = logging.getLogger(__name__)

_COLLECT_SECONDS, _YOUNG_COLLECTIONS, _NEVER = 60, 10, 1 << 30
"""A full collection follows this many partial ones, as in Python, but at most once a minute."""

TracePath = Annotated[
    Path | None, typer.Option("--trace", metavar="FILE", help="Append a JSON line for each X_T.")
]

_Address = tuple[str, int | None]
_DESCRIPTORS = 16_384
"""Open files to allow. 2,000 machines of four connections each far exceed the usual 1,024."""


def serve(
    library: Annotated[Path, typer.Argument(metavar="LIBRARY", help="The folder to serve.")] = Path(
        "library"
    ),
    clients: Clients = None,
    cache: Cache = None,
    t: T = None,
    scheme: Scheme = None,
    seed: Seed = None,
    n: N = None,
    max_packets: MaxPackets = None,
    active: Active = None,
    popularity: Popularity = None,
    viewers: Viewers = None,
    sites: Sites = None,
    whole: Whole = None,
    replan: Annotated[
        bool,
        typer.Option("--replan", help="Plan afresh, for the requests that have been counted."),
    ] = False,
    extra_clients: Annotated[
        int | None,
        typer.Option(metavar="N", help="Admit N more ids than the plan has; every cache is kept."),
    ] = None,
    prefer: Annotated[
        list[str] | None,
        typer.Option(metavar="PATTERN", help="Cache these files first. It can be repeated."),
    ] = None,
    placement: Annotated[
        str,
        typer.Option(metavar="HOW", help="How caches are filled: auto, tcp or multicast."),
    ] = "auto",
    host: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="The address or name to serve on; by default the last one, or 127.0.0.1.",
        ),
    ] = None,
    port: Annotated[
        int | None, typer.Option(metavar="P", help="TCP port; by default the last one, or 7741.")
    ] = None,
    group: Annotated[
        str | None,
        typer.Option(
            metavar="ADDR:PORT",
            help="Multicast group; by default the last one, or in 239.255/16:7742.",
        ),
    ] = None,
    interface: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Where to multicast; by default the last one, or --host's."
        ),
    ] = None,
    ttl: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Multicast hops; by default as last time, or 1 (0 on loopback)."
        ),
    ] = None,
    max_rate: Annotated[
        str | None,
        typer.Option(
            metavar="RATE",
            help="Most bits a second to deliver or multicast, like 100M. It does not limit a lone "
            "client's placement, which goes over TCP; give that client --max-rate.",
        ),
    ] = None,
    min_clients: Annotated[
        int | None,
        typer.Option(
            metavar="M", help="Deliver once this many wait; by default all paired machines, or K."
        ),
    ] = None,
    max_wait: Annotated[
        float,
        typer.Option(
            metavar="SECONDS", help="Deliver at the latest this long after the first has asked."
        ),
    ] = 10,
    once: Annotated[bool, typer.Option("--once", help="Exit after one delivery.")] = False,
    settle: Annotated[
        float, typer.Option(metavar="SECONDS", help="How long a file must rest to be served.")
    ] = 2,
    state_dir: StateDir = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Append a JSON line for each delivery.")
    ] = None,
    trace: TracePath = None,
    metrics_port: Annotated[
        int | None, typer.Option(metavar="P", min=1, max=65535, help="Serve Prometheus metrics.")
    ] = None,
    metrics_host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="The address to serve the metrics on.")
    ] = "127.0.0.1",
    web_port: Annotated[
        int | None,
        typer.Option(metavar="P", min=0, max=65535, help="Serve a live page of the room."),
    ] = None,
    web_host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="The address to serve that page on.")
    ] = "127.0.0.1",
) -> None:
    """Serve a folder: place shares on clients, and deliver what they ask for."""
    from cachesrv.server import Server

    _allow_many_connections()
    with meter() as progress:
        server = Server(
            library,
            progress=progress,
            clients=clients,
            cache=cache,
            t=t,
            scheme=scheme,
            seed=seed,
            n=n,
            max_packets=max_packets,
            active=active,
            popularity=popularity,
            viewers=viewers,
            sites=sites,
            whole=whole or None,
            replan=replan,
            extra_clients=extra_clients,
            prefer=prefer or None,
            placement=placement,
            host=host,
            port=port,
            group=group,
            interface=interface,
            ttl=ttl,
            max_rate=max_rate,
            min_clients=min_clients,
            max_wait=max_wait,
            settle=settle,
            state_dir=state_dir,
            report=report,
            trace=trace,
        )
        try:
            addresses = (metrics_host, metrics_port), (web_host, web_port)
            run(_serve(server, once, *addresses), new_event_loop)
        except Stopped:
            log.info("Stopped.")


async def _serve(server: "Server", once: bool, metrics: _Address, page: _Address) -> None:
    # A full collection would stop all threads while it walks the library. So there is none while
    # the library is read, and later ones leave out all that exists by then.
    gc.disable()
    async with server, AsyncExitStack() as stack:
        gc.freeze()
        gc.set_threshold(*gc.get_threshold()[:2], _NEVER)
        gc.enable()
        stack.push_async_callback(cancel_and_wait, asyncio.create_task(_collect_garbage()))
        if metrics[1]:
            from cachesrv.monitor.metrics import serve_metrics

            await stack.enter_async_context(serve_metrics(server.status, metrics[0], metrics[1]))
        if page[1] is not None:
            from cachesrv.monitor.web import serve_page

            port = await stack.enter_async_context(serve_page(server.status, page[0], page[1]))
            log.info("The room's page is at http://%s/", format_address(page[0], port))
        _explain_how_to_join(server)
        while True:
            report = await server.next_report()
            if once and not report["ongoing"]:
                break
            # A delivery leaves reference cycles of a few objects that hold large buffers. Python
            # collects by the number of objects, so with a large library hundreds would pile up.
            if not report["ongoing"]:
                gc.collect()
    if failed := [str(each["id"]) for each in report["clients"] if not each["verified"]]:
        raise CodedCacheError(f"The delivery ended unverified for id {', '.join(failed)}.")
    if "trace_error" in report:
        raise CodedCacheError(report["trace_error"])


async def _collect_garbage() -> None:
    """Gives each full collection a turn of the event loop to itself.

    With a thousand boxes one takes 0.2 s. Python would start it in the middle of the busiest work,
    and so add the two pauses together.
    """
    while True:
        await asyncio.sleep(_COLLECT_SECONDS)
        if gc.get_count()[2] > _YOUNG_COLLECTIONS:
            gc.collect()


def _explain_how_to_join(server: "Server") -> None:
    invite = Invite.parse(server.invite)
    leave_local_invite(invite)
    status = server.status()
    if server.local and not status["sites"]:
        last = len(status["clients"]) - 1
        log.info("Waiting for clients: run `cacheclient join --id N` with N from 0 to %d.", last)
        return
    if sys.stdout.isatty():  # Other output may go to a log, where the invite must not be.
        print(f"Invite: {invite.reveal()}", flush=True)
    else:
        log.info("`cachesrv invite` prints the invite for other machines.")
    pair = "cacheclient pair INVITE" + " --name SITE" * bool(status["sites"])
    log.info("Waiting for clients: on each machine, run `%s` and `cacheclient run`.", pair)


def _allow_many_connections() -> None:
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < _DESCRIPTORS:
            resource.setrlimit(
                resource.RLIMIT_NOFILE,
                (min(_DESCRIPTORS, hard) if hard > 0 else _DESCRIPTORS, hard),
            )
