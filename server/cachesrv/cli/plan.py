"""`cachesrv plan`, and the scheme options that it shares with other commands."""

import json
import textwrap
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from codedcache.errors import CodedCacheError
from codedcache.units import counted, format_size, printable

if TYPE_CHECKING:
    from cachesrv.setup.planning import Candidate
    from codedcache.schemes.plan import Plan

Clients = Annotated[
    int | None,
    typer.Option("--clients", metavar="K", help="From 1 to 256; by default 4, or 8 for demo."),
]
Cache = Annotated[
    str | None,
    typer.Option(
        "--cache",
        metavar="SHARE",
        help="How much of the library a client caches: 1/2 (the default), 0.5, 50% or 20GB.",
    ),
]
Scheme = Annotated[
    str | None,
    typer.Option(
        "--scheme",
        metavar="NAME",
        help="auto (the default), bounded, mn, yan, uncoded, or an array in FILE.csv.",
    ),
]
N = Annotated[
    int | None,
    typer.Option(
        "--n",
        metavar="N",
        help="The paper's n: larger sends less and needs more packets. Implies --scheme bounded.",
    ),
]
MaxPackets = Annotated[
    int | None,
    typer.Option(
        "--max-packets", metavar="F", help="Most packets in a segment (16384 by default)."
    ),
]
Active = Annotated[
    int | None,
    typer.Option(
        "--active",
        metavar="M",
        help="Plan for lessons in which only M of the clients ask. By default all of them do.",
    ),
]
Popularity = Annotated[
    Path | None,
    typer.Option(
        "--popularity",
        metavar="FILE.csv",
        help="Read rows of a name and a count, and spend the cache on the files most asked for.",
    ),
]


def plan(
    library: Annotated[
        Path | None,
        typer.Argument(metavar="LIBRARY", help="A library folder, to show caches in bytes."),
    ] = None,
    clients: Clients = None,
    cache: Cache = None,
    scheme: Scheme = None,
    n: N = None,
    max_packets: MaxPackets = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    export: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write the chosen array.")
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw R against F, as .png, .svg or .pdf."),
    ] = None,
) -> None:
    """Compare the schemes for a number of clients and a cache size."""
    from cachesrv.setup import planning
    from codedcache.schemes.mn import optimum

    size = None
    if library is not None:
        from cachesrv.library.scan import library_bytes

        size = library_bytes(library)
    chosen = planning.resolve_plan(clients, cache, scheme, n, max_packets, size)
    paper = scheme == "bounded" or n is not None
    exact = paper or chosen.scheme == "custom"
    share = chosen.cache if exact else planning.resolve_share(cache, size)
    limit = planning.packet_limit(chosen.K, max_packets)
    if paper and n is None:
        candidates = planning.compare_n(chosen, limit)
    else:
        candidates = planning.compare_families(chosen, share, limit)

    if plot is not None:
        from cachesrv.experiments import plots

        plots.check_path(plot, beside=export)
        if paper:
            plots.plot_bounded(plot, chosen)
        else:
            plots.plot_families(plot, chosen, share, limit)
        typer.echo(f"Wrote the plot to {printable(str(plot))}.", err=True)
    if export is not None:
        _export(chosen, export)
        typer.echo(f"Wrote the array to {printable(str(export))}.", err=True)

    best = optimum(chosen.K, share)
    if as_json:
        summary = chosen.summary() | {"optimum": str(best)}
        if size is not None:
            summary |= {"library_bytes": size, "cache_bytes": int(chosen.cache * size)}
        typer.echo(json.dumps(summary | {"candidates": [each.summary() for each in candidates]}))
        return
    of_library = "the library" if size is None else f"a library of {format_size(size)}"
    heading = f"{counted(chosen.K, 'client')}, caching up to {_share(share)} of {of_library}"
    paragraphs = [
        textwrap.fill(f"{heading}; at most {counted(limit, 'packet')}.", 79),
        _table(candidates, share, size),
        _verdict(chosen, best),
    ]
    typer.echo("\n\n".join(paragraphs))


def _export(chosen: "Plan", path: Path) -> None:
    from codedcache.schemes.csvfile import write_array

    try:
        path.write_bytes(write_array(chosen.build()).encode())
    except OSError as error:
        raise CodedCacheError(f"Cannot write {printable(str(path))}: {error.strerror}.") from None


def _share(share: Fraction) -> str:
    return str(share) if 1 < share.denominator <= 256 else f"{float(share) * 100:.4g}%"


def _times(ratio: Fraction | None) -> str:
    return "-" if ratio is None else f"{float(ratio):.2f}x"


def _table(candidates: list["Candidate"], share: Fraction, size: int | None) -> str:
    rows = [["  scheme", "F", "R", "gain", "cache", "vs optimum", ""]]
    for each in candidates:
        x = each.figures
        rows.append(
            [
                f"{'>' if each.chosen else ' '} {each.name}",
                f"{x.F:,}" if x.F < 10**15 else f"{x.F:.3e}",
                f"{float(x.R):.3f}",
                _times(each.gain),
                _share(x.cache) if size is None else format_size(float(x.cache * size)),
                _times(each.distance(share)),
                "" if each.fits else "too large",
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def _verdict(chosen: "Plan", best: Fraction) -> str:
    sentences = [
        f"Chosen: {chosen.describe()}.",
        f"It cuts a file into F = {counted(chosen.F, 'packet')} and sends "
        f"{counted(chosen.transmissions, 'packet')} to serve every client "
        f"a different file: R = {chosen.R}.",
        "Gain is over unicast with the same caches. "
        f"The optimum at any F is R = {float(best):.3f}.",
    ]
    return "\n".join(textwrap.fill(each, 79) for each in sentences)
