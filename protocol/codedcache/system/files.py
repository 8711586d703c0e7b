"""Files that survive a crash, and the per-user folders."""

import errno
import io
import json
import os
import shutil
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import platformdirs

from codedcache.errors import DiskError, StorageError, UsageError
from codedcache.segments import Buffer
from codedcache.tables import MAX_FILE_BYTES
from codedcache.units import format_size, printable

_FULL_FSYNC: int | None = None
if sys.platform != "win32":
    with suppress(ImportError):
        import fcntl

        _FULL_FSYNC = getattr(fcntl, "F_FULLFSYNC", None)

BINARY = getattr(os, "O_BINARY", 0)
TEMPORARY = ".tmp"
DISK_FULL = errno.ENOSPC, errno.EDQUOT
UNSUPPORTED = errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY
"""The errors by which a file system says that it lacks an operation."""
_NAME_SURROGATE = 0x20000000
"""The bit of a Windows reparse tag that says that the entry stands for another path."""
_USUAL_BLOCK_BYTES = 4096  # The default of ext4, NTFS and APFS.
_WINDOWS = os.name == "nt"
_RENAME_RETRY_SECONDS = 0.01, 0.05, 0.25, 1.0
"""The waits for a virus scanner to close a file. Whatever holds it longer is another program."""


def state_home() -> Path:
    return _home("state") or platformdirs.user_state_path("codedcache", appauthor=False)


def cache_home() -> Path:
    return _home("cache") or platformdirs.user_cache_path("codedcache", appauthor=False)


def _home(kind: str) -> Path | None:
    return Path(home, kind) if (home := os.environ.get("CODEDCACHE_HOME")) else None


def local_invite_path() -> Path:
    """Where the user's latest server leaves its invite for the same user's clients."""
    return state_home() / "local-invite"


@contextmanager
def explained(action: str) -> Iterator[None]:
    """Turns an OSError into a sentence about the action, such as "write to /data"."""
    try:
        yield
    except OSError as error:
        full = error.errno in DISK_FULL
        advice = "; free some space and run the command again to resume" if full else ""
        raise DiskError(f"Can't {action}: {error.strerror or error}{advice}.") from error


@contextmanager
def table_file(path: Path, what: str) -> Iterator[bytes]:
    """Yields a user's table, such as "the list". An error in the block is made to name the file."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise UsageError(f"Cannot read {what} {printable(str(path))}: {error.strerror}.") from None
    try:
        yield data
    except UsageError as error:
        raise type(error)(f"{printable(str(path))}: {error}") from None


def check_output(path: Path, option: str) -> None:
    """Refuses a file that a command could not write, without touching it."""
    folder = path.parent
    if os.path.isdir(path):
        problem = "it is a folder"
    elif not os.path.isdir(folder):
        problem = f"the folder {folder} does not exist"
    elif not os.access(path if os.path.exists(path) else folder, os.W_OK):
        problem = "it is read-only, or you lack the permission"
    else:
        return
    raise UsageError(f"Cannot write {option} {path}: {problem}.")


def disk_space(folder: Path) -> tuple[int, int] | None:
    """The free bytes and the size of a folder's disk. SMB shares and ramfs may not tell."""
    try:
        usage = shutil.disk_usage(folder)
    except OSError:
        return None
    return (usage.free, usage.total) if usage.total else None


def block_bytes(folder: Path, small_file: Path | None = None) -> int:
    """The unit in which a folder's disk gives space to files.

    ZFS and network shares name a large unit that suits their transfers, so one above the usual is
    believed only as far as a small file on that disk takes it.
    """
    unit = _USUAL_BLOCK_BYTES
    if sys.platform != "win32":
        with suppress(OSError):
            named = os.statvfs(folder).f_frsize or unit
            taken = 512 * small_file.stat().st_blocks if small_file and named > unit else 0
            return min(named, max(unit, taken))
    return unit


def check_space(folder: Path, size: int) -> None:
    if (space := disk_space(folder)) and size > space[0]:
        raise StorageError(
            f"The disk of {folder} has too little space: {format_size(size)} is needed and "
            f"{format_size(space[0])} is free; free some, or choose another folder."
        )


def write_all(descriptor: int, data: Buffer) -> None:
    view = memoryview(data)
    while view:
        view = view[os.write(descriptor, view) :]


def is_link(status: os.stat_result) -> bool:
    """Whether `lstat` found a symbolic link or a Windows junction, which it calls a folder."""
    reparse_tag = getattr(status, "st_reparse_tag", 0)
    return stat.S_ISLNK(status.st_mode) or bool(reparse_tag & _NAME_SURROGATE)


