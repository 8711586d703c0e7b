"""What the server and `run` cost with as many files and segments as a library of two terabytes."""

import contextlib
import http.client
import json
import signal
import sys
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from benchmarks.bench import Bench, Case
from benchmarks.large import pauses
from benchmarks.namespace import Argument, Namespace
from benchmarks.process import BenchError, Process
from benchmarks.product import Deployment, ask
from benchmarks.testbed import Testbed

_SOURCE = Path(__file__).parents[2]
_CLIENTS = 24
_SEGMENT_BYTES = 480  # 24 packets of 20 bytes.
_SEGMENTS_A_FILE = 5
_FILES_A_FOLDER = 100
_SIZES = 100_000, 1_000_000
_STREAMS, _PIECES_A_STREAM = 1000, 500
_IDLE_SECONDS = 90  # For the largest library. It spans about two of the server's idle scans.
_REVIEW_SECONDS = 60  # After the start, for the largest library. All are connected by then.
_LEAST_SECONDS = 15
_QUIET_SECONDS = 2  # Lets the last of the work that a step causes be done.
_PATIENCE_SECONDS = 900
_GATEWAY = "127.0.0.1", 7743
_NEW_FILE = "a new film.mp4"

_NOTES = (
    f"Segments have {_SEGMENT_BYTES} bytes in place of 2 MiB, so that the library can be hashed and"
    " the cache fits the disk. The stored plan says so, and the product is unchanged. Files have"
    f" {_SEGMENTS_A_FILE} segments each, every file has a count of requests, and hashes and shares"
    " are true ones. The disk's cache holds all folders, so scans never wait for a disk.",
    "One client is a real `run`. Its cache has one pack for each segment, written by the store's"
    f" own code without a placement. The other {_CLIENTS - 1} are stand-ins in one process, which"
    " follow the lists and say that they hold everything. Two of them speak as release 1.1 does.",
    "A pause is the lateness of a 5 ms timer in the event loop, so it includes any wait for a core."
    " The timer is off while idle CPU is measured. Each size is run once.",
)


def _helper(bed: Testbed, host: Namespace, module: str, *argv: Argument) -> Process:
    command = sys.executable, "-m", f"benchmarks.large.{module}", *argv
    return Process(module, host, *command, cwd=_SOURCE)


def _prepare(bed: Testbed, step: str, *argv: Argument) -> Process:
    return _helper(bed, bed.lab.server, "prepare", step, bed.folder / "server", *argv)


