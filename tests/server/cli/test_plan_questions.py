import csv
import json
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from cachesrv.cli.plan import plan
from codedcache.errors import UsageError
from codedcache.schemes import bounded

MIB = 2**20
app = typer.Typer()
app.command()(plan)


def run(*arguments):
    output = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout
    if "--json" in arguments:
        return json.loads(output)
    assert max(map(len, output.splitlines())) < 80
    return " ".join(output.split())


@pytest.fixture
def library(tmp_path):
    (folder := tmp_path / "library").mkdir()
    for number in range(100):
        with open(folder / f"{number}.bin", "wb") as file:
            file.truncate(MIB)
    return folder


def test_the_forecast_for_a_term(library):
    options = library, "--clients", 24, "--cache", "1/4", "--link", "10M"
    found = run(*options, "--json")["forecast"]
    assert found["disk_bytes"] == 25 * MIB
    expected = {"placement": 105.5, "tcp_placement": 627.6, "lesson": 3.165, "http_lesson": 25.1}
    for name, files in expected.items():
        assert found[f"{name}_bytes"] == pytest.approx(files * MIB, rel=0.002)
        assert found[f"{name}_seconds"] == pytest.approx(files * MIB / 1.25e6, rel=0.002)
    assert (found["lessons_to_pay"], found["tcp_lessons_to_pay"]) == (5, 29)
    text = run(*options)
    assert "needs 25.0 MiB of disk" in text
    assert "by multicast has paid after 5 lessons" in text
    assert "read up to 2.4 MB/s" in text  # Six files' worth, while the link carries three.


def test_fewer_active_clients_pay_later(library):
    found = run(library, "--clients", 24, "--cache", "1/4", "--active", 1, "--json")
    assert found["expected_files"] == 0.75
    assert found["forecast"]["lessons_to_pay"] > 300


@pytest.mark.parametrize("share", ["0", "1"])
def test_caching_nothing_or_everything(library, share):
    found = run(library, "--cache", share, "--json")["forecast"]
    assert (found["placement_bytes"] == 0, found["lesson_bytes"] == 0) == (
        share == "0",
        share == "1",
    )
    assert "One lesson" in run(library, "--cache", share)


def test_popularity_keeps_within_the_budget(library, tmp_path):
    counts = tmp_path / "counts.csv"
    counts.write_text("".join(f"{x}.bin;{10_000 // (x + 1) ** 1.3:.0f}\n" for x in range(100)))
    options = library, "--clients", 24, "--cache", "5MiB", "--popularity", counts
    found = run(*options, "--json")
    assert 4 * MIB < found["cache_bytes"] <= 5 * MIB
    assert f"of the top {found['forecast']['cached_files']} files" in run(*options)


@pytest.mark.parametrize(("extra", "twins"), [(1, 1.5), (2, 2), (25, 2.5)])
def test_twins_beside_a_new_plan(extra, twins):
    found = run("--clients", 24, "--extra-clients", extra, "--json")["extra_clients"]
    assert (found["clients"], found["twins_R"]) == (24 + extra, twins)
    assert found["new_plan"] == run("--clients", 24 + extra, "--json")["description"]


def test_twins_can_outnumber_the_largest_plan():
    found = run("--extra-clients", 256, "--json")["extra_clients"]
    assert (found["twins_R"], found["new_plan"]) == (pytest.approx(65 * 2 / 3), None)
    assert "No new plan can have 260" in run("--extra-clients", 256)


def test_it_says_why_a_lower_rate_is_passed_over(library, tmp_path):
    (small := tmp_path / "small").mkdir()
    for number in range(64):
        (small / f"{number}.txt").write_bytes(bytes(4096))
    why = "a lower R would send more"
    assert why in run(small, "--clients", 16)
    assert why in run("--clients", 45, "--cache", "1/3", "--active", 12)
    assert why not in run(library, "--clients", 16)
    assert why not in run("--clients", 16, "--scheme", "yan")


def test_t_is_the_share_and_names_have_any_case():
    found = run("--clients", 6, "--t", 2, "--scheme", "MN", "--json")
    assert (found["scheme"], found["cache"], found["F"]) == ("mn", "1/3", 15)


def test_a_scheme_too_large_to_build_has_figures():
    found = run("--clients", 50, "--t", 25, "--n", 25, "--json")
    assert (found["F"], found["R"], found["fits"]) == (126_410_606_437_752, "25/26", False)
    assert "too large" in run("--clients", 1000, "--t", 500, "--n", 400)


