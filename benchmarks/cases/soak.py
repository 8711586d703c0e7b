"""A year at one box, made short: a link that keeps breaking, readers, edits and a wrong clock."""

import contextlib
import http.client
import json
import os
import random
import select
import socket
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks.bench import Bench, Case
from benchmarks.fleet.scenario import PORT
from benchmarks.process import TIMEOUT, BenchError, Process, wait_until
from benchmarks.product import Deployment
from codedcache.wire.invite import Invite

_BREAKS, _REQUESTS_A_BREAK = 1000, 100
_BREAKS_AN_EDIT, _BREAKS_A_CLOCK_STEP = 4, 10
_FILES, _LARGEST_FILE_BYTES = 200, 3 << 20
_DAYS_OFF = 0, -20_000, 4_000, -7, 400
_WRONG_DATE = """\
import pathlib, time
days, true_time = pathlib.Path(__file__).with_name("days"), time.time
time.time = lambda: true_time() + 86400 * int(days.read_text() or 0)
"""
"""A sitecustomize for the box, which moves its date while it runs."""


class _Sample(NamedTuple):
    megabytes: float
    descriptors: int
    threads: int
    other_files: int  # In the cache, beside its packs.
    other_megabytes: float


class _Relay:
    """Passes TCP on to the server, and can break all that it carries."""

    def __init__(self, own_address: str, server: tuple[str, int]) -> None:
        self.listening = socket.create_server((own_address, 0))
        self.accepted = 0
        self._server = server
        self._open: list[socket.socket] = []
        threading.Thread(target=self._accept, daemon=True).start()

    def break_all(self) -> None:
        broken, self._open, self.accepted = self._open, [], 0
        for each in broken:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.listening.shutdown(socket.SHUT_RDWR)
        self.listening.close()
        self.break_all()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while near := self.listening.accept()[0]:
                far = socket.create_connection(self._server, TIMEOUT)
                self._open.append(near)
                self.accepted += 1
                threading.Thread(target=self._pass_on, args=(near, far), daemon=True).start()

    def _pass_on(self, near: socket.socket, far: socket.socket) -> None:
        with near, far, contextlib.suppress(OSError):
            for each in near, far:
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while ready := select.select([near, far], [], [], TIMEOUT)[0]:
                if not (data := ready[0].recv(1 << 16)):
                    return
                (far if ready[0] is near else near).sendall(data)


class _Year:
    """Owns the library's content, and checks every answer against it."""

    def __init__(self, library: Path) -> None:
        self.answers = self.refusals = 0
        self._library = library
        self._chance = random.Random(1)
        self._editions: dict[str, list[bytes]] = {}  # The current one, and the one before it.
        self._http = http.client.HTTPConnection("127.0.0.1", PORT, timeout=TIMEOUT)
        for number in range(_FILES):
            self.edit(f"{number % 5}/file-{number}")

    def edit(self, name: str = "") -> None:
        name = name or self._chance.choice(list(self._editions))
        data = self._chance.randbytes(1 + int(_LARGEST_FILE_BYTES * self._chance.random() ** 6))
        self._editions[name] = [data, *self._editions.get(name, [])[:1]]
        (self._library / name).parent.mkdir(parents=True, exist_ok=True)
        (self._library / ".next").write_bytes(data)
        (self._library / ".next").replace(self._library / name)

    def is_connected(self) -> bool:
        with contextlib.suppress(ConnectionError):
            self._get("/api/list")  # A request cuts short the pause before the next connection.
            return bool(json.loads(self._get("/api/state")[1])["connected"])
        self._http.close()
        return False

    def request(self) -> None:
        (name,) = self._chance.choices(list(self._editions), [1 / n for n in range(1, _FILES + 1)])
        kind, start = self._chance.random(), self._chance.randrange(2)
        if kind < 0.2:
            status = self._get(f"/api/list?folder={name[0]}&q={self._chance.randrange(99)}")[0]
        else:
            stop = None if kind < 0.4 else 4096
            headers = {"Range": f"bytes={start}-{stop - 1}"} if stop else {}
            status, body = self._get(f"/files/{name}", headers)
            right = [each[start:stop] if stop else each for each in self._editions[name]]
            if status in (200, 206) and body not in right:
                raise BenchError(f"{name} arrived with the wrong content.")
        self.answers += 1
        self.refusals += status not in (200, 206, 416)

    def close(self) -> None:
        self._http.close()

    def _get(self, path: str, headers: dict[str, str] | None = None) -> tuple[int, bytes]:
        self._http.request("GET", path, headers=headers or {})
        with self._http.getresponse() as response:
            return response.status, response.read()


