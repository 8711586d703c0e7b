"""The ranked list as Inventory pages, for clients of levels 0 and 1.

Pages are made one at a time from the list's blocks, so a client that reads slowly costs no copy.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, starmap, takewhile

from codedcache.lists.ranked import RECORD
from codedcache.lists.tree import BlockTree
from codedcache.segments import ID_BYTES, Segment
from codedcache.wire.messages import Inventory, RankedRoot

_PAGE_SEGMENTS = 1024
"""A page takes about a millisecond to make and send, so a room's pages stall nobody."""
_RECORD = struct.Struct(f">{ID_BYTES}sI")


def last_page(summary: RankedRoot, version: bytes) -> Inventory:
    return Inventory(
        (),
        summary.same,
        more=False,
        version=version,
        span=summary.prefix_bytes,
        budget=summary.budget,
        held=summary.held,
        unavailable=summary.unavailable,
    )


def prefix_pages(tree: BlockTree, length: int, last: Inventory) -> Iterator[Inventory]:
    """For level 0, whose clients cache all that they are given."""
    yield from _pages(islice(_segments(tree, tree.leaves), length))
    yield last


def changed_pages(tree: BlockTree, known: BlockTree | None, last: Inventory) -> Iterator[Inventory]:
    """For level 1: all that lies between the leaves with which both versions start and end."""
    old, new = known.leaves if known else [], tree.leaves
    head = _count_alike(old, new)
    tail = _count_alike(reversed(old[head:]), reversed(new[head:]))
    yield from _pages(_segments(tree, new[head : len(new) - tail]))
    yield last._replace(head=_length(tree, new[:head]), tail=_length(tree, new[len(new) - tail :]))


def _segments(tree: BlockTree, leaves: Sequence[bytes]) -> Iterator[Segment]:
    for name in leaves:
        yield from starmap(Segment, _RECORD.iter_unpack(tree.blocks[name][1:]))


def _length(tree: BlockTree, leaves: Sequence[bytes]) -> int:
    return (sum(map(len, map(tree.blocks.__getitem__, leaves))) - len(leaves)) // RECORD.itemsize


def _pages(segments: Iterator[Segment]) -> Iterator[Inventory]:
    while page := tuple(islice(segments, _PAGE_SEGMENTS)):
        yield Inventory(page, same=False, more=True)


def _count_alike(first: Iterable[bytes], second: Iterable[bytes]) -> int:
    return sum(takewhile(bool, map(bytes.__eq__, first, second)))
