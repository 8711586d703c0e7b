"""`cachesrv demo` and `cachesrv sweep`."""

import csv
import os
import signal
from contextlib import suppress
from pathlib import Path

import pytest

from rig import KIB, MIB, until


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


@pytest.mark.parametrize("options", [[], ["--n", "4..1"], ["--clients", "2..x"]])
async def test_a_sweep_needs_a_range(rig, options):
    await (await rig.start("cachesrv", "sweep", *options)).fails(2, "--")
    assert not (rig.folder / "sweep.csv").exists()
