"""From library names to paths in one folder.

Every received name passes through `Paths.locate`. File systems differ in which names they hold and
which they take for the same, so a doubtful name is tried out on the disk itself.
"""

import errno
import os
import re
import stat
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from cacheclient.outputs.content import status_of
from codedcache.names import as_text, split_name
from codedcache.system.files import DISK_FULL, is_link

WINDOWS = os.name == "nt"

_LONGEST_NAME = 255  # In bytes or in UTF-16 units, on every common file system.
_SMALLEST_SIZE_LIMIT = 2**31 - 1  # In bytes: no file system in use refuses a file up to this size.
_DEVICE = re.compile(r"(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[1-9¹²³]) *(\..*)?", re.I | re.S)


class Refusal(Exception):
    """One name can't be written. The message is a sentence with the path and the cause."""


class _Entry(NamedTuple):
    path: str
    is_folder: bool
    name: bytes  # The library's name for which it is reserved.


class Paths:
    """Gives `Outputs` the path of each name, and keeps two names from sharing one path."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._checked: set[str] = set()
        self._listings: dict[str, dict[str, list[str]]] = {}
        # The entries that outputs will take, by parent folder and folded name.
        self._reserved: dict[tuple[str, str], list[_Entry]] = {}

    def forget_disk(self) -> None:
        """Forgets what was seen on the disk. Reserved names stay reserved."""
        self._checked.clear()
        self._listings.clear()

    def locate(self, name: bytes, is_folder: bool = False) -> str:
        """The path for a name. It lies inside the folder, and no link leads to it."""
        parts = split_name(name)
        path = self._folder
        for depth, part in enumerate(parts, 1):
            parent = path
            if WINDOWS and (fault := _windows_fault(as_text(part))):
                raise Refusal(f"Windows can't hold {self.shown(name)}: {fault}.")
            path = os.path.join(parent, os.fsdecode(part))
            if path in self._checked:
                continue
            if (fault := _windows_fault(as_text(part))) and not _can_hold(path):
                raise Refusal(f"This disk can't hold {self.shown(name)}: {fault}.")
            if is_folder or depth < len(parts):
                _check_folder(path, self.shown(name))
                self._checked.add(path)
        return path

    def shown(self, name: bytes) -> str:
        return os.path.join(self._folder, "") + as_text(name).replace("/", os.sep)

    def reserve(self, name: bytes, is_folder: bool = False) -> None:
        """Takes a name's path, or refuses it if the disk can't tell it from one taken earlier.

        Two folders whose names the disk can't tell apart are merged instead.
        """
        parts = [os.fsdecode(part) for part in split_name(name)]
        parent = self._folder
        for depth, part in enumerate(parts, 1):
            entry = _Entry(os.path.join(parent, part), is_folder or depth < len(parts), name)
            alike = self._reserved.setdefault((parent, _folded(part)), [])
            same = _same_entry(entry, alike)
            if same is None:
                alike.append(entry)
            elif same.is_folder and entry.is_folder:
                entry = same
            elif same.name != name:
                raise collision(self.shown(name), same.path)
            parent = entry.path

    def spelling(self, path: str) -> str | None:
        """An existing path as its folders list it. None for an alias such as PROGRA~1."""
        spelt = self._folder
        for part in os.path.relpath(path, self._folder).split(os.sep):
            listed = self._listing(spelt).get(_folded(part), [])
            if part not in listed:
                self._listings.pop(spelt)  # The entry may be newer than the listing.
                listed = self._listing(spelt).get(_folded(part), [])
            if not listed:
                return None
            spelt = os.path.join(spelt, part if part in listed else listed[0])
        return spelt

    def _listing(self, folder: str) -> dict[str, list[str]]:
        if folder not in self._listings:
            listing: dict[str, list[str]] = {}
            for name in os.listdir(folder):
                listing.setdefault(_folded(name), []).append(name)
            self._listings[folder] = listing
        return self._listings[folder]


def collision(path: str, other: str) -> Refusal:
    return Refusal(
        f"{path} collides with {other}, since this disk can't tell their names apart; "
        "it needs a disk that can."
    )


def check_size(path: str, size: int) -> None:
    """Raises EFBIG if the disk is known to hold no file of that size, as FAT32 none of 4 GiB.

    Linux refuses to seek past the limit, which shows it before anything has been transferred.
    """
    if size <= _SMALLEST_SIZE_LIMIT:
        return
    import tempfile

    too_large = False
    with suppress(OSError), tempfile.TemporaryFile(dir=_nearest_folder(path)) as empty:
        try:
            os.lseek(empty.fileno(), size, os.SEEK_SET)
        except OSError as error:
            too_large = error.errno == errno.EINVAL
    if too_large:
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))


def _nearest_folder(path: str) -> str:
    """The innermost folder above a path that exists already."""
    parent = os.path.dirname(path)
    while not os.path.isdir(parent) and parent != os.path.dirname(parent):
        parent = os.path.dirname(parent)
    return parent


def _check_folder(path: str, wanted: str) -> None:
    status = status_of(path)
    if status and (is_link(status) or not stat.S_ISDIR(status.st_mode)):
        kind = "link" if is_link(status) else "file"
        raise Refusal(
            f"Can't write {wanted}: {path} is a {kind}, not a folder; move it out of the way."
        )


def _windows_fault(part: str) -> str | None:
    """Why Windows can't hold this name. Other systems can, unless the disk is like Windows'."""
    if re.search("[\ud800-\udfff]", part):
        return "the name is not UTF-8"
    if found := re.search(r'[\\:*?"<>|\x00-\x1f]', part):
        return f"the name has {found[0]!r} in it"
    if part.endswith((".", " ")):
        return "the name ends in a dot or a space"
    if _DEVICE.fullmatch(part):
        return "the name is reserved for a device"
    length = len(part.encode("utf-16-le")) // 2 if WINDOWS else len(part.encode())
    return "the name is too long" if length > _LONGEST_NAME else None


def _folded(part: str) -> str:
    """Equal for any two names that some file system takes for the same."""
    if not part.isascii():
        part = unicodedata.normalize("NFKD", part).upper().casefold()
        part = unicodedata.normalize("NFKD", part)
        part = "".join(c for c in part if unicodedata.category(c) != "Cf")  # HFS+ skips these.
    return part.lower().rstrip(". ")


def _same_entry(entry: _Entry, alike: list[_Entry]) -> _Entry | None:
    """The entry among `alike` that this disk takes for `entry`, if there is one."""
    for other in alike:
        if (other.path, other.is_folder) == (entry.path, entry.is_folder):
            return other
    others = [other for other in alike if other.path != entry.path]
    if not others:
        return None
    with _scratch_folder(entry.path) as folder:
        for other in others:
            if os.path.lexists(os.path.join(folder, os.path.basename(other.path))):
                return other
    return None


def _can_hold(path: str) -> bool:
    """Whether the disk stores this name. Some refuse a name, and some silently store another."""
    try:
        with _scratch_folder(path) as folder:
            listed = {unicodedata.normalize("NFC", name) for name in os.listdir(folder)}
    except _NoScratchFolder:
        return True  # The folder is at fault, and writing will say how.
    except OSError as error:
        if error.errno in DISK_FULL:
            raise
        return False
    return unicodedata.normalize("NFC", os.path.basename(path)) in listed


class _NoScratchFolder(PermissionError):
    """The folder in which to try out a name could not be made."""


@contextmanager
def _scratch_folder(path: str) -> Iterator[str]:
    """A hidden folder, as near to the path as can be, that holds only an entry of that name."""
    name = os.path.basename(path)
    folder = os.path.join(_nearest_folder(path), f".codedcache-{os.urandom(6).hex()}.trial")
    try:
        os.mkdir(folder)
    except OSError as error:
        raise _NoScratchFolder(error.errno, error.strerror) from error
    try:
        os.mkdir(os.path.join(folder, name))
        yield folder
    finally:
        for made in (os.path.join(folder, name), folder):
            with suppress(OSError):
                os.rmdir(made)
