"""The state of the disk that a cache is on."""

import errno
import logging
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cacheclient.cache import mounts
from codedcache.errors import DiskError
from codedcache.system import files
from codedcache.wire.messages import DiskState

log = logging.getLogger(__name__)

SILENT_SECONDS = 20
"""A disk that takes longer over one request has hung. One that was asleep spins up in ten."""
_PROBE_BYTES = 64 << 10
_REFUSALS = errno.EROFS, errno.EACCES, errno.EPERM, errno.EIO
_ABSENCES = errno.EIO, errno.ENODEV, errno.ENXIO, errno.ENOTCONN, errno.ESTALE, errno.EHOSTDOWN
_MEANWHILE = {
    DiskState.FULL: "What is being read stays in memory meanwhile.",
    DiskState.READ_ONLY: "What it holds is still served, and nothing is placed meanwhile.",
    DiskState.AWAY: "Files come through memory, and nothing is placed until it is back.",
}


class Disk:
    """Owns whether the disk works, is full, is read-only or is away, and why.

    Every write to the cache goes through `writing`. Any thread may call it, and the methods block.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.state = DiskState.WORKING
        self.cause = ""  # A sentence, unless it works.
        self.is_watched = False  # Somebody looks at it all the time, so its changes are logged.
        self._mount_point: Path | None = None
        self._seen: tuple[int, int] | None = None  # The folder's device and inode, when present.
        self._lock = threading.Lock()

    def is_present(self) -> bool:
        """Looks now. It costs one `stat` while nothing changes."""
        if cause := self._why_away():
            self._seen = None
            self._set(DiskState.AWAY, cause)
        elif self.state is DiskState.AWAY:
            self._set(DiskState.WORKING, "")
        return not cause

    def require(self) -> None:
        """Raises DiskError if the disk is away."""
        if not self.is_present():
            raise DiskError(self.cause)

    def look(self) -> DiskState:
        """As `is_present`, and also finds out whether trouble with writing has begun or ended."""
        exists = self.is_present() and self._seen
        if exists and (self.state is not DiskState.WORKING or not os.access(self.folder, os.W_OK)):
            with suppress(DiskError), self.writing():
                files.write_file(probe := self.folder / "probe", bytes(_PROBE_BYTES))
                probe.unlink(missing_ok=True)
                self.note_write()
        return self.state

    def note_write(self) -> None:
        """For a caller that has just stored something."""
        self._set(DiskState.WORKING, "")

    def note_silence(self) -> None:
        """For a caller that has waited SILENT_SECONDS. It does not block."""
        self._set(DiskState.AWAY, f"The disk of the cache {self.folder} does not answer.")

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
                elif error.errno in _REFUSALS:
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
        if stored and now in stored.parents:
            return (
                f"The cache's disk is not mounted at {stored}. "
                f"If it is gone for good, delete {mounts.record_of(stored)} and start again."
            )
        if self._mount_point and now in self._mount_point.parents:
            return f"The cache's disk is not mounted at {self._mount_point}."
        self._seen, self._mount_point = identity, now
        return ""

    def _set(self, state: DiskState, cause: str) -> None:
        with self._lock:
            is_news, self.state, self.cause = state is not self.state, state, cause
        if is_news and self.is_watched and cause:
            log.warning("%s %s", cause, _MEANWHILE[state])
        elif is_news and self.is_watched:
            log.info("The disk of the cache %s works again.", self.folder)
