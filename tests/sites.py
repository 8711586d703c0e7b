"""A listed fleet as real processes: a sites file, and paired boxes that run a gateway each."""

import asyncio
from urllib.request import ProxyHandler, build_opener

from machines import Machines


class SiteBoxes(Machines):
    def __init__(self, rig):
        super().__init__(rig)
        self.file = rig.folder / "sites.csv"
        self.rows, self.runs = {}, {}

    def write(self, **rows):
        """Each row is its text after the name. None removes it."""
        self.rows = {name: row for name, row in (self.rows | rows).items() if row}
        lines = (f"{name},{row}\n" for name, row in self.rows.items())
        self.file.write_text("site,viewers,disk,pin\n" + "".join(lines))

    def cache(self, name):
        return self.rig.folder / f"cache-{name}"

    async def command(self, name, *arguments, rig=None):
        own = {"CODEDCACHE_HOME": str(self.rig.folder / name)}
        arguments = *arguments, "--cache-dir", self.cache(name)
        return await (rig or self.rig).start("cacheclient", *arguments, **own)

    async def start_box(self, name, *options, rig=None):
        self.runs[name] = await self.command(name, "run", "--http-port", 0, *options, rig=rig)
        return self.runs[name]

    async def add(self, *names):
        await asyncio.gather(*map(self.pair, names))
        for name in names:
            await self.start_box(name)
        return await self.placed(*names)

    async def placed(self, *names):
        for name in names:
            await self.runs[name].up_to_date()
        return await self.status_when(lambda x: all(x[name]["placed"] == 1 for name in names))

    async def play(self, **videos):
        """Each of these boxes reads its video at the same time, and the bytes are checked."""

        def read(box, video):
            url = f"{self.runs[box].url}files/{video}"
            with build_opener(ProxyHandler({})).open(url, timeout=90) as answer:
                assert answer.read() == (self.rig.library / video).read_bytes()

        await asyncio.gather(*(asyncio.to_thread(read, *each) for each in videos.items()))


def fill_ranked(rig, count, size):
    """Returns the videos from the most popular down, and the options that say so."""
    names = [rig.add(f"video-{rank:02}.mp4", size) for rank in range(count)]
    path = rig.folder / "popularity.csv"
    path.write_text("".join(f"{name},{1000 - rank}\n" for rank, name in enumerate(names)))
    return names, ("--popularity", path)
