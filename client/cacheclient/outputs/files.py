"""Output files. Verified segments go into a hidden part file, which is renamed once whole.

Every received name passes through `Outputs._locate`. A part file is trusted only as far as its
segments match their hashes, so a transfer resumes after any crash. Every method blocks.
"""

import io
import os
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from codedcache.errors import CodedCacheError
from codedcache.names import as_text, split_name
from codedcache.segments import Buffer, Segment, digest, segments_of
from codedcache.system import files
from codedcache.system.files import explained
from codedcache.wire.messages import File

_FLAGS = files.BINARY | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)


@dataclass(eq=False)
class Output:
    file: File
    path: str
    part: str
    segments: list[Segment]
    lacking: dict[int, Segment] = field(default_factory=dict)  # By offset.
    present: bool = False  # It was there already.
    started: bool = False  # Its part file exists.


class Outputs:
    def __init__(self, folder: Path, force: bool) -> None:
        self.folder = folder
        self.done: dict[bytes, Output] = {}
        self._force = force
        self._folders: set[str] = set()
        self._latest: Output | None = None

    def survey(self, wanted: Sequence[File], segment_bytes: int, owner: bytes) -> list[Output]:
        """What each file lacks. Refuses what would replace a different file.

        `owner` keeps apart the part files of clients that share a folder.
        """
        with explained(f"use the folder {self.folder}"):
            self.folder.mkdir(parents=True, exist_ok=True)
            if not os.access(self.folder, os.W_OK | os.X_OK):
                raise PermissionError("it is not writable")
        self._folders.clear()
        self._latest = None
        outputs = []
        for file in wanted:
            with explained(f"use {self.folder / as_text(file.name)}"):
                output = self._survey(file, segments_of(file.size, file.ids, segment_bytes), owner)
            if output.present:
                self.done[file.name] = output
            else:
                outputs.append(output)
        return outputs

    def write(self, output: Output, offset: int, data: Buffer) -> None:
        with self._open(output) as descriptor:
            os.lseek(descriptor, offset, os.SEEK_SET)
            files.write_all(descriptor, data)
            if hasattr(os, "posix_fadvise"):
                # This starts the write to disk, so little is left for the final sync. It also
                # frees the pages already written, which would push the shares out of memory.
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        self._latest = output

    def flush(self) -> None:
        """Syncs the file in progress. That empties the drive's cache, which shortens `finish`."""
        if (output := self._latest) and output.lacking:
            with self._open(output) as descriptor:
                os.fsync(descriptor)

    def finish(self, outputs: Sequence[Output]) -> None:
        """Stamps all, syncs all, then renames all, so that one journal commit serves many."""
        for output in outputs:
            with self._open(output) as descriptor:
                status = os.fstat(descriptor)
                if status.st_size != output.file.size:
                    os.ftruncate(descriptor, output.file.size)
                mode = status.st_mode & 0o666
                with suppress(PermissionError):  # Some file systems have no modes or times.
                    if output.file.executable or status.st_mode & 0o111:
                        os.chmod(output.part, mode | (mode >> 2 & 0o111) * output.file.executable)
                    os.utime(output.part, ns=(status.st_atime_ns, output.file.mtime_ns))
        for output in outputs:
            with self._open(output) as descriptor:
                os.fsync(descriptor)
        for output in outputs:
            with explained(f"write {output.path}"):
                self._rename(output)
            self.done[output.file.name] = output
        for folder in {os.path.dirname(output.path) for output in outputs}:
            files.sync_folder(folder)

    def remove_part(self, output: Output) -> None:
        with suppress(OSError):
            os.unlink(output.part)

    def _survey(self, file: File, segments: list[Segment], owner: bytes) -> Output:
        path = self._locate(file.name)
        hidden = f".codedcache-{digest(owner + file.name)[:12].hex()}.part"
        output = Output(file, path, os.path.join(os.path.dirname(path), hidden), segments)
        if status := _status(path):
            output.present = _identical(path, status, file, segments)
            if stat.S_ISDIR(status.st_mode):
                raise CodedCacheError(f"{path} is a folder; move it, or choose another --out.")
            if not output.present and not self._force:
                raise _would_replace(path)
        status = _status(output.part)
        if status and (output.present or not stat.S_ISREG(status.st_mode) or status.st_nlink > 1):
            os.unlink(output.part)
            status = None
        if not output.present:
            output.started = bool(status)
            output.lacking = dict(_mismatches(output.part if status else None, segments))
        return output

    def _locate(self, name: bytes) -> str:
        """The path for a name. It lies inside the folder, and no link leads to it."""
        parts = [os.fsdecode(part) for part in split_name(name)]
        if os.name == "nt" and any(set(part) & set('\\:*?"<>|') for part in parts):
            raise CodedCacheError(f"Windows can't hold a file named '{as_text(name)}'.")
        path = str(self.folder)
        for part in parts[:-1]:
            path = os.path.join(path, part)
            if path not in self._folders:
                if (status := _status(path)) and not stat.S_ISDIR(status.st_mode):
                    kind = "link" if stat.S_ISLNK(status.st_mode) else "file"
                    raise CodedCacheError(
                        f"{path} is a {kind}, not a folder; move it, or choose another --out."
                    )
                self._folders.add(path)
        return os.path.join(path, parts[-1])

    @contextmanager
    def _open(self, output: Output) -> Iterator[int]:
        """A part file is created only at first, so one that vanishes is never passed as whole."""
        with explained(f"write {output.path}"):
            if output.started:
                descriptor = os.open(output.part, os.O_WRONLY | _FLAGS)
            else:
                if not os.path.isdir(folder := os.path.dirname(output.path)):
                    os.makedirs(folder, exist_ok=True)
                descriptor = os.open(output.part, os.O_WRONLY | os.O_CREAT | _FLAGS, 0o666)
                output.started = True
            try:
                yield descriptor
            finally:
                os.close(descriptor)

    def _rename(self, output: Output) -> None:
        if self._force:
            os.replace(output.part, output.path)
            return
        try:
            files.rename_new(output.part, output.path)
        except FileExistsError:  # Another client may have fetched it into the same folder.
            status = os.lstat(output.path)
            if not _identical(output.path, status, output.file, output.segments):
                raise _would_replace(output.path) from None
            os.unlink(output.part)


def _status(path: str) -> os.stat_result | None:
    try:
        return os.lstat(path)
    except FileNotFoundError:
        return None


def _identical(path: str, status: os.stat_result, file: File, segments: list[Segment]) -> bool:
    same_size = stat.S_ISREG(status.st_mode) and status.st_size == file.size
    return same_size and not any(_mismatches(path, segments))


def _mismatches(path: str | None, segments: Iterable[Segment]) -> Iterator[tuple[int, Segment]]:
    """The segments that the file does not hold in their places, with those places."""
    with open(path, "rb") if path else io.BytesIO() as file:
        offset = 0
        for segment in segments:
            data = file.read(segment.size)
            if len(data) < segment.size or digest(data) != segment.id:
                yield offset, segment
            offset += segment.size


def _would_replace(path: str) -> CodedCacheError:
    return CodedCacheError(f"{path} exists and differs from the library's; --force replaces it.")
