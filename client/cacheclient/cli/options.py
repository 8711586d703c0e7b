"""The options that several commands share."""

from math import inf
from pathlib import Path
from typing import Annotated

import typer

from codedcache.errors import UsageError
from codedcache.units import parse_size

_LEAST_BUFFER, _LARGEST_BUFFER = 16 << 10, 1 << 30

Id = Annotated[
    int | None,
    typer.Option("--id", help="This client's number, from 0. Not needed after `pair`."),
]
AnyId = Annotated[int | None, typer.Option("--id", help="Whose cache to look at.")]
InviteText = Annotated[
    str | None,
    typer.Option(
        "--invite",
        metavar="STRING",
        help="What `cachesrv invite` prints. Not needed after `pair`, or for your own server "
        "on this machine.",
    ),
]
CacheDir = Annotated[
    Path | None,
    # Without a parser of its own, typer would look at the folder, and wait for a disk that hangs.
    typer.Option(
        metavar="DIR", parser=Path, help="The cache folder; by default one for each server and id."
    ),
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
NoMulticast = Annotated[bool, typer.Option("--no-multicast", help="Use only TCP.")]
InterfaceName = Annotated[
    str | None,
    typer.Option(
        "--interface",
        metavar="NAME",
        help="Where multicast arrives, if that is not where TCP leaves.",
    ),
]
ReceiveBuffer = Annotated[
    str, typer.Option(metavar="SIZE", help="The socket buffer to ask the system for.")
]
MaxRate = Annotated[
    str | None, typer.Option(metavar="RATE", help="The most bits a second to place, like 20M.")
]
Hours = Annotated[
    str | None, typer.Option("--window", metavar="HOURS", help="Place only then, like 22:00-06:00.")
]
MaxCache = Annotated[
    str | None,
    typer.Option(
        metavar="SIZE", help="The most that this cache may hold. It is remembered; `none` lifts it."
    ),
]


def buffer_bytes(text: str) -> int:
    if not _LEAST_BUFFER <= (size := parse_size(text)) <= _LARGEST_BUFFER:
        raise UsageError(f"--receive-buffer must be from 16KiB to 1GiB, not {text}.")
    return size


def checked_interface(name: str | None) -> str | None:
    """Refuses a name that none of this machine's interfaces has."""
    if name is not None:
        from codedcache.system.receiving_card import find_card

        find_card(name)
    return name


def cache_limit(text: str | None) -> float | None:
    if text is None:
        return None
    return inf if text.strip().lower() == "none" else size_of("--max-cache", text)


def size_of(option: str, text: str) -> int:
    try:
        return parse_size(text)
    except UsageError as error:
        raise UsageError(f"{option}: {error}") from None
