"""Workloads of a service: late arrivals, skewed demand, many files, huge files, long uptime."""

import contextlib
import random
from functools import partial

from benchmarks.bench import Bench, Case
from benchmarks.library import GIB, KIB, MIB, Demands
from benchmarks.peers import CACHED_HTTP, UFTP
from benchmarks.process import BenchError, Process, wait_all
from benchmarks.product import PRODUCT, Deployment, launch

_SEED = 1
_MEMORY_LIMIT_MB = 400


def staggered(bench: Bench) -> None:
    arrivals = [2 * client / 7 for client in range(8)]
    with bench.testbed(8, "100M", bench.files(8, 64 * MIB)) as bed:
        deployment, size = Deployment(bed), bed.library.file_size
        bench.place(deployment)
        deliver = partial(deployment.deliver, bed.library.one_each(8), arrivals=arrivals)
        for run in bench.deliveries(PRODUCT, deliver):
            bench.add("On the wire", run.wire_bytes / size, "files", at_most=1.35)
            bench.add("Payload of cached unicast", run.total("uncoded_bytes") / size, "files")


def zipf(bench: Bench) -> None:
    bench.note(
        "24 files of 0.2 to 20 MiB, evenly spread on a log scale. Each client asks for 4, drawn"
        " with Zipf exponent 0.8. Cached HTTP is cached unicast, and UFTP is plain multicast."
    )
    chance = random.Random(_SEED)
    lengths = [bench.scaled(int(0.2 * MIB * 100 ** (step / 23))) for step in range(24)]
    chance.shuffle(lengths)
    sizes = {f"rank-{rank:02}": length for rank, length in enumerate(lengths, 1)}
    weights = [rank**-0.8 for rank in range(1, 25)]
    demands = [
        list(dict.fromkeys(chance.choices(list(sizes), weights, k=64)))[:4] for _ in range(8)
    ]
    with bench.testbed(8, "100M", sizes) as bed:
        with bench.attempt(PRODUCT):
            deployment = Deployment(bed)
            bench.place(deployment)
            for run in bench.deliveries(PRODUCT, partial(deployment.deliver, demands)):
                bench.add("Demanded", run.total("demanded_bytes") / 1e6, "MB")
        for peer in (CACHED_HTTP, UFTP):
            bench.run_peer(peer, bed, demands)
            bench.ratio(f"Fewer bytes than {peer}", peer, PRODUCT, "wire_bytes")
            bench.ratio(f"Faster than {peer}", peer, PRODUCT)


def _folders(folders: int, files: int, size: int) -> dict[str, int]:
    return {f"folder-{i}/{j:05}": size for i in range(folders) for j in range(files)}


def small_files(bench: Bench) -> None:
    demands = [[f"folder-{client}"] for client in range(8)]
    with bench.testbed(8, "100M", _folders(8, bench.scaled(2000), 4 * KIB)) as bed:
        with bench.attempt(PRODUCT):
            deployment = Deployment(bed)
            bench.place(deployment)
            for run in bench.deliveries(PRODUCT, partial(deployment.deliver, demands)):
                bench.add("Whole commands", run.command_seconds, "s", at_most=15)
                share = run.wire_bytes / run.total("uncoded_bytes")
                bench.add("Bytes over cached unicast's payload alone", share, "×", at_most=1)
        bench.run_peer(CACHED_HTTP, bed, demands)
        bench.ratio(f"Bytes over {CACHED_HTTP}", PRODUCT, CACHED_HTTP, "wire_bytes", at_most=1)


def _list(deployment: Deployment) -> tuple[Process, Process]:
    """The ended server and `cacheclient ls`."""
    bed = deployment.bed
    argv = ("cacheclient", "ls", "--recursive", "--invite", deployment.invite)
    with (
        deployment.serving() as server,
        launch("ls", bed.lab.clients[0], bed.folder, *argv) as listing,
    ):
        if (last := bed.library.names[-1]) not in listing.wait().stdout:
            raise BenchError(f"`cacheclient ls` does not show {last}.")
    return server, listing


