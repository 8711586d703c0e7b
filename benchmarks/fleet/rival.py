"""nginx at every site, with the most popular videos on its disk and a slice cache for the rest.

Its link has no limit and no delay, and what it sends hardly depends on timing. Its runs therefore
go at once, and their results are stored for later.
"""

import json
import os
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from blake3 import blake3

from benchmarks.fleet.scenario import PORT, Scenario
from benchmarks.lab import Host, Lab
from benchmarks.library import Library
from benchmarks.player import watch
from benchmarks.process import BenchError, wait_until

_PATIENCE = 10
"""A run may take this many times its viewers' length, since all runs share the machine."""

_CONFIG = """
daemon off;
master_process off;
user root root;
pid nginx.pid;
events {{ worker_connections 1024; }}
http {{
    access_log off;
    sendfile on;
    tcp_nopush on;
    keepalive_requests 1000000;
    send_timeout 1h;
    client_body_temp_path .;
    proxy_temp_path .;
    fastcgi_temp_path .;
    uwsgi_temp_path .;
    scgi_temp_path .;
    {body}
}}
"""
_ORIGIN = 'server {{ listen {origin}:{port}; location /files/ {{ alias "{library}/"; }} }}'
# With sendfile, nginx fetches all the slices of a video at once. Without it, and with a small send
# buffer, it keeps to the viewer's pace, and fetches little that one who leaves never sees.
_SITE = """
    proxy_cache_path slices keys_zone=slices:1m max_size={keep_mib}m inactive=1y use_temp_path=off;
    upstream origin {{ server {origin}:{port}; keepalive 64; }}
    server {{
        listen 127.0.0.1:{port} sndbuf=128k;
        root "{disk}";
        location / {{ try_files $uri @origin; }}
        location @origin {{
            sendfile off;
            slice 1m;
            proxy_cache slices;
            proxy_cache_key $uri$slice_range;
            proxy_cache_valid 200 206 1y;
            proxy_cache_lock on;
            proxy_cache_lock_age 1h;
            proxy_cache_lock_timeout 1h;
            proxy_read_timeout 1h;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            proxy_set_header Range $slice_range;
            proxy_pass http://origin;
        }}
    }}
"""


def wire_bytes(scenarios: Sequence[Scenario], work: Path, stored: Path) -> list[int]:
    """What the origin sends in each. Those that the folder `stored` lacks are measured now."""
    stored.mkdir(exist_ok=True)
    paths = [stored / f"{_identity(scenario)}.json" for scenario in scenarios]
    missing = {path: each for path, each in zip(paths, scenarios, strict=True) if not path.exists()}
    libraries = {
        path: Library.generate(work / "libraries", each.sizes) for path, each in missing.items()
    }

    def measure_and_store(path: Path) -> None:
        sent = _measure(missing[path], libraries[path], work)
        path.write_text(json.dumps({"wire_bytes": sent, "scenario": asdict(missing[path])}))

    # On a busy machine, a viewer who leaves early has read less ahead, and nginx sends less.
    # Fleets with such viewers therefore run after the others.
    leaving = [path for path, each in missing.items() if each.leaving]
    staying = [path for path in missing if path not in leaving]
    with ThreadPoolExecutor(len(missing) or 1) as pool:
        for batch in staying, leaving:
            list(pool.map(measure_and_store, batch))
    return [json.loads(path.read_text())["wire_bytes"] for path in paths]


def least_bytes(scenario: Scenario) -> float:
    """What the sites lack of all that is played, without headers. It shows what nginx wastes."""
    played: dict[tuple[int, int], float] = {}
    on_disk = _videos_on_disk(scenario)
    for site, rank, _, seconds in scenario.draw_viewers():
        if rank >= on_disk[site]:
            played[site, rank] = max(seconds, played.get((site, rank), 0))
    return sum(played.values()) * scenario.bytes_per_second


def _videos_on_disk(scenario: Scenario) -> list[int]:
    return [int(disk * scenario.videos) for disk in scenario.site_disks]


def _identity(scenario: Scenario) -> str:
    """A hash of all that the result depends on, so that a stored one is never out of date."""
    relevant = replace(scenario, link_mbit=0, round_trip=0, tiers=0)
    numbers = [float(value) for value in asdict(relevant).values()]
    text = json.dumps([numbers, scenario.draw_viewers(), _CONFIG, _ORIGIN, _SITE])
    return blake3(text.encode()).hexdigest(8)


def _measure(scenario: Scenario, library: Library, work: Path) -> int:
    with tempfile.TemporaryDirectory(prefix="nginx-", dir=work) as name, Lab(scenario.sites) as lab:
        folder = Path(name)
        on_disk = _videos_on_disk(scenario)
        for count in set(on_disk):
            (files := folder / f"disk-{count}/files").mkdir(parents=True)
            for video in scenario.ranked_names[:count]:
                os.link(library.folder / video, files / video)
        origin = {"origin": lab.server.address, "port": PORT}
        _start(lab.server, folder / "origin", _ORIGIN.format(library=library.folder, **origin))
        for number, host in enumerate(lab.clients):
            disk = folder / f"disk-{on_disk[number]}"
            site = _SITE.format(disk=disk, keep_mib=scenario.keep_mib, **origin)
            _start(host, folder / f"site-{number}", site)
        for host in lab.hosts:
            wait_until(partial(_listens, host), "nginx to listen")
        before = lab.server.tx_bytes()
        seconds = _PATIENCE * (scenario.start_seconds + scenario.video_seconds)
        players = scenario.players(lab, library)
        if not watch(players, seconds):
            raise BenchError(f"nginx had not served every viewer after {seconds:.0f} s.")
        if scenario.leaving and any(player.stalls for player in players):
            # A player that is kept short has read less ahead when it leaves.
            raise BenchError("The machine was too busy for nginx's viewers who leave; try again.")
        return lab.server.tx_bytes() - before


def _start(host: Host, folder: Path, body: str) -> None:
    folder.mkdir()
    (folder / "nginx.conf").write_text(_CONFIG.format(body=body))
    host.start("nginx", "-e", "stderr", "-p", folder, "-c", "nginx.conf", stdin=subprocess.DEVNULL)


def _listens(host: Host) -> bool:
    return f":{PORT:04X} 00000000:0000" in host.statistics("tcp")
