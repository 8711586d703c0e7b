"""Files as segments. A segment is the paper's "file": it is split into F packets.

Where the cuts fall and how segments are named are part of the stored formats.
"""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import chain, repeat
from typing import NamedTuple

from blake3 import blake3

from codedcache.errors import ProtocolError

ID_BYTES = 32
SHORT_ID_BYTES = 6
"""A round names a segment by this many bytes from the start of its id."""
MAX_SEGMENT_BYTES = 64 << 20
DEFAULT_KEEP_BYTES = 1 << 30
"""What a box keeps of read-ahead and of what was read, unless --keep says otherwise."""

_ROOM_SEGMENT_BYTES, _ROUND_BYTES = 2 << 20, 32 << 20
"""The usual segment, and the most that a full round should take. A large R shrinks the segment."""
_FLEET_SEGMENT_BYTES = 1 << 20
"""In the fleet of the benchmark, films start a third sooner with this size than with 2 MiB."""
_MANY_SEGMENTS = 1_000_000
"""A library of this many segments takes 750 MB of the server's memory, and 250 MB of a box's."""
_LEAST_PACKET_BYTES = 256
"""Smaller packets would make padding and row indexing costly."""
_CACHE_LINE_BYTES = 64
FLEET_MAX_PACKETS = _FLEET_SEGMENT_BYTES // _LEAST_PACKET_BYTES
"""A fleet's limit on F, unless --max-packets says otherwise. More would need larger segments."""

Buffer = bytes | bytearray | memoryview


class Segment(NamedTuple):
    id: bytes
    size: int


def digest(data: Buffer) -> bytes:
    return blake3(data).digest()


def set_digest(ids: Iterable[bytes]) -> bytes:
    """One value for a set of segments, so that two sides can compare sets without listing them."""
    return digest(b"".join(sorted(ids)))


def packet_bytes(segment_size: int, F: int) -> int:
    return -(-segment_size // F)


def segment_bytes_for(F: int, R: Fraction) -> int:
    """The size of a full segment: 2 MiB, less if a round would pass 32 MiB, more if F is large.

    Packets are rounded up to whole cache lines.
    """
    return _whole_packets(_usual_segment_bytes(R), F, _CACHE_LINE_BYTES)


def fleet_segment_bytes(F: int, library_bytes: int) -> int:
    """1 MiB, or up to twice that for a library of over a terabyte, rounded up to F packets.

    A viewer who presses play waits for about two rounds, so a fleet's rounds are kept short.
    """
    wanted = max(_FLEET_SEGMENT_BYTES, library_bytes // _MANY_SEGMENTS)
    return _whole_packets(min(wanted, _ROOM_SEGMENT_BYTES), F, step=1)


def can_keep_segments(segment_bytes: int, F: int, R: Fraction) -> bool:
    """Whether a new plan works well with the segments of an earlier one."""
    return segment_bytes >= F * _CACHE_LINE_BYTES and R * segment_bytes <= 4 * _ROUND_BYTES


def _usual_segment_bytes(R: Fraction) -> int:
    return min(_ROOM_SEGMENT_BYTES, _ROUND_BYTES // max(R, Fraction(1)))


def _whole_packets(size: int, F: int, step: int) -> int:
    """Rounds the size up to F packets, each a multiple of `step` bytes."""
    return F * max(_LEAST_PACKET_BYTES, -(-size // (step * F)) * step)


def cut(file_size: int, segment_bytes: int) -> list[int]:
    """Segment sizes: full ones, then two near-equal ones.

    Full segments of unrelated files code together without padding, and appending to a file
    leaves them unchanged. Splitting the tail evenly avoids a tiny last segment.
    """
    full, rest = divmod(file_size, segment_bytes)
    if not rest or not full:
        return [segment_bytes] * full + [rest] * bool(rest)
    tail = segment_bytes + rest
    return [segment_bytes] * (full - 1) + [tail - tail // 2, tail // 2]


def split_ids(ids: bytes) -> list[bytes]:
    if len(ids) % ID_BYTES:
        raise ProtocolError("A list of segments is cut short.")
    return [ids[at : at + ID_BYTES] for at in range(0, len(ids), ID_BYTES)]


def segments_of(file_size: int, ids: bytes, segment_bytes: int) -> list[Segment]:
    """A file's segments, from its size and their concatenated ids."""
    if len(ids) != ID_BYTES * -(-file_size // segment_bytes):
        raise ProtocolError("A file's size does not match its list of segments.")
    return list(map(Segment, split_ids(ids), cut(file_size, segment_bytes)))


class FileSegments:
    """A file's segments by position. It costs the same to make for a file of any size."""

    def __init__(self, file_size: int, ids: bytes, segment_bytes: int) -> None:
        self._ids = ids
        self._segment_bytes = segment_bytes
        self._full = max(0, file_size // segment_bytes - 1)  # The count before the last one or two.
        self._last_sizes = cut(file_size - self._full * segment_bytes, segment_bytes)

    def numbers_between(self, start: int, stop: int) -> tuple[int, int]:
        """The numbers of the first and the last segment that hold any of those bytes."""
        return self._number_at(start), self._number_at(stop - 1)

    def starting_at(self, position: int) -> Iterator[tuple[int, Segment]]:
        """The segment that holds that byte and all later ones, each after its offset."""
        number = min(position // self._segment_bytes, self._full)
        offset = number * self._segment_bytes
        for size in chain(repeat(self._segment_bytes, self._full - number), self._last_sizes):
            if offset + size > position:
                yield offset, Segment(self._ids[ID_BYTES * number : ID_BYTES * (number + 1)], size)
            number, offset = number + 1, offset + size

    def _number_at(self, position: int) -> int:
        in_last_sizes = position - self._full * self._segment_bytes
        if in_last_sizes < 0:
            return position // self._segment_bytes
        return self._full + (in_last_sizes >= self._last_sizes[0])
