"""People who press play when they like, through the gateway and through cached HTTP."""

import contextlib
import os
import random
import shutil
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median

from benchmarks.bench import Bench, Case
from benchmarks.library import GIB, KIB
from benchmarks.peers import _HTTP_PORT, _NGINX, CACHED_HTTP, PEERS, _await_socket
from benchmarks.player import START_SECONDS, Habits, Player, watch
from benchmarks.process import BenchError, Process
from benchmarks.product import PRODUCT, Deployment
from benchmarks.testbed import Testbed, Transfer

_SEED = 1
_VIEWERS = 24
_RATE = "20M"
_VIDEO_RATE = 500_000  # Bytes a second, which is 4 Mbit/s.
_VIDEO_SECONDS = 120
_ARRIVAL_SECONDS = 20
_SKIP = 0.4  # Of a video. Far enough that no read-ahead has got there.
_GRACE_SECONDS = 40  # For waits and stalls. Players that need more have failed.
_PEER_SECONDS = 45  # Stalling, cached HTTP would take over five minutes to play it all.
_IDLE_TRIES = 4
_IDLE_STEP_SECONDS = 1.05  # A quarter of a segment, so that half of the seeks need two segments.
_QUIET_SECONDS = 1  # Lets the link drain between them.
_SAMPLE_SECONDS = 0.05
_MEMORY_LIMIT_MB = 200
_ODD_HABITS = Habits(START_SECONDS, socket_bytes=None), Habits(60), Habits(4, step=256 * KIB)
_ODD_SHARE = 0.5  # Of a video, which the viewers with those habits watch.
_JOIN_SECONDS = 10  # Into their arrivals, when the link is at its busiest.
_GATEWAY = "127.0.0.1", 7743


@contextlib.contextmanager
def _gateways(deployment: Deployment) -> Iterator[list[Process]]:
    """A server, and `cacheclient run` on every client, whose caches are full already.

    They start without what they kept from earlier viewers, which would never cross the link.
    """
    for kept in deployment.caches.glob("*/packs/kept"):
        shutil.rmtree(kept)
    with deployment.serving(max_wait=0), contextlib.ExitStack() as stack:
        runs = [stack.enter_context(deployment.client(k, "run")) for k in range(deployment.count)]
        for run in runs:
            run.wait_for(partial(_is_ready, run), "'up to date'")
        os.sync()
        yield runs


@contextlib.contextmanager
def _nginx(bed: Testbed) -> Iterator[tuple[str, int]]:
    host, config = bed.lab.server, bed.folder / "nginx.conf"
    config.write_text(_NGINX.format(address=host.address, port=_HTTP_PORT, root=bed.library.folder))
    argv = ("nginx", "-e", "stderr", "-p", bed.folder, "-c", config)
    with Process("nginx", host, *argv, cwd=bed.folder) as nginx:
        _await_socket(nginx, host, "tcp", _HTTP_PORT)
        yield host.address, _HTTP_PORT


def _is_ready(run: Process) -> bool:
    return "Serving the library" in run.stderr and "up to date" in run.stderr


def _player(
    bed: Testbed, client: int, video: int, stretches: Sequence[tuple[float, float]]
) -> Player:
    name = bed.library.names[video]
    original = bed.library.folder / name
    return Player(
        bed.lab.clients[client], _GATEWAY, f"/files/{name}", original, _VIDEO_RATE, stretches
    )


def _audience(bed: Testbed, share: float = 1) -> list[Player]:
    """Each sees that share of a video. Every second one skips a part, and goes back for it last."""
    chance, length = random.Random(_SEED), share * bed.library.file_size / _VIDEO_RATE
    players = []
    for client in range(_VIEWERS):
        leaves = length * chance.uniform(0.1, 0.9 - _SKIP)
        lands = leaves + length * _SKIP
        skipping = [(0, leaves), (lands, length), (leaves, lands)]
        players.append(_player(bed, client, client, skipping if client % 2 else [(0, length)]))
        players[-1].delay = chance.uniform(0, _ARRIVAL_SECONDS)
    return players


