"""`cachesrv plan`, and the scheme options that it shares with other commands."""

import json
import logging
import os
import re
from collections.abc import Iterable
from dataclasses import asdict
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cachesrv.cli import plan_text, ranges
from codedcache.errors import CodedCacheError, UsageError
from codedcache.names import as_text
from codedcache.units import parse_rate, printable

if TYPE_CHECKING:
    from cachesrv.planning.comparison import Comparison
    from cachesrv.planning.demand import PlannedLibrary
    from cachesrv.planning.options import SchemeOptions

log = logging.getLogger(__name__)

Clients = Annotated[
    int | None,
    typer.Option(
        "--clients",
        metavar="K",
        help="Plan for this many clients, from 1 to 256. The default is 4, or 8 for demo.",
    ),
]
_CACHE_HELP = (
    "Let each client cache this much of the library: a share such as 1/4, 0.25 or 25%, or a size "
    "such as 20GB. The default is 1/2."
)
Cache = Annotated[str | None, typer.Option("--cache", metavar="SHARE", help=_CACHE_HELP)]
T = Annotated[
    int | None,
    typer.Option("--t", metavar="T", help="Give the share as the paper does, as t/K."),
]
Seed = Annotated[
    int | None,
    typer.Option("--seed", metavar="S", help="Draw --scheme random with this seed; 0 by default."),
]
Scheme = Annotated[
    str | None,
    typer.Option(
        "--scheme",
        metavar="NAME",
        help="Use this scheme: bounded, mn, yan, grid, subsets, uncoded, random, or an array "
        "in a CSV file. The default, auto, takes the one that sends the least.",
    ),
]
N = Annotated[
    int | None,
    typer.Option(
        "--n",
        metavar="N",
        help="Use the paper's scheme with this n. A larger n sends less and needs more packets.",
    ),
]
MaxPackets = Annotated[
    int | None,
    typer.Option(
        "--max-packets",
        metavar="F",
        help="Cut a segment into at most this many packets. The default is 16384.",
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
Viewers = Annotated[
    str | None,
    typer.Option(
        "--viewers",
        metavar="N",
        help="About N people watch at once behind each client. The most popular files are then "
        "held whole, the next as shares, and the rest not at all.",
    ),
]
Sites = Annotated[
    Path | None,
    typer.Option(
        "--sites",
        metavar="FILE.csv",
        help="Read a row of site, viewers and disk for each site of a fleet, in place of "
        "--clients, --cache and --viewers.",
    ),
]
Whole = Annotated[
    list[str] | None,
    typer.Option(
        "--whole",
        metavar="PATTERN",
        help="Every client holds these files whole. It can be repeated.",
    ),
]


def plan(
    library: Annotated[
        Path | None,
        typer.Argument(
            metavar="LIBRARY", help="Fit the plan to the files in this folder, and forecast it."
        ),
    ] = None,
    clients: Clients = None,
    cache: Annotated[
        str | None,
        typer.Option(
            metavar="SHARE",
            help=f"{_CACHE_HELP} A range, such as 0..1, gives R and F at each share.",
        ),
    ] = None,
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
    bitrate: Annotated[
        str | None,
        typer.Option(metavar="RATE", help="The bits a second that one viewer takes, like 1M."),
    ] = None,
    link: Annotated[
        str | None,
        typer.Option(
            metavar="RATE",
            help="Forecast for a link of this many bits a second. The default is 100M.",
        ),
    ] = None,
    extra_clients: Annotated[
        int,
        typer.Option(
            metavar="N", min=0, help="Compare admitting N more clients as twins with a new plan."
        ),
    ] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    export: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write the chosen array.")
    ] = None,
    export_sets: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="Write each row's set S and each label's set T."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Draw R against F, or against a range of shares, as .png, .svg or .pdf.",
        ),
    ] = None,
) -> None:
    """Compare the schemes for a room, and say what the best one would cost and save."""
    from cachesrv.planning.comparison import PlanQuestion, compare, compare_for_sites
    from cachesrv.planning.demand import PlannedLibrary
    from cachesrv.planning.options import SchemeOptions
    from cachesrv.planning.popularity import read_popularity
    from cachesrv.planning.sites_file import read_sites
    from cachesrv.planning.sites_plan import check_options
    from cachesrv.setup.settings import parse_viewers

    options = SchemeOptions(clients, cache, scheme, n, max_packets, active, seed=seed)
    _check_outputs(export, export_sets, plot)
    if sites:
        check_options(options, t=t, viewers=viewers, extra_clients=extra_clients or None)
    if cache is not None and _is_range(cache):
        for_one_share = {
            "LIBRARY": library, "--t": t, "--active": active, "--popularity": popularity,
            "--viewers": viewers, "--whole": whole or None, "--bitrate": bitrate, "--link": link,
            "--extra-clients": extra_clients or None, "--export": export,
            "--export-sets": export_sets,
        }  # fmt: skip
        if given := [name for name, value in for_one_share.items() if value is not None]:
            raise UsageError(f"{given[0]} goes with one share; drop it, or the range in --cache.")
        _plan_range(cache, options, plot, as_json)
        return

    rate = None if link is None else parse_rate(link)
    viewer_rate = None if bitrate is None else parse_rate(bitrate)
    at_a_site = None if viewers is None else parse_viewers(viewers)
    if viewer_rate and not (at_a_site or sites):
        raise UsageError("--bitrate is what one viewer takes, so give --viewers or --sites too.")
    rows = read_sites(sites) if sites else []
    if library is None and any(isinstance(row.disk, int) for row in rows):
        raise UsageError("The sites file gives disks as sizes, so name the library folder too.")
    planned = None if library is None else PlannedLibrary(_sizes(library), bool(at_a_site or rows))
    counts = None
    if popularity is not None:
        if planned is None:
            raise UsageError("--popularity names files, so name the library folder too.")
        counts = planned.popularity(read_popularity(popularity, planned.file_names, planned.titles))
    asked = PlanQuestion(
        options=options.with_t(t),
        sizes=planned.sizes if planned else None,
        popularity=counts,
        link=rate,
        extra_clients=extra_clients,
        viewers=at_a_site,
        whole=_whole_names(whole or [], planned),
        bitrate=viewer_rate,
    )
    found = compare_for_sites(asked, rows) if rows else compare(asked)
    _write_files(found, export, export_sets, plot)
    typer.echo(json.dumps(_summary(found)) if as_json else plan_text.report(found))


