"""The earlier releases, taken from the repository's history and run with this Python."""

import io
import os
import subprocess
import sys
import zipfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import aiohttp
import pytest

from rig import Rig

COMMITS = {"1.0": "89bd4ae", "1.1": "9249984", "1.2": "4b9b833"}
FOLDERS = {"codedcache": "protocol", "cachesrv": "server", "cacheclient": "client"}


class Released(Rig):
    """The folders of another rig, with the commands of an earlier release."""

    def __init__(self, rig, release, source):
        vars(self).update(vars(rig))
        self.release, self.source = release, source
        paths = (str(source / folder) for folder in FOLDERS.values())
        self.env = rig.env | {"PYTHONPATH": os.pathsep.join(paths)}

    async def start(self, program, *arguments, prefix=(), **options):
        main = self.source / FOLDERS[program] / program / "__main__.py"
        prefix = (*prefix, sys.executable, "-P")
        return await super().start(main, *arguments, prefix=prefix, **options)

    async def status(self):
        return await self.printed_status()


@pytest.fixture(scope="session")
def source_of(tmp_path_factory):
    """Gives the folder with a commit's source, or None where git or the history is absent."""

    @cache
    def source_of(commit):
        argv = ["git", "archive", "--format=zip", commit, *FOLDERS.values(), "docs"]
        with suppress(OSError, subprocess.CalledProcessError):
            root = Path(__file__).parents[2]
            archive = subprocess.run(argv, cwd=root, capture_output=True, check=True).stdout
            folder = tmp_path_factory.mktemp(commit)
            zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
            return folder
        return None

    return source_of


@pytest.fixture
def released(rig, source_of, require):
    def released(release):
        source = source_of(COMMITS[release])
        require(not source and f"it needs git, and commit {COMMITS[release]} of the history")
        return Released(rig, release, source)

    return released


@pytest.fixture(params=COMMITS)
def old(request, released):
    """Each earlier release in turn."""
    return released(request.param)


@pytest.fixture
def v1_0(released):
    return released("1.0")


@pytest.fixture
def v1_1(released):
    return released("1.1")


@pytest.fixture
async def get():
    """Gives the status and the body of the answer from a `run`'s gateway."""
    async with aiohttp.ClientSession() as session:

        async def get(run, path, **headers):
            async with session.get(run.url + path, headers=headers) as response:
                return response.status, await response.read()

        yield get
