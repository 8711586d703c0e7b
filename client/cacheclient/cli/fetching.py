"""The commands that look at the library and get files from it: join and ls."""

import json
import logging
import sys
from typing import Annotated, Any

import typer

from cacheclient.cli import display, options, picker
from cacheclient.cli.options import AnyId, CacheDir, Id, InviteText, Names, Timeout
from cacheclient.connection.access import Access, with_pairing
from cacheclient.connection.connection import persist
from cacheclient.connection.lookup import find, parse_demands
from cacheclient.join import Incomplete, fetch
from cacheclient.listing import list_library
from codedcache.errors import CodedCacheError
from codedcache.names import as_text
from codedcache.system.command import Json, run
from codedcache.system.terminal import meter

log = logging.getLogger(__name__)


def join(
    id: Id = None,
    names: Names = None,
    out: Annotated[str, typer.Option(metavar="DIR", help="Where files land.")] = ".",
    invite: InviteText = None,
    cache_dir: CacheDir = None,
    no_sync: Annotated[
        bool, typer.Option("--no-sync", help="Ask at once, with whatever is cached.")
    ] = False,
    update: Annotated[
        bool, typer.Option("--update", help="Replace files that were fetched and never edited.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace any file that differs.")] = False,
    no_multicast: options.NoMulticast = False,
    interface: options.InterfaceName = None,
    receive_buffer: options.ReceiveBuffer = "8MiB",
    timeout: Timeout = None,
    as_json: Json = False,
) -> None:
    """Fetch files: place what the cache lacks, then demand, decode and verify."""
    buffer_bytes = options.buffer_bytes(receive_buffer)
    interface = options.checked_interface(interface)
    names = names or _choose(Access.of(invite, id, cache_dir, timeout))
    try:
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
                    update=update,
                    multicast=not no_multicast,
                    receive_buffer=buffer_bytes,
                    interface=interface,
                    timeout=timeout,
                    progress=progress,
                )
            )
    except Incomplete as error:
        _print(error.result, as_json)
        for refusal in error.result["refused"][1:]:  # The error itself names the first.
            log.warning("%s", refusal["cause"])
        raise
    _print(result, as_json)


def _print(result: dict[str, Any], as_json: bool) -> None:
    if packets := display.packets_text(result):
        log.info("%s", packets)
    if text := json.dumps(result) if as_json else display.fetch_text(result):
        print(text, flush=True)


def _choose(access: Access) -> list[str]:
    matches = run(persist(access, "join", lambda connection: find(connection, [b""])))
    if not (files := matches.files):
        causes = (problem.describe() for problem in matches.problems)
        raise CodedCacheError(next(causes, "The server's library has only empty folders."))
    default = access.client % len(files)
    if sys.stdin and sys.stdin.isatty() and sys.stderr.isatty():
        return picker.choose(files, default)
    name = as_text(files[default].name)
    log.info("No name given, so taking file %d of %d: %s", default, len(files), name)
    return [name]


def ls(
    names: Names = None,
    recursive: Annotated[
        bool, typer.Option("--recursive", "-r", help="List every file, not each folder's total.")
    ] = False,
    id: AnyId = None,
    invite: InviteText = None,
    cache_dir: CacheDir = None,
    timeout: Timeout = None,
    as_json: Json = False,
) -> None:
    """List the library by folder, with sizes and how much of each share is cached."""
    invite, pairing = with_pairing(invite)
    if id is None and pairing and not cache_dir:
        id = pairing.client
    demands = parse_demands(names or ["."])
    listing = run(list_library(Access(invite, id or 0, cache_dir, timeout), demands, id))
    print(json.dumps(listing) if as_json else display.listing_text(listing, demands, recursive))