def _is_range(cache: str) -> bool:
    """Text that reads as one share, such as `0,5`, is no list."""
    return ranges.one_share(cache) is None and bool(re.search(r"\.\.|\S\s*[-–:]|,(?!\d{3})", cache))


def _plan_range(cache: str, options: "SchemeOptions", plot: Path | None, as_json: bool) -> None:
    from cachesrv.planning.curves import curves
    from cachesrv.planning.options import DEFAULT_CLIENTS

    K = DEFAULT_CLIENTS if options.clients is None else options.clients
    shares = ranges.shares(cache, step=Fraction(1, min(max(1, K), ranges.MOST_VALUES - 1)))
    found = curves(K, shares, options)
    if any((share * K).denominator != 1 for share in shares):
        log.info("Shares are rounded down to multiples of 1/%d, as the paper's scheme needs.", K)
    if plot:
        from cachesrv.experiments import plots

        plots.plot_curves(plot, K, found)
        typer.echo(f"Wrote the plot to {printable(str(plot))}.", err=True)
    summary = {"K": K, "curves": [curve.summary() for curve in found]}
    typer.echo(json.dumps(summary) if as_json else plan_text.curves_report(K, found))


def _sizes(library: Path) -> dict[bytes, int]:
    from cachesrv.library import scan

    scan.check_folder(library)
    sizes = {name: stamp.size for name, stamp in scan.walk(library, lambda name, why: None)}
    if not sizes:
        raise UsageError(f"The library {library} has no files to serve; put some in it first.")
    return sizes


def _whole_names(patterns: list[str], library: "PlannedLibrary | None") -> set[bytes]:
    from cachesrv.setup.settings import NONE, parse_patterns

    names: set[bytes] = set()
    for pattern in parse_patterns([each for each in patterns if each not in (NONE, "")]):
        if library is None:
            raise UsageError("--whole names files, so name the library folder too.")
        if not (found := library.matching([pattern])):
            log.warning("--whole %s matches nothing in the library.", as_text(pattern))
        names |= found
    return names


def _summary(found: "Comparison") -> dict[str, Any]:
    x = found.chosen
    summary = x.summary() | {"optimum": str(found.optimum), "fits": found.plan is not None}
    if found.plan:
        summary |= {"needs_upgrade": found.plan.needs_upgrade, "expected_files": found.load}
    if found.formula is not None:
        summary["formula_R"] = float(found.formula)
    if found.library_bytes is not None:
        costs = found.fleet.library if found.fleet else found.forecast
        held = costs.disk_bytes if costs else x.cache * found.library_bytes
        summary |= {"library_bytes": found.library_bytes, "cache_bytes": int(held)}
    if found.disk_read is not None:
        summary["forecast"] = (asdict(found.forecast) if found.forecast else {}) | {
            "link_bits_per_second": round(8 * found.link),
            "disk_read_bytes_per_second": round(found.disk_read),
        }
    if found.fleet:
        summary["fleet"] = asdict(found.fleet)
    if found.sites:
        summary["sites"] = asdict(found.sites)
    if found.growth:
        summary["extra_clients"] = asdict(found.growth)
    return summary | {"candidates": [each.summary() for each in found.candidates]}


def _check_outputs(export: Path | None, export_sets: Path | None, plot: Path | None) -> None:
    if export and export_sets and os.path.realpath(export) == os.path.realpath(export_sets):
        raise UsageError("--export and --export-sets name the same file; give each its own.")
    if plot:
        from cachesrv.experiments import plots

        for table in (export, export_sets):
            plots.check_path(plot, beside=table)


def _write_files(
    found: "Comparison", export: Path | None, export_sets: Path | None, plot: Path | None
) -> None:
    from codedcache.schemes.csvfile import write_array
    from codedcache.schemes.sets import write_sets

    array = found.chosen.build() if export or export_sets else None
    if plot is not None:
        from cachesrv.experiments import plots

        if found.paper:
            plots.plot_bounded(plot, found.paper)
        elif found.plan:
            plots.plot_families(plot, found.plan, found.share, found.limit)
        typer.echo(f"Wrote the plot to {printable(str(plot))}.", err=True)
    if array and export:
        _write(export, "array", [write_array(array)])
    if array and export_sets:
        _write(export_sets, "sets", write_sets(array))


def _write(path: Path, what: str, lines: Iterable[str]) -> None:
    try:
        with path.open("w", encoding="utf-8", newline="") as file:
            file.writelines(lines)
    except OSError as error:
        raise CodedCacheError(f"Cannot write {printable(str(path))}: {error.strerror}.") from None
    typer.echo(f"Wrote the {what} to {printable(str(path))}.", err=True)
