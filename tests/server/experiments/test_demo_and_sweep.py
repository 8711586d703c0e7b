"""`cachesrv demo` and `cachesrv sweep`."""

import csv
import io
import json
import os
import re
import signal
import wave
from contextlib import closing, suppress
from pathlib import Path

import pytest

from rig import KIB, MIB, until
from tests.client.gateway.browser import missing
from tests.client.gateway.support import Client


def _processes_under(folder):
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            found += [path] * (os.fsencode(folder) in path.read_bytes())
    return found


@pytest.fixture
def scratch(rig):
    (folder := rig.folder / "tmp").mkdir()
    rig.env["TMPDIR"] = str(folder)
    yield folder
    assert not list(folder.iterdir())
    assert not _processes_under(folder)
    assert not (rig.folder / "home").exists()


async def test_the_demo_shows_its_table(rig, scratch):
    demo = await rig.run("cachesrv", "demo", "--size", "1MiB")
    assert demo.out.count("verified") == 8
    assert [line.split()[-1] for line in demo.out.splitlines() if "MiB" in line or "KiB" in line][
        :4
    ] == ["8.00", "4.00", "0.80", "0.80"]


async def test_the_demo_takes_a_folder_with_fewer_files_than_clients(rig, scratch):
    rig.add("-a [b]", MIB), rig.add("deep/c", 10 * KIB)
    report = (await rig.run("cachesrv", "demo", "library", "--clients", 3, "--json")).json
    assert [client["files"] for client in report["clients"]] == [["-a [b]"], ["deep/c"], ["-a [b]"]]
    assert all(client["verified"] for client in report["clients"])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
async def test_an_interrupted_demo_leaves_nothing(rig, scratch, number):
    demo = await rig.start("cachesrv", "demo")
    await until(lambda: list(scratch.glob("*/client-*/cache")))
    assert _processes_under(scratch)
    demo.send(number)
    await demo.ends(128 + number)


async def _get(page, path):
    with closing(Client(int(re.search(r":(\d+)/$", page)[1]))) as client:
        answer = await client.get(path)
    assert answer.status == 200
    return answer.body


async def test_a_watched_demo_serves_videos_until_it_is_stopped(rig, scratch, require):
    require(missing("ffmpeg"))
    os.mkfifo(keyboard := rig.folder / "keyboard")
    typing = ["sh", "-c", f'exec "$@" <> {keyboard}', "sh"]
    options = ["--watch", "--clients", 2, "--size", "3MB"]
    demo = await rig.start("cachesrv", "demo", *options, prefix=typing)
    await until(lambda: "Ctrl-C" in demo.out or not demo.running)
    operator, *pages = re.findall(r"http://\S+", demo.out)
    videos = [await _get(page, f"/files/Video%200{n}.mp4") for n, page in enumerate(pages, 1)]
    assert [video[4:8] for video in set(videos)] == [b"ftyp", b"ftyp"]
    status = json.loads(await _get(operator, "/api/status"))
    assert [(each["online"], each["placed"]) for each in status["clients"]] == [(True, 1)] * 2
    keyboard.write_text("\n")
    await demo.says("The server has stopped")
    assert (await _get(pages[0], "/files/Plays%20offline.mp4"))[4:8] == b"ftyp"
    assert await _get(pages[0], "/files/Video%2001.mp4") == videos[0]
    demo.send(signal.SIGINT)
    await demo.ends()


async def test_without_ffmpeg_a_watched_demo_serves_tunes(rig, scratch):
    options = ["--watch", "--clients", 1, "--size", "441kB", "--json"]
    demo = await rig.start("cachesrv", "demo", *options, PATH=str(scratch))
    await until(lambda: demo.out or not demo.running)
    (page,) = demo.json["clients"]
    with wave.open(io.BytesIO(await _get(page, "/files/Tune%2001.wav"))) as tune:
        assert tune.getnframes() == 5 * tune.getframerate()
        assert any(tune.readframes(100))
    await demo.stop()


async def test_a_sweep_measures_what_the_theory_says(rig, scratch):
    await rig.run("cachesrv", "sweep", "--clients", 2, "--cache", "0..1:1/2", "--size", "256KiB")
    with (rig.folder / "sweep.csv").open() as file:
        rows = [
            (r["share"], r["theory"], r["measured"], r["verified"]) for r in csv.DictReader(file)
        ]
    assert rows == [
        ("0.0", "2.0", "2.0", "2"),
        ("0.5", "0.5", "0.5", "2"),
        ("1.0", "0.0", "0.0", "2"),
    ]
    assert (rig.folder / "sweep.png").read_bytes().startswith(b"\x89PNG")