def sync_file(descriptor: int) -> None:
    """Makes a file survive a power cut. On macOS, `fsync` leaves the data in the drive's cache."""
    if sys.platform != "win32" and _FULL_FSYNC is not None:
        try:
            fcntl.fcntl(descriptor, _FULL_FSYNC)
            return
        except OSError as error:
            if error.errno not in UNSUPPORTED:  # Network shares have only `fsync`.
                raise
    os.fsync(descriptor)


def sync_folder(folder: str | bytes | Path) -> None:
    """Makes the names in a folder survive a power cut, where the system offers that."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync_file(descriptor)
        finally:
            os.close(descriptor)


def flush_drive(folder: str | Path) -> None:
    """Completes the plain `fsync` of any number of files on a folder's drive.

    Only macOS needs it, and there one flush costs far less than `sync_file` for each file.
    """
    if _FULL_FSYNC is not None:
        sync_folder(folder)


def make_folder(folder: Path, mode: int = 0o777) -> None:
    """Creates a folder and its missing parents, so that they survive a power cut.

    A synced file is lost all the same if the name of a folder above it is. `mode` is for the
    innermost folder only.
    """
    missing = [each for each in (folder, *folder.parents) if not each.is_dir()]
    folder.mkdir(mode, parents=True, exist_ok=True)
    for created in missing:
        sync_folder(created.parent)


def write_file(
    path: str | Path, *parts: Buffer, durable: bool = True, replace: bool = True
) -> None:
    """Writes an owner-only file that appears whole or not at all."""
    temporary = f"{path}.{os.urandom(6).hex()}{TEMPORARY}"
    descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL | BINARY, 0o600)
    try:
        try:
            give_to_owner(temporary)
            for part in parts:
                write_all(descriptor, part)
            if durable:
                sync_file(descriptor)
        finally:
            os.close(descriptor)
        (rename_over if replace else rename_new)(temporary, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(temporary)
        raise
    if durable:
        sync_folder(os.path.dirname(path) or ".")


def give_to_owner(path: str | Path) -> None:
    """What root makes in a service account's folder must stay usable for that account."""
    if sys.platform != "win32" and not os.geteuid():
        with suppress(OSError):  # Some file systems have no owners.
            if (parent := os.stat(os.path.dirname(path) or ".")).st_uid:
                os.chown(path, parent.st_uid, parent.st_gid, follow_symlinks=False)


def rename_over(source: str | Path, target: str | Path) -> None:
    _once_closed(lambda: os.replace(source, target))


def _once_closed(rename: Callable[[], None]) -> None:
    """Windows renames no file that is open, and virus scanners open each new one for a moment."""
    for pause in _RENAME_RETRY_SECONDS if _WINDOWS else ():
        with suppress(PermissionError):
            return rename()
        time.sleep(pause)
    return rename()


def rename_new(source: str | Path, target: str | Path) -> None:
    """Renames, or raises FileExistsError if the target exists."""
    if _WINDOWS:  # There a plain rename never replaces a file.
        _once_closed(lambda: os.rename(source, target))
        return
    try:
        os.link(source, target)
    except FileExistsError:
        raise
    except OSError:  # This file system has no hard links.
        if os.path.lexists(target):
            raise FileExistsError(target) from None
        os.rename(source, target)
    else:
        os.unlink(source)


def write_record(path: Path, version: int, fields: dict[str, Any], replace: bool = True) -> None:
    # `json.dumps` would be quicker, but stops all other threads for the whole of a large record.
    text = io.StringIO()
    json.dump({"format": version, **fields}, text)
    write_file(path, text.getvalue().encode(), b"\n", replace=replace)


def read_record(path: Path, version: int, **kinds: type) -> dict[str, Any] | None:
    """A JSON object of that format with fields of those types; None if there is no such file."""
    with explained(f"read {path}"):
        try:
            record = json.loads(path.read_bytes())
        except FileNotFoundError:
            return None
        except (ValueError, RecursionError):
            record = None
    if isinstance(record, dict) and type(record.get("format")) is int:
        if record["format"] != version:
            raise StorageError(
                f"{path} has format {record['format']}, and this release reads format {version}; "
                "upgrade codedcache or use another folder."
            )
        if all(type(record.get(name)) is kind for name, kind in kinds.items()):
            return record
    raise Damaged(f"{path} is damaged; restore it, or delete it to start afresh.")


class Damaged(StorageError):
    """No release wrote the file like this, so nothing is lost by replacing it."""
