"""Sites that share a satellite beam, beside nginx with the most popular videos at each site."""

import atexit
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from statistics import mean, median
from threading import Lock, Timer
from typing import Any, NamedTuple

from benchmarks.bench import Bench, Case
from benchmarks.fleet import rival
from benchmarks.fleet.boxes import Boxes, copied_state, move_state
from benchmarks.fleet.scenario import Scenario
from benchmarks.player import watch
from benchmarks.process import BenchError
from benchmarks.product import PRODUCT
from benchmarks.testbed import Transfer

GAIN = "Times fewer bytes than nginx"

_GRACE_SECONDS = 60  # For waits and stalls. Players that need more have failed.
_LAST_WAIT_SECONDS = 10  # The last viewer to press play is playing by then.
_HELD_AFTER_SECONDS = 10
"""A box holds a video's start once another of its viewers began it this long before."""


class Comparison(NamedTuple):
    name: str
    title: str
    changes: dict[str, float]  # To the default scenario.
    least_gain: float
    longest_waits: tuple[float, float] = 3.5, 6  # The median and the worst.

    def scenarios(self, bench: Bench) -> list[Scenario]:
        first = bench.scenario(**self.changes)
        return [replace(first, seed=first.seed + number) for number in range(bench.runs)]


SITES_32 = {"sites": 32, "viewers": 5, "unequal": 1, "video_mib": 6, "video_mbit": 0.5}
SITES_32 |= {"link_mbit": 26}
UNEQUAL = [
    Comparison(
        f"sites-{disks}-{exponent}",
        f"32 unequal sites with {disks} disks, Zipf {exponent}",
        SITES_32 | {"mixed": int(disks == "mixed"), "exponent": exponent},
        least_gain,
        (4, 8),
    )
    for disks, exponent, least_gain in (
        ("mixed", 0.8, 1.9),
        ("mixed", 1.0, 1.55),
        ("equal", 0.8, 1.75),
        ("equal", 1.0, 1.5),
    )
]
HLS = {"sites": 8, "viewers": 3, "videos": 24, "disk": 0.5, "link_mbit": 8, "piece_seconds": 2}
HLS |= {"distinct": 1, "exponent": 0}
_COMPARISONS = [
    *UNEQUAL,
    Comparison(
        "sites-two-large",
        "Two of 16 sites have half of the viewers, and twice the disk",
        {"busy": 0.5, "busy_disk": 2},
        1.5,
        (4, 8),
    ),
    Comparison("fleet-0.8", "16 sites of 10 viewers, Zipf 0.8", {"exponent": 0.8}, 2.1),
    Comparison("fleet-1.2", "16 sites of 10 viewers, Zipf 1.2", {"exponent": 1.2}, 1.4),
    Comparison("fleet-1.0", "16 sites of 10 viewers, Zipf 1.0", {}, 1.65),
    Comparison("fleet-uneven", "Two of 16 sites have half of the viewers", {"busy": 0.5}, 0.95),
    Comparison("fleet-leaving", "Half of the viewers leave early", {"leaving": 0.5}, 0.95),
    Comparison("fleet-4-sites", "4 sites of 10 viewers", {"sites": 4}, 0.95),
]


class PlacedFleet(NamedTuple):
    """The state of a server and its boxes after placement, of which each run gets a copy."""

    folder: Path
    transfer: Transfer
    forecast_bytes: float | None


class FleetRun(NamedTuple):
    transfer: Transfer
    stalls: list[float]
    held_waits: list[float]  # Before play of a video whose start the box held.
    first_waits: list[float]  # Of the first viewer at a site of any other video.
    following_waits: list[float]  # Of one who began just after such a viewer.
    upward_bits_per_second: float  # From the site that sent most.
    box_cpu_seconds: float
    played_bytes: int  # By the players' own count.
    usage: dict[str, int]  # What the server's status says of the same.


_placed: dict[Scenario, PlacedFleet] = {}
"""The latest placement, which cases that differ only in their viewers share."""
_starting = Lock()
"""Starting its boxes and its viewers takes both cores, so only one run at a time does that."""


def _place(bench: Bench, scenario: Scenario) -> PlacedFleet:
    scenario = replace(scenario, seed=0, busy=scenario.busy * scenario.is_listed, leaving=0)
    if scenario not in _placed:
        while _placed:
            shutil.rmtree(_placed.popitem()[1].folder)
        folder = Path(tempfile.mkdtemp(prefix="placed-", dir=bench.work))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        with bench.testbed(scenario.sites, None, scenario.sizes) as bed:
            boxes = Boxes(bed, scenario)
            forecast_bytes = None
            if scenario.tiers:
                forecast_bytes = boxes.plan()["fleet"]["library"]["viewing_bytes"]["codedcache"]
            transfer = boxes.place()
            move_state(bed.folder, folder)
        _placed[scenario] = PlacedFleet(folder, transfer, forecast_bytes)
    return _placed[scenario]


