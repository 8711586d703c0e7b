"""The plots of `plan` and `sweep`. They are drawn straight to files and need no display."""

import os
from collections.abc import Callable, Sequence
from fractions import Fraction
from math import log10, nan
from pathlib import Path
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from matplotlib.transforms import ScaledTranslation

from cachesrv.experiments.trials import Conditions, Result, Setting
from cachesrv.planning.curves import Curve
from cachesrv.planning.options import common_title, family_plan
from codedcache.errors import CodedCacheError, UsageError
from codedcache.schemes.bounded import Bounded
from codedcache.schemes.families import FAMILIES
from codedcache.schemes.limits import most_packets
from codedcache.schemes.mn import optimum
from codedcache.schemes.plan import Plan
from codedcache.schemes.planner import bounded_settings
from codedcache.system.files import check_output
from codedcache.units import counted, format_share, format_size, printable

FORMATS = ("png", "svg", "pdf")

# These colours are distinct to colour-blind readers too.
_COLOURS = {
    "bounded": "#0072b2",
    "mn": "#d55e00",
    "yan": "#009e73",
    "grid": "#cc79a7",
    "subsets": "#e69f00",
    "uncoded": "#7f7f7f",
}
_OTHER_COLOURS = ("#56b4e9", "#000000", "#882255")
_SWEEP_COLOURS = (*_COLOURS.values(), *_OTHER_COLOURS)
_MOST_MARKERS = 33
"""On a curve with more points, the markers would run into each other."""
_RATE = "R (files sent to serve every client)"
_LOG_PACKETS = "log₁₀ F"
_SHARE = "cached share (M/N)"


def check_path(path: Path, beside: Path | None = None) -> str:
    """The format that the file's name asks for. `beside` is the command's other output."""
    if beside and os.path.realpath(beside) == os.path.realpath(path):
        raise UsageError(
            f"The CSV and the plot would both be {printable(str(path))}; "
            "end the CSV's name in .csv, or give another --plot."
        )
    kind = path.suffix[1:].lower()
    if kind not in FORMATS:
        raise UsageError(f"Cannot plot to {printable(str(path))}; end it in .png, .svg or .pdf.")
    check_output(path, "the plot")
    return kind


def plot_families(path: Path, chosen: Plan, share: Fraction, limit: int) -> None:
    """The lowest R that each family reaches as the limit on F grows."""
    check_path(path)
    caching = "each caching" if share >= chosen.cache else "caching on average"
    figure, axes = _canvas(f"{counted(chosen.K, 'client')}, {caching} {float(share) * 100:.4g}%")
    most = most_packets(chosen.K)
    for index, name in enumerate(FAMILIES):
        plans = _staircase(name, chosen.K, share, most)
        sizes, rates = [plan.F for plan in plans], [float(plan.R) for plan in plans]
        colour = _colour(name, index)
        title = common_title(name, plans)
        if name == Bounded.name and (share * chosen.K).denominator != 1:
            title += f", at share {format_share(plans[-1].cache)}"
        axes.step([*sizes, most], [*rates, rates[-1]], where="post", color=colour, label=title)
        axes.plot(sizes, rates, "o", color=colour, markersize=3.5)
    best = float(optimum(chosen.K, share))
    axes.axhline(best, color="black", linestyle="--", linewidth=1, label="optimum at any F")
    axes.axvline(limit, color="black", linestyle=":", linewidth=1, label="--max-packets")
    _ring(axes, chosen.F, float(chosen.R))
    axes.set(xscale="log", xlabel="F (packets in a segment)", ylabel=_RATE)
    if best:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    figure.legend(loc="outside right center", frameon=False)
    _save(figure, path)


