"""The paragraphs that `cachesrv plan` prints about a fleet, for --viewers or --sites."""

from collections.abc import Callable
from dataclasses import astuple
from typing import TYPE_CHECKING

from cachesrv.cli.text_layout import aligned, duration, sentences
from codedcache.units import counted, format_rate, format_share, format_size, printable

if TYPE_CHECKING:
    from cachesrv.planning.fleet_forecast import FleetForecast, LibraryCosts, Rivals
    from cachesrv.planning.sites_forecast import SitesForecast
    from codedcache.schemes.plan import Plan

_SITES_NAMED = 4


def paragraphs(fleet: "FleetForecast", link_rate: float | None) -> list[str]:
    """`link_rate` is --link in bytes a second, if it was given."""
    return [_what_boxes_hold(fleet), _table(fleet), _verdict(fleet), _cautions(fleet, link_rate)]


def site_paragraphs(
    plan: "Plan", fleet: "FleetForecast", sites: "SitesForecast", link_rate: float | None
) -> list[str]:
    array = (
        f"The array is {plan.describe()}: {counted(plan.K, 'column')}, shares of "
        f"{format_share(plan.cache)}, F = {plan.F:,} and R = {float(plan.R):.3f}."
    )
    opening = sentences(
        f"The fleet has {counted(fleet.sites, 'site')}, with "
        f"{counted(round(sites.viewers), 'viewer')} at once in all.",
        *[array] * fleet.coding_pays,
        *_assumptions(fleet),
    )
    return [
        opening,
        _what_sites_hold(sites, bool(fleet.library)),
        _table(fleet),
        _verdict(fleet),
        _disk_change(sites, bool(fleet.library)),
        _cautions(fleet, link_rate),
    ]


def _what_boxes_hold(fleet: "FleetForecast") -> str:
    lines = [
        f"The fleet has {counted(fleet.sites, 'site')}, each with about "
        f"{counted(fleet.viewers, 'viewer')} at once."
    ]
    if costs := fleet.library:
        openings = (
            f", the openings of {counted(costs.openings, 'more video')}" if costs.openings else ""
        )
        lines.append(
            f"Each box holds {format_size(costs.disk_bytes)}: {counted(costs.whole_files, 'file')} "
            f"whole{openings}, and shares of {costs.shared_files:,}. That leaves "
            f"{costs.uncached_files:,} uncached."
        )
    return sentences(*lines, *_assumptions(fleet))


def _assumptions(fleet: "FleetForecast") -> list[str]:
    lines = []
    if not fleet.library:
        lines.append("No library was named, so this is for 1,000 files of one size.")
    if fleet.popularity_assumed:
        lines.append(
            "Without --popularity, the i-th file is assumed to get 1/i of the first one's plays."
        )
    return lines


def _what_sites_hold(sites: "SitesForecast", has_library: bool) -> str:
    rows = [["  Disk", "Sites", "Viewers", "Files whole", "As shares", "Uncached"]]
    for x in sites.kinds:
        disk = format_size(x.disk_bytes) if has_library else x.disk
        counts = x.sites, round(x.viewers), x.whole_files, x.shared_files, x.uncached_files
        rows.append([f"  {disk}", *(f"{count:,}" for count in counts)])
    return aligned(rows)


def _disk_change(sites: "SitesForecast", has_library: bool) -> str:
    if not (change := sites.disk_change):
        return sentences("Twice the disk, at any few sites or any one kind, would save little.")
    names = ", ".join(map(printable, change.sites[:_SITES_NAMED]))
    if (more := len(change.sites) - _SITES_NAMED) > 0:
        names += f" and {more:,} more, which --json lists"
    added = f" That adds {format_size(change.added_bytes)} in all." if has_library else ""
    gain = f", and web servers would then need {change.gain:.2f} times as much" * (change.gain > 1)
    return sentences(
        f"The change that helps most for its size is twice the disk at {names}.{added} With a new "
        f"plan it saves {change.saving:.0%} of the link{gain}."
    )


def _table(fleet: "FleetForecast") -> str:
    def row(name: str, figures: "Rivals", format_figure: Callable[[float], str]) -> list[str]:
        return [f"  {name}", *map(format_figure, astuple(figures))]

    rows = [
        ["  With headers", "codedcache", "Top files whole", "No cache"],
        row("Streams on the link", fleet.streams, "{:,.1f}".format),
    ]
    if fleet.bits_per_second:
        rows.append(
            row("Link, on average", fleet.bits_per_second, lambda bits: format_rate(bits / 8))
        )
    if fleet.library:
        rows.append(row("One viewing by everyone", fleet.library.viewing_bytes, format_size))
        rows.append(row("Placing once, by multicast", fleet.library.placement_bytes, format_size))
    return aligned(rows)


def _verdict(fleet: "FleetForecast") -> str:
    rival = "a web server at each site that holds the top files whole"
    if not fleet.coding_pays:
        return sentences(
            "Coding would not pay here, so the boxes hold only whole files. codedcache gains "
            f"nothing on the link over {rival}.",
            *_payback(fleet.library, against_whole=False),
        )
    lines = [f"The link needs {fleet.gain:.2f} times as much with {rival}."]
    if fleet.gains_little:
        lines.append("codedcache gains little here. More sites or larger disks would gain more.")
    return sentences(*lines, *_payback(fleet.library, against_whole=True))


def _payback(costs: "LibraryCosts | None", against_whole: bool) -> list[str]:
    def when(viewings: int | None) -> str:
        if viewings is None:
            return "never earned back"
        return f"earned back after {counted(viewings, 'viewing')} at each site"

    if not costs or not costs.placement_bytes.codedcache:
        return []
    lines = [f"Against no cache, placement is {when(costs.viewings_to_pay_against_no_cache)}."]
    if against_whole:
        lines.append(f"Against the top files whole, it is {when(costs.viewings_to_pay)}.")
    return lines


def _cautions(fleet: "FleetForecast", link_rate: float | None) -> str:
    lines = []
    if not fleet.bits_per_second:
        lines.append("Give --bitrate, what one viewer takes, to see the link that is needed.")
    elif link_rate:
        used = fleet.bits_per_second.codedcache / (8 * link_rate)
        enough = ", so it is too slow." if used > 1 else "."
        rate = format_rate(link_rate)
        lines.append(f"Viewers would take {used:.0%} of {rate} on average{enough}")
    if link_rate and fleet.library:
        seconds = fleet.library.placement_bytes.codedcache / link_rate
        lines.append(f"Placing takes {duration(seconds)} while that link is idle.")
    lines.append(
        "Peaks need more than the average. A beam multicasts at its weakest site's modulation, "
        "so compare these figures with the rate that this site can receive."
    )
    return sentences(*lines)
