"""Fleets that are too large for one machine, in two halves: simulated, and with stand-ins."""

import contextlib
import json
import os
import signal
import sys
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from statistics import mean

from benchmarks.bench import Bench, Case
from benchmarks.cases.fleet import SITES_32, simulate_apart
from benchmarks.fleet.scenario import PORT, Scenario, site_name
from benchmarks.large import pauses
from benchmarks.library import MIB
from benchmarks.namespace import Argument
from benchmarks.player import Player, watch
from benchmarks.process import BenchError, Process
from benchmarks.product import Deployment, ask
from benchmarks.testbed import Testbed

SIMULATED_SITES = 32, 64, 200, 1000
_LEAST_GAINS = {
    ("equal", 200): 2.9,
    ("equal", 1000): 3.3,
    ("mixed", 200): 2.3,
    ("mixed", 1000): 2.6,
}
_IDLE_SECONDS = 60
"""Three heartbeats and one comparison of lists."""
_START_SECONDS = 45
"""1,000 videos that begin within this time ask for about twice what 100 Mbit/s carries."""
_NEW_FILE_BYTES = 200 * MIB
_DOWN_SECONDS = 10
"""The server stays down until the boxes' pauses between attempts have reached their longest."""
_WEB_PORT, _PAGE_SECONDS = 7744, 10
_PATIENCE_SECONDS = 400


def gain_name(disks: str, sites: int) -> str:
    return f"{sites:,} sites, {disks} disks: times fewer bytes"


def simulated(bench: Bench) -> None:
    bench.note(
        "The server's scheduler and the boxes' read-ahead run against simulated players and a"
        " simulated link, at Zipf 0.8. The rival's bytes are computed. From 64 sites on there are"
        " 2,000 videos, and the link is as tight against perfect rounds as that of the 32 sites."
    )
    for disks in "equal", "mixed":
        small = bench.scenario(**SITES_32, exponent=0.8, mixed=int(disks == "mixed"))
        for sites in SIMULATED_SITES:
            first = small if sites == small.sites else replace(small, sites=sites, videos=2000)
            seeds = range(first.seed, first.seed + bench.runs)
            runs = [simulate_apart(replace(first, seed=seed), small) for seed in seeds]
            ours, theirs, perfect, forecast, stalled = (
                mean(run[field] for run in runs)
                for field in (
                    "wire_bytes",
                    "rival_bytes",
                    "perfect_bytes",
                    "forecast_bytes",
                    "stalled",
                )
            )
            label = f"{sites:,} sites, {disks} disks"
            bench.add(gain_name(disks, sites), theirs / ours, "×", _LEAST_GAINS.get((disks, sites)))
            bench.add(f"{label}: on the wire, over perfect rounds' payload", ours / perfect, "×")
            bench.add(f"{label}: forecast, over the bytes", forecast / ours, "×")
            bench.add(f"{label}: link", runs[0]["link_mbit"], "Mbit/s")
            bench.add(f"{label}: viewers who stall", 100 * stalled, "%", at_most=1)
            bench.add(f"{label}: worst wait", max(run["worst_wait"] for run in runs), "s")
            cpu = max(run["scheduler_cpu"] for run in runs)
            bench.add(f"{label}: the scheduler's CPU", cpu, "cores", at_most=1 / 3)


