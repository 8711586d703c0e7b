"""One real delivery on this machine: a server process, K client processes, and sockets."""

import asyncio
import json
import logging
import os
import random
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from cachesrv.library import scan
from codedcache.errors import CodedCacheError
from codedcache.names import as_text
from codedcache.system.files import check_space, explained

log = logging.getLogger(__name__)

_CHUNK = 1 << 20


@contextmanager
def workspace() -> Iterator[Path]:
    with explained("make a temporary folder"):
        folder = tempfile.TemporaryDirectory(prefix="codedcache-")
    with folder as name:
        yield Path(name)


async def generate_library(folder: Path, count: int, size: int) -> None:
    check_space(folder.parent, count * size)
    with explained(f"write to {folder}"):
        folder.mkdir()
        for number in range(count):
            source = random.Random(number)
            with open(folder / f"file-{number:03}.bin", "wb") as file:
                for at in range(0, size, _CHUNK):
                    file.write(source.randbytes(min(_CHUNK, size - at)))
                    await asyncio.sleep(0)  # Lets Ctrl-C in.


def choose_demands(library: Path, clients: int) -> list[str]:
    """The largest files, a different one for each client while there are enough."""
    files = sorted((-stamp.size, name) for name, stamp in scan.walk(library, lambda *_: None))
    names = sorted(name for _, name in files[:clients])
    return [as_text(names[client % len(names)]) for client in range(clients)]


async def deliver(library: Path, demands: Sequence[str], options: Sequence[str]) -> dict[str, Any]:
    """The report of a delivery in which client k asks for `demands[k]`.

    `options` go to `cachesrv serve`. Every process and file is gone when it ends, in any way.
    """
    async with AsyncExitStack() as stack:
        folder = stack.enter_context(workspace())
        report = folder / "report.jsonl"
        arguments = ["serve", "--once", "--port=0", "--settle=0", "--max-wait=86400", *options]
        arguments += [f"--state-dir={folder / 'server'}", f"--report={report}"]
        server = _Child("The server", folder)
        await server.start(stack, "cachesrv", *arguments, "--", str(library))
        await server.wait_for("Waiting for clients")
        children = [server]
        for number, name in enumerate(demands):
            home = folder / f"client-{number}"
            arguments = [f"--id={number}", f"--cache-dir={home / 'cache'}", f"--out={home / 'out'}"]
            children.append(_Child(f"Client {number}", folder))
            await children[-1].start(stack, "cacheclient", "join", *arguments, "--", name)
        waits = [asyncio.create_task(child.wait_for(None)) for child in children]
        try:
            await asyncio.gather(*waits)
        finally:
            for wait in waits:
                wait.cancel()
        result: dict[str, Any] = json.loads(report.read_text())
        return result


class _Child:
    def __init__(self, name: str, home: Path) -> None:
        self._name = name
        self._last_words = "It gave no reason."
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("CODEDCACHE_")}
        self._environment = inherited | {"CODEDCACHE_HOME": str(home)}

    async def start(self, stack: AsyncExitStack, package: str, *arguments: str) -> None:
        self._process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", package, *arguments),
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.DEVNULL,
            stderr=asyncio.subprocess.PIPE,
            env=self._environment,
        )
        stack.push_async_callback(self._end)

    async def wait_for(self, words: str | None) -> None:
        """Reads its log up to a line with these words, or to a successful end."""
        assert self._process.stderr
        async for raw in self._process.stderr:
            self._last_words = line = raw.decode(errors="replace").strip()
            level = logging.INFO if line.startswith("Warning") else logging.DEBUG
            log.log(level, "%s: %s", self._name, line)
            if words and words in line:
                return
        if await self._process.wait() or words:
            raise CodedCacheError(
                f"{self._name} failed. {self._last_words.removeprefix('Error: ')}"
            )

    async def _end(self) -> None:
        with suppress(ProcessLookupError):
            self._process.kill()
        await self._process.wait()
