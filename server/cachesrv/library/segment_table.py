"""The library's distinct segments in arrays, at about 60 bytes each and with no object for any."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from cachesrv.planning.ranked_segments import Numbers, cut_all
from codedcache.errors import ProtocolError
from codedcache.segments import ID_BYTES, Buffer

_WORDS = ID_BYTES // 8
_HASHED_AT_ONCE = 1 << 16
"""Ids. It keeps the copy that is made for hashing to 2 MiB."""


class FileLocation(NamedTuple):
    """Where a segment lies in a file of the library."""

    name: bytes
    offset: int
    size: int


class SegmentTable(Mapping[bytes, FileLocation]):
    """Finds a segment by its id, and says where it lies. Each catalogue has one, and it never
    changes. The ranked list and the holdings refer to segments by their numbers, which are
    their places in it, sorted by id."""

    def __init__(
        self,
        names: Sequence[bytes],
        file_sizes: Sequence[int],
        ids: Buffer,
        served: Sequence[bool],
        segment_bytes: int,
    ) -> None:
        """`ids` has all the files' ids in the order of `names`, which are sorted. A segment that
        several files have is read from one that is `served`, if there is one."""
        self._names = names
        self._starts, sizes = cut_all(file_sizes, segment_bytes)
        files = np.repeat(np.arange(len(names), dtype=np.int32), np.diff(self._starts))
        words = _as_words(ids)
        order = _order_by_id(words)
        words = words.take(order, axis=0)
        is_new = np.ones(len(order), np.bool_)
        is_new[1:] = (words[1:] != words[:-1]).any(axis=1)
        self._words = words if is_new.all() else words[is_new]
        self._numbers = np.empty(len(order), np.int32)  # Of each file's segments, file by file.
        self._numbers[order] = np.cumsum(is_new, dtype=np.int32) - 1

        # Of a segment's copies, the last served one is chosen, or else the last of all.
        preference = order + len(order) * np.array(served, np.bool_)[files[order]]
        chosen = np.maximum.reduceat(preference, np.flatnonzero(is_new)) % max(1, len(order))
        self.sizes: NDArray[np.int32] = sizes[chosen]
        self._files = files[chosen]
        del words, order, preference, files  # This lowers the peak by 20 bytes or more a segment.
        offsets = np.cumsum(sizes, dtype=np.int64)
        offsets -= sizes
        self._offsets = offsets[chosen]
        self._offsets -= offsets[self._starts[self._files]]
        self._first_words = _first_words(self._words)
        # One id at a time is found several times faster through these than through numpy.
        self._first_word_view = self._first_words.data
        self._id_view = self._words.view(np.uint8).reshape(-1).data

    def __len__(self) -> int:
        return len(self.sizes)

    def __iter__(self) -> Iterator[bytes]:
        return (bytes(words) for words in self._words)

    def __contains__(self, segment_id: object) -> bool:
        return isinstance(segment_id, bytes) and self.number(segment_id) >= 0

    def __getitem__(self, segment_id: bytes) -> FileLocation:
        if (number := self.number(segment_id)) < 0:
            raise KeyError(segment_id)
        name = self._names[self._files.item(number)]
        return FileLocation(name, self._offsets.item(number), self.sizes.item(number))

    def number(self, segment_id: bytes) -> int:
        """The segment's number, or -1 if the library does not have it."""
        word, first_words = int.from_bytes(segment_id[:8]), self._first_word_view
        at = bisect_left(first_words, word)
        while at < len(first_words) and first_words[at] == word:
            if self._id_view[at * ID_BYTES : (at + 1) * ID_BYTES].tobytes() == segment_id:
                return at
            at += 1
        return -1

    def numbers(self, ids: Buffer) -> Numbers:
        """As `number`, for concatenated ids."""
        return self._find(_as_words(ids))

    def numbers_in(self, other: "SegmentTable") -> Numbers:
        """For each segment of this table, its number in the other one, or -1."""
        return np.arange(len(self), dtype=np.int32) if other is self else other._find(self._words)

    def numbers_of_files(self, names: Iterable[bytes]) -> Numbers:
        """All the segments of these files, in order and with any repeats."""
        files = np.fromiter((bisect_left(self._names, name) for name in names), np.intp)
        starts, counts = self._starts[files], np.diff(self._starts)[files]
        shifts = np.repeat(starts - (np.cumsum(counts) - counts), counts)
        numbers: Numbers = self._numbers[shifts + np.arange(len(shifts))]
        return numbers

    def ids(self, numbers: Numbers) -> NDArray[np.void]:
        return self._words.take(numbers, axis=0).view(f"V{ID_BYTES}").reshape(-1)

    def set_digest(self, chosen: NDArray[np.bool_]) -> bytes:
        """What `codedcache.segments.set_digest` gives for the segments that are chosen."""
        hasher = blake3()
        for at in range(0, len(self), _HASHED_AT_ONCE):
            part = slice(at, at + _HASHED_AT_ONCE)
            hasher.update(self._words[part][chosen[part]].tobytes())
        return hasher.digest()

    def _find(self, words: NDArray[np.uint64]) -> Numbers:
        if not len(self):
            return np.full(len(words), -1, np.int32)
        first_words = _first_words(words)
        found = np.searchsorted(self._first_words, first_words).clip(max=len(self) - 1)
        differs = np.zeros(len(words), np.bool_)
        for word in range(_WORDS):
            differs |= self._words[found, word] != words[:, word]
        numbers = np.where(differs, -1, found).astype(np.int32)
        for at in np.flatnonzero(differs & (self._first_words[found] == first_words)):
            numbers[at] = self.number(words[at].tobytes())  # Several ids start alike.
        return numbers


def _as_words(ids: Buffer) -> NDArray[np.uint64]:
    if len(ids) % ID_BYTES:
        raise ProtocolError("A list of segments is cut short.")
    return np.frombuffer(ids, np.uint64).reshape(-1, _WORDS)


def _first_words(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Each id's first 8 bytes, as a number that sorts as they do."""
    return words.view(">u8")[:, 0].astype(np.uint64)


def _order_by_id(words: NDArray[np.uint64]) -> NDArray[np.intp]:
    first_words = _first_words(words)
    order = np.argsort(first_words)
    first_words = first_words[order]
    ties = np.flatnonzero(first_words[1:] == first_words[:-1])
    if (words[order[ties]] != words[order[ties + 1]]).any():
        # Different ids seldom start alike, but files can be made so that they do.
        return np.lexsort(words.view(">u8").astype(np.uint64).T[::-1])
    return order
