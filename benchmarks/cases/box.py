"""What a box on a satellite beam must do besides saving bytes. Each case runs once."""

import contextlib
import http.client
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from fractions import Fraction
from threading import Event

from benchmarks.bench import Bench, Case
from benchmarks.fleet.boxes import Boxes
from benchmarks.fleet.scenario import PORT
from benchmarks.library import MIB, Library
from benchmarks.player import Player, watch
from benchmarks.process import TIMEOUT, BenchError
from benchmarks.product import PRODUCT
from benchmarks.testbed import Testbed, Transfer

_FILM = "film.mp4"
_GRACE_SECONDS = 60  # For waits and stalls. Players that need more have failed.
_CROWD, _CROWD_VIDEOS, _CROWD_START_SECONDS = 120, 4, 60
_CROWD_RATE = 500_000  # Bytes a second, which is 4 Mbit/s.
_CROWD_VIDEO_SECONDS = 90  # Longer than their starts take, so that all of them watch at once.
_NEW_VIDEOS = 16
_VIEWER_FRACTION = 0.1  # Of the link.
_VIEWER_SECONDS = 120  # Twice what placement takes at its target.
_POLL_SECONDS = 0.25
_RANGES, _RANGE_BYTES, _LARGE_FILE_BYTES = 40, 300, 256 * MIB
_LONG_FILM_SECONDS = 1800
_OPENING_PLAY_SECONDS = 40  # Far enough to need what follows the opening.


def _player(bed: Testbed, name: str, rate: int, seconds: float, delay: float = 0) -> Player:
    host, original = bed.lab.clients[0], bed.library.folder / name
    address, path = ("127.0.0.1", PORT), f"/files/{name}"
    return Player(host, address, path, original, rate, [(0, seconds)], delay, plays_out=False)


