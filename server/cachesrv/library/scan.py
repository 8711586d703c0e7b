"""Walking a library folder."""

import errno
import os
import signal
import stat
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from codedcache.errors import UsageError
from codedcache.lists.limits import MAX_DEPTH, MAX_LIBRARY_FILES, MAX_OTHER_NAMES
from codedcache.names import MAX_NAME_BYTES, as_bytes

Notice = Callable[[str, str], None]
"""A function that is given the name of each thing that a scan skips, and the reason."""

_LARGEST_INTEGER = (1 << 63) - 1
"""Messages and the index hold 64 bits, which as nanoseconds span the years 1678 to 2262."""
_SYSTEM_NAMES = frozenset(
    (
        *("lost+found", "system volume information", "$recycle.bin", "recycler", "__macosx"),
        *("#recycle", "#snapshot", "@eadir", "@recycle", "@recently-snapshot", "@__thumb"),
        *("thumbs.db", "ehthumbs.db", "desktop.ini", "icon\r"),
    )
)
"""What file systems, desktops and storage boxes keep for themselves, deleted files included. It is
left out as hidden files are, in any letter case."""
_LINKS_OUT = "it links out of the library"
_NOTHING_THERE = (errno.ENOENT, errno.ELOOP, errno.ENOTDIR, errno.ENAMETOOLONG)
_MOST_NESTED_LINKS = 1000
"""Ten folders that link to each other make ten million paths. Links made by hand are far fewer."""
_WINDOWS = os.name == "nt"


class Stamp(NamedTuple):
    """What must stay equal for a file's hashes to stay valid."""

    size: int
    mtime_ns: int
    inode: int
    executable: bool
    ctime_ns: int

    @classmethod
    def of(cls, status: os.stat_result) -> "Stamp":
        # Windows makes up an execute bit from the name, and only where it is given one.
        executable = bool(status.st_mode & stat.S_IXUSR) and not _WINDOWS
        ctime_ns = status.st_ctime_ns
        if _WINDOWS:  # From Python 3.12, `stat` and `fstat` mean different things by ctime there.
            ctime_ns = getattr(status, "st_birthtime_ns", ctime_ns)
        mtime_ns = status.st_mtime_ns
        if not (
            -_LARGEST_INTEGER <= mtime_ns <= _LARGEST_INTEGER
            and -_LARGEST_INTEGER <= ctime_ns <= _LARGEST_INTEGER
        ):
            mtime_ns, ctime_ns = (
                max(-_LARGEST_INTEGER, min(_LARGEST_INTEGER, x)) for x in (mtime_ns, ctime_ns)
            )
        return cls(status.st_size, mtime_ns, status.st_ino % (1 << 64), executable, ctime_ns)


class FolderIdentity(NamedTuple):
    """What shows that a folder is another one than before, as after an unmount."""

    inode: int
    mounted: bool  # Its file system is not that of the folder above.


@dataclass
class ScannedFolders:
    """What a scan finds besides files, by name. The library itself has the empty name."""

    folders: dict[bytes, FolderIdentity] = field(default_factory=dict)
    empty: set[bytes] = field(default_factory=set)
    errors: dict[bytes, OSError] = field(default_factory=dict)
    outside_links: list[bytes] = field(default_factory=list)  # Those that lead to no file.


def check_folder(root: Path) -> None:
    try:
        if stat.S_ISDIR(os.stat(root).st_mode):
            return
        problem = "is not a folder"
    except OSError as error:
        if error.errno not in _NOTHING_THERE:
            raise UsageError(f"Can't read the library {root}: {error.strerror}.") from None
        problem = "does not exist"
    raise UsageError(f"The library {root} {problem}; give the folder that holds the files.")


def library_sizes(root: Path) -> dict[bytes, int]:
    """The size of each file that would be served. A library with none is an error."""
    check_folder(root)
    scanned = ScannedFolders()
    sizes = {name: stamp.size for name, stamp in walk(root, lambda name, why: None, scanned)}
    if error := scanned.errors.get(b""):
        raise UsageError(f"Can't read the library {root}: {error.strerror}.")
    if not sizes:
        raise UsageError(f"The library {root} has no files to serve; put some in it first.")
    return sizes


def library_bytes(root: Path) -> int:
    return sum(library_sizes(root).values())


