"""One real delivery on this machine: a server process, K client processes, and sockets."""

import asyncio
import json
import random
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cachesrv.experiments.child import Child, together
from cachesrv.library import scan
from codedcache.errors import UsageError
from codedcache.names import as_text
from codedcache.system.files import check_space, explained
from codedcache.system.simulated_link import SimulatedLink

if TYPE_CHECKING:
    from cachesrv.planning.options import SchemeOptions

_CHUNK = 1 << 20


@contextmanager
def workspace() -> Iterator[Path]:
    with explained("make a temporary folder"):
        folder = tempfile.TemporaryDirectory(prefix="codedcache-")
    with folder as name:
        yield Path(name)


def file_name(number: int) -> str:
    return f"file-{number:03}.bin"


async def generate_library(folder: Path, count: int, size: int) -> None:
    """A file's bytes depend only on its number and size. One that is there already must match."""
    paths = [folder / file_name(number) for number in range(count)]
    check_space(folder.parent, size * sum(not path.exists() for path in paths))
    with explained(f"write to {folder}"):
        folder.mkdir(exist_ok=True)
        for number, path in enumerate(paths):
            source = random.Random(number)
            chunks = (source.randbytes(min(_CHUNK, size - at)) for at in range(0, size, _CHUNK))
            await (_compare if path.exists() else _write)(path, chunks)


async def _write(path: Path, chunks: Iterable[bytes]) -> None:
    try:
        with open(path, "wb") as file:
            for chunk in chunks:
                file.write(chunk)
                await asyncio.sleep(0)  # Lets Ctrl-C in.
    except BaseException:
        path.unlink(missing_ok=True)
        raise


async def _compare(path: Path, chunks: Iterable[bytes]) -> None:
    with open(path, "rb") as file:
        if any(file.read(len(chunk)) != chunk for chunk in chunks) or file.read(1):
            raise UsageError(
                f"{path} is not the file that would be generated now; give the same --size as "
                "before, or another --trace."
            )


def choose_demands(library: Path, clients: int) -> list[str]:
    """The largest files, a different one for each client while there are enough."""
    files = sorted((-stamp.size, name) for name, stamp in scan.walk(library, lambda *_: None))
    names = sorted(name for _, name in files[:clients])
    return [as_text(names[client % len(names)]) for client in range(clients)]


def serve_arguments(options: "SchemeOptions") -> list[str]:
    return [f"{name}={value}" for name, value in options.arguments()]


async def deliver(
    library: Path, demands: Sequence[str], options: Sequence[str], link: SimulatedLink | None = None
) -> dict[str, Any]:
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
            children.append(
                Child(f"Client {number}", folder, link.as_environment() if link else None)
            )
            await children[-1].start(stack, "cacheclient", "join", *arguments, "--", name)
        await together(child.wait_for(None) for child in children)
        result: dict[str, Any] = json.loads(report.read_text())
        return result
