"""The race as a picture: one panel of bars for each case."""

import textwrap
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.peers import PEERS
from benchmarks.product import PRODUCT
from benchmarks.results import Result


def draw(results: list[Result], path: Path) -> None:
    """Plot the results in which at least two tools ran, if there are any."""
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