async def test_a_sweep_compares_schemes_at_one_point_over_seeded_trials(rig, scratch):
    point = "--clients", 3, "--t", 1, "--size", "256KiB", "--max-packets", 300
    trials = "--files", 4, "--zipf", 1, "--loss", "10%", "--out", "-"
    both = await rig.run(
        "cachesrv", "sweep", *point, *trials, "--scheme", "mn,random", "--trials", 2, "--seed", 5
    )
    rows = list(csv.DictReader(both.out.splitlines()))
    assert [(r["scheme"], r["trial"], r["seed"], r["loss"], r["mtu"]) for r in rows] == [
        (scheme, trial, seed, "10", "1500")
        for scheme in ("mn", "random")
        for trial, seed in (("1", "5"), ("2", "6"))
    ]
    for row in rows:
        assert (row["verified"], row["tcp_clients"]) == ("3", "0")
        assert int(row["repair_bytes"]) > 0
        assert int(row["datagrams_lost"]) > 0
    assert both.err.splitlines()[-1] == "Wrote the plot to sweep.png."
    again = await rig.run("cachesrv", "sweep", *point, *trials, "--scheme", "random", "--seed", 6)
    (row,) = csv.DictReader(again.out.splitlines())
    same = "description", "theory", "coded_bytes", "distinct_demands"
    assert [row[name] for name in same] == [rows[3][name] for name in same]


async def test_a_sweeps_datagrams_fit_its_mtu(rig, scratch):
    overheads = []
    for options in [], ["--mtu", 9000]:
        sweep = await rig.run("cachesrv", "sweep", "--clients", 2, "--out", "-", *options)
        (row,) = csv.DictReader(sweep.out.splitlines())
        overheads.append(
            (int(row["wire_bytes"]) - int(row["repair_bytes"])) / int(row["coded_bytes"])
        )
    assert overheads[0] > 1472 / 1437 > overheads[1]


async def test_a_sweep_says_when_tcp_carried_the_files(rig, scratch):
    options = "--clients", 2, "--size", "64KiB", "--loss", 100, "--plot", "a.svg"
    sweep = await rig.run("cachesrv", "sweep", *options)
    (row,) = csv.DictReader((rig.folder / "sweep.csv").read_text().splitlines())
    assert (row["tcp_clients"], row["unicast_bytes"]) == ("2", str(64 * KIB))
    assert f"on the wire {float(row['wire']):.3f}; 2 clients on TCP" in sweep.err
    assert "TCP in 1 trial" in sweep.out
    assert "TCP" in (rig.folder / "a.svg").read_text()


async def test_a_sweep_takes_names_as_plain_text(rig, scratch):
    (rig.folder / (name := r"=$\no$.csv")).write_text("*,0\n0,*\n")
    await rig.run("cachesrv", "sweep", "--scheme", name, "--size", "1KiB", "--plot", "a.svg")
    assert (rig.folder / "sweep.csv").read_text().splitlines()[1].startswith(f"'{name},2,")
    assert "on the wire" in (rig.folder / "a.svg").read_text()


async def test_a_sweep_steps_by_the_papers_shares_and_warns_of_padding(rig, scratch):
    options = "--clients", 3, "--cache", "0..1/2", "--scheme", "bounded", "--size", 10
    sweep = await rig.run("cachesrv", "sweep", *options, "--out", "-")
    assert [row["share"] for row in csv.DictReader(sweep.out.splitlines())] == ["0.0", "0.333333"]
    assert "Padding to F packets adds up to 20%" in sweep.err


async def test_an_interrupted_sweep_keeps_its_rows_and_those_of_the_one_before(rig, scratch):
    for name in "sweep.csv", "sweep.png":
        (rig.folder / name).write_text("earlier")
    sweep = await rig.start("cachesrv", "sweep", "--clients", 2, "--size", "1KiB", "--trials", 99)
    await sweep.says("1 of 99")
    sweep.send(signal.SIGINT)
    await sweep.ends(128 + signal.SIGINT)
    rows = list(csv.DictReader((rig.folder / "sweep.csv").read_text().splitlines()))
    assert {row["verified"] for row in rows} == {"2"}
    assert f"sweep.csv keeps its {len(rows)} row" in sweep.err
    assert [path.read_text() for path in rig.folder.glob("sweep-earlier.*")] == ["earlier"] * 2
    assert not (rig.folder / "sweep.png").exists()


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["--n", "4..1"],
        ["--clients", "2..x"],
        ["--zipf", "-1"],
        ["--zipf", "nan"],
        ["--loss", "101"],
        ["--loss", "0,5"],
        ["--mtu", "100"],
        ["--trials", "0"],
        ["--t", "9"],
        ["--clients", "2", "--out", "no/a.csv"],
    ],
)
async def test_a_bad_sweep_is_refused_before_it_runs(rig, options):
    (earlier := rig.folder / "sweep.csv").write_text("earlier")
    await (await rig.start("cachesrv", "sweep", *options)).fails(2, "--")
    assert earlier.read_text() == "earlier"
