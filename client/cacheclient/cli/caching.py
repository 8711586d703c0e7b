"""The commands that set a machine up and look after its cache: pair, run, sync, import, verify."""

import json
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cacheclient.cache.folder import choose_caches
from cacheclient.cli import options
from cacheclient.cli.options import AnyId, CacheDir, Id, InviteText, Timeout
from cacheclient.connection.access import Access, find_invite, with_pairing
from cacheclient.connection.following import follow_pairing
from cacheclient.pair import pair as pair_machine
from cacheclient.verify import verify_cache
from codedcache.errors import CodedCacheError, UsageError
from codedcache.system import command
from codedcache.system.command import Json, Stopped
from codedcache.system.terminal import meter
from codedcache.units import counted, format_size, parse_rate, printable

if TYPE_CHECKING:
    from cacheclient.placement.limits import PlacementLimits


def pair(
    words: Annotated[
        list[str] | None,
        typer.Argument(metavar="INVITE", help="What `cachesrv invite` prints on the server."),
    ] = None,
    invite: Annotated[str | None, typer.Option(hidden=True)] = None,
    name: Annotated[
        str | None,
        typer.Option(help="What the server calls this machine; by default its host name."),
    ] = None,
    id: Annotated[int | None, typer.Option("--id", help="Ask for this id, and not any.")] = None,
    new: Annotated[
        bool, typer.Option("--new", help="Pair as another machine, as a cloned disk must.")
    ] = False,
    take_over: Annotated[
        bool,
        typer.Option(
            "--take-over", help="This server replaces the last one, so it gets that one's cache."
        ),
    ] = False,
    cache_dir: CacheDir = None,
    timeout: Timeout = None,
    as_json: Json = False,
) -> None:
    """Set this machine up: get an id from the server, and remember it with the invite."""
    text = " ".join(words) if words else invite  # The shell splits an invite pasted in parts.
    result = command.run(pair_machine(text, name, id, new, timeout, take_over, cache_dir))
    if as_json:
        print(json.dumps(result))
        return
    start = "Paired" if result["new"] else "Already paired"
    print(f"{start} with {result['server']} as {printable(result['name'])} (id {result['id']}).")
    if result["new"]:
        print("Leave `cacheclient run` running to fill the cache and to play from the library.")


def run(
    http_port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="PORT", help="Where the library is served.")
    ] = 7743,
    http_host: Annotated[
        str,
        typer.Option(metavar="ADDRESS", help="Another address lets other machines read it too."),
    ] = "127.0.0.1",
    http_name: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Another name to answer to, such as box.lan or a proxy's. It can be repeated.",
        ),
    ] = None,
    course_port: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=65535,
            metavar="PORT",
            help="A second port, where the library's web pages may run their scripts.",
        ),
    ] = None,
    inbox: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Accept what `cachesrv send` sends, there.")
    ] = None,
    id: Id = None,
    invite: InviteText = None,
    cache_dir: CacheDir = None,
    max_cache: options.MaxCache = None,
    keep: Annotated[
        str,
        typer.Option(
            metavar="SIZE", help="Disk for read-ahead and what was read, beside the plan's budget."
        ),
    ] = "1GiB",
    pin: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PATTERN",
            help="Hold these files whole, ahead of all else. It can be repeated, and is "
            "remembered; `none` clears it.",
        ),
    ] = None,
    max_rate: options.MaxRate = None,
    window: options.Hours = None,
    no_multicast: options.NoMulticast = False,
    interface: options.InterfaceName = None,
    receive_buffer: options.ReceiveBuffer = "8MiB",
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="Exit after this long without a server.")
    ] = inf,
    watch: Annotated[bool, typer.Option("--watch", hidden=True)] = True,
    as_json: Annotated[bool, typer.Option("--json", hidden=True)] = False,
) -> None:
    """Keep the cache filled, and serve the library to browsers and players on this machine."""
    from cacheclient.placement.pins import Pins, parse_pins
    from cacheclient.run import HttpOptions, run_client
    from cacheclient.sync import Sync
    from codedcache.system.web_names import parse_name

    names = tuple(parse_name(name, "--http-name") for name in http_name or ())
    if course_port and course_port == http_port:
        raise UsageError(
            f"--course-port and --http-port are both {http_port}; courses need a port of their "
            "own, which keeps their scripts away from the page."
        )
    http = HttpOptions(http_host, http_port, names, course_port)
    interface = options.checked_interface(interface)
    buffer_bytes = 0 if no_multicast else options.buffer_bytes(receive_buffer)
    limits, max_bytes = (
        _placement_limits(max_rate, window, background=True),
        options.cache_limit(max_cache),
    )
    keep_bytes, pins = options.size_of("--keep", keep), Pins(parse_pins(pin))
    if str(inbox) == "-":
        raise UsageError("--inbox is a folder; write ./- for one of that name.")
    access = replace(
        Access.of(invite, id, cache_dir, timeout),
        watching=True,
        inbox=bool(inbox),
        interface=interface,
    )
    with suppress(Stopped), meter() as progress:
        watcher = Sync(limits, max_bytes, buffer_bytes, progress, keep_bytes)
        work = partial(
            run_client,
            sync=watcher,
            http=http,
            inbox=inbox,
            pins=pins,
            buffer_bytes=buffer_bytes,
        )
        command.run(follow_pairing(access, invite, id, work))


