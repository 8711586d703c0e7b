"""Measure codedcache beside HTTP, UFTP and udpcast on a LAN of network namespaces."""

import argparse
import contextlib
import operator
import resource
import signal
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import environment, results, table
from benchmarks.bench import Bench, Case
from benchmarks.cases import GROUPS
from benchmarks.fleet.scenario import Scenario
from benchmarks.lab import Lab
from benchmarks.namespace import find_tool

_CASES = {case.name: case for cases in GROUPS.values() for case in cases}
_PACKAGES = {
    "ethtool": "ethtool",
    "nginx": "nginx-light",
    "curl": "curl",
    "uftp": "uftp",
    "udp-sender": "udpcast",
}


def _positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number above 0")
    return int(text)


def _fleet_setting(text: str) -> str:
    try:
        Scenario().changed(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return text


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="cases or groups of them (default: all)")
    add("--list", action="store_true", help="show the groups and cases")
    add("--runs", type=_positive, default=3, help="runs, or seeds of a fleet (default: 3)")
    add(
        "--out",
        type=Path,
        default=Path("bench-results"),
        metavar="DIR",
        help="where results go, merged with those already there (default: bench-results)",
    )
    add(
        "--work",
        type=Path,
        metavar="DIR",
        help="where all tools write; generated files stay for next time (default: inside --out,"
        " removed at the end)",
    )
    add(
        "--peers",
        choices=("needed", "all", "none"),
        default="needed",
        help="run the peers that a case compares with (default), all four in each race, or none",
    )
    add("--shrink", type=_positive, default=1, metavar="N", help="a trial, with sizes divided by N")
    add("--together", type=_positive, default=1, metavar="N", help="a fleet's seeds to run at once")
    add(
        "--fleet",
        type=_fleet_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change the fleets, as in sites=8, video_mib=24 or seed=4; it can be repeated",
    )
    options = parser.parse_intermixed_args()
    if unknown := [name for name in options.cases if name not in {*GROUPS, *_CASES}]:
        parser.error(f"there is no case or group '{unknown[0]}'; see --list")
    return options


def _select(names: list[str]) -> list[Case]:
    chosen = [case for name in names or GROUPS for case in GROUPS.get(name) or [_CASES[name]]]
    return list(dict.fromkeys(chosen))


def _obstacles() -> list[str]:
    found = [reason] if (reason := Lab.available()) else []
    if missing := [package for tool, package in _PACKAGES.items() if not find_tool(tool)]:
        found.append(f"packages are missing; run `apt-get install {' '.join(missing)}`")
    return found


def _measure(case: Case, options: argparse.Namespace, work: Path) -> results.Result:
    print(f"{case.name}: {case.title}", file=sys.stderr)
    settings = {"runs": options.runs, "shrink": options.shrink, "peers": options.peers}
    settings |= {"together": options.together, "fleet": options.fleet}
    result = results.Result(case.title, settings, environment.describe(work))
    bench, start = Bench(work, result=result, out=options.out, **settings), time.monotonic()
    before = environment.cpu_ticks()
    with bench.attempt(case.name):
        case.run(bench)
    total, stolen = map(operator.sub, environment.cpu_ticks(), before)
    bench.add("CPU time taken by the hypervisor", 100 * stolen / max(1, total), "%")
    result.wall_seconds = round(time.monotonic() - start, 1)
    return result


def _store(out: Path, name: str, result: results.Result) -> None:
    merged = results.load(out / "results.json") | {name: result}
    merged = {name: merged[name] for name in _CASES if name in merged}
    results.save(out / "results.json", merged)
    (out / "results.md").write_text(table.document(merged))


def _plot(out: Path) -> None:
    # Imported last: a measured program's peak memory can be read exactly only while it is above
    # this process's own.
    from benchmarks.plot import draw_gain, draw_race

    saved = results.load(out / "results.json")
    draw_race([saved[case.name] for case in GROUPS["race"] if case.name in saved], out / "race.png")
    draw_gain(saved, out / "gain-against-sites.png")


def main() -> int:
    options = _parse()
    if options.list:
        for group, cases in GROUPS.items():
            print(group, *(f"  {case.name:18}{case.title}" for case in cases), sep="\n")
        return 0
    if obstacles := _obstacles():
        print(*(f"Cannot run: {reason}." for reason in obstacles), sep="\n", file=sys.stderr)
        return 1
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    _, most_descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)  # Each player takes two.
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_descriptors, most_descriptors))
    options.out.mkdir(parents=True, exist_ok=True)
    failed, missed = [], []
    with contextlib.ExitStack() as stack:
        work = options.work or stack.enter_context(
            tempfile.TemporaryDirectory(prefix="work-", dir=options.out)
        )
        work = Path(work).resolve()
        work.mkdir(parents=True, exist_ok=True)
        for case in _select(options.cases):
            result = _measure(case, options, work)
            _store(options.out, case.name, result)
            print(table.section(case.name, result), flush=True)
            if result.failures:
                failed.append(case.name)
            if any(figure.met is False for figure in result.figures):
                missed.append(case.name)
    _plot(options.out)
    print(f"Results are in {options.out}.", file=sys.stderr)
    for what, names in ("Missed a target", missed), ("Failed", failed):
        if names:
            print(f"{what}: {' '.join(names)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        print("Stopped. The cases that had finished are saved.", file=sys.stderr)
        sys.exit(130)