def _add_figures(bench: Bench, label: str, players: Sequence[Player]) -> None:
    def add(name: str, value: float, unit: str, target: float | None) -> None:
        bench.add(f"{label}: {name}", value, unit, at_most=None if CACHED_HTTP in label else target)

    stalls = [stall for player in players for stall in player.stalls]
    add("stalls", len(stalls), "", 0)
    add("time stalled, all viewers", sum(stalls), "s", None)
    for stretch, moment in enumerate(("before play", "after a seek", "after a seek back")):
        if waits := [p.played[stretch].waits[0] for p in players if len(p.played) > stretch]:
            add(f"median wait {moment}", median(waits), "s", 2.5)
            add(f"worst wait {moment}", max(waits), "s", 5)


def _idle_link(bench: Bench, bed: Testbed) -> None:
    """Each tries its neighbour's video, so that nothing is kept for the audience."""
    middle = bed.library.file_size / _VIDEO_RATE / 2
    for client in range(_IDLE_TRIES):
        lands = middle + client * _IDLE_STEP_SECONDS
        stretches = [(0, START_SECONDS), (lands, lands + START_SECONDS)]
        player = _player(bed, client, client + 1, stretches)
        if not watch([player], _GRACE_SECONDS):
            raise BenchError("A lone viewer could not play.")
        for moment, playback in zip(("before play", "after a seek"), player.played, strict=True):
            bench.add(f"On an idle link: wait {moment}", playback.waits[0], "s", at_most=1)
        time.sleep(_QUIET_SECONDS)


def _room(bench: Bench, deployment: Deployment) -> None:
    bed, size = deployment.bed, deployment.bed.library.file_size
    with _gateways(deployment) as runs:
        _idle_link(bench, bed)
        players = _audience(bed)
        before, start = bed.lab.server.tx_bytes(), time.monotonic()
        ended = watch(players, _ARRIVAL_SECONDS + size / _VIDEO_RATE + _GRACE_SECONDS)
        seconds, sent = time.monotonic() - start, bed.lab.server.tx_bytes() - before
        _add_figures(bench, PRODUCT, players)
        if not ended:
            raise BenchError(f"The videos had not all played after {seconds:.0f} s.")
        bench.record(PRODUCT, Transfer(seconds, seconds, sent))
        bench.add(f"{PRODUCT}: on the wire", sent / size, "videos", at_most=3)
        peak = max(run.memory("VmHWM") for run in runs) / 1e6
        bench.add("Peak memory of `run` in the room", peak, "MB", at_most=_MEMORY_LIMIT_MB)


def _odd_room(bench: Bench, deployment: Deployment) -> None:
    """Players of three other kinds, and a `join` on the first machine for another's video."""
    bed, label = deployment.bed, "Other players, beside a join"
    players, name = _audience(bed, _ODD_SHARE), bed.library.names[-1]
    for number, player in enumerate(players):
        player.habits = _ODD_HABITS[number % len(_ODD_HABITS)]
    length = _ODD_SHARE * bed.library.file_size / _VIDEO_RATE
    with bed.outputs([[name]]) as (out,), _gateways(deployment), ThreadPoolExecutor(1) as pool:
        watching = pool.submit(watch, players, _ARRIVAL_SECONDS + length + _GRACE_SECONDS)
        time.sleep(_JOIN_SECONDS)
        with deployment.client(0, "join", name, "--out", out) as join:
            join.wait()
        ended = watching.result()
    _add_figures(bench, label, players)
    bench.add(f"{label}: its speed", 8 * bed.library.file_size / join.seconds / 1e6, "Mbit/s")
    if not ended:
        raise BenchError("The videos did not all play beside a join.")


