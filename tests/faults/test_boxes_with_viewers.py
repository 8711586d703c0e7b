"""Seeded faults on unequal sites: never a wrong byte, and never two versions in a response."""

import asyncio
import os
import random
import signal
from contextlib import suppress

import aiohttp
import pytest

from rig import MIB
from sites import SiteBoxes

BOXES, FILES, SIZE = 3, 4, 5 * MIB
SEEDS = int(os.environ.get("FAULT_SEEDS", "1"))
FAULTS = (
    "kill_box",
    "kill_server",
    "freeze_box",
    "fill_disk",
    "rot_disk",
    "change_file",
    "change_file",
    "site_joins",
    "site_leaves",
    "change_disk",
)


class Fleet:
    """Each box has a small disk of its own. Viewers read random ranges while sites come and go."""

    def __init__(self, rig, disks, http, seed):
        self.rig, self.http, self.random = rig, http, random.Random(seed)
        self.versions = {
            name: [(rig.library / name).read_bytes()] for name in rig.fill(FILES, SIZE)
        }
        self.sites, self._mounts = SiteBoxes(rig), disks
        self.disks, self.runs = [], []
        self.ended = 0

    async def start(self):
        """The plan has two columns, so every further site shares one."""
        self.sites.write(box0="9,3/4", box1="3,1/2")
        await self.sites.serve("--sites", self.sites.file, "--whole", "file-0")
        await self.add_site(0)
        await self.add_site(1)
        await self.add_site(2, "2,1/2")
        await self.sites.placed("box0", "box1", "box2")

    async def add_site(self, box, row=None):
        name = f"box{box}"
        if row:
            self.sites.write(**{name: row})
            await self.sites.status_when(lambda status: name in status["sites"]["unpaired"])
        await self.sites.pair(name)
        self.disks.append(self._mounts.tmpfs(self.sites.cache(name), "48m"))
        self.runs.append(await self._start_box(box))

    async def site_joins(self, _):
        await self.add_site(len(self.runs), self.random.choice(["1,10%", "5,1/2", "20,90%"]))

    async def site_leaves(self, box):
        self.sites.write(**{f"box{box}": None})

    async def change_disk(self, box):
        self.sites.write(**{f"box{box}": f"3,{self.random.choice([10, 50, 90])}%"})

    async def _start_box(self, box):
        run = await self.sites.start_box(f"box{box}", "--keep", "8MiB")
        return await run.says("Serving the library")

    async def read(self, box, name, start, stop):
        """Returns whether the response was whole. Every byte that came must be of one version."""
        got, whole = b"", False
        url, headers = f"{self.runs[box].url}files/{name}", {"Range": f"bytes={start}-{stop - 1}"}
        with suppress(aiohttp.ClientError):
            async with self.http.get(url, headers=headers) as response:
                assert response.status in (206, 503)
                if response.status == 206:
                    async for chunk in response.content.iter_any():
                        got += chunk
                    whole = True
        matches = [each[start : start + len(got)] == got for each in self.versions[name]]
        assert any(matches), f"{name} from {start} is of no one version"
        assert not whole or len(got) == stop - start
        return whole and matches[-1]

    async def view(self, box, seed):
        chance = random.Random(seed)
        for _ in range(10_000):
            start = chance.randrange(SIZE)
            stop = min(SIZE, start + chance.choice([300, MIB, SIZE]))
            await self.read(box, chance.choice(list(self.versions)), start, stop)
            self.ended += 1
            await asyncio.sleep(
                0.05
            )  # A box that is down would otherwise be asked in a tight loop.

    async def let_reads_end(self, count):
        enough = self.ended + count
        while self.ended < enough:
            await asyncio.sleep(0.01)

    async def kill_box(self, box):
        await self.runs[box].kill()
        self.runs[box] = await self._start_box(box)

    async def kill_server(self, _):
        await self.sites.restart_server()

    async def freeze_box(self, box):
        self.runs[box].send(signal.SIGSTOP)
        await self.let_reads_end(10)
        self.runs[box].send(signal.SIGCONT)

    async def fill_disk(self, box):
        with suppress(OSError):
            (self.disks[box] / "filler").write_bytes(bytes(48 * MIB))

    async def rot_disk(self, box):
        for path in sorted(self.disks[box].rglob("*")):
            if path.suffix in (".one", ".many", ".whole") and self.random.random() < 0.5:
                with suppress(OSError), path.open("r+b") as pack:
                    pack.seek(self.random.randrange(path.stat().st_size))
                    pack.write(b"rot")

    async def change_file(self, _):
        name = self.random.choice(list(self.versions))
        self.versions[name].append(self.random.randbytes(SIZE))
        (self.rig.library / name).write_bytes(self.versions[name][-1])


@pytest.mark.parametrize("seed", range(SEEDS))
async def test_every_byte_is_right_and_every_box_recovers_by_itself(rig, disks, seed):
    async with aiohttp.ClientSession() as http, asyncio.TaskGroup() as group:
        fleet = Fleet(rig, disks, http, seed)
        await fleet.start()
        viewers = [group.create_task(fleet.view(n % BOXES, 10 * seed + n)) for n in range(6)]
        for fault in fleet.random.sample(FAULTS, len(FAULTS)):
            await getattr(fleet, fault)(fleet.random.randrange(BOXES))
            await fleet.let_reads_end(15)
        for viewer in viewers:
            viewer.cancel()
        for box in range(len(fleet.runs)):
            for name in fleet.versions:
                while not await fleet.read(box, name, 0, SIZE):
                    await asyncio.sleep(0.05)
    for command in rig.server, *fleet.runs:
        assert command.running
        assert "Traceback" not in command.err
