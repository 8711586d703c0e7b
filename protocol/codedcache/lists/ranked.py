"""The ranked list as leaves, and a client's statement of which of its positions it holds.

This module loads numpy, so a command that must start quickly imports it late.
"""

import zlib
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from codedcache.errors import ProtocolError
from codedcache.lists.limits import MAX_CATALOGUE_SEGMENTS
from codedcache.lists.tree import LEAF
from codedcache.segments import ID_BYTES, Segment
from codedcache.wire.messages import HeldPositions

RECORD = np.dtype([("id", f"V{ID_BYTES}"), ("size", ">u4")])
"""One segment. `bytes(record["id"])` is its id, and `records["id"].tolist()` gives many."""
Records = NDArray[np.void]

_FEWEST_RECORDS, _MEAN_EXTRA_RECORDS, _MOST_RECORDS = 16, 48, 256
"""A leaf has about 64 segments, which take 2.3 kB."""
_POSITIONS_A_MESSAGE = 1 << 22
"""Their bitmap fits a client's frame even if it can't be compressed."""


def records_of(segments: Iterable[Segment]) -> Records:
    return np.frombuffer(b"".join(each.id + each.size.to_bytes(4) for each in segments), RECORD)


def ranked_leaves(records: Records) -> Iterator[bytes]:
    """A leaf ends at a segment whose id says so, since ids are random and stay with a segment."""
    first_bytes = records.view(np.uint8).reshape(-1, RECORD.itemsize)[:, :2].astype(np.uint16)
    may_end = (first_bytes[:, 0] << 8 | first_bytes[:, 1]) % _MEAN_EXTRA_RECORDS == 0
    start = 0
    for stop in [*(np.flatnonzero(may_end) + 1).tolist(), len(records)]:
        while stop - start >= _FEWEST_RECORDS or start < stop == len(records):
            end = min(stop, start + _MOST_RECORDS)
            yield LEAF + records[start:end].tobytes()
            start = end


def read_ranked(leaves: Iterable[bytes], segment_bytes: int) -> Records:
    """The segments in these leaves, by rank."""
    data = bytearray()
    for leaf in leaves:
        data += memoryview(leaf)[1:]
        if len(data) % RECORD.itemsize or len(data) > MAX_CATALOGUE_SEGMENTS * RECORD.itemsize:
            raise ProtocolError("The server's list of segments is past the limits.")
    records = np.frombuffer(data, RECORD)
    if ((records["size"] == 0) | (records["size"] > segment_bytes)).any():
        raise ProtocolError("The server's list of segments is past the limits.")
    return records


def state_held(root: bytes, held: NDArray[np.bool_]) -> Iterator[HeldPositions]:
    """The messages that say, for each position in that version of the list, whether it is held."""
    for start in range(0, len(held), _POSITIONS_A_MESSAGE):
        part = held[start : start + _POSITIONS_A_MESSAGE]
        yield HeldPositions(root, start, len(part), zlib.compress(np.packbits(part).tobytes()))


def read_held(message: HeldPositions) -> NDArray[np.bool_]:
    """Whether each position from `message.start` on is held."""
    size = -(-message.length // 8)
    try:
        if 0 < message.length <= _POSITIONS_A_MESSAGE:
            bitmap = zlib.decompressobj().decompress(message.bitmap, size + 1)
            if len(bitmap) == size:
                bits = np.unpackbits(np.frombuffer(bitmap, np.uint8), count=message.length)
                return bits.view(np.bool_)
    except zlib.error:
        pass
    raise ProtocolError("The client's bitmap of held segments is malformed.")
