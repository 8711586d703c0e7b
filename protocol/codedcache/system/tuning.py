"""Hints to Linux about memory and scheduling. Elsewhere, or if refused, they do nothing."""

import os
import struct
import sys
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
_RESET_ON_FORK = 1


def reuse_freed_memory() -> None:
    """By default glibc hands back buffers of megabytes, and every round faults them in again."""
    if sys.platform == "linux":
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(_MMAP_THRESHOLD, 32 << 20)
            mallopt(_TRIM_THRESHOLD, 32 << 20)
            mallopt(_ARENA_MAX, 1)


def run_behind_others() -> None:
    """For a thread of bulk work, which can wait while a thread that serves a socket can't."""
    if sys.platform == "linux":  # Elsewhere this would lower the whole process.
        with suppress(OSError):
            os.nice(6)


def wake_promptly() -> None:
    """For a thread that serves sockets. From Linux 6.12, short time slices get a CPU sooner."""
    if sys.platform == "linux" and sys.maxsize > 1 << 32:
        import ctypes

        call, nice = _SCHED_SETATTR.get(os.uname().machine), os.getpriority(os.PRIO_PROCESS, 0)
        if call and nice >= 0 and os.sched_getscheduler(0) == os.SCHED_OTHER:
            fields = 48, os.SCHED_OTHER, _RESET_ON_FORK, nice, 0, 500_000, 0, 0
            ctypes.CDLL(None).syscall(call, 0, struct.pack("IIQiIQQQ", *fields), 0)
