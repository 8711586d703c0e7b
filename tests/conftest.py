import os
import shutil

import pytest

from rig import Rig


@pytest.fixture(autouse=True)
def own_home(tmp_path_factory, monkeypatch):
    """No test reads or writes the user's pairing, caches or state."""
    monkeypatch.setenv("CODEDCACHE_HOME", str(tmp_path_factory.getbasetemp() / os.urandom(6).hex()))


@pytest.fixture
async def rig(tmp_path):
    rig = Rig(tmp_path)
    yield rig
    await rig.close()
    shutil.rmtree(tmp_path, ignore_errors=True)


@pytest.fixture
def require():
    """Skips for a given reason, except in CI, where every test must run."""

    def require(reason):
        if reason:
            (pytest.fail if os.environ.get("REQUIRE_LAB") else pytest.skip)(reason)

    return require
