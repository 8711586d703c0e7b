"""The commands work when installed away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def _run(*argv, **options):
    done = subprocess.run(argv, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_delivers(tmp_path, require, source):
    require(not (shutil.which("git") and (ROOT / ".git").exists()) and "it needs a git checkout")
    # The tests have no network, so the build tool and the dependencies come from this Python.
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        _run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    _run(*pip, "install", *offline, "--target", site, package)
    assert {path.name for path in site.iterdir() if "-" not in path.name} == {
        *("bin", "cacheclient", "cachesrv", "codedcache")
    }
    paths = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": paths}}
    where = "import cachesrv, cacheclient, codedcache as c; print(c, cachesrv, cacheclient)"
    assert _run(sys.executable, "-c", where, **options).count(str(site)) == 3
    assert _run(site / "bin/cacheclient", "--version", **options).startswith("cacheclient")
    demo = _run(site / "bin/cachesrv", "demo", "--clients=2", "--size=1MB", "--json", **options)
    assert [client["verified"] for client in json.loads(demo)["clients"]] == [True, True]