def _sample(run: Process, cache: Path) -> _Sample:
    sizes = []
    for path in (
        each for each in cache.rglob("*") if each.suffix not in (".one", ".many", ".whole")
    ):
        with contextlib.suppress(FileNotFoundError):
            sizes += [path.stat().st_size] * path.is_file()
    threads = len(os.listdir(f"/proc/{run.pid}/task"))
    return _Sample(run.memory() / 1e6, run.open_files(), threads, len(sizes), sum(sizes) / 1e6)


def _live(deployment: Deployment, year: _Year, breaks: int) -> Iterator[_Sample]:
    """It runs on the box's host."""
    bed, invite = deployment.bed, Invite.parse(deployment.invite)
    (clock := bed.folder / "clock").mkdir()
    (clock / "sitecustomize.py").write_text(_WRONG_DATE)
    (days := clock / "days").write_text("0")
    env = {"PYTHONPATH": str(clock)}
    own = bed.lab.clients[0].address
    options = "--http-port", PORT, "--pin", "0", "--keep", "20MB", "--inbox", bed.folder / "inbox"
    with contextlib.closing(_Relay(own, (invite.host, invite.port))) as relay:
        relayed = invite._replace(host=own, port=relay.listening.getsockname()[1]).reveal()
        with deployment.client(0, "run", *options, invite=relayed, env=env) as run:
            for number in range(breaks):
                # It has one connection each to place, to read and to take orders.
                wait_until(lambda: year.is_connected() and relay.accepted >= 3, "the box")
                for _ in range(_REQUESTS_A_BREAK):
                    year.request()
                yield _sample(run, deployment.caches / "0")
                if number % _BREAKS_AN_EDIT == 0:
                    year.edit()
                if number % _BREAKS_A_CLOCK_STEP == 0:
                    days.write_text(str(_DAYS_OFF[number // _BREAKS_A_CLOCK_STEP % len(_DAYS_OFF)]))
                relay.break_all()


def soak(bench: Bench) -> None:
    bench.note(
        f"Each break of the link is followed by {_REQUESTS_A_BREAK} requests. A file is replaced at"
        f" every {_BREAKS_AN_EDIT}th, and the box's date jumps by up to 66 years at every"
        f" {_BREAKS_A_CLOCK_STEP}th. Growth is from the third quarter's median to the fourth's."
    )
    with bench.testbed(1, None, {"first": 1}) as bed:
        bed.library = replace(bed.library, folder=bed.folder / "library")
        deployment, started = Deployment(bed), time.monotonic()
        with contextlib.closing(_Year(bed.library.folder)) as year, deployment.serving(0):
            breaks = max(4, bench.scaled(_BREAKS))
            samples = bed.lab.clients[0].call(lambda: list(_live(deployment, year, breaks)))
    bench.add("Breaks of the link", len(samples))
    bench.add("Requests", year.answers)
    bench.add("Requests refused, as while a file is hashed", year.refusals)
    bench.add("Time", time.monotonic() - started, "s")
    bench.add("Peak memory of `run`", max(each.megabytes for each in samples), "MB", at_most=200)
    names = "Memory", "Descriptors", "Threads", "Files beside the packs", "Size of those files"
    units, allowed = ("MB", "", "", "", "MB"), (2, 1, 1, 1, 1)
    for name, unit, most, values in zip(
        names, units, allowed, zip(*samples, strict=True), strict=True
    ):
        quarters = [median(values[n * breaks // 4 : (n + 1) * breaks // 4]) for n in range(4)]
        for number, value in enumerate(quarters, 1):
            bench.add(f"{name}, quarter {number}", value, unit)
        bench.add(f"{name}: growth", quarters[3] - quarters[2], unit, at_most=most)


CASES = [Case("box-soak", "1,000 breaks of the link and 100,000 requests at one box", soak)]
