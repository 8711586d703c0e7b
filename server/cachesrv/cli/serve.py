"""`cachesrv serve`."""

import gc
import logging
import sys
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cachesrv.cli.admin import StateDir, leave_local_invite
from cachesrv.cli.plan import Cache, Clients, MaxPackets, N, Scheme
from codedcache.errors import CodedCacheError
from codedcache.system.command import Stopped, run
from codedcache.system.terminal import meter
from codedcache.wire.invite import Invite

if TYPE_CHECKING:
    from cachesrv.server import Server

log = logging.getLogger(__name__)


def serve(
    library: Annotated[Path, typer.Argument(metavar="LIBRARY", help="The folder to serve.")] = Path(
        "library"
    ),
    clients: Clients = None,
    cache: Cache = None,
    scheme: Scheme = None,
    n: N = None,
    max_packets: MaxPackets = None,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where to listen; a LAN address serves the LAN.")
    ] = "127.0.0.1",
    port: Annotated[
        int | None, typer.Option(metavar="P", help="TCP port; by default the last one, or 7741.")
    ] = None,
    group: Annotated[
        str | None,
        typer.Option(metavar="ADDR:PORT", help="Multicast group; by default in 239.255/16:7742."),
    ] = None,
    interface: Annotated[
        str | None, typer.Option(metavar="NAME", help="Where to multicast; by default --host's.")
    ] = None,
    ttl: Annotated[
        int | None, typer.Option(metavar="N", help="Multicast hops: 0 on loopback, else 1.")
    ] = None,
    max_rate: Annotated[
        str | None, typer.Option(metavar="RATE", help="Most bits a second to deliver, like 100M.")
    ] = None,
    min_clients: Annotated[
        int | None, typer.Option(metavar="M", help="Deliver once this many wait; by default K.")
    ] = None,
    max_wait: Annotated[
        float, typer.Option(metavar="SECONDS", help="Or this long after the first has asked.")
    ] = 10,
    once: Annotated[bool, typer.Option("--once", help="Exit after one delivery.")] = False,
    settle: Annotated[
        float, typer.Option(metavar="SECONDS", help="How long a file must rest to be served.")
    ] = 2,
    state_dir: StateDir = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Append a JSON line for each delivery.")
    ] = None,
    metrics_port: Annotated[
        int | None, typer.Option(metavar="P", min=1, max=65535, help="Serve Prometheus metrics.")
    ] = None,
    metrics_host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where to serve them.")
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
            scheme=scheme,
            n=n,
            max_packets=max_packets,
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
        )
        try:
            run(_serve(server, once, metrics_host, metrics_port))
        except Stopped:
            log.info("Stopped.")


async def _serve(server: "Server", once: bool, metrics_host: str, metrics_port: int | None) -> None:
    async with server, AsyncExitStack() as stack:
        if metrics_port:
            from cachesrv.monitor.metrics import serve_metrics

            await stack.enter_async_context(
                serve_metrics(server.status, metrics_host, metrics_port)
            )
        _explain_how_to_join(server)
        while True:
            report = await server.next_report()
            if once:
                break
            # A delivery leaves cycles of few objects that hold large buffers. Python goes by
            # the count, so with a large library it would let hundreds of them pile up.
            gc.collect()
    if failed := [str(each["id"]) for each in report["clients"] if not each["verified"]]:
        raise CodedCacheError(f"The delivery ended unverified for id {', '.join(failed)}.")


def _explain_how_to_join(server: "Server") -> None:
    invite = Invite.parse(server.invite)
    leave_local_invite(invite)
    local = invite.host.startswith("127.") or invite.host == "::1"
    if not local and sys.stdout.isatty():  # Anything else may be a log, which keeps no secrets.
        print(f"Invite: {invite.reveal()}", flush=True)
    elif not local:
        log.info("`cachesrv invite` prints the invite for other machines.")
    log.info(
        "Waiting for clients: run `cacheclient join --id N%s` with N from 0 to %d.",
        "" if local else " --invite INVITE",
        server.status()["plan"]["K"] - 1,
    )


def _allow_many_connections() -> None:
    """256 clients with two connections each, and strangers, pass the usual limit of 1,024."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < 4096:
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (min(4096, hard) if hard > 0 else 4096, hard)
            )