def _run(bench: Bench, placed: PlacedFleet, scenario: Scenario) -> FleetRun:
    with (
        ExitStack() as turn,
        bench.testbed(scenario.sites, scenario.link, scenario.sizes) as bed,
        copied_state(placed.folder, bed.folder),
    ):
        boxes, players = Boxes(bed, scenario), scenario.players(bed.lab, bed.library)
        turn.enter_context(_starting)
        with boxes.on_the_beam():
            whole_videos = boxes.whole_videos()
            Timer(scenario.start_seconds + _LAST_WAIT_SECONDS, turn.close).start()
            before, start = [host.tx_bytes() for host in bed.lab.hosts], time.monotonic()
            if not watch(players, scenario.start_seconds + scenario.video_seconds + _GRACE_SECONDS):
                raise BenchError(f"With seed {scenario.seed}, some videos had not played in time.")
            seconds = time.monotonic() - start
            boxes.wait_until_quiet()
            down, *up = (h.tx_bytes() - b for h, b in zip(bed.lab.hosts, before, strict=True))
            usage = boxes.usage(played := sum(player.received_bytes for player in players))
    cpu_seconds = mean(run.cpu_seconds for run in boxes.runs)
    stalls = [stall for player in players for stall in player.stalls]
    transfer = Transfer(seconds, seconds, down)
    run = FleetRun(transfer, stalls, [], [], [], 8 * max(up) / seconds, cpu_seconds, played, usage)
    first_starts: dict[tuple[int, int], float] = {}
    viewers = zip(scenario.draw_viewers(), players, strict=True)
    for viewer, player in sorted(viewers, key=lambda pair: pair[0].start):
        later = viewer.start - first_starts.setdefault((viewer.site, viewer.rank), viewer.start)
        held = viewer.rank < whole_videos[viewer.site] or later >= _HELD_AFTER_SECONDS
        waits = run.held_waits if held else run.following_waits if later else run.first_waits
        waits.append(player.played[0].waits[0])
    return run


def _check_usage(bench: Bench, runs: Sequence[FleetRun], prefix: str = "") -> None:
    """The server's record beside the players' and the kernel's counts, in the worst run."""
    outside = {
        "played_bytes": [run.played_bytes for run in runs],
        "link_bytes": [run.transfer.wire_bytes for run in runs],
        "saved_bytes": [run.played_bytes - run.transfer.wire_bytes for run in runs],
    }
    for name, counts in outside.items():
        error = max(abs(run.usage[name] / x - 1) for run, x in zip(runs, counts, strict=True))
        bench.add(f"{prefix}Error of the record's {name}", 100 * error, "%", at_most=5)
    for run in runs:
        bench.add(f"{prefix}Plays in the record", run.usage["plays"])
        bench.add(f"{prefix}The record's top files whole", run.usage["top_files_bytes"] / 1e6, "MB")


def _add_figures(bench: Bench, runs: Sequence[FleetRun], longest: tuple[float, float]) -> None:
    """Stalls and waits are taken over the viewers of all seeds together."""
    stalls = [stall for run in runs for stall in run.stalls]
    bench.add("Stalls", len(stalls), at_most=0)
    bench.add("Time stalled, all viewers", sum(stalls), "s")
    if held := [wait for run in runs for wait in run.held_waits]:
        bench.add("Worst wait before play of what the box holds", max(held), "s", at_most=0.5)
    if first := [wait for run in runs for wait in run.first_waits]:
        worst = max(first + [wait for run in runs for wait in run.following_waits])
        bench.add("Median wait before play of the rest", median(first), "s", at_most=longest[0])
        bench.add("Worst wait before play of the rest", worst, "s", at_most=longest[1])
    upward = max(run.upward_bits_per_second for run in runs) / 1000
    bench.add("Traffic up from the site that sends most", upward, "kbit/s", at_most=32)
    _check_usage(bench, runs)
    for run in runs:
        bench.add("CPU time of a box, with its start", run.box_cpu_seconds, "s")


def simulate_apart(scenario: Scenario, like: Scenario | None = None) -> dict[str, Any]:
    """It has a process of its own, since other cases need this one's memory to stay low."""
    scenarios = [json.dumps(asdict(each)) for each in (scenario, like) if each]
    argv = [sys.executable, "-m", "benchmarks.fleet.simulated", *scenarios]
    return dict(json.loads(subprocess.check_output(argv, cwd=Path(__file__).parents[2])))


