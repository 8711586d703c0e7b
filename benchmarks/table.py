"""Results as Markdown."""

from collections.abc import Iterable
from typing import Any

from benchmarks.results import Figure, Result


def _number(value: float) -> str:
    if abs(value) >= 100 or value == int(value):
        return f"{value:,.0f}"
    return f"{value:.1f}" if abs(value) >= 10 else f"{value:.{2 if abs(value) >= 2 else 3}f}"


def _table(header: list[str], rows: Iterable[list[str]]) -> list[str]:
    return [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)] + [""]


def _figure_row(figure: Figure) -> list[str]:
    target = ""
    if figure.at_least is not None:
        target = f"≥ {figure.at_least:g} {figure.unit}"
    elif figure.at_most is not None:
        target = f"≤ {figure.at_most:g} {figure.unit}"
    low, high = _number(min(figure.values)), _number(max(figure.values))
    return [
        figure.name,
        f"{_number(figure.median)} {figure.unit}".strip(),
        f"{low} to {high}" if low != high else "",
        target.strip(),
        {True: "met", False: "**missed**", None: ""}[figure.met],
    ]


def section(name: str, result: Result) -> str:
    lines = [f"## {result.title} (`{name}`)", ""]
    if (shrink := result.settings["shrink"]) != 1:
        lines += [f"**A trial only: sizes were divided by {shrink}.**", ""]
    if result.transfers:
        rows = [
            [
                label,
                str(len(runs)),
                f"{result.median(label):.2f}",
                f"{result.median(label, 'command_seconds'):.2f}",
                f"{result.median(label, 'wire_bytes') / 1e6:,.1f}",
            ]
            for label, runs in result.transfers.items()
        ]
        lines += _table(["Transfer", "Runs", "Seconds", "Whole command", "MB on the wire"], rows)
    if result.figures:
        header = ["Figure", "Median", "Range", "Target", "Result"]
        lines += _table(header, map(_figure_row, result.figures))
    for note in result.notes:
        lines += [note, ""]
    for failure in result.failures:
        lines += ["**Failed:**", "", "```", failure, "```", ""]
    return "\n".join(lines)


def _machine(facts: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in facts["versions"].items())
    return (
        f"{facts['cores']} cores of {facts['cpu']} for all hosts, {facts['memory_gib']} GiB,"
        f" Linux {facts['kernel']}, {facts['file_system']}, {facts['tcp']} TCP; {versions}."
    )


def document(results: dict[str, Result]) -> str:
    machines: dict[str, list[str]] = {}
    for name, result in results.items():
        machines.setdefault(_machine(result.environment), []).append(name)
    lines = ["# Benchmark results", ""]
    for machine, names in machines.items():
        lines += [machine if len(machines) == 1 else f"{', '.join(names)}: {machine}", ""]
    lines += [
        "Values are medians. Caches hold half of the library unless stated. Seconds are the",
        "report's for codedcache, and the sending or fetching commands' for its peers. Bytes on",
        "the wire are the kernel's count at the server's interface.",
        "",
    ]
    return "\n".join(lines + [section(name, result) for name, result in results.items()])
