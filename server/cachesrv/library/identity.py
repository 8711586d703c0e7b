"""Telling, without reading a file, that it is one that was hashed before.

A deleted file's inode is given to the next new one, and `tar` restores dates. So the inode, the
size and the date together prove nothing. Where these functions are in doubt, the file is hashed.
"""

import ctypes
import os
import struct
import sys
from contextlib import suppress

from cachesrv.library.catalogue import FileEntry
from cachesrv.library.scan import Stamp

_FAT_TICK_NS = 10_000_000
"""FAT and exFAT keep no finer times. Other file systems give such a round one only by chance."""
_AT_FDCWD, _STATX_BTIME = -100, 0x800
_STATX = struct.Struct("=I76xqI164x")
"""Of Linux's `struct statx`, the mask of the valid fields, and the birth time."""
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None


def birth_time(path: bytes) -> int:
    """When the file was made, in nanoseconds, or 0 if the system does not tell."""
    if statx := getattr(_LIBC, "statx", None):  # Python has no call for it on Linux.
        answer = ctypes.create_string_buffer(_STATX.size)
        failed = statx(_AT_FDCWD, path, 0, _STATX_BTIME, answer)
        valid, seconds, nanoseconds = _STATX.unpack(answer.raw)
        return 0 if failed or not valid & _STATX_BTIME else (seconds * 10**9 + nanoseconds) % 2**63
    with suppress(OSError):
        status = os.stat(path)
        seconds = getattr(status, "st_birthtime", status.st_ctime if os.name == "nt" else 0)
        return int(seconds * 10**9) % 2**63
    return 0


def is_renamed(old: FileEntry, stamp: Stamp, path: bytes) -> bool:
    """For a new name whose inode, size and date are those of a file that has vanished.

    Moving a folder leaves its files' change times as they were, which no program can forge.
    """
    if stamp.ctime_ns == old.stamp.ctime_ns and stamp.ctime_ns % _FAT_TICK_NS:
        return bool(stamp.inode)
    return bool(stamp.inode and old.born) and birth_time(path) == old.born


def is_remounted(old: FileEntry, stamp: Stamp, path: bytes) -> bool:
    """For a known name whose stamp has changed. FAT and exFAT make up inodes and change times
    afresh at each mount, so there only the size, the date and the birth time count."""
    was = old.stamp
    return (
        (stamp.size, stamp.mtime_ns) == (was.size, was.mtime_ns)
        and stamp.ctime_ns in (was.ctime_ns, stamp.mtime_ns)
        and not any(each % _FAT_TICK_NS for each in (stamp.mtime_ns, stamp.ctime_ns))
        and (not old.born or birth_time(path) == old.born)
    )
