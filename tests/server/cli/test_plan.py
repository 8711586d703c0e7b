import json
import subprocess
import sys
from fractions import Fraction

import pytest
import typer
from typer.testing import CliRunner

from cachesrv.cli.plan import plan
from cachesrv.planning.options import SchemeOptions, resolve_plan
from codedcache.errors import CodedCacheError, UsageError

app = typer.Typer()
app.command()(plan)


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def table(output):
    assert max(map(len, output.splitlines())) < 80
    return [line.split() for line in output.split("\n\n")[1].splitlines()[1:]]


@pytest.fixture
def two_clients(tmp_path):
    path = tmp_path / "two.csv"
    path.write_text("*,0\n0,*\n")
    return str(path)


def test_the_module_imports_nothing_heavy():
    code = "import sys, cachesrv.cli.plan; print({'numpy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_json_has_the_documented_fields():
    found = json.loads(run("--clients", 8, "--cache", "50%", "--n", 2, "--json"))
    expected = {"scheme": "bounded", "K": 8, "F": 68, "transmissions": 56, "R": "14/17"}
    assert found == found | expected | {"cache": "1/2", "n": 2, "t": 4, "optimum": "4/5"}
    assert [each["F"] for each in found["candidates"] if each["chosen"]] == [68]


def test_the_table_marks_the_choice():
    rows = table(run("--clients", 50))
    assert rows[0] == ["bounded", "16,250", "8.000", "3.12x", "1/2", "8.32x"]
    assert [row for row in rows if row[0] == ">"] == [
        [">", "grouped", "yan", "4,096", "2.000", "12.50x", "1/2", "2.08x"]
    ]


@pytest.mark.parametrize("share", ["0", "1", "0.013", "0.97"])
def test_awkward_shares_have_one_choice(share):
    rows = table(run("--clients", 37, "--cache", share, "--max-packets", 500))
    assert [row[0] for row in rows].count(">") == 1


