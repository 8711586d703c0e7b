"""Loss, unknown link rates, competing traffic and clients that fail."""

import contextlib
import csv
import signal
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from benchmarks.bench import Bench, Case
from benchmarks.lab import Lab, bits_per_second
from benchmarks.library import MIB
from benchmarks.peers import UDPCAST, UFTP
from benchmarks.process import TIMEOUT, Process
from benchmarks.product import Delivery, Deployment, ask

_ROUND_TRIP = 0.02
_SATELLITE_ROUND_TRIP = 0.6
_VICTIM = 7


@dataclass(frozen=True)
class Route:
    """Where the bottleneck is, and what else makes the way to the clients hard."""

    at_switch: bool
    delayed: bool = False
    small_buffers: bool = False

    def __str__(self) -> str:
        place = "switch port" if self.at_switch else "server's link"
        return place + ", 20 ms" * self.delayed + ", 208 KiB buffers" * self.small_buffers

    @property
    def options(self) -> list[str]:
        return ["--receive-buffer", "208KiB"] if self.small_buffers else []

    def apply(self, lab: Lab, rate: str) -> None:
        lab.shape_server(None if self.at_switch else rate)
        lab.shape_switch(rate if self.at_switch else None)
        lab.set_delay(_ROUND_TRIP if self.delayed else 0)


_EXTREMES = [Route(at_switch, hard, hard) for at_switch in (False, True) for hard in (False, True)]
_SINGLY = [Route(True, delayed=True), Route(True, small_buffers=True)]


def loss(bench: Bench) -> None:
    with bench.testbed(8, "100M", bench.files(8, 32 * MIB)) as bed:
        deployment = Deployment(bed)
        with bench.attempt("codedcache"):
            bench.place(deployment)
            deliver = partial(deployment.deliver, bed.library.one_each(8))
            for percent, most_bytes, most_time in (0, None, None), (5, 1.1, 1.3), (20, 1.35, None):
                label = f"{percent}% loss"
                bed.lab.set_loss(percent / 100)
                for run in bench.deliveries(label, deliver):
                    on_tcp = sum(each["tcp_fallback"] for each in run.clients.values())
                    bench.add(f"{label}: clients moved to TCP", on_tcp)
                if percent:
                    name = f"{label}: bytes over lossless"
                    bench.ratio(name, label, "0% loss", "wire_bytes", at_most=most_bytes)
                    bench.ratio(f"{label}: time over lossless", label, "0% loss", at_most=most_time)
        for peer in (UFTP, UDPCAST):
            clean, lossy = f"{peer}, 0% loss", f"{peer}, 5% loss"
            for share, label in (0, clean), (0.05, lossy):
                bed.lab.set_loss(share)
                bench.run_peer(peer, bed, [bed.library.names[:1]] * 8, label)
            bench.ratio(f"{lossy}: bytes over lossless", lossy, clean, "wire_bytes")
            bench.ratio(f"{lossy}: time over lossless", lossy, clean)
    bench.note("The peers send one file to all 8 clients, so their repairs serve as many.")


def simulated_loss(bench: Bench) -> None:
    """Both ways count the server's socket writes, so that only the maker of the loss differs."""
    sizes = bench.files(8, 8 * MIB)
    size = min(sizes.values())
    with bench.testbed(8, None, sizes) as bed:
        deployment = Deployment(bed)
        bench.place(deployment)
        deliver = partial(deployment.deliver, bed.library.one_each(8))
        for percent in 0, 5, 20:
            bed.lab.set_loss(percent / 100)
            for run in bench.deliveries(f"{percent}% by nftables", deliver):
                bench.add(f"{percent}% by nftables: wire", run.total("wire_bytes") / size, "files")
            options = "--clients", 8, "--size", size, "--loss", percent, "--trials", bench.runs
            files = "--out", "-", "--plot", bed.folder / "sweep.png"
            rows = ask(bed.lab.server, bed.folder, "sweep", *options, *files)
            for row in csv.DictReader(rows.splitlines()):
                bench.add(f"{percent}% by `sweep --loss`: wire", float(row["wire"]), "files")


