"""The planner's choice beside the paper's scheme, with every client a process on one host."""

import json
from fractions import Fraction
from functools import partial

from benchmarks.bench import Bench, Case
from benchmarks.library import KIB, MIB
from benchmarks.process import BenchError
from benchmarks.product import ask


def _demo(bench: Bench, count: int, scheme: str) -> None:
    kibibytes = bench.scaled(8 * MIB // KIB)
    argv = ("demo", "--json", "--clients", count, "--scheme", scheme, "--size", f"{kibibytes}KiB")
    with bench.testbed(0, None, {}) as bed:
        report = json.loads(ask(bed.lab.server, bed.folder, *argv))
    if (verified := sum(bool(each["verified"]) for each in report["clients"])) != count:
        raise BenchError(f"Only {verified} of {count} clients verified their files.")
    size, load = report["demanded_bytes"] / count, float(Fraction(report["R"]))
    bench.note(f"`{scheme}` ran as `{report['scheme']}`, caching {report['cache']} of the library.")
    bench.add(f"{scheme}: F", report["F"], "packets")
    bench.add(f"{scheme}: R of the plan", load, "files")
    bench.add(f"{scheme}: coded payload", report["coded_bytes"] / size, "files")
    sent = report["packets"] / (report["rounds"] * report["transmissions"])
    bench.add(f"{scheme}: packets a round over R·F", sent, "×", at_most=1.01)
    payload = report["coded_bytes"] / (load * size)
    bench.add(f"{scheme}: coded payload over R × file size", payload, "×", at_most=1.01)
    bench.add(f"{scheme}: all socket writes", report["wire_bytes"] / size, "files")
    bench.add(f"{scheme}: delivery", report["seconds"], "s")


def compare(bench: Bench, count: int) -> None:
    for scheme in ("auto", "bounded"):
        with bench.attempt(scheme):
            for _ in range(bench.runs):
                _demo(bench, count, scheme)


CASES = [
    Case(
        f"schemes-{count}",
        f"`auto` beside `bounded`: {count} clients, 8 MiB files, loopback",
        partial(compare, count=count),
    )
    for count in (24, 50)
]
