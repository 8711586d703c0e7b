"""Walking a library folder."""

import os
import signal
import stat
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from codedcache.errors import UsageError
from codedcache.names import MAX_NAME_BYTES, as_bytes

Notice = Callable[[str, str], None]
"""Told the name of what is skipped, and why."""


class Stamp(NamedTuple):
    """What must stay equal for a file's hashes to stay valid."""

    size: int
    mtime_ns: int
    inode: int
    executable: bool
    ctime_ns: int

    @classmethod
    def of(cls, status: os.stat_result) -> "Stamp":
        executable = bool(status.st_mode & stat.S_IXUSR)
        return cls(
            status.st_size, status.st_mtime_ns, status.st_ino, executable, status.st_ctime_ns
        )


def check_folder(root: Path) -> None:
    if not root.is_dir():
        problem = "is not a folder" if root.exists() else "does not exist"
        raise UsageError(f"The library {root} {problem}; give the folder that holds the files.")


def library_bytes(root: Path) -> int:
    """The size of all files that would be served. A library with none is an error."""
    check_folder(root)
    sizes = [stamp.size for _, stamp in walk(root, lambda name, why: None)]
    if not sizes:
        raise UsageError(f"The library {root} has no files to serve; put some in it first.")
    return sum(sizes)


def walk(root: Path, notice: Notice) -> Iterator[tuple[bytes, Stamp]]:
    """Every regular file that is not hidden. Links are followed while they stay inside."""
    top = os.path.realpath(root)
    folders: list[tuple[str, str, tuple[str, ...]]] = [(top, "", (top,))]
    while folders:
        folder, prefix, ancestors = folders.pop()
        try:
            entries = [entry for entry in os.scandir(folder) if not entry.name.startswith(".")]
        except OSError as error:
            notice(prefix or ".", error.strerror or "unreadable")
            continue
        for entry in entries:
            name, path = prefix + entry.name, entry.path
            try:
                if entry.is_symlink():
                    path = _inside(top, path)
                status = entry.stat()
            except (OSError, ValueError) as error:
                notice(name, getattr(error, "strerror", None) or str(error))
                continue
            if len(encoded := as_bytes(name)) > MAX_NAME_BYTES:
                notice(name, "its path is too long")
            elif stat.S_ISREG(status.st_mode):
                yield encoded, Stamp.of(status)
            elif not stat.S_ISDIR(status.st_mode):
                notice(name, "it is a special file")
            elif path in ancestors:
                notice(name, "it links back to a folder above it")
            else:
                folders.append((path, name + "/", (*ancestors, path)))


def _inside(top: str, link: str) -> str:
    target = Path(os.path.realpath(link))
    if not target.is_relative_to(top):
        raise ValueError("it links out of the library")
    if any(part.startswith(".") for part in target.relative_to(top).parts):
        raise ValueError("it links to something hidden")
    return str(target)


def open_for_writing(descriptor: int) -> bool:
    """Whether a process has this file open for writing. Only Linux tells, and only the owner."""
    if sys.platform != "linux":
        return False
    import fcntl

    try:
        # Should a writer open the file just now, the lease signals us; SIGURG is harmless.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