def _whole_life(
    bench: Bench, label: str, sizes: dict[str, int], demands: Demands
) -> dict[str, float]:
    """Start, place, list and deliver a library. Returns each step's seconds."""
    with bench.testbed(2, None, sizes, offloads=True) as bed:
        deployment = Deployment(bed)
        placement = bench.place(deployment, f"placement of {label}")
        server, listing = _list(deployment)
        runs = list(bench.deliveries(label, partial(deployment.deliver, demands)))
    steps = {
        "first start": placement.server_start_seconds,
        "restart": deployment.server_start_seconds,
        "sync": placement.command_seconds,
        "ls": listing.seconds,
        "join": bench.result.median(label, "command_seconds"),
    }
    for step, seconds in steps.items():
        bench.add(f"{label}: {step}", seconds, "s")
    peaks = {
        "server": max(server.peak_bytes, placement.server_peak, *(run.server_peak for run in runs)),
        "sync": placement.client_peak,
        "ls": listing.peak_bytes,
        "join": max(run.client_peak for run in runs),
    }
    for role, peak in peaks.items():
        if not peak:
            raise BenchError(f"The {role} process ended before its memory was sampled.")
        bench.add(f"{label}: peak of {role}", peak / 1e6, "MB", at_most=_MEMORY_LIMIT_MB)
    return steps


def _growth(bench: Bench, small: dict[str, float], large: dict[str, float]) -> None:
    for step in small:
        bench.add(f"Time of {step} for ten times the library", large[step] / small[step], "×")


def many_files(bench: Bench) -> None:
    bench.note("Files are 1 KiB, in folders of 1,000. Each client fetches one folder.")
    demands = [["folder-0"], ["folder-1"]]
    small, large = (
        _whole_life(bench, f"{count},000 files", _folders(count, bench.scaled(1000), KIB), demands)
        for count in (10, 100)
    )
    _growth(bench, small, large)


def huge_file(bench: Bench) -> None:
    small, large = (
        _whole_life(bench, label, {"image": bench.scaled(size)}, [["image"]] * 2)
        for label, size in (("512 MiB", GIB // 2), ("5 GiB", 5 * GIB))
    )
    _growth(bench, small, large)


def _fetch_once(deployment: Deployment, server: Process, number: int) -> None:
    names = deployment.bed.library.names
    demands = [[names[(number + client) % len(names)]] for client in range(deployment.count)]
    with deployment.bed.outputs(demands) as outs, contextlib.ExitStack() as stack:
        joins = [
            stack.enter_context(deployment.client(client, "join", *demands[client], "--out", out))
            for client, out in enumerate(outs)
        ]
        wait_all(joins, server)
        server.wait_for(lambda: len(deployment.reports()) >= number, f"report {number}", 30)


def soak(bench: Bench) -> None:
    bench.note("Run once, whatever `--runs` says.")
    count = max(2, bench.scaled(200))
    marks = sorted({1, max(1, count // 10), count // 2, count})
    with bench.testbed(2, None, bench.files(4, MIB)) as bed:
        deployment = Deployment(bed)
        bench.place(deployment)
        with deployment.serving() as server:
            for number in range(1, count + 1):
                _fetch_once(deployment, server, number)
                if number in marks:
                    bench.add(
                        f"After {number}: server's resident size", server.memory() / 1e6, "MB"
                    )
                    bench.add(f"After {number}: server's open files", server.open_files())


CASES = [
    Case("staggered", "8 clients arriving over 2 s, different 64 MiB files, 100 Mbit/s", staggered),
    Case("zipf", "Zipf demands for unequal files: 8 clients, 100 Mbit/s", zipf),
    Case("small-files", "8 clients, each 2,000 different 4 KiB files, 100 Mbit/s", small_files),
    Case("many-files", "Libraries of 10,000 and 100,000 files: 2 clients, unshaped", many_files),
    Case("huge-file", "A file of 512 MiB and one of 5 GiB: 2 clients, unshaped", huge_file),
    Case("soak", "200 deliveries by one server: 2 clients, different 1 MiB files", soak),
]
