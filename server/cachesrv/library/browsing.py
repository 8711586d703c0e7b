"""The catalogue one folder at a time, and searched by name."""

from bisect import bisect_left
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property, lru_cache
from itertools import accumulate

from cachesrv.in_steps import sorted_in_steps
from cachesrv.library.scan import Stamp
from codedcache import collation
from codedcache.wire.messages import MAX_LIST, Browse, Item, Listing, Signed

_PAGE_BYTES = 1 << 19
"""The most bytes of names in one answer."""


class Browser:
    """Answers Browse, in people's order, for the boxes of 1.1, which keep no catalogue."""

    def __init__(self, stamps: Mapping[bytes, Stamp], empty: Collection[bytes]) -> None:
        self._stamps = stamps
        # An empty folder is a name that ends in a slash.
        self._names = sorted_in_steps([*stamps, *(name + b"/" for name in empty)])
        sizes = (stamps[name].size if name in stamps else 0 for name in self._names)
        self._bytes = list(accumulate(sizes, initial=0))
        self._files = list(accumulate((name in stamps for name in self._names), initial=0))
        self._matches = lru_cache(4)(self._find_matches)  # A reader asks for page after page.

    def browse(self, ask: Browse) -> Listing:
        matches = self._matches(ask.folder, ask.query)
        items, size = [], 0
        for name in matches[ask.start : ask.start + min(ask.most, MAX_LIST)]:
            items.append(self._item(name))
            size += len(name)
            if size > _PAGE_BYTES:
                break
        start, stop = self._bounds(ask.folder)
        whole = self._folder(ask.folder)
        exists = stop > start or not ask.folder
        return Listing(exists, tuple(items), len(matches), whole.files, whole.size)

    @cached_property
    def _search_texts(self) -> list[str]:
        return [collation.search_text(name) for name in self._names]

    def _bounds(self, folder: bytes) -> tuple[int, int]:
        if not folder:
            return 0, len(self._names)
        # "0" is the byte after "/".
        return bisect_left(self._names, folder + b"/"), bisect_left(self._names, folder + b"0")

    def _folder(self, name: bytes) -> Item:
        start, stop = self._bounds(name)
        size, files = (sums[stop] - sums[start] for sums in (self._bytes, self._files))
        return Item(name, size, Signed(0), True, files)

    def _item(self, name: bytes) -> Item:
        if stamp := self._stamps.get(name):
            return Item(name, stamp.size, Signed(stamp.mtime_ns), False, 0)
        return self._folder(name)

    def _find_matches(self, folder: bytes, query: str) -> list[bytes]:
        at, stop = self._bounds(folder)
        if words := collation.query_words(query):
            places = collation.matching(words, self._search_texts, range(at, stop))
            return _in_order(name for at in places if (name := self._names[at]) in self._stamps)
        prefix = folder + b"/" if folder else b""
        entries = []
        while at < stop:
            first, slash, _ = self._names[at][len(prefix) :].partition(b"/")
            if slash:
                entries.append(prefix + first + slash)
                at = self._bounds(prefix + first)[1]
                continue
            if first:
                entries.append(self._names[at])
            at += 1
        return [name.removesuffix(b"/") for name in _in_order(entries)]


def _in_order(names: Iterable[bytes]) -> list[bytes]:
    by_key = {collation.sort_key(name): name for name in names}
    return [by_key[key] for key in sorted_in_steps(by_key)]
