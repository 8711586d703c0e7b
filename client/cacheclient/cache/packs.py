"""A pack: the shares that arrived together, as one file that never changes.

It holds the magic, a count, a table of (segment id, length, checksum), and then the shares.
Its name ends in its size, so a listing shows truncation. A pack of one share is named after
that segment, so only the packs of small files are opened to learn what a cache holds.
"""

import re
import struct
from collections.abc import Sequence
from typing import BinaryIO, NamedTuple

from blake3 import blake3

from codedcache.errors import StorageError
from codedcache.segments import Buffer, digest
from codedcache.wire.messages import MAX_LIST, Share

_MAGIC = b"CCP1"
_HEAD = struct.Struct(">4sI")
_ROW = struct.Struct(">32sI16s")
OVERHEAD = _HEAD.size + _ROW.size
"""The most that a pack adds for each share."""
NAME = re.compile(r"([0-9a-f]{64})-([0-9]{1,12})\.(one|many)")


class Slot(NamedTuple):
    pack: str
    offset: int
    size: int


def _checksum(segment_id: bytes, data: Buffer) -> bytes:
    return blake3(segment_id).update(data).digest(16)


def build(shares: Sequence[Share]) -> tuple[str, list[bytes]]:
    """A pack's name, and its content in parts."""
    rows = (_ROW.pack(key, len(data), _checksum(key, data)) for key, data in shares)
    table = _HEAD.pack(_MAGIC, len(shares)) + b"".join(rows)
    data = b"".join(share.data for share in shares)
    key, kind = (shares[0].id, "one") if len(shares) == 1 else (digest(table), "many")
    return f"{key.hex()}-{len(table) + len(data)}.{kind}", [table, data]


def implied_slots(name: str, size: int) -> dict[bytes, Slot] | None:
    """What a pack holds, if its name tells. Raises StorageError if the size is wrong."""
    match = NAME.fullmatch(name)
    start = OVERHEAD
    if not match or int(match[2]) != size or size < start:
        raise StorageError(f"The pack {name} has the wrong size.")
    return {bytes.fromhex(match[1]): Slot(name, start, size - start)} if match[3] == "one" else None


def read_slots(name: str, file: BinaryIO) -> dict[bytes, Slot]:
    """What a pack holds, by its table. Raises StorageError if that is damaged."""
    return {key: slot for key, slot, _ in _read_table(name, file)}


def read_intact(name: str, file: BinaryIO) -> list[Share]:
    """The shares that match their checksums. Raises StorageError if the table is damaged."""
    shares = []
    for key, slot, checksum in _read_table(name, file):
        if _checksum(key, data := file.read(slot.size)) == checksum:
            shares.append(Share(key, data))
    return shares


def _read_table(name: str, file: BinaryIO) -> list[tuple[bytes, Slot, bytes]]:
    damaged = StorageError(f"The table of the pack {name} is damaged.")
    match, head = NAME.fullmatch(name), file.read(_HEAD.size)
    magic, count = _HEAD.unpack(head.ljust(_HEAD.size, b"\0"))
    if not match or magic != _MAGIC or not 0 < count <= MAX_LIST:
        raise damaged
    table = file.read(count * _ROW.size)
    key = table[:32] if match[3] == "one" else digest(head + table)
    if len(table) != count * _ROW.size or key.hex() != match[1]:
        raise damaged
    rows, offset = [], len(head + table)
    for segment_id, size, checksum in _ROW.iter_unpack(table):
        rows.append((segment_id, Slot(name, offset, size), checksum))
        offset += size
    if offset != int(match[2]):
        raise damaged
    return rows
