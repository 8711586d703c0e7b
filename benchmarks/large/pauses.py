"""Runs one of the product's commands, and notes each pause of its event loop.

A line of the file `pauses-PID` has the `time.monotonic()` at which a pause began, and its seconds.
SIGUSR1 ends the measuring, whose timer would count against an idle process's CPU.
"""

import asyncio
import os
import runpy
import signal
import sys
import time
from pathlib import Path

_SOURCE = Path(__file__).parents[2]
_TICK_SECONDS = 0.005
_SHORTEST_NOTED = 0.01


def measured_programs(folder: Path) -> Path:
    """A folder with the two commands, which also note their pauses."""
    folder.mkdir()
    for name in "cachesrv", "cacheclient":
        lines = [f"#!{sys.executable}", f"import sys; sys.path.append({str(_SOURCE)!r})"]
        lines += [f"from benchmarks.large import pauses; pauses.run({name!r})", ""]
        (folder / name).write_text("\n".join(lines))
        (folder / name).chmod(0o755)
    return folder


def run(package: str) -> None:
    run_forever, measuring = asyncio.BaseEventLoop.run_forever, True

    def stop(*_: object) -> None:
        nonlocal measuring
        measuring = False

    def tick(loop: asyncio.AbstractEventLoop, due: float) -> None:
        if (late := time.monotonic() - due) > _SHORTEST_NOTED:
            with open(f"pauses-{os.getpid()}", "a") as file:
                print(due, late, file=file)
        if measuring:
            loop.call_later(_TICK_SECONDS, tick, loop, time.monotonic() + _TICK_SECONDS)

    def run_with_ticks(self: asyncio.BaseEventLoop) -> None:
        self.call_soon(tick, self, time.monotonic())
        run_forever(self)

    signal.signal(signal.SIGUSR1, stop)
    asyncio.BaseEventLoop.run_forever = run_with_ticks  # type: ignore[method-assign]
    runpy.run_module(package, run_name="__main__")


def longest(folder: Path, pid: int, start: float, stop: float) -> float:
    """The longest pause of that process that overlaps these times. Under 10 ms counts as 10 ms."""
    path = folder / f"pauses-{pid}"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    pauses = (map(float, line.split()) for line in lines)
    return max([_SHORTEST_NOTED, *(late for at, late in pauses if start - late <= at <= stop)])
