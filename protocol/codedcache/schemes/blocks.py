"""Finding the Maddah-Ali–Niesen arrays inside an array, from its cells alone.

A block is a set of g columns with a label for every s of them and a row for every s − 1. A plain
`mn` array is one block. Grouping and stacking give several, and so does dropping a column: the
rows that it cached form one block over the other columns, and the remaining rows another.
"""

from dataclasses import dataclass
from math import comb

import numpy as np
from numpy.typing import NDArray

from codedcache.schemes.array import STAR, Array

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class MNBlocks:
    """The cells of the blocks, sorted by label and then by column."""

    column_sets: NDArray[np.bool_]  # each distinct set of a block's columns, as K flags
    labels: Indices  # the labels in blocks, rising
    starts: Indices  # where each label's cells begin, and the end of the last
    label_columns: Indices  # label · K + column
    rows: NDArray[np.int32]
    set_columns: NDArray[np.int32]  # index into `column_sets` · K + column


def find_blocks(array: Array) -> MNBlocks | None:
    """The blocks with more than one label, if a valid array consists of blocks and has any."""
    K, count = array.K, array.transmissions
    if not count:
        return None
    rows, columns = (x.astype(np.int32) for x in np.nonzero(array.cells != STAR))
    labels = array.cells[rows, columns]
    size = np.bincount(labels)
    # In a block, the cells of one row have labels that serve the same other columns, so the
    # lowest of those tells them apart from another block's cells in that row.
    lowest, second = np.full((2, count), K, dtype=np.int32)
    np.minimum.at(lowest, labels, columns)
    is_lowest = lowest[labels] == columns
    np.minimum.at(second, labels[~is_lowest], columns[~is_lowest])
    lines = rows * (K + 1) + np.where(is_lowest, second[labels], lowest[labels])
    block = _components(labels, lines, count)
    of_cell = block[labels]

    words = np.zeros((int(block.max()) + 1, -(-K // 64)), dtype="<u8")
    bits = np.uint64(1) << (columns & 63).astype(np.uint64)
    np.bitwise_or.at(words.reshape(-1), of_cell * words.shape[1] + (columns >> 6), bits)
    width = np.bitwise_count(words).sum(axis=1, dtype=np.intp)

    # A line is one row's cells within one block. If a line and a label's other columns always make
    # up the whole block, any member of a label can be swapped for any other column. Then every
    # s-subset has a label, and by count just one.
    if (np.bincount(lines)[lines] + size[labels] - 1 != width[of_cell]).any():
        return None
    members = np.bincount(block)
    served = np.zeros(len(members), dtype=np.intp)
    served[block] = size
    shapes, shape = np.unique(width * (K + 1) + served, return_inverse=True)
    expected = [min(comb(*divmod(int(each), K + 1)), count + 1) for each in shapes]
    useful = members > 1
    if (members != np.array(expected)[shape]).any() or not useful.any():
        return None

    column_set = np.zeros(len(useful), dtype=np.int32)
    column_sets, column_set[useful] = np.unique(words[useful], axis=0, return_inverse=True)
    inside = np.flatnonzero(useful[of_cell])
    label_columns = labels[inside].astype(np.intp) * K + columns[inside]
    order = np.argsort(label_columns)
    inside = inside[order]
    found = np.flatnonzero(useful[block])
    return MNBlocks(
        column_sets=np.unpackbits(
            column_sets.view(np.uint8), axis=1, count=K, bitorder="little"
        ).view(bool),
        labels=found,
        starts=np.concatenate(([0], np.cumsum(size[found]))),
        label_columns=label_columns[order],
        rows=rows[inside],
        set_columns=column_set[of_cell[inside]] * K + columns[inside],
    )


def _components(
    labels: NDArray[np.int32], lines: NDArray[np.int32], count: int
) -> NDArray[np.int32]:
    """Number the labels so that those on a common line share a number (union–find)."""
    parent = np.arange(count, dtype=np.int32)
    lowest = np.full(int(lines.max()) + 1, count, dtype=np.int32)
    while True:
        roots = parent[labels]
        np.minimum.at(lowest, lines, roots)
        wanted = lowest[lines]
        if np.array_equal(wanted, roots):
            return np.cumsum(parent == np.arange(count), dtype=np.int32)[parent] - 1
        np.minimum.at(parent, roots, wanted)
        while not np.array_equal(above := parent[parent], parent):
            parent = above
