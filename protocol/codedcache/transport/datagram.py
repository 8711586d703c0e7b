"""One datagram: the msgpack array `[version, stream, position, sealed]`, in fixed-width form.

The position packs a sequence number (32 bits), a round number (its low 12 bits) and an index
(20 bits). The AES-GCM nonce is the 12 bytes of the frame that end with the position. Every
stream has a fresh key and every datagram a fresh sequence number, so no nonce repeats.
"""

import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import repeat

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from codedcache.segments import Buffer

KEY_BYTES = 16
HEADER = struct.Struct(">8sQBH")
NONCE = slice(4, 16)
BIN16 = 0xC5
TAG_BYTES = 16
OVERHEAD = HEADER.size + TAG_BYTES
MIN_BYTES = 508
MAX_BYTES = 8972
MAX_RUN = 64
"""The most datagrams that a kernel sends or receives in one call."""

INDEX_BITS = 20
ROUND_MASK = 0xFFF
MARK = (1 << INDEX_BITS) - 1
"""The index of a datagram that lists finished passes instead of carrying data."""
NEXT = (1 << 32) + 1
"""From a position to the next one of the same pass."""
MARK_ENTRY = struct.Struct(">IH")


def _prefix(stream: int) -> bytes:
    """The bytes before the position: an array of four, version 1, the stream, a uint64."""
    return b"\x94\x01\xce" + stream.to_bytes(4) + b"\xcf"


def window(buffer_bytes: int, datagram_bytes: int) -> int:
    """How many datagrams a socket buffer safely holds. Kernels round each up to a power of two."""
    return max(4, 3 * buffer_bytes // 4 // ((1 << (datagram_bytes + 400).bit_length()) + 256))


class Sealer:
    def __init__(self, stream: int, key: bytes) -> None:
        self.sequence = 0
        self._prefix = _prefix(stream)
        self._encrypt = AESGCM(key).encrypt

    def seal(self, round_number: int, index: int, pieces: Iterable[Buffer]) -> bytes:
        """Datagrams with consecutive indices, back to back."""
        position = self.sequence << 32 | (round_number & ROUND_MASK) << INDEX_BITS | index
        pack, encrypt, start = HEADER.pack, self._encrypt, self._prefix
        parts: list[bytes] = []
        for piece in pieces:
            header = pack(start, position, BIN16, len(piece) + TAG_BYTES)
            parts += header, encrypt(header[NONCE], piece, None)
            position += NEXT
        self.sequence = position >> 32
        return b"".join(parts)


class Opener:
    def __init__(self, stream: int, key: bytes) -> None:
        self._prefix = _prefix(stream)
        self._decrypt = AESGCM(key).decrypt

    def open(self, data: memoryview, size: int) -> tuple[Sequence[int], list[bytes]]:
        """Positions and payloads of the genuine ones among datagrams of `size` bytes."""
        count, rest = divmod(len(data), size)
        if size < OVERHEAD or size > MAX_BYTES or not count:
            return self.open(data, rest) if not count and rest else ((), [])
        if count > MAX_RUN or rest:
            cut = min(count, MAX_RUN) * size
            first, second = self.open(data[:cut], size), self.open(data[cut:], size)
            return [*first[0], *second[0]], first[1] + second[1]
        # Whole runs are taken apart in C. Only one with a stranger in it is opened one by one.
        heads, bodies, tail = _layout(size, count)
        fields, parts = heads.unpack(data), bodies.unpack(data)
        if fields[0::3].count(self._prefix) == count == fields[2::3].count(tail):
            with suppress(InvalidTag):
                return fields[1::3], list(map(self._decrypt, parts[::2], parts[1::2], repeat(None)))
        starts = range(0, len(data), size) if count > 1 else ()
        singles = [self.open(data[at : at + size], size) for at in starts]
        return [p for each, _ in singles for p in each], [p for _, each in singles for p in each]


@lru_cache(256)
def _layout(size: int, count: int) -> tuple[struct.Struct, struct.Struct, bytes]:
    """For a run: prefixes, positions and length fields; nonces and sealed bytes; a length field."""
    sealed = size - HEADER.size
    return (
        struct.Struct(">" + f"8sQ3s{sealed}x" * count),
        struct.Struct(">" + f"4x12s3x{sealed}s" * count),
        bytes([BIN16]) + sealed.to_bytes(2),
    )


def pack_mark(passes: Iterable[tuple[int, int]], size: int) -> bytes:
    """(round, attempt) pairs. Padded to full size, so a path that passes marks passes data."""
    entries = b"".join(MARK_ENTRY.pack(*entry) for entry in passes)
    return entries[: size - size % MARK_ENTRY.size].ljust(size, b"\0")


def unpack_mark(data: bytes) -> dict[int, int]:
    """Rounds are numbered from 1, so the first zero ends the list."""
    passes = {}
    for number, attempt in MARK_ENTRY.iter_unpack(data[: len(data) - len(data) % MARK_ENTRY.size]):
        if not number:
            break
        passes[number] = attempt
    return passes