def crowd(bench: Bench) -> None:
    bench.note(
        f"The videos last {_CROWD_VIDEO_SECONDS} s, and the viewers start within"
        f" {_CROWD_START_SECONDS} s. The box holds a share of each video and none whole."
    )
    scenario = bench.scenario(tiers=0)
    size = bench.scaled(_CROWD_RATE * _CROWD_VIDEO_SECONDS)
    sizes = {f"video-{number}.mp4": size for number in range(_CROWD_VIDEOS)}
    with bench.testbed(1, scenario.link, sizes) as bed:
        boxes, chance = Boxes(bed, scenario), random.Random(scenario.seed)
        length, starts = bed.library.file_size / _CROWD_RATE, _CROWD_START_SECONDS / bench.shrink
        players = [
            _player(bed, name, _CROWD_RATE, length, chance.uniform(0, starts))
            for name in bed.library.names * (_CROWD // _CROWD_VIDEOS)
        ]
        boxes.place()
        with boxes.on_the_beam():
            before, start = bed.lab.server.tx_bytes(), time.monotonic()
            ended = watch(players, starts + length + _GRACE_SECONDS)
            seconds, sent = time.monotonic() - start, bed.lab.server.tx_bytes() - before
            share = Fraction(boxes.status()["plan"]["cache"])
            peak = boxes.runs[0].memory("VmHWM")
    bench.record(PRODUCT, Transfer(seconds, seconds, sent))
    bench.add("Stalls", sum(len(player.stalls) for player in players), at_most=0)
    bench.add("Time stalled, all viewers", sum(sum(player.stalls) for player in players), "s")
    waits = [player.played[0].waits[0] for player in players if player.played]
    bench.add("Worst wait before play", max(waits), "s")
    lacking = float(1 - share) * sum(sizes.values())
    bench.add("On the wire, beside what the box lacks", sent / lacking, "×", at_most=1.1)
    bench.add("Peak memory of `run`", peak / 1e6, "MB", at_most=300)
    bench.add("CPU time of `run`", boxes.runs[0].cpu_seconds, "s")
    if not ended:
        raise BenchError(f"The videos had not all played after {seconds:.0f} s.")


def placing(bench: Bench) -> None:
    bench.note(
        f"{_NEW_VIDEOS} videos are added. The time runs from when the server's status lists them"
        " until every box is placed. Only the new files' own bytes count as placed: no headers, no"
        " repairs, and nothing twice. The boxes hold shares and nothing whole."
    )
    scenario = bench.scenario(tiers=0)
    link_bytes = scenario.link_mbit * 1e6 / 8
    rate = int(_VIEWER_FRACTION * link_bytes / (1 - scenario.disk))
    new = Library.generate(bench.work / "libraries", replace(scenario, videos=_NEW_VIDEOS).sizes)
    sizes = {_FILM: rate * _VIEWER_SECONDS}
    with bench.testbed(scenario.sites, scenario.link, sizes) as bed, ThreadPoolExecutor(1) as pool:
        (bed.folder / "library").mkdir()
        os.link(bed.library.folder / _FILM, bed.folder / "library" / _FILM)
        bed.library = Library(bed.folder / "library", sizes)
        boxes, player, stop = (
            Boxes(bed, scenario),
            _player(bed, _FILM, rate, _VIEWER_SECONDS),
            Event(),
        )
        boxes.place()
        with boxes.on_the_beam(), contextlib.ExitStack() as stack:
            stack.callback(stop.set)
            watching = pool.submit(watch, [player], _VIEWER_SECONDS + _GRACE_SECONDS, stop)
            while not (watching.done() or (player.played and player.played[0].waits)):
                time.sleep(_POLL_SECONDS)
            before = bed.lab.server.tx_bytes()
            for name in new.names:
                os.link(new.folder / name, bed.library.folder / name)
            while not watching.done() and boxes.status()["library"]["files"] == 1:
                time.sleep(_POLL_SECONDS)
            start = time.monotonic()
            while not watching.done() and (
                boxes.status()["library"]["files"] <= _NEW_VIDEOS or not boxes.are_placed()
            ):
                time.sleep(_POLL_SECONDS)
            seconds, sent = time.monotonic() - start, bed.lab.server.tx_bytes() - before
            in_time = not watching.done()
            stop.set()
            watching.result()
    bench.add("Stalls", len(player.stalls), at_most=0)
    if not in_time:
        raise BenchError(f"The film was over after {seconds:.0f} s, and placement was not.")
    bench.record("placement and the viewer", Transfer(seconds, seconds, sent))
    used = min(sent, sum(new.sizes.values())) / seconds / link_bytes
    bench.add("New files placed with this much of the link", 100 * used, "%", at_least=70)


def _read_ranges(bed: Testbed, offsets: list[int]) -> None:
    connection = http.client.HTTPConnection("127.0.0.1", PORT, timeout=TIMEOUT)
    (name,) = bed.library.names
    with contextlib.closing(connection), (bed.library.folder / name).open("rb") as original:
        for offset in offsets:
            headers = {"Range": f"bytes={offset}-{offset + _RANGE_BYTES - 1}"}
            connection.request("GET", f"/files/{name}", headers=headers)
            if connection.getresponse().read() != os.pread(original.fileno(), _RANGE_BYTES, offset):
                raise BenchError(f"The range at byte {offset:,} arrived with the wrong content.")


def ranges(bench: Bench) -> None:
    bench.note("The ranges are read one after another. The box holds a share of the file.")
    scenario, size = bench.scenario(tiers=0), bench.scaled(_LARGE_FILE_BYTES)
    offsets = random.Random(scenario.seed).sample(range(size - _RANGE_BYTES), _RANGES)
    with bench.testbed(1, scenario.link, {"encyclopedia.zim": size}) as bed:
        boxes = Boxes(bed, scenario)
        boxes.place()
        with boxes.on_the_beam():
            before, start = bed.lab.server.tx_bytes(), time.monotonic()
            bed.lab.clients[0].call(lambda: _read_ranges(bed, offsets))
            seconds = time.monotonic() - start
            boxes.wait_until_quiet()
            sent = bed.lab.server.tx_bytes() - before
    bench.record(PRODUCT, Transfer(seconds, seconds, sent))
    bench.add("On the wire", sent / MIB, "MiB", at_most=1.5)
    bench.add("Time for each range", seconds / _RANGES, "s")


def opening(bench: Bench) -> None:
    bench.note(
        f"A film of {_LONG_FILM_SECONDS // 60} minutes lies beside the fleet's videos, and the"
        f" popularity file does not list it. Its first {_OPENING_PLAY_SECONDS} s are played."
    )
    scenario = bench.scenario()
    rate, seconds = scenario.bytes_per_second, _OPENING_PLAY_SECONDS / bench.shrink
    sizes = scenario.sizes | {_FILM: bench.scaled(rate * _LONG_FILM_SECONDS)}
    with bench.testbed(1, scenario.link, sizes) as bed:
        boxes, player = Boxes(bed, scenario), _player(bed, _FILM, rate, seconds)
        boxes.place()
        with boxes.on_the_beam():
            if not watch([player], seconds + _GRACE_SECONDS):
                raise BenchError("The film did not play.")
    bench.add("Wait before play", player.played[0].waits[0], "s", at_most=0.5)
    bench.add("Stalls", len(player.stalls), at_most=0)


CASES = [
    Case("box-crowd", "120 viewers of four 4 Mbit/s videos at one box", crowd),
    Case(
        "box-placing", "New files for 16 sites, while a viewer takes a tenth of the link", placing
    ),
    Case("box-ranges", "40 scattered ranges of 300 bytes in a large file", ranges),
    Case("box-opening", "The start of a long film that nobody has watched", opening),
]
