"""Bytes as a matrix with one packet a row, and XOR between rows.

Padding lies at the end of a segment, so it also lies at the end of any ascending choice of rows.
It is therefore never stored or sent with a choice of rows.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from codedcache.segments import Buffer, packet_bytes

Matrix = NDArray[np.uint8]
Rows = NDArray[np.intp]

# From this width on, one numpy call a row beats indexing, which copies each row three times.
_WIDE = 4096
# Narrower rows are indexed this many bytes at a time, so that those copies stay in the CPU cache.
_BATCH_BYTES = 1 << 17


def as_matrix(data: Buffer, rows: int, width: int) -> Matrix:
    """The data padded with zeros to rows × width. Data that fits exactly is not copied."""
    if len(data) != rows * width:
        data = b"".join((data, bytes(rows * width - len(data))))
    return np.frombuffer(data, np.uint8).reshape(rows, width)


def side_by_side(parts: Sequence[Matrix]) -> Matrix:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def flat(matrix: Matrix, size: int) -> memoryview:
    return np.ascontiguousarray(matrix).reshape(-1)[:size].data


def chosen_bytes(size: int, F: int, rows: Rows) -> int:
    """How many bytes of a segment lie in these ascending rows."""
    if not size:
        return 0
    width = packet_bytes(size, F)
    full, rest = divmod(size, width)
    before = int(rows.searchsorted(full))
    has_partial_row = before < len(rows) and rows[before] == full
    return before * width + (rest if has_partial_row else 0)


def choose(segment: Buffer, F: int, rows: Rows) -> memoryview:
    """The bytes of a segment that lie in these ascending rows."""
    if len(rows) == F:
        return memoryview(segment)
    matrix = as_matrix(segment, F, packet_bytes(len(segment), F))
    return flat(matrix.take(rows, axis=0), chosen_bytes(len(segment), F, rows))


def merge(size: int, F: int, *parts: tuple[Rows, Buffer]) -> memoryview:
    """A segment from choices of rows that cover it."""
    width = packet_bytes(size, F)
    matrix = np.empty((F, width), np.uint8)
    for rows, data in parts:
        _put(matrix, rows, as_matrix(data, len(rows), width))
    return flat(matrix, size)


def copy_rows(target: Matrix, target_rows: Rows, source: Matrix, source_rows: Rows) -> None:
    """target[target_rows] = source[source_rows], for matrices of one width."""
    if target.shape[1] < _WIDE:
        for batch in _batches(len(target_rows), target.shape[1]):
            _put(target, target_rows[batch], _take(source, source_rows[batch]))
        return
    for to, origin in zip(target_rows.tolist(), source_rows.tolist(), strict=True):
        target[to] = source[origin]


def xor_rows(target: Matrix, target_rows: Rows, source: Matrix, source_rows: Rows) -> None:
    """target[target_rows] ^= source[source_rows], over the width both have. Targets differ."""
    width = min(target.shape[1], source.shape[1])
    target, source = target[:, :width], source[:, :width]
    if width < _WIDE:
        for batch in _batches(len(target_rows), width):
            sums = _take(target, target_rows[batch])
            sums ^= _take(source, source_rows[batch])
            _put(target, target_rows[batch], sums)
        return
    for to, origin in zip(target_rows.tolist(), source_rows.tolist(), strict=True):
        row = target[to]
        np.bitwise_xor(row, source[origin], row)


def _batches(rows: int, width: int) -> list[slice]:
    step = _BATCH_BYTES // max(1, width)
    return [slice(at, at + step) for at in range(0, rows, step)]


def _take(matrix: Matrix, rows: Rows) -> Matrix:
    """`take` is faster than indexing, but first copies all of a matrix that is not contiguous."""
    return matrix.take(rows, axis=0) if matrix.flags.c_contiguous else matrix[rows]


def _put(matrix: Matrix, rows: Rows, values: Matrix) -> None:
    """matrix[rows] = values. It takes half the time where each row can pass as one item."""
    if matrix.flags.c_contiguous and values.flags.c_contiguous and values.size:
        row = np.dtype((np.void, matrix.shape[1]))
        matrix.view(row).put(rows, values.view(row))
    else:
        matrix[rows] = values
