"""A server or a client that an experiment runs as a process of its own."""

import asyncio
import logging
import os
import sys
from collections.abc import Awaitable, Iterable, Mapping
from contextlib import AsyncExitStack, suppress
from pathlib import Path

from codedcache.errors import CodedCacheError

log = logging.getLogger(__name__)


async def together(waits: Iterable[Awaitable[str]]) -> list[str]:
    """The results of all the waits. The first to fail cancels the others."""
    tasks = [asyncio.ensure_future(wait) for wait in waits]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


class Child:
    """A process that sees none of the user's settings, and stores its files under `home`."""

    def __init__(self, name: str, home: Path, variables: Mapping[str, str] | None = None) -> None:
        self._name = name
        self._last_line = "It gave no reason."
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("CODEDCACHE_")}
        self._environment = inherited | {"CODEDCACHE_HOME": str(home), **(variables or {})}

    async def start(self, stack: AsyncExitStack, package: str, *arguments: str) -> None:
        self._process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", package, *arguments),
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.DEVNULL,
            stderr=asyncio.subprocess.PIPE,
            env=self._environment,
        )
        stack.push_async_callback(self.end)

    async def wait_for(self, words: str | None) -> str:
        """Reads its log up to a line with these words, or to a successful end. Returns the line."""
        assert self._process.stderr
        async for raw in self._process.stderr:
            self._last_line = line = raw.decode(errors="replace").strip()
            level = logging.INFO if line.startswith("Warning") else logging.DEBUG
            log.log(level, "%s: %s", self._name, line)
            if words and words in line:
                return line
        if await self._process.wait() or words:
            raise CodedCacheError(f"{self._name} failed. {self._last_line.removeprefix('Error: ')}")
        return self._last_line

    async def end(self) -> None:
        with suppress(ProcessLookupError):
            self._process.kill()
        await self._process.wait()