def plot_bounded(path: Path, chosen: Bounded) -> None:
    """The paper's figure: log F and R against n + 1."""
    settings = bounded_settings(chosen.K, chosen.cache)
    steps = [each.n + 1 for each in settings]
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    figure.suptitle(f"The bounded scheme: {counted(chosen.K, 'client')}, share {chosen.cache}")
    curves = {
        _LOG_PACKETS: [log10(each.F) for each in settings],
        _RATE: [float(each.R) for each in settings],
    }
    for axes, (label, values) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        axes.plot(steps, values, "o-", color=_COLOURS["bounded"], markersize=3.5, label="bounded")
        axes.axhline(values[-1], color=_COLOURS["mn"], linestyle="--", linewidth=1, label="mn")
        for step, value, each in zip(steps, values, settings, strict=True):
            if each == chosen:
                _ring(axes, step, value)
        axes.set(xlabel="n + 1", ylabel=label)
        axes.set_ylim(bottom=0)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        _style(axes)
    figure.axes[-1].legend(frameon=False)
    _save(figure, path)


def plot_curves(path: Path, K: int, curves: Sequence[Curve]) -> None:
    """R against the cached share, with log F beside it."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    figure.suptitle(f"{counted(K, 'client')}, each wanting a different file")
    rates, packets = figure.subplots(1, 2)
    bounded = [curve for curve in curves if curve.name == Bounded.name]
    for curve in curves:
        colour = _COLOURS["uncoded" if curve.name == "uncoded" else "mn"]
        style: dict[str, Any] = {"color": colour, "marker": "o", "markersize": 3}
        if curve in bounded:
            style["color"] = colormaps["viridis"](0.85 * (1 - bounded.index(curve) / len(bounded)))
        elif curve.name == "optimum":
            style = {"color": "black", "linestyle": "--", "marker": "x" * (len(curve.points) == 1)}
        if len(curve.points) > _MOST_MARKERS:
            style["marker"] = ""
        shares = [float(point.share) for point in curve.points]
        rates.plot(shares, [float(x.R) for x in curve.points], label=curve.title, **style)
        packets.plot(shares, [log10(x.F) for x in curve.points], **style)
    for axes, label in (rates, _RATE), (packets, _LOG_PACKETS):
        axes.set(xlabel=_SHARE, ylabel=label)
        axes.set_ylim(bottom=0)
        _style(axes)
    figure.legend(loc="outside right center", frameon=False)
    _save(figure, path)


def plot_sweep(path: Path, results: Sequence[Result], conditions: Conditions) -> None:
    """The theory as lines, and over them the measured means with their 95% intervals."""
    figure, axes = _canvas(_describe(conditions, [each.setting for each in results]))
    x_name, curves = _sweep_curves(results)
    every_x = sorted({x for points in curves.values() for x in points if x is not None})
    for index, (title, points) in enumerate(curves.items()):
        colour, own = _SWEEP_COLOURS[index % len(_SWEEP_COLOURS)], list(points.values())
        xs = [every_x[-1] if x is None else x for x in points]
        # A line breaks where its scheme was skipped. One value that holds for every x is level.
        line: list[float] = every_x
        on_line = [points.get(x) or points.get(None) for x in every_x]
        if not x_name:
            line, on_line = [xs[0] - 0.3, xs[0] + 0.3], [*own, *own]
        theory = [each.theory if each else nan for each in on_line]
        axes.plot(line, theory, "_-", color=colour, markersize=12, label=f"{_plain(title)}: R")
        if own[0].setting.formula is not None:
            formula = [(each and each.setting.formula) or nan for each in on_line]
            axes.plot(line, formula, ":", color=colour, label=f"{_plain(title)}: its formula")
        # The two means stand a little apart, so that their bars do too.
        beside = axes.transData + ScaledTranslation(0.1, 0, figure.dpi_scale_trans)
        for marker, means in ("o", [x.payload for x in own]), ("x", [x.wire for x in own]):
            values, margins = [x.mean for x in means], [x.margin or 0 for x in means]
            bars = margins if conditions.trials > 1 else None
            drawn = axes.errorbar(xs, values, bars, fmt=marker, color=colour, mfc="none", capsize=3)
            for part in drawn.get_children() if marker == "x" else ():
                part.set_transform(beside)
        for x, each in zip(xs, own, strict=True):
            if each.tcp_trials:
                axes.annotate("TCP", (x, each.wire.mean), (6, 4), textcoords="offset points")
    for mark, meaning in ("o", "coded payload"), ("x", "on the wire"):
        axes.plot([], [], mark, color="black", fillstyle="none", label=meaning)
    axes.set(xlabel=x_name, ylabel="bytes sent / file size")
    axes.set_ylim(0, axes.get_ylim()[1] * 1.05)
    if not x_name:
        axes.set_xticks(every_x, [_plain(title) for title in curves])
    elif x_name != _SHARE:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside right center", frameon=False, title="R is for different demands")
    _save(figure, path)


def _sweep_curves(results: Sequence[Result]) -> tuple[str, dict[str, dict[float | None, Result]]]:
    """The name of the x axis, and each curve's results by x. The axis is the first of n, the share
    and K that varies, and any other that varies parts the curves. If none does, the schemes stand
    side by side."""
    settings = [each.setting for each in results]
    values: dict[str, Callable[[Setting], Any]] = {
        "n": lambda setting: setting.options.n,
        "share": lambda setting: setting.share,
        "K": lambda setting: setting.plan.K,
    }
    if len({x.share * x.plan.K for x in settings}) < len({x.share for x in settings}):
        # The sweep was over K at fixed values of t, which is then what parts the curves.
        values = {"n": values["n"], "K": values["K"], "t": lambda x: x.share * x.plan.K}
    varying = [
        name
        for name, value in values.items()
        if len({(x.scheme, value(x)) for x in settings}) > len({x.scheme for x in settings})
    ]
    groups: dict[tuple[str, str], list[Result]] = {}
    for each in results:
        others = "".join(f", {name} = {values[name](each.setting)}" for name in varying[1:])
        groups.setdefault((each.setting.scheme, others), []).append(each)
    curves: dict[str, dict[float | None, Result]] = {}
    for position, ((scheme, others), own) in enumerate(groups.items()):
        title = common_title(scheme, [each.setting.plan for each in own]) + others
        xs = [values[varying[0]](each.setting) if varying else position for each in own]
        pairs = sorted(zip(xs, own, strict=True), key=lambda pair: pair[0] or 0)
        curves[title] = {None if x is None else float(x): each for x, each in pairs}
    names = {"n": "n", "share": _SHARE, "K": "clients (K)", "t": "t"}
    return names[varying[0]] if varying else "", curves


def _describe(conditions: Conditions, settings: Sequence[Setting]) -> str:
    Ks, shares = {each.plan.K for each in settings}, {each.share for each in settings}
    files = counted(conditions.files, "file") if conditions.files else "files"
    setup = [
        *([f"K = {Ks.pop()}"] if len(Ks) == 1 else []),
        *([f"share {format_share(shares.pop())}"] if len(shares) == 1 else []),
        f"{files} of {format_size(conditions.file_bytes)}",
        *([] if conditions.zipf is None else [f"Zipf {conditions.zipf:g}"]),
        f"{conditions.loss_percent:g}% loss",
        f"MTU {conditions.mtu}",
    ]
    means = f"Means of {conditions.trials:,} trials, with 95% intervals"
    return f"{means if conditions.trials > 1 else 'One trial at each point'}\n{', '.join(setup)}"


def _staircase(name: str, clients: int, share: Fraction, limit: int) -> list[Plan]:
    """A family's best plans by rising F, each at least a quarter smaller than the next."""
    plans = []
    while limit and (plan := family_plan(name, clients, share, limit)):
        plans.append(plan)
        limit = plan.F * 3 // 4
    return plans[::-1]


def _colour(scheme: str, index: int) -> str:
    return _COLOURS.get(scheme, _OTHER_COLOURS[index % len(_OTHER_COLOURS)])


def _plain(text: str) -> str:
    """Text that matplotlib will not read as a formula."""
    return printable(text).replace("$", r"\$")


def _canvas(title: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(9, 4.8), layout="constrained")
    axes = figure.add_subplot(title=title)
    _style(axes)
    return figure, axes


def _style(axes: Axes) -> None:
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def _ring(axes: Axes, x: float, y: float) -> None:
    axes.plot(x, y, "o", color="black", fillstyle="none", markersize=11, label="chosen")


def _save(figure: Figure, path: Path) -> None:
    try:
        figure.savefig(path, format=check_path(path), dpi=120)
    except OSError as error:
        raise CodedCacheError(f"Cannot write {printable(str(path))}: {error.strerror}.") from None