def walk(
    root: Path, notice: Notice, scanned: ScannedFolders | None = None
) -> Iterator[tuple[bytes, Stamp]]:
    """Every regular file that is not hidden. Links are followed while they stay inside."""
    scanned = scanned or ScannedFolders()
    top = os.path.realpath(root)
    # With each folder, its name, the folders on the way to it, and whether a link is among them.
    folders: list[tuple[str, str, tuple[str, ...], bool]] = [(top, "", (top,), False)]
    files = other_names = nested_links = 0
    while folders:
        folder, prefix, ancestors, is_linked = folders.pop()
        for entry in _entries(folder, as_bytes(prefix.removesuffix("/")), scanned):
            name, path, is_link = prefix + entry.name, entry.path, False
            try:
                if len(encoded := as_bytes(name)) > MAX_NAME_BYTES:
                    raise ValueError("its path is too long")
                if is_link := _is_link(entry):
                    path = _inside(top, path)
                # On Windows a listing has no inodes, and can be out of date.
                status = os.stat(path) if _WINDOWS else entry.stat()
            except ValueError as error:
                notice(name, str(error))
                if str(error) == _LINKS_OUT and not os.path.isfile(entry.path):
                    scanned.outside_links.append(encoded)
                continue
            except OSError as error:
                if error.errno in _NOTHING_THERE:
                    notice(name, error.strerror or "unreadable")
                elif (other_names := other_names + 1) <= MAX_OTHER_NAMES:
                    scanned.errors[encoded] = error
                continue
            if stat.S_ISREG(status.st_mode):
                if (files := files + 1) <= MAX_LIBRARY_FILES:
                    yield encoded, Stamp.of(status)
                else:
                    notice("further files", f"a library holds at most {MAX_LIBRARY_FILES:,}")
            elif not stat.S_ISDIR(status.st_mode):
                notice(name, "it is a special file")
            elif path in ancestors:  # Named by its own place, since many ways may lead to it.
                notice(
                    Path(entry.path).relative_to(top).as_posix(),
                    "it links back to a folder above it",
                )
            elif len(ancestors) >= MAX_DEPTH:
                notice(name, f"it is more than {MAX_DEPTH - 1} folders deep")
            elif is_link and is_linked and (nested_links := nested_links + 1) > _MOST_NESTED_LINKS:
                why = f"at most {_MOST_NESTED_LINKS:,} are followed"
                notice("further links to folders within linked folders", why)
            elif (other_names := other_names + 1) > MAX_OTHER_NAMES:
                notice("further folders", f"a library holds at most {MAX_OTHER_NAMES:,}")
            else:
                folders.append((path, name + "/", (*ancestors, path), is_linked or is_link))
    _check_mounts(top, scanned)


def _check_mounts(top: str, scanned: ScannedFolders) -> None:
    """A disk that is unmounted in the middle of a scan would seem to have lost its other files."""
    for name, identity in scanned.folders.items():
        if identity.mounted or not name:
            try:
                if _identify(os.path.realpath(os.path.join(top, os.fsdecode(name)))) != identity:
                    raise OSError(errno.ENODEV, "its disk is not mounted")
            except OSError as error:
                scanned.errors[name] = error


def _identify(folder: str) -> FolderIdentity:
    own, above = os.stat(folder), os.stat(os.path.dirname(folder))
    return FolderIdentity(own.st_ino % _LARGEST_INTEGER, own.st_dev != above.st_dev)


def _entries(folder: str, name: bytes, scanned: ScannedFolders) -> list[os.DirEntry[str]]:
    try:
        identity = _identify(folder)
        with os.scandir(folder) as listing:
            entries = [entry for entry in listing if not _is_hidden(entry)]
    except OSError as error:
        if not name or error.errno not in _NOTHING_THERE:  # Otherwise it has been deleted.
            scanned.errors[name] = error
        return []
    scanned.folders[name] = identity
    if not entries:
        scanned.empty.add(name)
    return entries


def _is_hidden(entry: os.DirEntry[str]) -> bool:
    has_hidden_attribute = False
    if sys.platform == "win32":
        attributes = entry.stat(follow_symlinks=False).st_file_attributes
        has_hidden_attribute = bool(attributes & stat.FILE_ATTRIBUTE_HIDDEN)
    return has_hidden_attribute or _has_hidden_name(entry.name)


def _has_hidden_name(name: str) -> bool:
    return name.startswith(".") or name.lower() in _SYSTEM_NAMES


def _is_link(entry: os.DirEntry[str]) -> bool:
    junction = False
    if sys.platform == "win32":
        tag = entry.stat(follow_symlinks=False).st_reparse_tag
        junction = tag == stat.IO_REPARSE_TAG_MOUNT_POINT
    return junction or entry.is_symlink()


def _inside(top: str, link: str) -> str:
    target = Path(os.path.realpath(link))
    if not target.is_relative_to(top):
        raise ValueError(_LINKS_OUT)
    if any(map(_has_hidden_name, target.relative_to(top).parts)):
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