def sync(
    id: Id = None,
    invite: InviteText = None,
    cache_dir: CacheDir = None,
    watch: Annotated[
        bool, typer.Option("--watch", help="Keep following the library, yielding to deliveries.")
    ] = False,
    max_cache: options.MaxCache = None,
    max_rate: options.MaxRate = None,
    window: options.Hours = None,
    no_multicast: options.NoMulticast = False,
    interface: options.InterfaceName = None,
    receive_buffer: options.ReceiveBuffer = "8MiB",
    timeout: Timeout = None,
    as_json: Json = False,
) -> None:
    """Bring the cache up to date with the library."""
    from cacheclient.sync import Sync

    interface = options.checked_interface(interface)
    buffer_bytes = 0 if no_multicast else options.buffer_bytes(receive_buffer)
    limits, max_bytes = (
        _placement_limits(max_rate, window, background=watch),
        options.cache_limit(max_cache),
    )
    access = Access.of(invite, id, cache_dir, inf if watch and timeout is None else timeout)
    access = replace(access, interface=interface)
    with meter() as progress:
        syncing = Sync(limits, max_bytes, buffer_bytes, progress)
        if watch:
            with suppress(Stopped):
                command.run(
                    follow_pairing(replace(access, watching=True), invite, id, syncing.forever)
                )
            return
        result = command.run(syncing.once(access))
    placed, cached = format_size(result["placed_bytes"]), format_size(result["cached_bytes"])
    print(json.dumps(result) if as_json else f"Placed {placed}; the cache holds {cached}.")


def import_(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="FOLDER...", parser=Path, help="Copies of the library's files."),
    ],
    id: Id = None,
    invite: InviteText = None,
    cache_dir: CacheDir = None,
    timeout: Timeout = None,
    as_json: Json = False,
) -> None:
    """Fill the cache from local copies of the library's files, whatever their names."""
    from cacheclient.importing.command import import_folders

    with meter() as progress:
        result = import_folders(Access.of(invite, id, cache_dir, timeout), folders, progress)
    if as_json:
        print(json.dumps(result))
        return
    imported, cached, lacking = (
        format_size(result[f"{name}_bytes"]) for name in ("imported", "cached", "lacking")
    )
    rest = f"still lacks {lacking}" if result["lacking_bytes"] else "lacks nothing"
    print(f"Imported {imported}; the cache holds {cached}, and {rest}.")
    print(
        "Files: {matched_files:,} matched, {damaged_files:,} damaged or out of date, "
        "{foreign_files:,} not in the library, {unreadable_files:,} unreadable.".format(**result)
    )


def _placement_limits(
    max_rate: str | None, window: str | None, background: bool
) -> "PlacementLimits":
    from cacheclient.placement.limits import PlacementLimits
    from cacheclient.placement.window import Window

    rate = inf if max_rate is None else parse_rate(max_rate)
    return PlacementLimits(rate, None if window is None else Window.parse(window), background)


def verify(
    id: AnyId = None, invite: InviteText = None, cache_dir: CacheDir = None, as_json: Json = False
) -> None:
    """Check caches against their checksums, and drop what is damaged. Needs no server."""
    server = None if invite is None and id is None else find_invite(with_pairing(invite)[0])
    caches = choose_caches(cache_dir, server.fingerprint if server else None, id)
    if not caches:
        raise CodedCacheError("There is no such cache; give --cache-dir, or run a sync first.")
    with meter() as progress:
        results = [verify_cache(cache, progress) for cache in caches]
    damaged = sum(result["damaged"] for result in results)
    if as_json:
        print(json.dumps({"damaged": damaged, "caches": results}))
    for result in [] if as_json else results:
        held = counted(result["shares"], "share")
        if result["whole_segments"]:
            held += f" and {counted(result['whole_segments'], 'whole segment')}"
        intact = f"{held} intact ({format_size(result['cached_bytes'])})"
        print(f"{printable(result['cache_dir'])}: {intact}, {result['damaged']:,} damaged")
    if damaged:
        raise CodedCacheError("The damaged shares were dropped; `cacheclient sync` replaces them.")
