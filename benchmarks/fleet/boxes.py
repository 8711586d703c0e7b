"""Our side of a fleet: a server, and `cacheclient run` on every site's box."""

import contextlib
import http.client
import json
import os
import shutil
import signal
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.fleet.scenario import Scenario, site_name
from benchmarks.library import KIB, MIB
from benchmarks.namespace import Argument
from benchmarks.process import TIMEOUT, BenchError, Process
from benchmarks.product import Deployment, ask
from benchmarks.testbed import Testbed, Transfer

_WEB_PORT = 7744
_POLL_SECONDS = 0.25
_QUIET_BYTES = 32 * KIB
"""The link is quiet when a second carries less than this. Heartbeats to 16 boxes take 10 kB."""
_REPORTING_SECONDS = 15
_PLACING_SECONDS = 1800
_STATE_FOLDERS = "server", "caches", "homes"


class Boxes:
    """Starts and stops the server and the boxes of one testbed, and reads the server's status."""

    def __init__(self, bed: Testbed, scenario: Scenario) -> None:
        """The plan is for the scenario's sites, of which the testbed may have only the first."""
        self.bed = bed
        self.runs: list[Process] = []
        self._scenario = scenario
        self._plan_options: list[Argument] = []
        self._run_options: list[Argument] = []
        if scenario.is_listed:
            self._plan_options += ["--sites", scenario.write_sites(bed.folder / "sites.csv")]
        elif scenario.tiers:
            self._plan_options += ["--viewers", scenario.viewers]
        if scenario.tiers:
            self._run_options += ["--keep", f"{scenario.keep_mib}MiB"]
        if scenario.sizes.keys() <= bed.library.sizes.keys():
            popularity = scenario.write_popularity(bed.folder / "popularity.csv")
            self._plan_options += ["--popularity", popularity]
        self._deployment = Deployment(bed, cache=f"{scenario.disk:g}")
        self._deployment.count = self._deployment.min_clients = scenario.sites
        if scenario.is_listed:
            self._deployment.names = list(map(site_name, range(scenario.sites)))

    def plan(self) -> dict[str, Any]:
        """What `cachesrv plan` forecasts for this fleet."""
        scenario, bed = self._scenario, self.bed
        argv: list[Argument] = ["plan", bed.library.folder, *self._plan_options, "--json"]
        argv += self._deployment.size_options
        argv += ["--bitrate", f"{scenario.video_mbit:g}M"]
        return dict(json.loads(ask(bed.lab.server, bed.folder, *argv)))

    def place(self) -> Transfer:
        """Fills every box, in the way that is quickest on one machine: over TCP, unshaped."""
        lab, rate = self.bed.lab, self.bed.lab.rate
        lab.shape_server(None)
        lab.set_batching(True)
        before, start = lab.server.tx_bytes(), time.monotonic()
        with self._started(_PLACING_SECONDS, "--placement", "tcp"):
            seconds, sent = time.monotonic() - start, lab.server.tx_bytes() - before
        lab.set_batching(False)
        lab.shape_server(rate)
        os.sync()
        return Transfer(seconds, seconds, sent)

    @contextlib.contextmanager
    def on_the_beam(self) -> Iterator[None]:
        """Runs them all with the scenario's round trip, from when they are placed and quiet."""
        self.bed.lab.set_delay(self._scenario.round_trip)
        with self._started(TIMEOUT):
            self.wait_until_quiet()
            yield

    def status(self) -> dict[str, Any]:
        """What `cachesrv status --json` prints. The operator's page gives it for far less CPU."""

        def fetch() -> dict[str, Any]:
            connection = http.client.HTTPConnection("127.0.0.1", _WEB_PORT, timeout=TIMEOUT)
            with contextlib.closing(connection):
                connection.request("GET", "/api/status")
                return dict(json.load(connection.getresponse()))

        return self.bed.lab.server.call(fetch)

    def usage(self, played_bytes: int) -> dict[str, int]:
        """The record's totals, once they have that many bytes or all have had time to tell."""
        deadline = time.monotonic() + _REPORTING_SECONDS
        while (usage := self.status()["usage"])["played_bytes"] < played_bytes:
            if time.monotonic() > deadline:
                break
            time.sleep(_POLL_SECONDS)
        return dict(usage)

    def whole_videos(self) -> list[int]:
        """How many of the most popular videos each site holds whole. The server must be running."""
        status, size = self.status(), self._scenario.video_bytes
        if not self._scenario.is_listed:
            return [status["tiers"]["whole_files"] if status["tiers"] else 0] * self._scenario.sites
        by_name = {each["name"]: each["site"]["whole_bytes"] // size for each in status["clients"]}
        return [by_name[name] for name in self._deployment.names]

    def are_placed(self) -> bool:
        if ended := [run for run in self.runs if not run.running]:
            raise BenchError(f"{ended[0].name} has ended.")
        clients = self.status()["clients"][: len(self.runs)]
        return len(clients) == len(self.runs) and all(
            client["online"] and client["placed"] == 1 for client in clients
        )

    def wait_until_quiet(self) -> None:
        server, deadline = self.bed.lab.server, time.monotonic() + TIMEOUT
        while time.monotonic() < deadline:
            before = server.tx_bytes()
            time.sleep(1)
            if server.tx_bytes() - before < _QUIET_BYTES:
                return
        raise BenchError("The server kept sending although nobody was watching.")

    @contextlib.contextmanager
    def _started(self, seconds: float, *options: Argument) -> Iterator[None]:
        self._deployment.options = [*self._plan_options, "--web-port", _WEB_PORT, *options]
        deadline = time.monotonic() + seconds
        with self._deployment.serving(max_wait=0), contextlib.ExitStack() as stack:
            self._deployment.pair()
            self.runs = [
                stack.enter_context(self._deployment.client(site, "run", *self._run_options))
                for site in range(len(self.bed.lab.clients))
            ]
            while not (_all_serve(self.runs) and self.are_placed()):
                if time.monotonic() > deadline:
                    raise BenchError(f"The boxes were not placed after {seconds:g} s.")
                time.sleep(_POLL_SECONDS)
            yield
            for run in self.runs:
                run.send(signal.SIGTERM)
            for run in self.runs:
                run.wait()


def _all_serve(runs: Sequence[Process]) -> bool:
    return all("Serving the library" in run.stderr or not run.running for run in runs)


def move_state(source: Path, target: Path) -> None:
    """Takes the server's state and the caches out of a testbed's folder."""
    for name in filter(lambda name: (source / name).exists(), _STATE_FOLDERS):
        (source / name).rename(target / name)


@contextlib.contextmanager
def copied_state(source: Path, target: Path) -> Iterator[None]:
    """Gives a testbed its own copy of them. Large files are linked, and so must not change."""
    linked: dict[str, int] = {}

    def link_or_copy(original: str, copy: str) -> None:
        with open(original, "rb") as file:
            is_index = file.read(6) == b"SQLite" or original.endswith("-wal")
        if is_index or os.path.getsize(original) < MIB // 8:
            shutil.copy2(original, copy)
        else:
            os.link(original, copy)
            linked[original] = os.stat(original).st_mtime_ns

    shutil.copytree(source / "server", target / "server")
    for record in source.glob("homes/*/*/pairing.json"):  # In another folder it would be a clone's.
        fields, copy = json.loads(record.read_text()), target / record.relative_to(source)
        fields["made"]["home"] = str(copy.parent)
        copy.parent.mkdir(parents=True)
        copy.write_text(json.dumps(fields))
    shutil.copytree(source / "caches", target / "caches", copy_function=link_or_copy)
    yield
    if changed := [path for path, time in linked.items() if os.stat(path).st_mtime_ns != time]:
        raise BenchError(f"{changed[0]} was changed in place, so the runs were not independent.")
