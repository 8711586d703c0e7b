"""Which mount points have held a cache, so that a disk that has dropped off one is missed."""

import os
import re
from contextlib import suppress
from pathlib import Path

from codedcache.errors import StorageError
from codedcache.segments import digest
from codedcache.system import files

FORMAT = 1


def record_of(point: Path) -> Path:
    """It lies with the user's state, since the disk can't say that it is away."""
    return files.state_home() / "disks" / f"{digest(os.fsencode(point))[:8].hex()}.json"


def remember(folder: Path) -> None:
    """The disk that the user's state is on needs no record."""
    point = mount_point_of(folder)
    if point != mount_point_of(files.state_home()) and not os.path.exists(path := record_of(point)):
        with suppress(OSError):
            files.make_folder(path.parent, 0o700)
            files.write_record(path, FORMAT, {"mount_point": str(point)})


def remembered(folder: Path) -> Path | None:
    """The innermost mount point at or above the folder that has held a cache."""
    for point in _at_and_above(folder):
        with suppress(StorageError):
            if files.read_record(record_of(point), FORMAT):
                return point
    return None


def mount_point_of(folder: Path) -> Path:
    """That of the disk which has the folder now, or would have it."""
    paths = _at_and_above(folder)
    try:  # Only this list shows a bind mount within one file system.
        lines = Path("/proc/self/mountinfo").read_bytes().splitlines()
    except OSError:
        return next(
            (path for path in paths if os.path.ismount(path) and os.path.isdir(path)), paths[-1]
        )
    points = {re.sub(rb"\\([0-7]{3})", _unescape, line.split()[4]) for line in lines}
    return next((path for path in paths if os.fsencode(path) in points), paths[-1])


def is_empty(point: Path, now: Path) -> bool:
    """Whether nothing is mounted there, if what lay below it is now on the mount point `now`."""
    return now in point.parents or not os.path.isdir(point)  # On Windows a drive's letter goes.


def _at_and_above(folder: Path) -> list[Path]:
    real = folder.absolute()
    with suppress(OSError):  # Windows may refuse while a drive is not ready.
        real = Path(os.path.realpath(folder))
    return [real, *real.parents]


def _unescape(match: re.Match[bytes]) -> bytes:
    return bytes([int(match[1], 8)])
