"""Runs `cachesrv` and `cacheclient` on a testbed, through their command lines alone."""

import contextlib
import json
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from benchmarks.library import Demands
from benchmarks.namespace import Argument, Namespace
from benchmarks.process import BenchError, Process, wait_all
from benchmarks.testbed import Testbed, Transfer, span

PRODUCT = "codedcache"
INSTALLED = Path(sys.executable).parent
"""The folder of today's commands."""
# Long enough that a delivery always starts with every client, however slowly they come up.
_WAIT_FOR_ALL = 120

Report = dict[str, Any]


def launch(
    name: str,
    host: Namespace,
    folder: Path,
    program: str,
    *argv: Argument,
    programs: Path = INSTALLED,
    more_env: Mapping[str, str] | None = None,
) -> Process:
    """Start one of the product's commands, with everything it writes kept under `folder`."""
    path = programs / program
    if not path.exists():
        raise BenchError(f"{program} is not installed beside this Python; use scripts/bench.")
    ours = ("CODEDCACHE_", "CACHESRV_", "CACHECLIENT_")
    env = {key: value for key, value in os.environ.items() if not key.startswith(ours)}
    env |= {"HOME": str(folder), "TMPDIR": str(folder), **(more_env or {})}
    for kind in ("CACHE_HOME", "CONFIG_HOME", "DATA_HOME", "STATE_HOME", "RUNTIME_DIR"):
        (folder / kind.lower()).mkdir(mode=0o700, exist_ok=True)
        env[f"XDG_{kind}"] = str(folder / kind.lower())
    return Process(name, host, path, *argv, cwd=folder, env=env)


def ask(host: Namespace, folder: Path, *argv: Argument, programs: Path = INSTALLED) -> str:
    """What a `cachesrv` command prints."""
    name = f"cachesrv {argv[0]}"
    with launch(name, host, folder, "cachesrv", *argv, programs=programs) as process:
        return process.wait().stdout.strip()


@dataclass
class Placement(Transfer):
    """`seconds` is the longest that a client reports."""

    placed_bytes: int
    server_start_seconds: float
    server_peak: int
    client_peak: int


@dataclass
class Delivery(Transfer):
    """`seconds` is the server's own figure, summed if the demands took several deliveries."""

    reports: list[Report]
    server_peak: int
    client_peak: int
    ended: list[float]

    def total(self, field: str) -> float:
        return float(sum(report[field] for report in self.reports))

    @property
    def clients(self) -> dict[int, Report]:
        """Each client's entry in the first delivery that it took part in."""
        return {each["id"]: each for report in self.reports[::-1] for each in report["clients"]}

    @property
    def payload_bytes(self) -> float:
        return sum(map(self.total, ("coded_bytes", "repair_bytes", "unicast_bytes")))

    @property
    def repair_share(self) -> float:
        """The share of payload that was not a first transmission."""
        return 1 - self.total("coded_bytes") / self.payload_bytes

    def link_share(self, bits_per_second: float) -> float:
        """The share of a link that first transmissions, with their headers, filled."""
        return 8 * self.wire_bytes * (1 - self.repair_share) / self.seconds / bits_per_second

    @property
    def interval(self) -> tuple[float, float]:
        """When it ran, by `time.monotonic()`. Late by as long as a client takes to exit."""
        start = min(self.ended[client] - each["seconds"] for client, each in self.clients.items())
        return start, start + self.seconds


