"""What `serve` and `join` say of a delivery beside the theory, and the trace of its X_T."""

import csv
import json
import re
import sys
from pathlib import Path

import pytest

from rig import KIB, MIB, until

ROOT = Path(__file__).parents[2]
CHECKER = ROOT / "examples/check_trace.py"


async def measurement(rig):
    """The indented lines of the server's log."""
    await rig.server.says("Headers")
    return [line.strip() for line in rig.server.err.splitlines() if line.startswith("  ")]


async def causes(rig):
    return [line.partition(":")[0] for line in (await measurement(rig))[3:-1]]


async def check(rig, *scheme, library="library"):
    return await rig.start("python", "-I", "-S", CHECKER, "trace.jsonl", library, *scheme)


def traced(rig):
    return list(map(json.loads, (rig.folder / "trace.jsonl").read_text().splitlines()))


async def test_the_readme_shows_what_serve_and_join_print(rig):
    names = rig.fill(4, MIB)
    await rig.serve()
    joins = await rig.join_all(names)
    await rig.finish(joins, names)
    lines = await measurement(rig)
    assert f"{rig.reports()[0]['wire_bytes']:,} bytes" in lines[2]
    assert await causes(rig) == []
    readme = (ROOT / "README.md").read_text()
    exact = [rig.server.err.splitlines()[0], *lines[:2], joins[0].err.splitlines()[-1]]
    assert [line for line in exact if line not in readme] == []
    for line in lines[2:]:  # The control messages differ by a few bytes from run to run.
        assert re.search(re.sub(r"\d", r"\\d", line), readme)
    assert (joins[0].json["packets_cached"], joins[0].json["packets_decoded"]) == (3, 3)


async def test_absent_clients_are_named_with_the_option_that_gathers_them(rig):
    names = rig.fill(1, 6 * KIB)
    await rig.serve("--max-wait", 0)
    await rig.deliver(names)
    assert await causes(rig) == ["Absent clients"]
    assert re.search("only 1 of 4 .* --max-wait", rig.server.err)


@pytest.mark.parametrize(
    ("sizes", "cause"), [([6000] * 4, "Repeated demands"), ([6000, 70, 8, 7], "Padding")]
)
async def test_repeated_demands_and_padding_are_named_and_traced(rig, sizes, cause):
    names = [rig.add(f"of-{size}", size) for size in sizes]
    await rig.serve("--trace", "trace.jsonl")
    report = await rig.deliver(names)
    assert report["coded_bytes"] < report["bound_bytes"]
    assert await causes(rig) == [cause]
    await (await check(rig, 4, 2, 2)).ends()


async def test_repair_and_tcp_are_named(rig):
    names = rig.fill(2, MIB)
    await rig.serve("--clients", 2)
    lossy = await rig.join(0, names[0], CODEDCACHE_SIMULATED_LINK="1500 0.1 0")
    on_tcp = await rig.join(1, names[1], "--no-multicast")
    await rig.finish([lossy, on_tcp], names)
    assert {"Repair", "TCP"} <= set(await causes(rig))
    assert "Of 2 packets, it had 1 cached and decoded 0, and received 1 uncoded." in on_tcp.err


async def test_a_fleets_server_does_not_log_the_measurement(rig):
    names = rig.fill(2, 6 * KIB)
    await rig.serve("--clients", 2, "--viewers", 5)
    await rig.deliver(names)
    assert "Delivered" in rig.server.err
    assert "R·F" not in rig.server.err


async def test_a_trace_has_the_papers_x_t_in_the_numbering_of_plan(rig):
    scheme = "--clients", 6, "--t", 3, "--n", 1
    await rig.run("cachesrv", "demo", *scheme, "--size", "2500KiB", "--trace", "trace.jsonl")
    await (await check(rig, 6, 3, 1, library="trace-library")).ends()
    await rig.run("cachesrv", "plan", *scheme, "--export-sets", "sets.csv")
    rows = csv.DictReader((rig.folder / "sets.csv").read_text().splitlines())
    sets = {
        int(row["number"]): [list(map(int, row[x].strip("{}").split())) for x in "TU"]
        for row in rows
        if row["kind"] == "label"
    }
    lines = traced(rig)
    assert [(x["round"], x["label"]) for x in lines] == [(r, x) for r in (1, 2) for x in range(15)]
    assert all([line["T"], line["U"]] == sets[line["label"]] for line in lines)
    await (await check(rig, 6, 3, 2, library="trace-library")).ends(1)
    (rig.folder / "trace-library/file-003.bin").write_bytes(bytes(2500 * KIB))
    await (await check(rig, library="trace-library")).ends(1)


async def test_a_trace_covers_small_files_and_empty_caches_and_goes_on_after_a_restart(rig):
    for folder in "abc":
        for size in 1, 5, 700, 20_000:
            rig.add(f"{folder}/{size}", size)
    await rig.serve("--clients", 3, "--t", 1, "--trace", "trace.jsonl")
    first = await rig.deliver(list("abc"))
    assert any(packet["at"] for line in traced(rig) for packet in line["packets"])
    await rig.server.stop()
    with (rig.folder / "trace.jsonl").open("a") as file:
        file.write('{"round": 9, "lab')  # As a kill would leave it.
    names = [rig.add("new", 3000)] * 3
    await rig.serve("--trace", "trace.jsonl")
    second = await rig.deliver(names, "--no-sync")
    await (await check(rig, 3, 1, 1)).ends()
    lines = traced(rig)
    assert [(x["round"], x["label"], x["U"]) for x in lines[-3:]] == [
        (first["rounds"] + 1, None, [0, 1, 2])
    ] * 3
    assert len(lines) == first["packets"] + second["packets"]
    assert sum(line["bytes"] for line in lines) == first["coded_bytes"] + second["coded_bytes"]


@pytest.mark.parametrize(
    "path", ["no/trace", "library/trace", "library", "notes", "-", "report.jsonl"]
)
async def test_a_bad_trace_path_is_refused_before_anything_is_stored(rig, path):
    rig.fill(1, 10)
    (rig.folder / "notes").write_text("mine\n")
    await (await rig.launch_server("--trace", path)).fails(2, "--trace")
    assert not rig.state.exists()
    assert (rig.folder / "notes").read_text() == "mine\n"


@pytest.mark.skipif(sys.platform != "linux", reason="It needs /dev/full.")
async def test_a_trace_that_fills_its_disk_costs_no_file(rig):
    names = rig.fill(2, KIB)
    await rig.serve("--clients", 2, "--once", "--trace", "/dev/full")
    await rig.deliver(names)
    await rig.server.fails(1, "ends before round 1")


async def test_random_placement_keeps_its_array_across_restarts(rig):
    names = rig.fill(3, 64 * KIB)
    await rig.serve("--clients", 3, "--scheme", "random", "--seed", 4, "--max-packets", 64)
    report = await rig.deliver(names)
    assert (report["scheme"], report["seed"], report["packets"]) == (
        "random",
        4,
        report["transmissions"],
    )
    await rig.server.stop()
    await rig.serve()
    assert (await rig.status())["plan"]["description"] == "random(K=3, F=64, seed=4)"
    assert (await rig.sync(0))[0]["placed_bytes"] == 0
    await rig.server.stop()
    await rig.serve("--scheme", "mn", "--t", 2)
    await until(lambda: "--scheme random --max-packets 64 --seed 4." in rig.server.err)
    assert (await rig.status())["plan"]["description"] == "mn(K=3, t=2)"