def find_rate(
    bench: Bench, rate: str, size: int, paths: Sequence[Route] = _EXTREMES, count: int = 8
) -> None:
    bench.note("Only first transmissions count as use of the link; payload over TCP is repair.")
    with bench.testbed(count, None, bench.files(count, size), offloads=rate == "1G") as bed:
        deployment = Deployment(bed, "1/2" if count > 1 else "0")
        if count > 1:
            bench.place(deployment)
        for path in paths:
            with bench.attempt(str(path)):
                path.apply(bed.lab, rate)
                deliver = partial(deployment.deliver, bed.library.one_each(count), *path.options)
                for run in bench.deliveries(str(path), deliver):
                    share = 100 * run.link_share(bits_per_second(rate))
                    bench.add(f"{path}: share of the link", share, "%", at_least=85)
                    bench.add(f"{path}: repair", 100 * run.repair_share, "%", at_most=5)


def satellite(bench: Bench) -> None:
    bench.note("Only first transmissions count as use of the link.")
    with bench.testbed(8, "20M", bench.files(8, 128 * MIB)) as bed:
        deployment = Deployment(bed)
        bench.place(deployment)
        bed.lab.set_delay(_SATELLITE_ROUND_TRIP)
        deliver = partial(deployment.deliver, bed.library.one_each(8))
        for percent in (0, 1):
            label = f"{percent}% loss"
            bed.lab.set_loss(percent / 100)
            for run in bench.deliveries(label, deliver):
                share = 100 * run.link_share(bits_per_second("20M"))
                bench.add(f"{label}: share of the link", share, "%", at_least=90)
                bench.add(f"{label}: repair", 100 * run.repair_share, "%", at_most=percent + 3)


def policer(bench: Bench) -> None:
    with bench.testbed(4, None, bench.files(4, 64 * MIB)) as bed:
        deployment = Deployment(bed)
        bench.place(deployment)
        deliver = partial(deployment.deliver, bed.library.one_each(4))
        for label, frames in ("a bucket of one second", None), ("a bucket of 64 frames", 64):
            bed.lab.police("40M", frames)
            for run in bench.deliveries(label, deliver):
                again = 100 * (run.payload_bytes / run.total("coded_bytes") - 1)
                bench.add(f"{label}: sent again", again, "%", at_most=10)
                share = 100 * run.link_share(bits_per_second("40M"))
                bench.add(f"{label}: share of the limit", share, "%", at_least=85)


def _compete(bench: Bench, deployment: Deployment, path: Route, congestion: str) -> None:
    bed, label, link = deployment.bed, f"{congestion}, {path}", bits_per_second("100M")
    with bench.attempt(label):
        path.apply(bed.lab, "100M")
        for _ in range(bench.runs):
            with bed.lab.tcp_flow(0, congestion, TIMEOUT) as flow:
                run = deployment.deliver(bed.library.one_each(8), *path.options)
            share = 100 * flow.throughput(*run.interval) / link
            bench.add(f"{label}: TCP's share", share, "%", at_least=30 if path.at_switch else 20)
            ours = 100 * 8 * run.total("coded_bytes") / run.seconds / link
            bench.add(f"{label}: codedcache's share", ours, "%", at_least=30)


def fairness(bench: Bench) -> None:
    bench.note("Shares are payload during the delivery. The TCP flow has the link first.")
    with bench.testbed(8, None, bench.files(8, 32 * MIB)) as bed:
        deployment = Deployment(bed)
        bench.place(deployment)
        for path in _EXTREMES:
            for congestion in ("cubic", "bbr"):
                _compete(bench, deployment, path, congestion)


