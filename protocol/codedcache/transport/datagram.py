"""One datagram: the msgpack array `[version, stream, position, sealed]`, in fixed-width form.

The position packs a sequence number (32 bits), a round number (its low 12 bits) and an index
(20 bits). The AES-GCM nonce is the 12 bytes of the frame that end with the position. Every
stream has a fresh key and every datagram a fresh sequence number, so no nonce repeats.
"""

import struct
from collections.abc import Iterable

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

INDEX_BITS = 20
ROUND_MASK = 0xFFF
MARK = (1 << INDEX_BITS) - 1
"""The index of a datagram that lists finished passes instead of carrying data."""
MARK_ENTRY = struct.Struct(">IH")


def prefix(stream: int) -> bytes:
    """The bytes before the position: an array of four, version 1, the stream, a uint64."""
    return b"\x94\x01\xce" + stream.to_bytes(4) + b"\xcf"


def window(buffer_bytes: int, datagram_bytes: int) -> int:
    """How many datagrams a socket buffer safely holds. Kernels round each up to a power of two."""
    return max(4, 3 * buffer_bytes // 4 // ((1 << (datagram_bytes + 400).bit_length()) + 256))


class Sealer:
    def __init__(self, stream: int, key: bytes) -> None:
        self.sequence = 0
        self._prefix = prefix(stream)
        self._encrypt = AESGCM(key).encrypt

    def seal(self, round_number: int, index: int, pieces: Iterable[Buffer]) -> bytes:
        """Datagrams with consecutive indices, back to back."""
        position = self.sequence << 32 | (round_number & ROUND_MASK) << INDEX_BITS | index
        pack, encrypt, start = HEADER.pack, self._encrypt, self._prefix
        parts: list[bytes] = []
        for piece in pieces:
            header = pack(start, position, BIN16, len(piece) + TAG_BYTES)
            parts += header, encrypt(header[NONCE], piece, None)
            position += (1 << 32) + 1
        self.sequence = position >> 32
        return b"".join(parts)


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
