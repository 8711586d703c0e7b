"""Who may import whom, read from the source."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = {"codedcache": "protocol", "cachesrv": "server", "cacheclient": "client"}
IMPURE = {
    "asyncio",
    "codedcache.system",
    "datetime",
    "os",
    "pathlib",
    "shutil",
    "socket",
    "ssl",
    "subprocess",
    "threading",
    "time",
}

# From the top. A part may import only itself and the rows below it.
LAYERS = {
    "cachesrv": [
        {"cli"},
        {"server"},
        {"monitor"},
        {"members"},
        {"legacy"},
        {"delivery"},
        {"placement"},
        {"plays"},
        {"experiments"},
        {"library", "setup"},
        {"planning"},
        {"in_steps"},
    ],
    "cacheclient": [
        {"cli"},
        {"run"},
        {"inbox"},
        {"join", "sync", "listing", "verify", "pair", "importing"},
        {"gateway", "health"},
        {"placement"},
        {"delivery"},
        {"legacy"},
        {"catalogue"},
        {"connection"},
        {"cache", "outputs"},
        {"database"},
    ],
    "codedcache": [
        {"system"},
        {"transport"},
        {"ratecontrol"},
        {"scheduling"},
        {"coding", "lists"},
        {"schemes", "wire"},
        {"titles"},
        {"names", "segments", "tables"},
        {"collation", "text", "units"},
        {"errors"},
    ],
}


def within(name, module):
    return f"{name}.".startswith(f"{module}.")


def imports(package, source):
    """Every name that a file of this package imports, also inside functions."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def violations(package, source):
    top = package.partition(".")[0]
    banned = FOLDERS.keys() - {top, "codedcache"}
    if top == "codedcache" and not within(package, "codedcache.system"):
        banned |= IMPURE
    return [name for name in imports(package, source) if any(within(name, x) for x in banned)]


def upward(top, part, names):
    """The imports of one part that reach its own row or a row above it."""
    rows = {name: row for row, parts in enumerate(LAYERS[top]) for name in parts}
    reached = {name.split(".")[1] for name in names if name.startswith(f"{top}.")}
    return sorted(x for x in reached & rows.keys() if x != part and rows[x] <= rows[part])


def sources(top):
    folder = ROOT / FOLDERS[top]
    paths = sorted((folder / top).rglob("*.py"))
    return {x: (".".join(x.parent.relative_to(folder).parts), x.read_bytes()) for x in paths}


@pytest.mark.parametrize("top", FOLDERS)
def test_each_package_imports_only_what_it_may(top):
    files = sources(top)
    assert files
    assert {path: names for path, file in files.items() if (names := violations(*file))} == {}


@pytest.mark.parametrize("top", FOLDERS)
def test_each_part_imports_only_the_layers_below_it(top):
    found = {}
    for path, file in sources(top).items():
        part = path.relative_to(ROOT / FOLDERS[top] / top).parts[0].removesuffix(".py")
        if not part.startswith("__") and (above := upward(top, part, imports(*file))):
            found[path.name] = above
    assert found == {}


def test_an_upward_import_is_found():
    names = ["cachesrv.members.session", "cachesrv.setup.state", "cachesrv.library.scan"]
    assert upward("cachesrv", "library", names) == ["members", "setup"]


@pytest.mark.parametrize("top", ["cachesrv", "cacheclient"])
def test_server_and_client_build_on_the_protocol(top):
    assert any(within(x, "codedcache") for file in sources(top).values() for x in imports(*file))


@pytest.mark.parametrize(
    ("package", "source"),
    [
        ("cachesrv", "import cacheclient"),
        ("cacheclient.cli.commands", "def f():\n    from cachesrv.server import Server"),
        ("codedcache", "import cachesrv.setup.state as state"),
        ("codedcache.system", "from cacheclient import cli"),
        ("codedcache", "import math, os.path"),
        ("codedcache.transport", "from time import monotonic"),
        ("codedcache", "from codedcache import system"),
        ("codedcache", "from . import system"),
        ("codedcache.schemes", "from ..system.files import *"),
        ("codedcache.systematic", "import socket"),
    ],
)
def test_a_forbidden_import_is_found(package, source):
    assert len(violations(package, source)) == 1


@pytest.mark.parametrize(
    ("package", "source"),
    [
        ("cachesrv", "import os, cachesrv.setup.state, codedcache.system.files"),
        ("codedcache.system", "import socket; from . import files"),
        ("codedcache", "import timeit; from .units import time"),
    ],
)
def test_an_allowed_import_passes(package, source):
    assert violations(package, source) == []
