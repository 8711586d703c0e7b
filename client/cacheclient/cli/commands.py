"""The `cacheclient` command."""

import json
import logging
import sys
from math import inf
from pathlib import Path
from typing import Annotated

import typer

from cacheclient.connection.link import Access, find_invite, persist
from cacheclient.connection.lookup import find, parse_demands
from cacheclient.join import fetch
from cacheclient.listing import choose_caches, list_library, verify_cache
from codedcache.errors import CodedCacheError, UsageError
from codedcache.names import as_text
from codedcache.system import command
from codedcache.system.command import Json, Stopped, run
from codedcache.system.terminal import meter, table
from codedcache.units import counted, format_size, parse_rate, parse_size, printable

log = logging.getLogger(__name__)

_CHOICES_SHOWN = 40

Id = Annotated[int, typer.Option("--id", help="This client's number, from 0 to K - 1.")]
AnyId = Annotated[int | None, typer.Option("--id", help="Whose cache to look at.")]
InviteText = Annotated[
    str | None,
    typer.Option(
        "--invite",
        metavar="STRING",
        help="What `cachesrv invite` prints. Not needed for your own server on this machine.",
    ),
]
CacheDir = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The cache folder; by default one for each server and id."),
]
Timeout = Annotated[
    float | None,
    typer.Option(
        metavar="SECONDS",
        help="How long to try to reach the server; by default 3 at first and 60 after a break.",
    ),
]
Names = Annotated[
    list[str] | None,
    typer.Argument(metavar="NAME", help="Files, folders or patterns in the library."),
]


def join(
    id: Id,
    names: Names = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where files land.")] = Path(),
    invite: InviteText = None,
    cache_dir: CacheDir = None,
    no_sync: Annotated[
        bool, typer.Option("--no-sync", help="Ask at once, with whatever is cached.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace files that differ.")] = False,
    no_multicast: Annotated[bool, typer.Option("--no-multicast", help="Use only TCP.")] = False,
    receive_buffer: Annotated[
        str, typer.Option(metavar="SIZE", help="The socket buffer to ask the system for.")
    ] = "8MiB",
    timeout: Timeout = None,
    as_json: Json = False,
) -> None:
    """Fetch files: place what the cache lacks, then demand, decode and verify."""
    if not 16 << 10 <= (buffer_bytes := parse_size(receive_buffer)) <= 1 << 30:
        raise UsageError(f"--receive-buffer must be from 16KiB to 1GiB, not {receive_buffer}.")
    names = names or [_choose(Access(invite, id, cache_dir, timeout))]
    with meter() as progress:
        result = run(
            fetch(
                names,
                id=id,
                invite=invite,
                out=out,
                cache_dir=cache_dir,
                sync=not no_sync,
                force=force,
                multicast=not no_multicast,
                receive_buffer=buffer_bytes,
                timeout=timeout,
                progress=progress,
            )
        )
    if as_json:
        print(json.dumps(result))
        return
    for file in result["files"]:
        note = format_size(file["size"]) + ("" if file["fetched"] else ", already there")
        print(f"Verified {printable(file['path'])} ({note})")


def _choose(access: Access) -> str:
    files = run(persist(access, "join", lambda link: find(link, [b""])))
    names, default = [as_text(file.name) for file in files], access.client % len(files)
    if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
        log.info("No name given, so taking file %d of %d: %s", default, len(files), names[default])
        return names[default]
    shown = enumerate(files[:_CHOICES_SHOWN])
    print(
        table(((str(i), format_size(f.size), names[i]) for i, f in shown), ">><"), file=sys.stderr
    )
    if len(files) > _CHOICES_SHOWN:
        print(f"… and {len(files) - _CHOICES_SHOWN:,} more.", file=sys.stderr)
    while True:
        answer = str(typer.prompt("Number or name to fetch", str(default), err=True)).strip()
        if not answer.isdecimal():
            return answer
        if int(answer) < len(names):
            return names[int(answer)]
        if answer in names:
            return answer
        print(f"The numbers run from 0 to {len(names) - 1}.", file=sys.stderr)


def sync(
    id: Id,
    invite: InviteText = None,
    cache_dir: CacheDir = None,
    watch: Annotated[
        bool, typer.Option("--watch", help="Keep following the library, yielding to deliveries.")
    ] = False,
    max_rate: Annotated[
        str | None, typer.Option(metavar="RATE", help="Most bits a second, like 20M.")
    ] = None,
    window: Annotated[
        str | None, typer.Option(metavar="HOURS", help="Place only then, like 22:00-06:00.")
    ] = None,
    timeout: Timeout = None,
    as_json: Json = False,
) -> None:
    """Bring the cache up to date with the library."""
    from cacheclient import sync as syncing
    from cacheclient.placement.placement import Pace
    from cacheclient.placement.window import Window

    rate = inf if max_rate is None else parse_rate(max_rate)
    pace = Pace(rate, None if window is None else Window.parse(window), background=watch)
    access = Access(invite, id, cache_dir, inf if watch and timeout is None else timeout)
    try:
        with meter() as progress:
            result = run(syncing.sync(access, pace, progress))
    except Stopped:
        if watch:
            return
        raise
    placed, cached = format_size(result["placed_bytes"]), format_size(result["cached_bytes"])
    print(json.dumps(result) if as_json else f"Placed {placed}; the cache holds {cached}.")


def ls(
    names: Names = None,
    id: AnyId = None,
    invite: InviteText = None,
    cache_dir: CacheDir = None,
    timeout: Timeout = None,
    as_json: Json = False,
) -> None:
    """List the library, with sizes and how much of each file's share is cached."""
    access = Access(invite, id or 0, cache_dir, timeout)
    listing = run(list_library(access, parse_demands(names or ["."]), id))
    if as_json:
        print(json.dumps(listing))
        return
    cached = "Cached" if listing["id"] is None else f"Cached (id {listing['id']})"
    rows = (
        (format_size(file["size"]), f"{int(100 * file['cached'])}%", file["name"])
        for file in listing["files"]
    )
    print(table([("Size", cached, "Name"), *rows], ">><"))


def verify(
    id: AnyId = None, invite: InviteText = None, cache_dir: CacheDir = None, as_json: Json = False
) -> None:
    """Check caches against their checksums, and drop what is damaged. Needs no server."""
    server = None if invite is None and id is None else find_invite(invite)
    caches = choose_caches(cache_dir, server.fingerprint if server else None, id)
    if not caches:
        raise CodedCacheError("There is no such cache; give --cache-dir, or run a sync first.")
    with meter() as progress:
        results = [verify_cache(cache, progress) for cache in caches]
    damaged = sum(result["damaged"] for result in results)
    if as_json:
        print(json.dumps({"damaged": damaged, "caches": results}))
    for result in [] if as_json else results:
        intact = (
            f"{counted(result['shares'], 'share')} intact ({format_size(result['cached_bytes'])})"
        )
        print(f"{printable(result['cache_dir'])}: {intact}, {result['damaged']:,} damaged")
    if damaged:
        raise CodedCacheError("The damaged shares were dropped; `cacheclient sync` replaces them.")


def main() -> None:
    summary = "Fetch files from a coded caching server."
    command.main("cacheclient", summary, [join, sync, ls, verify])
