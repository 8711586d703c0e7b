"""How costs grow with the number of clients and the size of files."""

import json
from fractions import Fraction

from benchmarks.bench import Bench, Case
from benchmarks.lab import bits_per_second
from benchmarks.library import MIB
from benchmarks.product import Deployment, ask

_FILE_SIZE = 4 * MIB
_PROJECTED = 256


def _measure_clients(bench: Bench, count: int) -> None:
    label = f"K = {count}"
    with bench.testbed(count, "100M", bench.files(count, _FILE_SIZE)) as bed:
        deployment, size = Deployment(bed), bed.library.file_size
        bench.place(deployment, f"placement for {label}")
        for run in bench.deliveries(label, lambda: deployment.deliver(bed.library.one_each(count))):
            bench.add(f"{label}: R of the plan", float(Fraction(run.reports[0]["R"])), "files")
            bench.add(f"{label}: on the wire", run.wire_bytes / size, "files")
            bench.add(f"{label}: cached unicast", run.total("uncoded_bytes") / size, "files")
            bench.add(f"{label}: control traffic sent", run.total("control_bytes") / 1e3, "kB")
            bench.add(f"{label}: server CPU", run.total("cpu_seconds"), "s")


def clients(bench: Bench) -> None:
    for count in (4, 8, 16, 32, 64):
        with bench.attempt(f"K = {count}"):
            _measure_clients(bench, count)
    with bench.testbed(0, None, {}) as bed:
        argv = ("plan", "--json", "--clients", _PROJECTED, "--cache", "1/2")
        plan = json.loads(ask(bed.lab.server, bed.folder, *argv))
    label, load = f"K = {_PROJECTED}, **projection**", float(Fraction(plan["R"]))
    bench.add(f"{label}: R of the plan", load, "files")
    bench.add(f"{label}: cached unicast", _PROJECTED * float(1 - Fraction(plan["cache"])), "files")
    seconds = 8 * load * bench.scaled(_FILE_SIZE) / bits_per_second("100M")
    bench.add(f"{label}: payload's time on the link", seconds, "s")
    bench.note(f"K = {_PROJECTED} was not run: its rows are the planner's, and leave out headers.")
    bench.note("Cached unicast is the server's count of what the same caches lacked, not a run.")


def _peaks(bench: Bench, mebibytes: int) -> dict[str, int]:
    label = f"{mebibytes} MiB files"
    with bench.testbed(8, "1G", bench.files(2, mebibytes * MIB), offloads=True) as bed:
        deployment = Deployment(bed)
        placement = bench.place(deployment, f"placement of {label}")
        runs = list(bench.deliveries(label, lambda: deployment.deliver(bed.library.one_each(8))))
    peaks = {
        "Server": max(placement.server_peak, *(run.server_peak for run in runs)),
        "Client": max(placement.client_peak, *(run.client_peak for run in runs)),
    }
    for role, peak in peaks.items():
        bench.add(f"{role}'s peak, {label}", peak / 1e6, "MB", at_most=300)
    return peaks


def memory(bench: Bench) -> None:
    bench.note("Peaks are the highest resident size of any placement or delivery process.")
    small, large = _peaks(bench, 64), _peaks(bench, 640)
    for role in small:
        change = 100 * abs(large[role] / small[role] - 1)
        bench.add(f"{role}'s peaks differ by", change, "%", at_most=20)


CASES = [
    Case("clients", "4 to 64 clients, different 4 MiB files, 100 Mbit/s", clients),
    Case("memory", "Peak memory: 8 clients, two files of 64 or 640 MiB, 1 Gbit/s", memory),
]
