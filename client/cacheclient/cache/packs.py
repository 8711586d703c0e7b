"""The formats of packs. A pack is one file that never changes, and whose name ends in its size.

A pack of shares holds those that arrived together: the magic, a count, a table of (segment id,
length, checksum), and then the shares. A pack of a whole segment holds its blocks, each followed
by a checksum. A pack of one share or one segment is named after it, so only the packs of small
files must be opened to learn what a cache holds.
"""

import re
import struct
from collections.abc import Sequence
from typing import BinaryIO, NamedTuple, TypeVar

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from codedcache.errors import StorageError
from codedcache.segments import ID_BYTES, Buffer, digest
from codedcache.wire.messages import MAX_LIST, Share

_MAGIC = b"CCP1"
_CHECKSUM_BYTES = 16
_HEAD = struct.Struct(">4sI")
_ROW = struct.Struct(f">{ID_BYTES}sI{_CHECKSUM_BYTES}s")
OVERHEAD = _HEAD.size + _ROW.size
"""The most bytes that a pack adds to each share."""
SHARES_A_PACK = 512
"""Freeing one share rewrites its pack, so a pack holds no more than this many."""
BLOCK_BYTES = 64 << 10
"""A read of any range of a whole segment checks at most this much extra at each end."""
_STORED_BLOCK_BYTES = BLOCK_BYTES + _CHECKSUM_BYTES
NAME = re.compile(r"([0-9a-f]{64})-([0-9]{1,12})\.(one|many|whole)")

Bytes = TypeVar("Bytes", int, NDArray[np.int64])
"""One size, or many."""


class PackEntry(NamedTuple):
    """A share or a whole segment in a pack. `size` is that of its data alone."""

    segment_id: bytes
    offset: int
    size: int


class Pack(NamedTuple):
    """A pack that is yet to be written."""

    name: str
    entries: list[PackEntry]
    parts: list[Buffer]


class DamagedPack(StorageError):
    """A pack's bytes contradict its name, its table or a checksum."""


def size_in_name(name: str) -> int:
    match = NAME.fullmatch(name)
    return int(match[2]) if match else 0


def is_whole(name: str) -> bool:
    return name.endswith(".whole")


def entries_in_name(name: str) -> list[PackEntry] | None:
    """What a pack holds, or None if only its table tells."""
    match = NAME.fullmatch(name)
    if not match or int(match[2]) < (_CHECKSUM_BYTES if is_whole(name) else OVERHEAD):
        raise DamagedPack(f"The pack {name} has the wrong size.")
    segment_id, size = bytes.fromhex(match[1]), int(match[2])
    if is_whole(name):
        return [PackEntry(segment_id, 0, size - _CHECKSUM_BYTES * -(-size // _STORED_BLOCK_BYTES))]
    return [PackEntry(segment_id, OVERHEAD, size - OVERHEAD)] if match[3] == "one" else None


def pack_shares(shares: Sequence[Share]) -> Pack:
    rows = (_ROW.pack(each.id, len(each.data), _checksum(*each)) for each in shares)
    table = _HEAD.pack(_MAGIC, len(shares)) + b"".join(rows)
    entries, size = [], len(table)
    for share in shares:
        entries.append(PackEntry(share.id, size, len(share.data)))
        size += len(share.data)
    stem, kind = (shares[0].id, "one") if len(shares) == 1 else (digest(table), "many")
    data = b"".join(share.data for share in shares)
    return Pack(f"{stem.hex()}-{size}.{kind}", entries, [table, data])


def read_entries(name: str, file: BinaryIO) -> list[PackEntry]:
    """What a pack of shares holds, by its table. Raises DamagedPack."""
    return [entry for entry, _ in _read_table(name, file)]


def read_intact(name: str, file: BinaryIO) -> list[Share]:
    """The shares that match their checksums. Raises DamagedPack if the table is damaged."""
    shares = []
    for entry, checksum in _read_table(name, file):
        if _checksum(entry.segment_id, data := file.read(entry.size)) == checksum:
            shares.append(Share(entry.segment_id, data))
    return shares


def whole_pack_bytes(segment_size: Bytes) -> Bytes:
    return segment_size + _CHECKSUM_BYTES * -(-segment_size // BLOCK_BYTES)


def in_blocks(size: Bytes, block_bytes: int) -> Bytes:
    """What a file of that size takes on a disk."""
    return -(-size // block_bytes) * block_bytes


def pack_whole(segment_id: bytes, data: Buffer) -> Pack:
    view = memoryview(data)
    parts: list[Buffer] = []
    for number, at in enumerate(range(0, len(view), BLOCK_BYTES)):
        block = view[at : at + BLOCK_BYTES]
        parts += block, _checksum(segment_id + number.to_bytes(4), block)
    name = f"{segment_id.hex()}-{whole_pack_bytes(len(view))}.whole"
    return Pack(name, [PackEntry(segment_id, 0, len(view))], [b"".join(parts)])


def read_range(name: str, file: BinaryIO, start: int, stop: int) -> bytes:
    """Checked bytes of a whole segment, cut off at its end as a slice is. Raises DamagedPack."""
    if not (entries := entries_in_name(name)):
        raise DamagedPack(f"The pack {name} holds no whole segment.")
    segment_id, _, size = entries[0]
    if start >= (stop := min(stop, size)):
        return b""
    first, end = start // BLOCK_BYTES, -(-stop // BLOCK_BYTES)
    file.seek(first * _STORED_BLOCK_BYTES)
    stored, parts = memoryview(file.read((end - first) * _STORED_BLOCK_BYTES)), []
    for number in range(first, end):
        at = number * BLOCK_BYTES
        length = min(BLOCK_BYTES, size - at)
        block, checksum = stored[:length], stored[length : length + _CHECKSUM_BYTES]
        if _checksum(segment_id + number.to_bytes(4), block) != checksum:
            raise DamagedPack(f"A block of the pack {name} is damaged.")
        parts.append(block[max(0, start - at) : stop - at])
        stored = stored[_STORED_BLOCK_BYTES:]
    return b"".join(parts)


def check_content(name: str, file: BinaryIO) -> None:
    """Reads all of a pack. Raises DamagedPack."""
    if is_whole(name):
        read_range(name, file, 0, size_in_name(name))
    elif not (intact := read_intact(name, file)) or pack_shares(intact).name != name:
        raise DamagedPack(f"A share in the pack {name} is damaged.")


def _checksum(label: bytes, data: Buffer) -> bytes:
    return blake3(label).update(data).digest(_CHECKSUM_BYTES)


def _read_table(name: str, file: BinaryIO) -> list[tuple[PackEntry, bytes]]:
    damaged = DamagedPack(f"The table of the pack {name} is damaged.")
    match, head = NAME.fullmatch(name), file.read(_HEAD.size)
    magic, count = _HEAD.unpack(head.ljust(_HEAD.size, b"\0"))
    if not match or magic != _MAGIC or not 0 < count <= MAX_LIST:
        raise damaged
    table = file.read(count * _ROW.size)
    stem = table[:ID_BYTES] if match[3] == "one" else digest(head + table)
    if len(table) != count * _ROW.size or stem.hex() != match[1]:
        raise damaged
    rows, offset = [], len(head + table)
    for segment_id, size, checksum in _ROW.iter_unpack(table):
        rows.append((PackEntry(segment_id, offset, size), checksum))
        offset += size
    if offset != int(match[2]):
        raise damaged
    return rows
