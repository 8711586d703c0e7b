"""Coded repair: one XOR of lost pieces serves several clients, if each overheard the others."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import cycle

import numpy as np

from codedcache.segments import Buffer

_BLOCK = 2048
"""Pieces are grouped within blocks of so many, which keeps the search linear in a large round."""
_SORTED_EACH_TIME = 64
"""More clients than this are put in order less often, since a thousand take a millisecond."""
MAX_GROUP = 32
"""The most pieces in one XOR. It bounds a recipe, and a client's work for one repair."""


def bits(mask: int) -> Iterator[int]:
    """The positions of a mask's ones, from the lowest. The time is linear in its length."""
    digits = f"{mask:b}"[::-1]
    at = digits.find("1")
    while at >= 0:
        yield at
        at = digits.find("1", at + 1)


def group_losses(lacks: Mapping[int, int], needs: Mapping[int, int]) -> list[list[int]]:
    """Groups that cover every needed piece. A client that needs one of a group has the rest.

    Both arguments give a bit mask of pieces for each client.
    """
    wanted = 0
    for mask in needs.values():
        wanted |= mask
    groups = []
    window = (1 << _BLOCK) - 1
    for start in range(0, wanted.bit_length(), _BLOCK):
        block = [(lacks[c] >> start & window, needs[c] >> start & window) for c in needs]
        block = [masks for masks in dict.fromkeys(block) if masks[1]]
        groups += [[start + i for i in g] for g in _group(wanted >> start & window, block)]
    return groups


def _group(left: int, clients: list[tuple[int, int]]) -> Iterator[list[int]]:
    # For each piece, a mask of the pieces that can't be in one group with it.
    clashes = {piece: 1 << piece for piece in bits(left)}
    for lacks, needs in clients:
        for piece in bits((lacks | needs) & left):
            if needs >> piece & 1:  # This client must have all the others of the group.
                clashes[piece] |= lacks | needs
            else:  # It lacks this one, so it could use no other.
                clashes[piece] |= needs
    # The client with the most left to get sets the cost, so every group serves it first.
    order: list[int] = []
    is_time_to_sort = cycle([True] + [False] * (len(clients) // _SORTED_EACH_TIME))
    while left:
        if next(is_time_to_sort):
            order = sorted((x for _, x in clients), key=lambda needs: -(needs & left).bit_count())
        group: list[int] = []
        candidates = left
        for needs in order:
            if options := candidates & needs:
                piece = (options & -options).bit_length() - 1  # The lowest.
                group.append(piece)
                candidates &= ~clashes[piece]
                left ^= 1 << piece
                if not candidates or len(group) == MAX_GROUP:
                    break
        yield group


def xor_pieces(pieces: Iterable[Buffer], size: int) -> bytes:
    rows = b"".join([p if len(p) == size else bytes(p[:size]).ljust(size, b"\0") for p in pieces])
    return bytes(np.bitwise_xor.reduce(np.frombuffer(rows, np.uint8).reshape(-1, size)))