def test_the_sets_are_the_papers(tmp_path):
    run("--clients", 7, "--t", 3, "--n", 1, "--export-sets", tmp_path / "sets.csv")
    rows = list(csv.DictReader((tmp_path / "sets.csv").read_text().splitlines()))
    S, T, U = ([{*map(int, x[key][1:-1].split())} for x in rows if x[key]] for key in "STU")
    assert bounded.bounded_subsets(7, 4, 3) == S
    assert sorted(map(sorted, T)) == list(map(sorted, bounded.bounded_subsets(7, 3, 3)))
    assert [bounded.U(7, each, 3) for each in T] == U


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--t 5", "from 0 to K = 4"),
        ("--t 1 --cache 1/2", "drop it or --cache"),
        ("--active 5", "--active must be from 1 to"),
        ("--active 0", "--active must be from 1 to"),
        ("--popularity a.csv", "name the library"),
        ("--link fast", "not a rate"),
        ("--extra-clients 257", "up to 256"),
        ("--clients 50 --n 25 --export a.csv", "too large to build"),
        ("--export a.csv --export-sets a.csv", "same file"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(UsageError, match=message):
        run(*arguments.split())


def test_the_manual_names_every_field(library):
    found = run(library, "--extra-clients", 1, "--json")
    fields = {*found, *found["forecast"], *found["extra_clients"], *found["candidates"][0]}
    docs = Path(__file__).parents[3] / "docs"
    manual = "".join((docs / page).read_text("utf-8") for page in ("commands.md", "planning.md"))
    assert [field for field in fields if f"`{field}`" not in manual] == []


def test_the_forecast_for_a_fleet(library):
    options = library, "--clients", 16, "--cache", "1/4", "--viewers", 10, "--bitrate", "2M"
    found = run(*options, "--json")
    fleet, costs = found["fleet"], found["fleet"]["library"]
    assert found["cache_bytes"] == costs["disk_bytes"] == pytest.approx(25 * MIB, rel=0.03)
    assert fleet["coding_pays"]
    assert min(costs["whole_files"], costs["shared_files"]) > 0
    link, viewing, placement = (
        fleet["bits_per_second"],
        costs["viewing_bytes"],
        costs["placement_bytes"],
    )
    assert link["no_cache"] == pytest.approx(160 * 2e6 * 1.046)
    assert viewing["no_cache"] == pytest.approx(160 * MIB * 1.046)
    assert link["top_files_whole"] / link["codedcache"] == pytest.approx(fleet["gain"], abs=0.01)
    assert placement["top_files_whole"] == pytest.approx(25 * MIB * 1.055)
    extra = placement["codedcache"] - placement["top_files_whole"]
    saved = (viewing["top_files_whole"] - viewing["codedcache"]) / 10
    assert costs["viewings_to_pay"] - 1 < extra / saved <= costs["viewings_to_pay"]
    text = run(*options, "--link", "10M")
    assert f"earned back after {costs['viewings_to_pay']} viewings at each site" in text
    assert "weakest site's modulation" in text
    assert "too slow" in text
    assert "gains little" not in text


def test_a_fleet_that_gains_little_or_nothing_is_told_so(library):
    options = library, "--cache", "1/4", "--viewers", 10, "--clients"
    assert "codedcache gains little" in run(*options, 8)
    assert "Coding would not pay" in run(*options, 3)
    assert run(*options, 3, "--json")["fleet"]["library"]["whole_files"] == 25
    assert run(*options[1:], 3, "--json")["fleet"]["library"] is None


def test_whole_files_come_out_of_the_budget(library):
    options = library, "--clients", 8, "--cache", "1/4", "--json"
    plain, found = run(*options), run(*options, "--whole", "1?.bin")
    assert found["description"] == plain["description"]
    assert (found["cache_bytes"], found["forecast"]["cached_files"]) == (25 * MIB, 10 + 60)
    fleet = run(*options, "--whole", "[89]?.bin", "--viewers", 5)["fleet"]
    assert fleet["library"]["whole_files"] >= 20


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--bitrate", "1M"], "give --viewers or --sites too"),
        (["--viewers", "-1"], "whole number up to 1,000"),
        (["--viewers", "2.5"], "whole number up to 1,000"),
        (["--viewers", "1001"], "whole number up to 1,000"),
        (["--whole", "*.mp4"], "name the library folder"),
    ],
)
def test_mistakes_about_a_fleet(options, words):
    with pytest.raises(UsageError, match=words):
        run(*options)
