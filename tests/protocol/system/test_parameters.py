"""Every option of the real commands, from the command line, the environment and a config file."""

import pytest

import cacheclient.cli
import cachesrv.cli
from codedcache.errors import UsageError
from codedcache.system import command
from codedcache.system.parameters import tidy_environment


@pytest.fixture
def commands(monkeypatch, tmp_path):
    """The context of each command by its name. Nothing is run, only parsed."""
    groups = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command, "main", lambda *given: groups.append(command._group(*given)))
    cachesrv.cli.main(), cacheclient.cli.main()
    return {name: (group, each) for group in groups for name, each in group.commands.items()}


@pytest.fixture
def parse(commands):
    def parse(name, *arguments):
        group, chosen = commands[name]
        return chosen.make_context(name, list(arguments), group.make_context("x", [name])).params

    return parse


@pytest.mark.parametrize("empty", ["", " "])
def test_an_empty_path_is_refused_from_anywhere(commands, parse, tmp_path, monkeypatch, empty):
    tried = set()
    for name, (_, chosen) in commands.items():
        for option in chosen.params:
            if option.type.name != "path" and option.metavar != "DIR":
                continue
            tried.add(key := option.opts[0].lstrip("-"))
            more = ["pc-0"] if name in ("forget", "import") else []
            with pytest.raises(UsageError, match="is empty"):
                parse(name, *[x for x in option.opts[:1] if x != key], empty, *more)
            with monkeypatch.context() as patch:
                patch.setenv(option.envvar, empty)
                with pytest.raises(UsageError, match="is empty"):
                    parse(name, *more)
            if key != "config":
                (tmp_path / "c.toml").write_text(f'[{name}]\n{key} = "{empty}"')
                with pytest.raises(UsageError, match=r"c\.toml, line 2: .* is empty"):
                    parse(name, "--config", "c.toml", *more)
    assert tried >= {"library", "state-dir", "cache-dir", "out", "inbox", "list", "config"}


def test_an_empty_home_or_address_is_refused(parse, monkeypatch):
    with pytest.raises(UsageError, match="--http-host is empty"):
        parse("run", "--http-host", "")
    monkeypatch.setenv("CODEDCACHE_HOME", "")
    with pytest.raises(UsageError, match="CODEDCACHE_HOME is empty"):
        tidy_environment()


def test_the_command_line_wins_over_an_empty_variable(parse, monkeypatch):
    monkeypatch.setenv("CODEDCACHE_OUT", "")
    assert parse("join", "--out", "a")["out"] == "a"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("inbox = true", "not true or false"),
        ("id = 'three'", "not a whole number"),
        ("http-port = 70000", "range"),
        ("no-multicast = 'maybe'", "boolean"),
        ('inbox = "a\\u0000"', "NUL"),
    ],
)
def test_a_bad_value_in_a_config_file_is_named_by_its_line(parse, tmp_path, line, cause):
    (tmp_path / "c.toml").write_text(f"quiet = true\n{line}")
    with pytest.raises(UsageError, match=rf"c\.toml, line 2: .*{cause}"):
        parse("run", "--config", "c.toml")


def test_the_examples_serve_every_command_that_they_are_for(parse, pytestconfig):
    client, server = (
        str(pytestconfig.rootpath / f"examples/{x}.toml") for x in ("client", "server")
    )
    for name in "run", "sync":
        values = parse(name, "--config", client)
        assert (values["window"], values["max_rate"], values["id"]) == ("22:00-06:00", "20M", 3)
    caches = {parse(x, "--config", client)["cache_dir"] for x in ("run", "join", "ls", "verify")}
    states = {
        parse(x, "--config", server)["state_dir"] for x in ("serve", "status", "send", "invite")
    }
    assert (len(caches), len(states), None in caches | states) == (1, 1, False)
