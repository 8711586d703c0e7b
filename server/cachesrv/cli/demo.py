"""`cachesrv demo`."""

import asyncio
import json
import logging
import os
import sys
import threading
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

import typer

from cachesrv.cli.plan import Cache, Clients, MaxPackets, N, Scheme, Seed, T
from cachesrv.cli.serve import TracePath
from cachesrv.experiments import local_run
from cachesrv.library import scan
from codedcache.errors import UsageError
from codedcache.system.command import Json, Stopped, run
from codedcache.system.terminal import table
from codedcache.units import counted, format_size, parse_size

log = logging.getLogger(__name__)

Size = Annotated[str, typer.Option("--size", metavar="SIZE", help="Size of each generated file.")]

_CLIENTS, _SIZE = 8, "8MiB"
_WATCHED_CLIENTS, _WATCHED_SIZE = 4, "64MiB"
"""For --watch. One person can open four tabs, and a browser fetches a shorter video at once."""


def demo(
    library: Annotated[
        Path | None,
        typer.Argument(metavar="LIBRARY", help="Your own folder, instead of generated files."),
    ] = None,
    clients: Clients = None,
    cache: Cache = None,
    t: T = None,
    scheme: Scheme = None,
    seed: Seed = None,
    n: N = None,
    max_packets: MaxPackets = None,
    size: Annotated[
        str | None,
        typer.Option(
            "--size",
            metavar="SIZE",
            help="Size of each generated file.",
            show_default=f"{_SIZE}, or {_WATCHED_SIZE} with --watch",
        ),
    ] = None,
    watch: Annotated[
        bool, typer.Option("--watch", help="Keep 4 running, with pages to press play on.")
    ] = False,
    trace: TracePath = None,
    as_json: Json = False,
) -> None:
    """Run a server and 8 clients on this machine, and count the bytes."""
    from cachesrv.delivery.trace import check_trace
    from cachesrv.planning.options import SchemeOptions, resolve_plan

    usual_clients, usual_size = (_WATCHED_CLIENTS, _WATCHED_SIZE) if watch else (_CLIENTS, _SIZE)
    each = file_size(usual_size if size is None else size)
    total = scan.library_bytes(library) if library else each * (clients or usual_clients)
    asked = SchemeOptions(clients, cache, scheme, n, max_packets, seed=seed).with_t(
        t, usual_clients
    )
    plan = resolve_plan(asked, total, usual_clients)
    options = local_run.serve_arguments(asked._replace(clients=plan.K))
    if trace:
        check_trace(trace, library)
        if trace.is_file() and trace.stat().st_size:
            log.warning("%s already holds a trace, which this one is added to.", trace)
        options.append(f"--trace={trace}")
    if trace and watch and not library:
        raise UsageError(
            "--trace with --watch needs a LIBRARY, since generated videos are not kept."
        )

    if watch:
        with suppress(Stopped):  # Ctrl-C is the normal way to end --watch.
            run(_watch(library, plan.K, each, options, as_json))
        return

    async def work() -> dict[str, Any]:
        with local_run.workspace() as scratch:
            # A trace can be checked only against its library, so generated files stay beside it.
            kept = trace and trace.with_name(f"{trace.stem}-library")
            folder = library or kept or scratch / "library"
            if not library:
                await local_run.generate_library(folder, plan.K, each)
            log.info("Starting a server and %s.", counted(plan.K, "client"))
            demands = local_run.choose_demands(folder, plan.K)
            report = await local_run.deliver(folder, demands, options)
            if trace:
                log.info("Added each X_T to %s; the files that it names are in %s.", trace, folder)
            return report

    report = run(work())
    shares = plan.describe_shares() if plan.mean_cache < plan.cache else report["cache"]
    print(json.dumps(report) if as_json else _render(report, shares))


async def _watch(
    library: Path | None, clients: int, size: int, options: list[str], as_json: bool
) -> None:
    from cachesrv.experiments import media, room

    with local_run.workspace() as scratch:
        folder = library or scratch / "library"
        if not library:
            await media.generate_library(folder, clients, size)
            options = [*options, f"--whole={media.OFFLINE_STEM}.*"]
        log.info("Starting a server and %s, and filling the caches.", counted(clients, "client"))
        async with room.running(folder, clients, options) as started:
            operator, pages = started.operator_page, started.client_pages
            fields = {"operator": operator, "clients": pages}
            print(
                json.dumps(fields) if as_json else _render_pages(operator, pages, not library),
                flush=True,
            )
            await started.wait(_enter_pressed())


def _enter_pressed() -> asyncio.Event:
    """Set by a line on standard input. A job in a shell's background must not read the terminal."""
    pressed, loop = asyncio.Event(), asyncio.get_running_loop()

    def wait() -> None:
        with suppress(OSError, RuntimeError):
            if sys.platform != "win32" and os.isatty(0) and os.tcgetpgrp(0) != os.getpgrp():
                return
            if os.read(0, 1):
                loop.call_soon_threadsafe(pressed.set)

    threading.Thread(target=wait, daemon=True).start()
    return pressed


def _render_pages(operator: str, clients: list[str], is_generated: bool) -> str:
    offline = '"Plays offline" and what was watched' if is_generated else "What was watched"
    rows = [(f"Client {number}", page) for number, page in enumerate(clients)]
    return (
        f"\n{table([('Page', 'Address'), ('Operator', operator), *rows], '<<')}\n\n"
        "Play a different file on each client's page. Once the players have filled their buffers,\n"
        "the operator's page shows the link carrying less than unicast would need.\n"
        f"Enter stops the server. {offline} will still play.\n"
        "Ctrl-C stops it and removes its files."
    )


def file_size(text: str) -> int:
    if not (size := parse_size(text)):
        raise UsageError("--size must be at least one byte.")
    return size


def _render(report: dict[str, Any], shares: str) -> str:
    clients = [
        (str(each["id"]), each["files"][0], "verified" if each["verified"] else "FAILED")
        for each in report["clients"]
    ]
    file = report["demanded_bytes"] / len(clients) or 1
    rows = [
        (label, format_size(report[field]), f"{report[field] / file:.2f}")
        for label, field in (
            ("Unicast, no caches", "demanded_bytes"),
            ("Unicast, the same caches", "uncoded_bytes"),
            ("Coded, in theory (R·F packets a round)", "bound_bytes"),
            ("Coded, as sent", "coded_bytes"),
            *[("Uncoded, over TCP", "unicast_bytes")] * bool(report["unicast_bytes"]),
            ("Coded, with headers, repair and control", "wire_bytes"),
        )
    ]
    decimal = f" = {float(Fraction(report['R'])):.3g}" * ("/" in report["R"])
    gains = [
        report[field] / max(1, report["wire_bytes"])
        for field in ("uncoded_bytes", "demanded_bytes")
    ]
    return (
        f"\n{counted(report['K'], 'client')}, each caching {shares} of every file.\n"
        f"Scheme: {report['description']}; F = {report['F']:,}, R = {report['R']}{decimal}.\n\n"
        f"{table([('Client', 'File', 'Result'), *clients], '><<')}\n\n"
        f"{table([('Sent at peak', 'Bytes', 'Files'), *rows], '<>>')}\n\n"
        f"Unicast sends {gains[0]:.1f}× as much with these caches, and {gains[1]:.1f}× without."
    )