class _Hub:
    """A real server with one real box and many stand-ins, taken through each step in turn."""

    def __init__(self, bench: Bench, bed: Testbed, scenario: Scenario) -> None:
        self._bench, self._bed, self._scenario = bench, bed, scenario
        self._others = scenario.sites - 1
        self._deployment = Deployment(bed, programs=pauses.measured_programs(bed.folder / "bin"))
        self._deployment.names = [site_name(0)]
        self._deployment.options = [
            *("--sites", scenario.write_sites(bed.folder / "sites.csv")),
            *("--popularity", scenario.write_popularity(bed.folder / "popularity.csv")),
            *("--prefer", "new*", "--web-port", _WEB_PORT),
        ]

    def run(self) -> None:
        deployment, lab = self._deployment, self._bed.lab
        self._helper("year", self._bed.folder / "server", json.dumps(asdict(self._scenario)))
        with contextlib.ExitStack() as clients:
            with deployment.serving(max_wait=0) as self._server:
                deployment.pair()
                lab.set_batching(True)
                self._box = clients.enter_context(deployment.client(0, "run"))
                self._box.wait_for(
                    lambda: self._times_placed() > 0, "a full cache", _PATIENCE_SECONDS
                )
                self._box.send(signal.SIGUSR1)
                lab.set_batching(False)
                lab.shape_server("100M")
                lab.set_delay(self._scenario.round_trip)
                with self._step("while all pair and connect"):
                    self._stand_ins = clients.enter_context(self._start_stand_ins())
                    self._wait_for("first lists held", self._others)
                self._idle()
                self._report()
                self._view()
                self._place()
                self._bench.add(
                    "Peak memory of the server",
                    self._server.memory("VmHWM") / 1e6,
                    "MB",
                    at_most=1500,
                )
            time.sleep(_DOWN_SECONDS)
            self._restart()

    def _idle(self) -> None:
        hosts = self._bed.lab.clients
        time.sleep(5)  # The last connections are still being acknowledged.
        before = [host.tx_bytes() + host.rx_bytes() for host in hosts]
        with self._step("while all are idle"):
            time.sleep(_IDLE_SECONDS)
        real, others = (
            8 * (host.tx_bytes() + host.rx_bytes() - count) / _IDLE_SECONDS / 1000
            for host, count in zip(hosts, before, strict=True)
        )
        self._bench.add("Traffic of the idle real box, both ways", real, "kbit/s", at_most=1)
        self._bench.add("Traffic of an idle stand-in, both ways", others / self._others, "kbit/s")

    def _report(self) -> None:
        bench, bed = self._bench, self._bed
        with self._step("while `usage` runs"):
            started = time.monotonic()
            ask(
                bed.lab.server,
                bed.folder,
                "usage",
                "--by",
                "site",
                "--state-dir",
                bed.folder / "server",
            )
            bench.add("`usage --by site` for a year", time.monotonic() - started, "s", at_most=2)
        with self._step("while its page is open"):
            address, picture = (
                f"http://127.0.0.1:{_WEB_PORT}/",
                bench.out.resolve() / "operator.png",
            )
            page = json.loads(self._helper("operator_page", address, _PAGE_SECONDS, picture))
        bench.add("The page is usable after", page["seconds"], "s", at_most=2)
        bench.add("The open page takes", page["bytes_a_second"] / 1000, "kB/s", at_most=20)

    def _helper(self, module: str, *arguments: Argument) -> str:
        argv = sys.executable, "-m", f"benchmarks.fleet.{module}", *arguments
        with Process(module, self._bed.lab.server, *argv, cwd=Path(__file__).parents[2]) as helper:
            return helper.wait(_PATIENCE_SECONDS).stdout

    def _view(self) -> None:
        bed, scenario, bench = self._bed, self._scenario, self._bench
        name = scenario.ranked_names[2 * scenario.videos // 3]
        player = Player(
            bed.lab.clients[0],
            ("127.0.0.1", PORT),
            f"/files/{name}",
            bed.library.folder / name,
            scenario.bytes_per_second,
            [(0, _START_SECONDS)],
        )
        with self._step("while all play"):
            self._stand_ins.send(signal.SIGUSR1)
            time.sleep(_START_SECONDS / 4)  # The stream finds the link's rate.
            started, box = time.monotonic(), self._box
            sent, heard, cpu = (
                bed.lab.server.tx_bytes(),
                bed.lab.clients[0].rx_bytes(),
                box.cpu_seconds_so_far(),
            )
            feedback = bed.lab.clients[1].tx_bytes()
            if not watch([player], _PATIENCE_SECONDS):
                raise BenchError("The real box's video did not play in time.")
            seconds = time.monotonic() - started
            for what, size in (
                ("Sent", bed.lab.server.tx_bytes() - sent),
                ("Arriving at the real box", bed.lab.clients[0].rx_bytes() - heard),
                ("Sent by all stand-ins", bed.lab.clients[1].tx_bytes() - feedback),
            ):
                bench.add(f"{what} while all play", 8 * size / seconds / 1e6, "Mbit/s")
            cores = (box.cpu_seconds_so_far() - cpu) / seconds
            bench.add("CPU of the real box meanwhile", cores, "cores", at_most=0.2)
            bench.add("Stalls of its viewer", len(player.stalls))
            self._wait_for("videos", self._others)

    def _place(self) -> None:
        server, placed = self._bed.lab.server, self._times_placed()
        new, hidden = (self._bed.library.folder / name for name in ("new.bin", ".new"))
        hidden.write_bytes(os.urandom(_NEW_FILE_BYTES))
        sent = server.tx_bytes()
        try:
            with self._step("while a new file is placed"):
                hidden.rename(new)
                self._wait_for("lists held", self._others)
                self._box.wait_for(lambda: self._times_placed() > placed, "its new file")
            times = (server.tx_bytes() - sent) / _NEW_FILE_BYTES
            self._bench.add("Sent for a new file of 200 MiB, with its news", times, "× its size")
            counts = self._counts()
            self._bench.add("Segments that any stand-in got over TCP", counts["segments over TCP"])
        finally:
            new.unlink()

    def _restart(self) -> None:
        before, started = self._counts(), time.monotonic()
        with self._deployment.serving(max_wait=0) as self._server, self._step("after a restart"):
            for name in "first lists held", "view connections":
                self._wait_for(name, before[name] + self._others)
            self._bench.add("All are back after", time.monotonic() - started, "s", at_most=90)

    def _start_stand_ins(self) -> Process:
        folder, scenario = self._bed.folder, self._scenario
        arguments = folder / "server", scenario.sites, round(scenario.video_mib), _START_SECONDS
        argv = sys.executable, "-m", "benchmarks.fleet.stand_ins", *arguments
        return Process("stand-ins", self._bed.lab.clients[1], *argv, cwd=Path(__file__).parents[2])

    def _times_placed(self) -> int:
        return self._box.stderr.count("The cache is up to date")

    def _counts(self) -> Counter[str]:
        lines = self._stand_ins.stdout.split("\n")[:-1]
        return Counter(json.loads(lines[-1]) if lines else {})

    def _wait_for(self, name: str, count: int) -> None:
        def is_reached() -> bool:
            time.sleep(0.2)
            return self._counts()[name] >= count

        self._stand_ins.wait_for(is_reached, f"{count:,} {name}", _PATIENCE_SECONDS)

    @contextlib.contextmanager
    def _step(self, when: str) -> Iterator[None]:
        server, started = self._server, time.monotonic()
        cpu = server.cpu_seconds_so_far()
        yield
        seconds = time.monotonic() - started
        print(f"  {when}: {seconds:.0f} s", file=sys.stderr)
        pause = pauses.longest(self._bed.folder, server.pid, started, started + seconds)
        self._bench.add(f"Longest pause of the server {when}", pause, "s", at_most=0.25)
        cores = (server.cpu_seconds_so_far() - cpu) / seconds
        self._bench.add(f"CPU of the server {when}", cores, "cores", at_most=1)


def with_stand_ins(bench: Bench) -> None:
    scenario = bench.scenario(**SITES_32 | {"sites": 1000, "videos": 500}, mixed=1, exponent=0.8)
    bench.note(
        f"One box is real, and {scenario.sites - 1:,} are stand-ins in one process, which share one"
        " multicast socket and decode nothing. The link has 100 Mbit/s and a round trip of"
        f" {scenario.round_trip} s, and the library {scenario.videos:,} videos. Each stand-in plays"
        " one. A pause is the lateness of a 5 ms timer, so it includes any wait for a core."
        " The record has a year of plays, two a day for each viewer."
    )
    for _ in range(bench.runs):
        with bench.testbed(2, None, scenario.sizes) as bed:
            _Hub(bench, bed, scenario).run()


CASES = [
    Case("sites-simulated", "Simulated: 32 to 1,000 unequal sites", simulated),
    Case("sites-stand-ins", "A real server, a real box and 999 stand-ins", with_stand_ins),
]
