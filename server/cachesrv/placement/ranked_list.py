"""The library's segments by rank. A client holds its share from the top, while its budget lasts."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from itertools import accumulate, takewhile

from cachesrv.library.catalogue import Catalogue
from codedcache.segments import Segment, digest, set_digest
from codedcache.wire.messages import MAX_LIST, Inventory, Signed


class RankedList:
    """Never changes. A span is a stretch from the top, measured in bytes of the library."""

    def __init__(
        self, catalogue: Catalogue, names: Iterable[bytes], share: Fraction, budget: int | None
    ) -> None:
        self.catalogue = catalogue
        self.budget = budget
        self.segments = list(dict.fromkeys(s for name in names for s in catalogue.segments(name)))
        self._ends = list(accumulate(segment.size for segment in self.segments))
        self.ends = {s.id: end for s, end in zip(self.segments, self._ends, strict=True)}
        self.span = catalogue.distinct_bytes
        if budget is not None and share:
            self.span = self.within(budget // share)
        self.version = digest(b"".join(self.ends) + f"{self.span} {budget}".encode())

    @cached_property
    def wanted(self) -> list[Segment]:
        return self.segments[: bisect_right(self._ends, self.span)]

    @cached_property
    def wanted_digest(self) -> bytes:
        return set_digest(segment.id for segment in self.wanted)

    def within(self, span: int) -> int:
        """The longest span of whole segments that is no longer than this one."""
        count = bisect_right(self._ends, span)
        return self._ends[count - 1] if count else 0

    def summary(self, held: int, same: bool = False) -> Inventory:
        """The last page of an answer."""
        cut = self.span < self.catalogue.distinct_bytes
        away = (problem for problem in self.catalogue.problems.values() if problem.passing)
        return Inventory(
            (),
            same,
            more=False,
            version=self.version,
            span=Signed(self.span if cut else -1),
            budget=Signed(-1 if self.budget is None else self.budget),
            held=held,
            unavailable=next((problem.describe() for problem in away), ""),
        )

    def changes_since(self, known: Sequence[Segment], held: int) -> Iterator[Inventory]:
        """All that lies between the start and the end that the two lists have in common."""
        head = _alike(known, self.segments)
        tail = _alike(reversed(known[head:]), reversed(self.segments[head:]))
        yield from pages(self.segments[head : len(self.segments) - tail])
        yield self.summary(held)._replace(head=head, tail=tail)


def pages(segments: Sequence[Segment]) -> Iterator[Inventory]:
    for at in range(0, len(segments), MAX_LIST):
        yield Inventory(tuple(segments[at : at + MAX_LIST]), same=False, more=True)


def _alike(first: Iterable[Segment], second: Iterable[Segment]) -> int:
    pairs = zip(first, second, strict=False)
    return sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], pairs))
