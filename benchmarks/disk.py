"""A slow, cold disk for one process, through the kernel's block throttle."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from benchmarks.process import BenchError

_CONTROLLER = Path("/sys/fs/cgroup/blkio")


def forget(folder: Path) -> None:
    """Drops a folder's files from the page cache."""
    os.sync()
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextlib.contextmanager
def throttle(folder: Path, bytes_per_second: int) -> Iterator[Path]:
    """Yields a file. A process whose id is written there reads that folder's disk so slowly."""
    lines = Path("/proc/self/cgroup").read_text().splitlines()
    own = next((line.split(":")[2] for line in lines if ":blkio:" in line), None)
    if own is None:
        raise BenchError("A slow disk needs the blkio controller of cgroups version 1.")
    number = folder.stat().st_dev
    device = Path(f"/sys/dev/block/{os.major(number)}:{os.minor(number)}").resolve()
    whole = device.parent if (device / "partition").exists() else device
    group = _CONTROLLER / own.lstrip("/") / f"codedcache-bench-{os.getpid()}"
    group.mkdir()
    try:
        limit = f"{(whole / 'dev').read_text().strip()} {bytes_per_second}"
        (group / "blkio.throttle.read_bps_device").write_text(limit)
        yield group / "cgroup.procs"
    finally:
        group.rmdir()