class Deployment:
    """A server's state and its clients' caches.

    Every delivery has a server process of its own, so none profits from what an earlier one
    learnt about the link.
    """

    def __init__(self, bed: Testbed, cache: str = "1/2", programs: Path = INSTALLED) -> None:
        self.programs = programs
        self.bed = bed
        self.cache = cache
        self.count = self.min_clients = len(bed.lab.clients)
        self.options: list[Argument] = []  # More of them for `serve`.
        self.names: list[str] = []  # If there are any, the clients pair under them.
        self.caches = bed.folder / "caches"
        self.invite = ""
        self.server_start_seconds = 0.0
        self._report = bed.folder / "report.jsonl"

    @property
    def size_options(self) -> list[Argument]:
        """Named clients are those of a sites file, which stands in for these options."""
        return [] if self.names else ["--clients", self.count, "--cache", self.cache]

    def pair(self) -> None:
        """Pairs the named clients that have not paired yet. The server must be running."""
        with contextlib.ExitStack() as stack:
            pairings = [
                stack.enter_context(self._launch(k, "pair", self.invite, "--name", name))
                for k, name in enumerate(self.names)
                if not self._home(k).exists()
            ]
            for pairing in pairings:
                pairing.wait()

    @contextlib.contextmanager
    def serving(self, max_wait: float = _WAIT_FOR_ALL) -> Iterator[Process]:
        host, folder = self.bed.lab.server, self.bed.folder
        self._report.unlink(missing_ok=True)
        state: list[Argument] = ["--state-dir", folder / "server"]
        argv: list[Argument] = ["serve", self.bed.library.folder, "--host", host.address, *state]
        argv += [*self.size_options, "--report", self._report]
        argv += ["--min-clients", self.min_clients, "--max-wait", max_wait, "--settle", 0]
        argv += self.options
        with launch("server", host, folder, "cachesrv", *argv, programs=self.programs) as server:
            server.wait_for(lambda: "Listening on" in server.stderr, "'Listening on'", 300)
            self.server_start_seconds = time.monotonic() - server.started
            self.invite = self.invite or ask(host, folder, "invite", *state, programs=self.programs)
            yield server
            server.send(signal.SIGTERM)
            server.wait(30)

    def client(
        self,
        number: int,
        command: str,
        *argv: Argument,
        invite: str = "",
        env: Mapping[str, str] | None = None,
    ) -> Process:
        options: list[Argument] = ["--invite", invite or self.invite]
        options += ["--cache-dir", self.caches / str(number)]
        options += [] if self.names else ["--id", number]
        return self._launch(number, command, *options, *argv, env=env)

    def _home(self, number: int) -> Path:
        return self.bed.folder / "homes" / str(number)

    def _launch(
        self, number: int, *words: Argument, env: Mapping[str, str] | None = None
    ) -> Process:
        host, folder, name = self.bed.lab.clients[number], self.bed.folder, f"client {number}"
        if self.names:
            env = {"CODEDCACHE_HOME": str(self._home(number)), **(env or {})}
        return launch(
            name, host, folder, "cacheclient", *words, programs=self.programs, more_env=env
        )

    def reports(self) -> list[Report]:
        text = self._report.read_text() if self._report.exists() else ""
        return [json.loads(line) for line in text.split("\n")[:-1]]

    def place(self) -> Placement:
        """Fill every cache at once, on the link as it is."""
        host = self.bed.lab.server
        with self.serving() as server, contextlib.ExitStack() as stack:
            os.sync()
            before = host.tx_bytes()
            syncs = [
                stack.enter_context(self.client(number, "sync", "--json"))
                for number in range(len(self.bed.lab.clients))
            ]
            wait_all(syncs, server)
            results = [json.loads(sync.stdout) for sync in syncs]
            sent = host.tx_bytes() - before
        return Placement(
            seconds=max(result["seconds"] for result in results),
            command_seconds=span(syncs),
            wire_bytes=sent,
            placed_bytes=sum(result["placed_bytes"] for result in results),
            server_start_seconds=self.server_start_seconds,
            server_peak=server.peak_bytes,
            client_peak=max(sync.peak_bytes for sync in syncs),
        )

    def deliver(
        self,
        demands: Demands,
        *options: Argument,
        arrivals: Sequence[float] = (),
        meanwhile: Callable[[list[Process]], None] | None = None,
        doomed: int | None = None,
    ) -> Delivery:
        """Have every client fetch its demand, and check what arrives.

        `arrivals` gives each client's start in seconds; the server then waits for nobody.
        `meanwhile` is called with the running clients. The client `doomed` need not finish.
        """
        host = self.bed.lab.server
        expected = set(range(len(demands))) - {doomed}

        def reported() -> bool:
            entries = [each for report in self.reports() for each in report["clients"]]
            return expected <= {each["id"] for each in entries if each["verified"]}

        with (
            self.bed.outputs(demands, excused=doomed) as outs,
            self.serving(0 if arrivals else _WAIT_FOR_ALL) as server,
            contextlib.ExitStack() as stack,
        ):
            before, start = host.tx_bytes(), time.monotonic()
            joins, cpu_before = [], server.cpu_seconds_so_far()
            for number, wanted in enumerate(demands):
                if arrivals:
                    time.sleep(max(0, start + arrivals[number] - time.monotonic()))
                join = self.client(number, "join", *wanted, "--out", outs[number], *options)
                joins.append(stack.enter_context(join))
            if meanwhile:
                meanwhile(joins)
            finished = [joins[number] for number in expected]
            wait_all(finished, server)
            server.wait_for(reported, "report of every client as verified", 60)
            sent = host.tx_bytes() - before
            server_cpu_seconds = server.cpu_seconds_so_far() - cpu_before
        reports = self.reports()
        return Delivery(
            seconds=sum(report["seconds"] for report in reports),
            command_seconds=span(finished),
            wire_bytes=sent,
            server_cpu_seconds=server_cpu_seconds,
            client_cpu_seconds=fmean(join.cpu_seconds for join in finished),
            reports=reports,
            server_peak=server.peak_bytes,
            client_peak=max(join.peak_bytes for join in finished),
            ended=[join.ended for join in joins],
        )
