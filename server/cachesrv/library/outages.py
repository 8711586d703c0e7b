"""Telling what was deleted from what can't be seen just now.

A cache takes nights to fill, so where the two look alike the answer is "can't be seen".
"""

from collections.abc import Mapping
from typing import NamedTuple, Self, TypeVar

from cachesrv.library.scan import FolderIdentity, ScannedFolders, Stamp
from codedcache.wire.messages import Problem

T = TypeVar("T")

_EMPTY = "its folder is empty, so its disk may not be mounted"
_UNMOUNTED = "its disk is not mounted"
_LINKED = "it has become a link out of the library; mount that folder there instead"
_FIRST_PAUSE = 0.5
_LONGEST_PAUSE = 60.0
"""Seconds between tries to read a file. A try can stall on a failing disk, so the pause doubles."""


class Failure(NamedTuple):
    """A file that could not be read, and when to try again."""

    stamp: Stamp
    problem: Problem
    pause: float
    retry_at: float

    @classmethod
    def after(cls, last: "Failure | None", stamp: Stamp, problem: Problem, now: float) -> Self:
        pause = min(2 * last.pause, _LONGEST_PAUSE) if last else _FIRST_PAUSE
        return cls(stamp, problem, pause, now + pause)


def problem_from(name: bytes, error: OSError) -> Problem:
    return Problem(name, error.strerror or "unreadable", not isinstance(error, PermissionError))


def is_unmounted(problem: Problem) -> bool:
    """Whether the problem is a guess that a disk is not mounted, which `rescan` can overrule."""
    return problem.cause in (_EMPTY, _UNMOUNTED, _LINKED)


def covering(by_name: Mapping[bytes, T], name: bytes) -> T | None:
    """What is recorded for that name, or for a folder above it."""
    while name and name not in by_name:
        name = name.rpartition(b"/")[0]
    return by_name.get(name)


def absent_folders(
    before: Mapping[bytes, FolderIdentity], had_files: bool, scanned: ScannedFolders
) -> dict[bytes, Problem]:
    """What a scan could not see. `before` has the folders that held something earlier."""
    problems = {name: problem_from(name, error) for name, error in scanned.errors.items()}
    problems |= {x: Problem(x, _LINKED, True) for x in scanned.outside_links if x in before}
    if b"" in scanned.empty and had_files:
        problems[b""] = Problem(b"", _EMPTY, True)
    for name, old in sorted(before.items()):
        new = scanned.folders.get(name)
        if not name and not had_files:  # There is nothing that could be away.
            continue
        unmounted = (
            old.mounted
            and not (new and new.mounted)
            and (not new or new.inode != old.inode or name in scanned.empty)
        )
        # Deleting a folder's files leaves its inode; taking away a bind mount does not.
        swapped = name in scanned.empty and new != old
        if (unmounted or swapped) and not covering(problems, name):
            problems[name] = Problem(name, _UNMOUNTED, True)
    return problems
