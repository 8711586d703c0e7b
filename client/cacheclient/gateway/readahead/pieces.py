"""The numbered pieces of a stream, as one long file to read ahead in."""

from bisect import bisect_right
from collections.abc import Iterator

from cacheclient.catalogue.titles import Rendition
from codedcache.segments import FileSegments, Segment
from codedcache.wire.messages import File, Signed


class JoinedPieces:
    """It stands in for `FileSegments`, and costs the same to make for a stream of any length."""

    def __init__(self, rendition: Rendition, segment_bytes: int) -> None:
        key, self._pieces, self._offsets = rendition
        self._segment_bytes = segment_bytes
        self.file = File(self._pieces[0].name, self._offsets[-1], Signed(0), False, b"%d" % key)
        """It tells this rendition from others, and has no segments of its own."""

    def number_at(self, position: int) -> int:
        return bisect_right(self._offsets, position) - 1

    def starting_at(self, position: int) -> Iterator[tuple[int, Segment]]:
        """The segment that holds that byte and all later ones, each after its offset."""
        for number in range(self.number_at(position), len(self._pieces)):
            piece, offset = self._pieces[number], self._offsets[number]
            segments = FileSegments(piece.size, piece.ids, self._segment_bytes)
            for begins, segment in segments.starting_at(max(0, position - offset)):
                yield offset + begins, segment
