"""The state of the disk that a cache is on."""

import asyncio
import errno
import logging
import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from math import inf
from pathlib import Path
from typing import Any, TypeVar

from cacheclient.cache import mounts
from codedcache.errors import DiskError
from codedcache.system import files
from codedcache.wire.messages import DiskState

log = logging.getLogger(__name__)

T = TypeVar("T")

SILENT_SECONDS = 20
"""A disk that takes longer over one request has hung. One that was asleep spins up in ten."""
_FULL_BYTES, _FULL_SECONDS = 4 << 20, 10
"""A full disk works again once it takes the largest usual segment, which is tried this often."""
_SHARING_VIOLATION = 32
"""Windows refuses in this way to delete a file that is open, which says nothing of the disk."""
_REFUSALS = errno.EROFS, errno.EACCES, errno.EPERM, errno.EIO
_ABSENCES = errno.EIO, errno.ENODEV, errno.ENXIO, errno.ENOTCONN, errno.ESTALE, errno.EHOSTDOWN
_MEANWHILE = {
    DiskState.FULL: "What is being read stays in memory meanwhile.",
    DiskState.READ_ONLY: "What it holds is still served, and nothing is placed meanwhile.",
    DiskState.AWAY: "Files come through memory, and nothing is placed until it is back.",
}


class Disk:
    """Owns whether the disk works, is full, is read-only or is away, and why.

    Every write to the cache goes through `writing`. Any thread may call it. Its properties answer
    from memory, and its plain methods block.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.logs_changes = False  # As `run` has it do. Other commands report their own errors.
        self._found = DiskState.WORKING, ""  # By the last look or write, with the cause.
        self._unanswered: set[Future[Any]] = set()  # Calls that have taken over SILENT_SECONDS.
        self._probed_at = -inf
        self._mount_point: Path | None = None
        self._seen: tuple[int, int] | None = None  # The folder's device and inode, when present.
        self._lock = threading.Lock()

    @property
    def state(self) -> DiskState:
        return DiskState.AWAY if self.is_silent else self._found[0]

    @property
    def cause(self) -> str:
        """A sentence, unless the disk works."""
        silence = f"The disk of the cache {self.folder} does not answer."
        return silence if self.is_silent else self._found[1]

    @property
    def is_silent(self) -> bool:
        return bool(self._unanswered)

    async def wait_for(self, call: Future[T]) -> T:
        """Raises DiskError if the call hangs, and the disk then counts as away until it returns."""
        try:
            async with asyncio.timeout(SILENT_SECONDS):
                return await asyncio.wrap_future(call)
        except TimeoutError:
            was_silent = self.is_silent
            self._unanswered.add(call)
            cause = self.cause
            if not was_silent:
                log.warning("%s", cause)
            call.add_done_callback(self._unanswered.discard)
            raise DiskError(cause) from None

    def is_present(self) -> bool:
        """Looks now. It costs one `stat` while nothing changes."""
        if cause := self._why_away():
            self._seen = None
            self._set(DiskState.AWAY, cause)
        elif self._found[0] is DiskState.AWAY:
            self._set(DiskState.WORKING, "")
        return not cause

    def require(self) -> None:
        """Raises DiskError if the disk is away."""
        if not self.is_present():
            raise DiskError(self.cause)

    def look(self) -> DiskState:
        """As `is_present`, and also finds out whether trouble with writing has begun or ended."""
        if not self.is_present() or not self._seen:
            return self.state
        state = self._found[0]
        if state is DiskState.FULL:
            space, now = files.disk_space(self.folder), time.monotonic()
            if now > self._probed_at + _FULL_SECONDS and (not space or space[0] > _FULL_BYTES):
                self._probed_at = now
                self._probe(_FULL_BYTES)
        elif state is DiskState.READ_ONLY or not os.access(self.folder, os.W_OK):
            self._probe(1)
        return self.state

    def note_write(self) -> None:
        """For a caller that has just stored something."""
        self._set(DiskState.WORKING, "")

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Raises DiskError if the disk is away, or in place of an OSError in the block."""
        self.require()
        with files.explained(f"write to the cache {self.folder}"):
            try:
                yield
            except OSError as error:
                self.require()
                cause = f"Can't write to the cache {self.folder}: {error.strerror}."
                if error.errno in files.DISK_FULL:
                    self._set(DiskState.FULL, cause)
                elif (
                    error.errno in _REFUSALS and getattr(error, "winerror", 0) != _SHARING_VIOLATION
                ):
                    self._set(DiskState.READ_ONLY, cause)
                raise

    @contextmanager
    def reading(self) -> Iterator[None]:
        with files.explained(f"read the cache {self.folder}"):
            try:
                yield
            except OSError:
                self.require()
                raise

    def _probe(self, size: int) -> None:
        with suppress(DiskError), self.writing():
            files.write_file(probe := self.folder / "probe", bytes(size), durable=False)
            probe.unlink(missing_ok=True)
            self.note_write()

    def _why_away(self) -> str:
        identity = None
        try:
            status = os.stat(self.folder)
            identity = status.st_dev, status.st_ino
        except OSError as error:
            if error.errno in _ABSENCES:
                return f"The disk of the cache {self.folder} is away: {error.strerror}."
        if identity and identity == self._seen:
            return ""
        now, stored = mounts.mount_point_of(self.folder), mounts.remembered(self.folder)
        if stored and mounts.is_empty(stored, now):
            return (
                f"The cache's disk is not mounted at {stored}. "
                f"If it is gone for good, delete {mounts.record_of(stored)} and start again."
            )
        if self._mount_point and mounts.is_empty(self._mount_point, now):
            return f"The cache's disk is not mounted at {self._mount_point}."
        self._seen, self._mount_point = identity, now
        return ""

    def _set(self, state: DiskState, cause: str) -> None:
        with self._lock:
            is_news, self._found = state is not self._found[0], (state, cause)
        if is_news and self.logs_changes and cause:
            log.warning("%s %s", cause, _MEANWHILE[state])
        elif is_news and self.logs_changes:
            log.info("The disk of the cache %s works again.", self.folder)
