"""One real delivery on this machine: a server process, K client processes, and sockets."""

import asyncio
import json
import random
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path
from typing import Any

from cachesrv.experiments.child import Child, together
from cachesrv.library import scan
from codedcache.names import as_text
from codedcache.system.files import check_space, explained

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
        server = Child("The server", folder)
        await server.start(stack, "cachesrv", *arguments, "--", str(library))
        await server.wait_for("Waiting for clients")
        children = [server]
        for number, name in enumerate(demands):
            home = folder / f"client-{number}"
            arguments = [f"--id={number}", f"--cache-dir={home / 'cache'}", f"--out={home / 'out'}"]
            children.append(Child(f"Client {number}", folder))
            await children[-1].start(stack, "cacheclient", "join", *arguments, "--", name)
        await together(child.wait_for(None) for child in children)
        result: dict[str, Any] = json.loads(report.read_text())
        return result
