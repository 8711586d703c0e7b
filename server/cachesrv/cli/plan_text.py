"""What `cachesrv plan` prints for people."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING

from cachesrv.cli import fleet_text
from cachesrv.cli.text_layout import aligned, duration, sentences
from codedcache.units import counted, format_rate, format_share, format_size

if TYPE_CHECKING:
    from cachesrv.planning.comparison import Comparison, Growth
    from cachesrv.planning.curves import Curve, Point
    from cachesrv.planning.forecast import Forecast

_LONGEST_NUMBER = 10**15  # A larger number would not fit a table, so it gets an exponent.


def report(found: "Comparison") -> str:
    link = found.link if found.link_given else None
    if found.fleet and found.sites and found.plan:
        return "\n\n".join(fleet_text.site_paragraphs(found.plan, found.fleet, found.sites, link))
    paragraphs = [_heading(found), _candidates(found), _verdict(found)]
    if found.forecast:
        paragraphs += [_costs(found.forecast, found.link), _payback(found.forecast)]
    if found.fleet:
        paragraphs += fleet_text.paragraphs(found.fleet, link)
    if found.disk_read:
        paragraphs.append(
            sentences(
                f"To keep up with {format_rate(found.link)}, a client's disk must read up to "
                f"{found.disk_read / 1e6:,.1f} MB/s."
            )
        )
    if found.growth:
        paragraphs.append(_growth(found.growth, found.chosen.K))
    return "\n\n".join(paragraphs)


def curves_report(K: int, curves: Sequence["Curve"]) -> str:
    """A table of R and one of F, each with a row for a share and a column for a curve."""
    shares = sorted({point.share for curve in curves for point in curve.points})
    columns = [{point.share: point for point in curve.points} for curve in curves]
    headings = [curve.title.removeprefix("bounded, ") for curve in curves]

    def table(cell: Callable[["Point"], str]) -> str:
        rows = [
            [f"{share * K}/{K}", *(cell(each[share]) if share in each else "-" for each in columns)]
            for share in shares
        ]
        return aligned([["t/K", *headings], *rows])

    return "\n\n".join(
        [
            sentences(
                f"R for {counted(K, 'client')}: the files sent when each wants a different one. "
                "The columns with an n are the paper's scheme, which needs t ≥ n."
            ),
            table(lambda point: f"{float(point.R):.3f}"),
            "F: the packets in a segment.",
            table(lambda point: _number(point.F, longest=10**7)),
        ]
    )


def _heading(found: "Comparison") -> str:
    size, forecast = found.library_bytes, found.forecast
    whole = "the library" if size is None else f"a library of {format_size(size)}"
    if found.fleet:
        whole = "each file that is held as shares"
    elif forecast and 0 < forecast.cached_files < forecast.files:
        whole = f"the top {counted(forecast.cached_files, 'file')} in {whole}"
    shares = f"up to {format_share(found.share)}"
    if found.plan and found.share < found.plan.cache:
        shares = f"{found.plan.describe_shares()}, and on average {format_share(found.share)},"
    return sentences(
        f"{counted(found.chosen.K, 'client')}, caching {shares} of {whole}; "
        f"at most {counted(found.limit, 'packet')}."
    )


def _candidates(found: "Comparison") -> str:
    size = found.library_bytes
    if found.fleet or (found.forecast and found.forecast.cached_files < found.forecast.files):
        size = None  # A share of the whole library would overstate the cache.
    rows = [["  scheme", "F", "R", "gain", "cache", "vs optimum", ""]]
    for each in found.candidates:
        x = each.figures
        rows.append(
            [
                f"{'>' if each.chosen else ' '} {each.title}",
                _number(x.F),
                f"{float(x.R):.3f}",
                _times(each.gain),
                format_share(x.mean_cache)
                if size is None
                else format_size(float(x.mean_cache * size)),
                _times(each.distance(found.share)),
                "" if each.fits else "too large",
            ]
        )
    return aligned(rows)


def _verdict(found: "Comparison") -> str:
    x, plan = found.chosen, found.plan
    exact = len(str(x.R)) < len(str(_LONGEST_NUMBER))
    lines = [
        f"Chosen: {x.describe()}.",
        f"It cuts a segment into F = {_packets(x.F)} and sends {_packets(x.transmissions)} to "
        f"serve every client a different one: R = {x.R if exact else format(float(x.R), '.6g')}.",
    ]
    if not plan:
        lines.append("That is past the limits for serving, so these figures are from formulas.")
    elif found.active < plan.K:
        lines.append(
            f"With {found.active} of the clients asking, it sends {found.load:.3f} files' worth "
            "on average."
        )
    if found.formula:
        lines.append(
            f"That is {float(x.R / found.formula):.3f} times the {float(found.formula):.3f} of "
            "Maddah-Ali and Niesen's formula for decentralised placement, which a larger F nears."
        )
    if found.outweighed:
        lines.append(
            "The plans with a lower R would send more here, because R assumes that every client "
            "asks, each for a different file, and that no file needs padding."
        )
    if plan and plan.needs_upgrade:
        lines.append("Clients that run 1.0 must be upgraded to use this plan.")
    lines.append(
        "Gain is over unicast with the same caches. "
        f"The optimum at any F is R = {float(found.optimum):.3f}"
        + (", for equal caches of the mean size." if found.share < x.cache else ".")
    )
    return sentences(*lines)


def _costs(forecast: "Forecast", link: float) -> str:
    costs = {
        "Placing once, by multicast": (forecast.placement_bytes, forecast.placement_seconds),
        "Placing once, by TCP": (forecast.tcp_placement_bytes, forecast.tcp_placement_seconds),
        "One lesson": (forecast.lesson_bytes, forecast.lesson_seconds),
        "One lesson by plain HTTP": (forecast.http_lesson_bytes, forecast.http_lesson_seconds),
        "One lesson by multicast, no cache": (
            forecast.multicast_lesson_bytes,
            forecast.multicast_lesson_seconds,
        ),
    }
    rows = [
        [f"  {name}", format_size(size), duration(time)] for name, (size, time) in costs.items()
    ]
    opening = sentences(
        f"Each client needs {format_size(forecast.disk_bytes)} of disk. A lesson is "
        f"{counted(forecast.active, 'client')} asking for one file each. On a link of "
        f"{format_rate(link)}, with headers:"
    )
    return f"{opening}\n\n{aligned(rows)}"


def _payback(forecast: "Forecast") -> str:
    def pays(lessons: int | None) -> str:
        return "never pays" if lessons is None else f"has paid after {counted(lessons, 'lesson')}"

    if not forecast.placement_bytes:
        return "Nothing is placed, so there is nothing to pay back."
    return sentences(
        f"Against plain HTTP, placing by multicast {pays(forecast.lessons_to_pay)}, "
        f"and placing by TCP {pays(forecast.tcp_lessons_to_pay)}. Against multicast with no cache, "
        f"placing by multicast {pays(forecast.lessons_to_pay_against_multicast)}."
    )


def _growth(growth: "Growth", K: int) -> str:
    clients, extra = growth.clients, growth.clients - K
    twins = (
        f"With {counted(extra, 'more client')} as twins (--extra-clients {extra}), "
        f"R = {growth.twins_R:.3f} when all {clients} ask, and only the newcomers place."
    )
    if growth.new_plan_R is None:
        return sentences(twins, f"No new plan can have {clients} clients.")
    return sentences(
        twins,
        f"With a new plan (--clients {clients}), R = {growth.new_plan_R:.3f}, and all {clients} "
        f"place afresh. It would be {growth.new_plan}.",
    )


def _number(number: int, longest: int = _LONGEST_NUMBER) -> str:
    return f"{number:,}" if number < longest else f"{number:.3e}"


def _packets(number: int) -> str:
    return "1 packet" if number == 1 else f"{_number(number)} packets"


def _times(ratio: Fraction | None) -> str:
    return "-" if ratio is None else f"{float(ratio):.2f}x"