def _rival_bytes(bench: Bench, scenarios: Sequence[Scenario]) -> list[int]:
    bench.note(
        "nginx has the most popular videos on its disk, as many as fit our budget, and a cache of"
        " 1 MiB slices as large as our `--keep`. Its link has no limit and no delay."
    )
    return rival.wire_bytes(scenarios, bench.work, bench.out / "fleet-nginx")


def compare(comparison: Comparison, bench: Bench) -> None:
    scenarios = comparison.scenarios(bench)
    first = scenarios[0]
    bench.note(
        f"{first}. Seeds run from {first.seed} to {scenarios[-1].seed}, up to {bench.together} at"
        " a time. Every byte that a player gets is checked. A box holds a video if the plan has it"
        f" whole, or if another viewer there began it {_HELD_AFTER_SECONDS} s before. The median"
        " wait for the rest counts only the first viewer of a video at each site."
    )
    theirs = [] if bench.peers == "none" else _rival_bytes(bench, scenarios)
    placed = _place(bench, first)
    bench.record("placement over TCP, link unshaped", placed.transfer)
    with ThreadPoolExecutor(bench.together) as pool:
        runs = list(pool.map(partial(_run, bench, placed), scenarios))
    ours = [bench.record(PRODUCT, run.transfer).wire_bytes for run in runs]
    if theirs:
        gain = mean(theirs) / mean(ours)
        bench.add(GAIN, gain, "×", at_least=comparison.least_gain)
        bench.add("nginx: mean on the wire", mean(theirs) / first.video_bytes, "videos")
    bench.add(f"{PRODUCT}: mean on the wire", mean(ours) / first.video_bytes, "videos")
    for their_bytes, our_bytes in zip(theirs, ours, strict=False):
        bench.add("Times fewer bytes, seed by seed", their_bytes / our_bytes, "×")
    if placed.forecast_bytes is not None and not (
        first.leaving or (first.busy and not first.is_listed)
    ):
        error = 100 * abs(placed.forecast_bytes / mean(ours) - 1)
        bench.add("Forecast of `plan`", placed.forecast_bytes / first.video_bytes, "videos")
        bench.add("Error of that forecast", error, "%", at_most=15)
    if first.is_listed:
        simulated = mean(simulate_apart(scenario)["wire_bytes"] for scenario in scenarios)
        bench.add("The simulation of the same viewers", simulated / first.video_bytes, "videos")
        bench.add("Error of the simulation", 100 * abs(simulated / mean(ours) - 1), "%", at_most=10)
    _add_figures(bench, runs, comparison.longest_waits)


def hls(bench: Bench) -> None:
    first = bench.scenario(**HLS)
    bench.note(f"{first}, from seed {first.seed} on. The same viewers then play single files.")
    sent = []
    for name, kind in ("HLS", first), ("single files", replace(first, piece_seconds=0)):
        placed = _place(bench, kind)
        runs = [_run(bench, placed, replace(kind, seed=first.seed + n)) for n in range(bench.runs)]
        sent.append(mean(bench.record(name, run.transfer).wire_bytes for run in runs))
        waits = [x for run in runs for x in run.held_waits + run.first_waits]
        bench.add(f"{name}: mean on the wire", sent[-1] / first.video_bytes, "titles")
        bench.add(f"{name}: stalls", sum(len(run.stalls) for run in runs), at_most=0)
        _check_usage(bench, runs, f"{name}: ")
        bench.add(f"{name}: median wait before play", median(waits), "s")
        bench.add(f"{name}: worst wait before play", max(waits), "s", at_most=8)
    bench.add("HLS's bytes over those of single files", sent[0] / sent[1], "×", at_most=1.15)


def nginx_alone(bench: Bench) -> None:
    if bench.peers == "none":
        return
    runs = [(each.name, scenario) for each in _COMPARISONS for scenario in each.scenarios(bench)]
    sent = _rival_bytes(bench, [scenario for _, scenario in runs])
    for (name, scenario), wire_bytes in zip(runs, sent, strict=True):
        bench.add(f"On the wire in {name}", wire_bytes / scenario.video_bytes, "videos")
        if least := rival.least_bytes(scenario):
            bench.add(f"Beside what the sites lacked in {name}", wire_bytes / least, "×")


CASES = [
    Case(
        "fleet-nginx",
        "nginx's side of the cases that compare with it, all at once, stored",
        nginx_alone,
    ),
    *(Case(each.name, each.title, partial(compare, each)) for each in _COMPARISONS),
    Case("hls", "8 sites of 3 viewers play HLS, and the same titles as single files", hls),
]