class _Trial:
    """One library's server and clients, taken through each step in turn."""

    def __init__(self, bench: Bench, bed: Testbed, fraction: float) -> None:
        """`fraction` is this library's size over the largest one's, for which the targets hold."""
        self._bench, self._bed, self._fraction = bench, bed, fraction
        self._segments = sum(size // _SEGMENT_BYTES for size in bed.library.sizes.values())
        self._deployment = Deployment(
            bed, f"1/{_CLIENTS}", pauses.measured_programs(bed.folder / "bin")
        )
        self._deployment.count = self._deployment.min_clients = _CLIENTS
        self._watched: dict[str, Process] = {}

    def run(self) -> None:
        bed, deployment = self._bed, self._deployment
        self._first_start()
        review_seconds = max(_LEAST_SECONDS, self._fraction * _REVIEW_SECONDS)
        with _prepare(bed, "requests", bed.library.folder, review_seconds) as prepare:
            review_at = prepare.wait().ended + review_seconds
        with deployment.serving(max_wait=0) as server, contextlib.ExitStack() as stack:
            self._add("server's start with its index", deployment.server_start_seconds, "s")
            argv = bed.folder / "server", _CLIENTS
            others = stack.enter_context(_helper(bed, bed.lab.clients[1], "stand_ins", *argv))
            with deployment.client(0, "run") as run:
                self._watched = {"server": server, "`run`": run}
                with self._step("while all connect"):
                    run.wait_for(self._all_are_placed, "full caches", _PATIENCE_SECONDS)
                if time.monotonic() > review_at:
                    self._bench.note("The review fell due while clients were still connecting.")
                time.sleep(max(0, review_at - time.monotonic() - _QUIET_SECONDS))
                with self._step("through a review"):
                    others.wait_for(lambda: _times_told(others) > 1, "review", _PATIENCE_SECONDS)
                    run.wait_for(self._all_are_placed, "full caches", _PATIENCE_SECONDS)
                    self._wait_for_quiet()
                with self._step("through a scan and a change"):
                    self._change(others)
                with self._step("through a `status`"):
                    self._status()
                self._idle()
                self._add("peak memory of `run`", run.memory("VmHWM") / 1e6, "MB", 300)
                run.send(signal.SIGTERM)
                run.wait(60)
            self._restart_run()
            self._add("peak memory of the server", server.memory("VmHWM") / 1e6, "MB", 800)

    def _first_start(self) -> None:
        bed, deployment = self._bed, self._deployment
        with _prepare(bed, "plan", _CLIENTS, _SEGMENT_BYTES) as prepare:
            prepare.wait()
        with _prepare(bed, "cache", bed.library.folder, deployment.caches / "0") as filling:
            with deployment.serving() as server:
                self._watched = {"server": server}
                self._add_pauses("through the first hashing", server.started)
            filling.wait(_PATIENCE_SECONDS)

    def _change(self, others: Process) -> None:
        """Nobody asks for the new file, so it is the idle scan that finds it."""
        host, path = self._bed.lab.clients[0], self._bed.library.folder / _NEW_FILE
        received, sent, start = host.rx_bytes(), host.tx_bytes(), time.monotonic()
        segments = self._segments + _SEGMENTS_A_FILE
        path.write_bytes(b"".join(bytes([n]) * _SEGMENT_BYTES for n in range(_SEGMENTS_A_FILE)))
        others.wait_for(
            lambda: others.stdout.count(f" {segments}\n") >= _CLIENTS - 1, "list", _PATIENCE_SECONDS
        )
        self._add("an idle server notices a new file after", time.monotonic() - start, "s")
        others.wait_for(self._all_are_placed, "placement", _PATIENCE_SECONDS)
        self._wait_for_quiet()
        self._add("sent to `run` meanwhile", (host.rx_bytes() - received) / 1e3, "kB")
        self._add("sent by `run` meanwhile", (host.tx_bytes() - sent) / 1e3, "kB")

    def _idle(self) -> None:
        for process in self._watched.values():
            process.send(signal.SIGUSR1)
        before = [process.cpu_seconds_so_far() for process in self._watched.values()]
        time.sleep(seconds := max(_LEAST_SECONDS, self._fraction * _IDLE_SECONDS))
        for (name, process), cpu, most in zip(self._watched.items(), before, (6, 1), strict=True):
            percent = 100 * (process.cpu_seconds_so_far() - cpu) / seconds
            self._add(f"CPU of an idle {name}", percent, "% of a core", most)

    def _restart_run(self) -> None:
        host, name = self._bed.lab.clients[0], self._bed.library.names[-1]
        with self._deployment.client(0, "run") as run:
            run.wait_for(lambda: host.call(lambda: _get(name)), "file", _PATIENCE_SECONDS)
            seconds = time.monotonic() - run.started
            if host.call(lambda: _get(name)) != (self._bed.library.folder / name).read_bytes():
                raise BenchError(f"`run` served a wrong {name}.")
        self._add("from starting `run` to its first file served", seconds, "s", 5)

    def _wait_for_quiet(self) -> None:
        """Until `run` gets no more than heartbeats."""
        host, before = self._bed.lab.clients[0], 0
        while (now := host.rx_bytes()) > before + 1000 * _QUIET_SECONDS:
            before = now
            time.sleep(_QUIET_SECONDS)

    def _status(self) -> list[float | None]:
        argv = "status", "--json", "--state-dir", self._bed.folder / "server"
        status = json.loads(ask(self._bed.lab.server, self._bed.folder, *argv))
        return [client["placed"] for client in status["clients"]]

    def _all_are_placed(self) -> bool:
        time.sleep(1)
        return self._status() == [1] * _CLIENTS

    @contextlib.contextmanager
    def _step(self, when: str) -> Iterator[None]:
        print(f"  {self._segments:,} segments: {when}", file=sys.stderr)
        start = time.monotonic()
        yield
        self._add_pauses(when, start)

    def _add_pauses(self, when: str, start: float) -> None:
        for name, process in self._watched.items():
            seconds = pauses.longest(self._bed.folder, process.pid, start, time.monotonic())
            self._add(f"longest pause of {name} {when}", seconds, "s", 0.25)

    def _add(self, name: str, value: float, unit: str, most: float | None = None) -> None:
        target = most if self._fraction == 1 else None
        self._bench.add(f"{self._segments:,} segments: {name}", value, unit, at_most=target)


def _times_told(stand_ins: Process) -> int:
    """How many versions of the list every stand-in has had."""
    counts = Counter(line.split()[0] for line in stand_ins.stdout.split("\n")[:-1])
    return min(counts.values()) if len(counts) == _CLIENTS - 1 else 0


def _get(name: str) -> bytes | None:
    with (
        contextlib.suppress(OSError),
        contextlib.closing(http.client.HTTPConnection(*_GATEWAY)) as web,
    ):
        web.request("GET", f"/files/{name}")
        response = web.getresponse()
        return response.read() if response.status == 200 else None
    return None


def terabyte(bench: Bench) -> None:
    for note in _NOTES:
        bench.note(note)
    for segments in map(bench.scaled, _SIZES):
        sizes = {
            f"course-{number // _FILES_A_FOLDER:04}/lesson-{number:06}-of-the-course.mp4": (
                _SEGMENTS_A_FILE * _SEGMENT_BYTES
            )
            for number in range(max(2, segments // _SEGMENTS_A_FILE))
        }
        _measure(bench, sizes, segments / _SIZES[-1])


def pieces(bench: Bench) -> None:
    bench.note("As `terabyte`, but each file is one segment, and a piece or playlist of a stream.")
    sizes: dict[str, int] = {}
    for title in range(max(2, bench.scaled(_STREAMS))):
        files = ["index.m3u8", *(f"index{number}.ts" for number in range(_PIECES_A_STREAM))]
        sizes |= {f"course-{title // 20:02}/lesson-{title:04}/{x}": _SEGMENT_BYTES for x in files}
    _measure(bench, sizes, bench.scaled(_STREAMS) / _STREAMS)


def _measure(bench: Bench, sizes: dict[str, int], fraction: float) -> None:
    with bench.attempt(f"{len(sizes):,} files"), bench.testbed(2, None, sizes) as bed:
        try:
            _Trial(bench, bed, fraction).run()
        finally:
            (bed.library.folder / _NEW_FILE).unlink(missing_ok=True)


CASES = [
    Case("terabyte", "100,000 and 1,000,000 segments, 24 clients", terabyte),
    Case("many-pieces", "500,000 pieces in 1,000 titles, 24 clients", pieces),
]