@pytest.mark.parametrize(("K", "chosen"), [(50, 2), (256, 0)])
def test_bounded_lists_every_n(K, chosen):
    rows = table(run("--clients", K, "--scheme", "bounded"))
    assert rows[chosen][:2] == [">", f"n={chosen}"]
    assert [row[-1] == "large" for row in rows] == [n > chosen for n in range(K // 2 + 1)]


def test_a_library_turns_sizes_into_shares_and_back(tmp_path):
    (tmp_path / "a").write_bytes(bytes(3072))
    (tmp_path / "b").write_bytes(bytes(1024))
    found = json.loads(run(tmp_path, "--cache", "1KiB", "--json"))
    assert (found["cache"], found["cache_bytes"], found["library_bytes"]) == ("1/4", 1024, 4096)
    assert table(run(tmp_path))[0][5:7] == ["2.0", "KiB"]


def test_an_export_serves_as_a_scheme(tmp_path):
    first, second = tmp_path / "first.csv", tmp_path / "second.csv"
    run("--clients", 6, "--n", 1, "--export", first)
    found = json.loads(run("--scheme", first, "--export", second, "--json"))
    assert (found["scheme"], found["K"], found["F"], found["R"]) == ("custom", 6, 18, "5/6")
    assert first.read_bytes() == second.read_bytes()


@pytest.mark.parametrize(
    ("scheme", "name", "mark"),
    [("auto", "a.png", b"PNG"), ("auto", "a.svg", b"yan"), ("bounded", "a.svg", b"n + 1")],
)
def test_plots(tmp_path, scheme, name, mark):
    run("--clients", 6, "--scheme", scheme, "--plot", tmp_path / name)
    assert mark in (tmp_path / name).read_bytes()


@pytest.mark.parametrize(
    ("option", "name", "message"),
    [
        ("--plot", "a.txt", r"\.png"),
        ("--plot", "no/a.png", "Cannot write"),
        ("--export", "no/a.csv", "Cannot write"),
        ("--scheme", "none.csv", "Cannot read"),
    ],
)
def test_unusable_paths(tmp_path, option, name, message):
    with pytest.raises(CodedCacheError, match=message):
        run(option, tmp_path / name)


def test_a_grouped_array_is_not_called_by_its_family_alone(tmp_path):
    assert table(run("--clients", 50, "--plot", tmp_path / "a.svg"))[1][:2] == ["grouped", "mn"]
    assert "grouped mn" in (tmp_path / "a.svg").read_text()
    assert table(run("--clients", 8))[1][:2] == ["mn", "70"]
    found = json.loads(run("--clients", 50, "--json"))["candidates"][1]
    assert (found["name"], found["title"]) == ("mn", "grouped mn")


def test_unequal_caches_count_by_what_each_holds(tmp_path):
    (array := tmp_path / "unequal.csv").write_text("*,0,*\n0,*,*\n1,2,*\n3,4,5\n")
    text = run("--scheme", array)
    assert "caching 1/4 to 3/4, and on average 5/12," in " ".join(text.split())
    assert table(text)[0][:6] == [">", "custom", "4", "1.500", "1.17x", "5/12"]


def test_random_placement_is_shown_beside_its_formula():
    options = "--clients", 4, "--scheme", "random", "--max-packets", 64
    found = [json.loads(run(*options, "--seed", seed, "--json")) for seed in (1, 1, 2)]
    assert found[0] == found[1] != found[2]
    assert (found[0]["scheme"], found[0]["F"], found[0]["formula_R"]) == ("random", 64, 15 / 16)
    assert "the 0.938 of" in " ".join(run(*options).split())
    with pytest.raises(UsageError, match="--seed belongs"):
        run("--seed", 1)


def test_a_range_of_shares_gives_curves(tmp_path):
    found = json.loads(
        run("--clients", 8, "--cache", "0..1", "--json", "--plot", tmp_path / "a.svg")
    )
    halves = {
        curve["title"]: (point["R"], point["F"])
        for curve in found["curves"]
        for point in curve["points"]
        if point["cache"] == "1/2"
    }
    assert halves == {
        "no coding": ("4", 2),
        "bounded, n = 0": ("3", 8),
        "bounded, n = 1": ("3/2", 32),
        "bounded, n = 2": ("14/17", 68),
        "bounded, n = 4": ("4/5", 70),
        "optimum (mn)": ("4/5", 70),
    }
    assert all(title in (tmp_path / "a.svg").read_text() for title in halves)


def test_a_decimal_comma_is_no_range():
    assert json.loads(run("--cache", "0,5", "--json"))["cache"] == "1/2"
    assert json.loads(run("--cache", "0,1", "--json"))["cache"] == "1/10"


def test_a_range_refuses_what_needs_one_share(tmp_path):
    with pytest.raises(UsageError, match="--export goes with one share"):
        run("--cache", "0..1", "--export", tmp_path / "a.csv")


def test_defaults():
    assert resolve_plan(SchemeOptions(), None).summary()["R"] == "2/3"
    assert resolve_plan(SchemeOptions(), None, default_clients=8).F == 70


def test_a_size_rounds_down_to_what_the_scheme_can_give():
    assert resolve_plan(SchemeOptions(4, "700B", "bounded"), 1000).cache == Fraction(1, 2)
    assert resolve_plan(SchemeOptions(4, "700B"), 1000).cache == Fraction(7, 10)
    assert resolve_plan(SchemeOptions(4, "2kB"), 1000).cache == 1
    with pytest.raises(UsageError, match="needs a library"):
        resolve_plan(SchemeOptions(4, "2kB"), None)


def test_a_file_accepts_options_that_agree_with_it(two_clients):
    assert resolve_plan(SchemeOptions(2, "0.5", two_clients, None, 2), None).K == 2
    assert resolve_plan(SchemeOptions(None, "600B", two_clients), 1000).K == 2


@pytest.mark.parametrize(
    ("clients", "cache", "n", "max_packets", "message"),
    [
        (4, None, None, None, "--clients is 4"),
        (None, "3/4", None, None, "--cache is 3/4"),
        (None, "400B", None, None, "--cache is 400B"),
        (None, None, 1, None, "--n belongs"),
        (None, None, None, 1, "--max-packets is 1"),
    ],
)
def test_a_file_refuses_options_that_conflict(two_clients, clients, cache, n, max_packets, message):
    with pytest.raises(UsageError, match=message):
        resolve_plan(SchemeOptions(clients, cache, two_clients, n, max_packets), 1000)
