"""What every command gets from `main`, shown on a small one."""

import json
import subprocess
import sys

import pytest

PROGRAM = """
import json, typer
from typing import Annotated
from codedcache.system.command import main

def show(
    names: Annotated[list[str] | None, typer.Argument()] = None,
    count: Annotated[int, typer.Option(max=20_000)] = 1,
    wait: float | None = None,
    prefer: list[str] | None = None,
):
    print(json.dumps({"names": names, "count": count, "wait": wait, "prefer": prefer}))

main("small", "A small command.", [show])
"""


@pytest.fixture
def run(rig):
    def run(*arguments, **variables):
        command = [sys.executable, "-c", PROGRAM, *arguments]
        options = {"env": rig.env | variables, "cwd": rig.folder}
        return subprocess.run(command, capture_output=True, text=True, **options)

    return run


def test_numbers_as_people_type_them_and_as_python_reads_them(run):
    for count, wait in (("16,384", "2m"), ("16_384", "1.2e2")):
        shown = json.loads(run("show", "--count", count, "--wait", wait).stdout)
        assert (shown["count"], shown["wait"]) == (16384, 120)


@pytest.mark.parametrize(
    ("option", "value", "cause"), [("--count", "30,000", "range"), ("--wait", "1,500", "ambiguous")]
)
def test_a_bad_number_names_its_option(run, option, value, cause):
    result = run("show", option, value)
    assert result.returncode == 2
    assert option in result.stderr
    assert cause in result.stderr


@pytest.mark.parametrize(("value", "prefer"), [('["a b", "c"]', ["a b", "c"]), ('"a b"', ["a b"])])
def test_a_repeatable_option_in_a_config_file(run, rig, value, prefer):
    (rig.folder / "c.toml").write_text(f'prefer = {value}\nwait = "30s"')
    shown = json.loads(run("show", "--config", "c.toml").stdout)
    assert (shown["prefer"], shown["wait"]) == (prefer, 30)


def test_only_arguments_from_the_environment_are_split_at_spaces(run):
    shown = json.loads(run("show", CODEDCACHE_PREFER="a b\nc", CODEDCACHE_NAMES="a b").stdout)
    assert (shown["prefer"], shown["names"]) == (["a b", "c"], ["a", "b"])


def test_short_help(run):
    assert "Print the version" in run("-h").stdout
    assert "--prefer" in run("show", "-h").stdout