def _cached_http(bench: Bench, bed: Testbed) -> None:
    """Half of every stretch is local, so a player fetches at half of the video's rate."""
    players = _audience(bed)
    with _nginx(bed) as address:
        for player in players:
            player.server, player.path = address, f"/{player.original.name}"
            player.bytes_per_second //= 2
        watch(players, _PEER_SECONDS)
    _add_figures(bench, f"{CACHED_HTTP}, first {_PEER_SECONDS} s", players)
    label = f"{CACHED_HTTP}, whole videos, link unshaped"
    bed.lab.shape_server(None)
    run = bench.record(label, PEERS[CACHED_HTTP](bed, bed.library.one_each(_VIEWERS)))
    videos = run.wire_bytes / bed.library.file_size
    bench.add(f"{CACHED_HTTP}: on the wire", videos, "videos")
    bench.add(f"{CACHED_HTTP}: link that it would need", videos * 8 * _VIDEO_RATE / 1e6, "Mbit/s")


def _read_alone(bench: Bench, deployment: Deployment) -> Transfer:
    bed, (name,) = deployment.bed, deployment.bed.library.names
    curl = ["curl", "--disable", "--silent", "--show-error", "--fail", "--noproxy", "*"]
    curl += ["--remote-name", f"http://{_GATEWAY[0]}:{_GATEWAY[1]}/files/{name}"]
    with bed.outputs([[name]]) as (out,), _gateways(deployment) as (run,):
        before = bed.lab.server.tx_bytes()
        sizes: list[float] = []
        with Process("curl", bed.lab.clients[0], *curl, cwd=out) as reader:
            while reader.running or len(sizes) < 2:
                sizes.append(run.memory() / 1e6)
                time.sleep(_SAMPLE_SECONDS)
            reader.wait()
        cpu_seconds = run.cpu_seconds_so_far()
        sent, peak = bed.lab.server.tx_bytes() - before, run.memory("VmHWM") / 1e6
    half = len(sizes) // 2
    bench.add("A long film: peak memory of `run`", peak, "MB", at_most=_MEMORY_LIMIT_MB)
    bench.add("A long film: CPU time of `run`, with its start", cpu_seconds, "s")
    growth = max(sizes[half:]) - max(sizes[:half])
    bench.add("A long film: growth from its first half to its second", growth, "MB", at_most=10)
    return Transfer(reader.seconds, reader.seconds, sent)


def long_film(bench: Bench) -> None:
    with bench.testbed(1, None, {"film": bench.scaled(GIB)}, offloads=True) as bed:
        deployment = Deployment(bed)
        bench.place(deployment, "placement of a long film")
        for _ in range(bench.runs):
            bench.record("a long film by join", deployment.deliver([["film"]]))
            bench.record("a long film by curl", _read_alone(bench, deployment))
            shutil.rmtree(deployment.caches / "0/packs/kept")  # Or the next run would copy from it.
    curl, join = "a long film by curl", "a long film by join"
    bench.ratio("A lone reader's time, beside join's", curl, join, "command_seconds", at_most=1.5)


def viewers(bench: Bench) -> None:
    bench.note(
        "The rooms are run once, whatever `--runs` says. All 24 machines decode on this one, so"
        " they need two cores to themselves, and their caches take 17 GB of disk."
    )
    bench.note(
        f"Viewers start within {_ARRIVAL_SECONDS} s. A player"
        f" buffers {START_SECONDS} s before it plays, and holds {Habits().ahead} s at most. Half of"
        f" them skip {_SKIP:.0%} of their video once, and seek back to that part at the end. With"
        " cached HTTP, half of every stretch of a video is local. The other players watch half a"
        " video: a third hold only 2 s and leave their socket's buffer to the system, a third hold"
        " 60 s, and a third hold 4 s and ask for 256 KiB at a time."
    )
    sizes = bench.files(_VIEWERS, _VIDEO_RATE * _VIDEO_SECONDS)
    with bench.testbed(_VIEWERS, _RATE, sizes) as bed:
        deployment = Deployment(bed)
        bench.place(deployment)
        for scene in _room, _odd_room:
            with bench.attempt(PRODUCT):
                scene(bench, deployment)
        if bench.peers != "none":
            with bench.attempt(CACHED_HTTP):
                _cached_http(bench, bed)


CASES = [
    Case("viewers", "24 viewers of different 4 Mbit/s videos of 2 minutes, 20 Mbit/s", viewers),
    Case("long-film", "One client reads 1 GiB by `join` and by curl, unshaped", long_film),
]
