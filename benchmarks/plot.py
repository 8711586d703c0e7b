"""Results as pictures."""

import textwrap
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.cases.fleet import GAIN, SITES_32
from benchmarks.cases.large_fleet import SIMULATED_SITES, gain_name
from benchmarks.peers import PEERS
from benchmarks.product import PRODUCT
from benchmarks.results import Result


def draw_race(results: list[Result], path: Path) -> None:
    """One panel of bars for each result in which at least two tools ran, if there are any."""
    fields = [
        (result, [tool for tool in (PRODUCT, *PEERS) if tool in result.transfers])
        for result in results
    ]
    fields = [(result, tools) for result, tools in fields if len(tools) > 1]
    if not fields:
        return
    heights = [len(tools) for _, tools in fields]
    figure = Figure(figsize=(8, 0.5 + 0.3 * sum(heights) + 0.6 * len(fields)), layout="constrained")
    panels = figure.subplots(len(fields), squeeze=False, height_ratios=heights)[:, 0]
    for panel, (result, tools) in zip(panels, fields, strict=True):
        seconds = [result.median(tool) for tool in tools]
        colours = ["#1769aa" if tool == PRODUCT else "#b0b7bf" for tool in tools]
        labels = [
            f"{result.median(tool):.2f} s, {result.median(tool, 'wire_bytes') / 1e6:,.0f} MB"
            for tool in tools
        ]
        panel.bar_label(panel.barh(tools, seconds, color=colours), labels, padding=4, fontsize=9)
        shrink = result.settings["shrink"]
        title = result.title + (f" (trial, sizes ÷ {shrink})" if shrink != 1 else "")
        panel.set_title(textwrap.fill(title, 80), loc="left", fontsize=10)
        panel.set_xlim(0, 1.25 * max(seconds))
        panel.invert_yaxis()
        panel.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlabel("Seconds until every client has its file; placement is not included")
    figure.savefig(path, dpi=130)


def draw_gain(results: dict[str, Result], path: Path) -> None:
    """The gain against the number of sites, if that has been simulated."""
    figures = {
        (case, each.name): each.median
        for case, result in results.items()
        for each in result.figures
    }
    if "sites-simulated" not in results or results["sites-simulated"].failures:
        return
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    panel = figure.subplots()
    for disks, colour in ("equal", "#1769aa"), ("mixed", "#d9730d"):
        gains = [figures["sites-simulated", gain_name(disks, sites)] for sites in SIMULATED_SITES]
        label = f"{disks.capitalize()} disks"
        panel.plot(SIMULATED_SITES, gains, "o--", c=colour, mfc="w", label=f"{label}, simulated")
        if measured := figures.get((f"sites-{disks}-0.8", GAIN)):
            panel.plot(SITES_32["sites"], measured, "D", c=colour, label=f"{label}, on sockets")
    panel.set_xscale("log")
    panel.set_xticks(SIMULATED_SITES, [f"{sites:,}" for sites in SIMULATED_SITES])
    panel.minorticks_off()
    panel.set_ylim(bottom=1)
    panel.set_xlabel("Sites, with Zipf 0.8 demand: 120 videos for 32 sites, and 2,000 for more")
    panel.set_ylabel("Times fewer bytes than the top files whole")
    panel.legend(frameon=False, loc="lower right")
    panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)