@contextlib.contextmanager
def _bad_port(lab: Lab, fault: str) -> Iterator[None]:
    if fault == "deaf":
        lab.block_multicast(_VICTIM)
    elif fault == "slow":
        lab.shape_client(_VICTIM, "10M")
    try:
        yield
    finally:
        lab.unblock_multicast(_VICTIM)
        lab.shape_client(_VICTIM, None)


def _deliver_with(deployment: Deployment, fault: str) -> Delivery:
    bed = deployment.bed
    trigger = bed.lab.server.tx_bytes() + bed.library.file_size // 4

    def interfere(joins: list[Process]) -> None:
        victim = joins[_VICTIM]
        victim.wait_for(lambda: bed.lab.server.tx_bytes() > trigger, "delivery")
        victim.send(signal.SIGKILL if fault == "killed" else signal.SIGSTOP)
        for join in joins:
            if join is not victim:
                join.wait()
        victim.send(signal.SIGCONT)

    with _bad_port(bed.lab, fault):
        return deployment.deliver(
            bed.library.one_each(8),
            meanwhile=interfere if fault in ("frozen", "killed") else None,
            doomed=_VICTIM if fault == "killed" else None,
        )


def _others_seconds(run: Delivery) -> float:
    return float(max(each["seconds"] for client, each in run.clients.items() if client != _VICTIM))


def stragglers(bench: Bench) -> None:
    bench.note(
        "A client is frozen or killed once a quarter of a file is on the wire. The frozen one"
        " is woken when the others are done, and must finish. The slow one has a 10 Mbit/s port."
    )
    with bench.testbed(8, "100M", bench.files(8, 32 * MIB)) as bed:
        deployment = Deployment(bed)
        bench.place(deployment)
        healthy = bench.deliveries("all healthy", partial(_deliver_with, deployment, "none"))
        baseline = min(map(_others_seconds, healthy))
        for fault, limit in ("frozen", 3), ("killed", 3), ("deaf", None), ("slow", None):
            label = f"one {fault}"
            with bench.attempt(label):
                for run in bench.deliveries(label, partial(_deliver_with, deployment, fault)):
                    cost = _others_seconds(run) - baseline
                    bench.add(f"{label}: cost to the others", cost, "s", at_most=limit)


CASES = [
    Case("simulated-loss", "The loss of `sweep --loss` beside that of nftables", simulated_loss),
    Case("loss", "Independent loss: 8 clients, different 32 MiB files, 100 Mbit/s", loss),
    Case(
        "rate-10m",
        "Finding 10 Mbit/s: 8 clients, different 16 MiB files",
        partial(find_rate, rate="10M", size=16 * MIB),
    ),
    Case(
        "rate-100m",
        "Finding 100 Mbit/s: 8 clients, different 64 MiB files",
        partial(find_rate, rate="100M", size=64 * MIB, paths=_EXTREMES + _SINGLY),
    ),
    Case(
        "rate-100m-solo",
        "Finding 100 Mbit/s with CPU to spare: 1 client, no cache, 64 MiB",
        partial(find_rate, rate="100M", size=64 * MIB, count=1),
    ),
    Case(
        "rate-1g",
        "Finding 1 Gbit/s: 8 clients, different 128 MiB files",
        partial(find_rate, rate="1G", size=128 * MIB),
    ),
    Case(
        "rate-1g-solo",
        "Finding 1 Gbit/s: 1 client, no cache, 256 MiB",
        partial(find_rate, rate="1G", size=256 * MIB, count=1),
    ),
    Case(
        "satellite", "A 600 ms round trip: 8 clients, different 128 MiB files, 20 Mbit/s", satellite
    ),
    Case("policer", "Dropped past 40 Mbit/s, never queued: 4 clients, 64 MiB each", policer),
    Case("fairness", "Beside a TCP flow: 8 clients, different 32 MiB files, 100 Mbit/s", fairness),
    Case("stragglers", "One bad client of 8: different 32 MiB files, 100 Mbit/s", stragglers),
]
