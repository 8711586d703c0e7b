"""A run of the catalogue's leaves, with the indexes that listings and searches read.

A section holds some hundreds of names. It is named by its content, so an update builds only the
sections whose leaves have changed.
"""

from collections.abc import Iterator, Sequence
from enum import Enum
from typing import Any, NamedTuple, overload

import msgpack

from cacheclient.cache.blobs import BlobStore
from codedcache import collation
from codedcache.errors import ProtocolError
from codedcache.lists.catalogue import CatalogueItem, read_catalogue
from codedcache.lists.limits import MAX_DEPTH
from codedcache.segments import ID_BYTES, digest, split_ids

_ANY_FOLDER_BYTES = 16 << 20
"""The names of a section's folders may take this much even if they lie deeper than MAX_DEPTH, as a
server before release 1.3 allows. Real ones have some kilobytes."""


class SectionIndex(Enum):
    """The first four have an entry for each file, in the order of their names."""

    NAMES = b"names"  # Joined by NUL, as are the next two.
    KEYS = b"keys"  # Sort keys.
    TEXTS = b"texts"  # Search texts.
    STAMPS = b"stamps"  # Size and mtime_ns, under msgpack.
    FOLDERS = b"folders"  # A FolderRecord for each folder's name, under msgpack.


class Section(NamedTuple):
    id: bytes  # The name of the blob that lists its leaves.
    first: bytes  # Its first name.
    last: bytes
    names: int  # How many it has, as for the next two.
    segments: int
    files: int
    size: int  # The bytes of all its files.
    least_key: bytes  # No sort key of its files is lower.


class FolderRecord(NamedTuple):
    """What one section has of a folder."""

    files: int  # At any depth, as is `size`.
    size: int
    own_files: Sequence[int]  # Their positions in the section.
    subfolders: Sequence[tuple[bytes, bytes]]  # The name and the sort key of each.


class _Leaves(Sequence[bytes]):
    """Reads each leaf only when it is needed."""

    def __init__(self, blobs: BlobStore, names: list[bytes]) -> None:
        self._blobs, self._names = blobs, names

    def __len__(self) -> int:
        return len(self._names)

    @overload
    def __getitem__(self, at: int) -> bytes: ...
    @overload
    def __getitem__(self, at: slice) -> Sequence[bytes]: ...
    def __getitem__(self, at: int | slice) -> bytes | Sequence[bytes]:
        if isinstance(at, slice):
            return _Leaves(self._blobs, self._names[at])
        return self._blobs[self._names[at]]


class Sections:
    """Builds and reads sections in a BlobStore. Reading raises BlobsLost if a leaf is damaged."""

    def __init__(self, blobs: BlobStore, segment_bytes: int) -> None:
        self._blobs = blobs
        self.segment_bytes = segment_bytes

    def build(self, leaves: bytes) -> Section | None:
        """Checks and indexes the leaves of those concatenated names. None if they are empty."""
        self._blobs[section_id := digest(leaves)] = leaves
        if not (items := list(self.items(section_id))):
            return None
        indexes, files = _indexes(items), [item.file for item in items if item.file]
        for index, value in indexes.items():
            self._blobs[_index_name(section_id, index)] = value
        return Section(
            section_id,
            first=items[0].name,
            last=items[-1].name,
            names=len(items),
            segments=sum(len(file.ids) for file in files) // ID_BYTES,
            files=len(files),
            size=sum(file.size for file in files),
            least_key=min(indexes[SectionIndex.KEYS].split(b"\0")),
        )

    def is_readable(self, section: Section) -> bool:
        return self._blobs.get(section.id) is not None

    def items(self, section_id: bytes, start: bytes = b"") -> Iterator[CatalogueItem]:
        leaves = _Leaves(self._blobs, split_ids(self._blobs[section_id]))
        return read_catalogue(leaves, self.segment_bytes, start)

    def index(self, section: Section, index: SectionIndex) -> bytes:
        """An index that is damaged, or was made by other rules, is made again from the leaves."""
        if (value := self._blobs.get(_index_name(section.id, index))) is None:
            value = _indexes(list(self.items(section.id)))[index]
            self._blobs[_index_name(section.id, index)] = value
        return value

    def entries(self, section: Section, index: SectionIndex) -> list[bytes]:
        joined = self.index(section, index)
        return joined.split(b"\0") if joined else []

    def unpacked(self, section: Section, index: SectionIndex) -> Any:
        return msgpack.unpackb(self.index(section, index), use_list=False)


def blob_names(section: Section) -> list[bytes]:
    """All that is stored of a section but its leaves."""
    return [section.id, *(_index_name(section.id, index) for index in SectionIndex)]


def _index_name(section_id: bytes, index: SectionIndex) -> bytes:
    return b"%s%d%s" % (index.value, collation.VERSION, section_id)


def _indexes(items: list[CatalogueItem]) -> dict[SectionIndex, bytes]:
    files = [item.file for item in items if item.file]
    names = [file.name for file in files]
    # Sorting is stable and starts from the order of the names, so a key can do without the name.
    keys = (collation.sort_key(name).removesuffix(name.rpartition(b"/")[2]) for name in names)
    return {
        SectionIndex.NAMES: b"\0".join(names),
        SectionIndex.KEYS: b"\0".join(keys),
        SectionIndex.TEXTS: "\0".join(map(collation.search_text, names)).encode(),
        SectionIndex.STAMPS: msgpack.packb([(file.size, file.mtime_ns) for file in files]),
        SectionIndex.FOLDERS: msgpack.packb(_folder_records(items)),
    }


def _folder_records(items: list[CatalogueItem]) -> dict[bytes, FolderRecord]:
    files = [item.file for item in items if item.file]
    own: dict[bytes, list[int]] = {item.name: [] for item in items if item.empty_folder}
    for at, file in enumerate(files):
        own.setdefault(file.name.rpartition(b"/")[0], []).append(at)
    subfolders: dict[bytes, list[tuple[bytes, bytes]]] = {b"": []}
    name_bytes, most = 0, max(_ANY_FOLDER_BYTES, MAX_DEPTH * sum(map(len, own)))
    for folder in own:
        while folder not in subfolders:
            subfolders[folder] = []
            if (name_bytes := name_bytes + len(folder)) > most:
                raise ProtocolError("The server's catalogue is past the limits of a library.")
            folder = folder.rpartition(b"/")[0]
    records: dict[bytes, FolderRecord] = {}
    for folder in sorted(subfolders, reverse=True):  # A folder then comes after all that it holds.
        positions, below = own.get(folder, []), subfolders[folder]
        count = len(positions) + sum(records[name].files for name, _ in below)
        size = sum(files[at].size for at in positions)
        size += sum(records[name].size for name, _ in below)
        records[folder] = FolderRecord(count, size, positions, below)
        if folder:
            parent, _, base = folder.rpartition(b"/")
            subfolders[parent].append((folder, collation.sort_key(base + b"/")))
    return records
