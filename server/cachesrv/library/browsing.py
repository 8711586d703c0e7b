"""The catalogue one folder at a time, and searched by name."""

import unicodedata
from bisect import bisect_left
from collections.abc import Collection, Mapping
from functools import cached_property, lru_cache
from itertools import accumulate

from cachesrv.library.scan import Stamp
from codedcache.names import as_text
from codedcache.wire.messages import MAX_LIST, Browse, Item, Listing, Signed

_PAGE_BYTES = 1 << 19
"""Of names in one answer."""
_MOST_WORDS = 16
"""Of a query. Each is compared with every name."""


class Browser:
    def __init__(self, stamps: Mapping[bytes, Stamp], empty: Collection[bytes]) -> None:
        self._stamps = stamps
        # An empty folder is a name that ends in a slash.
        self._names = sorted([*stamps, *(name + b"/" for name in empty)])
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
        start, stop = self._span(ask.folder)
        whole = self._folder(ask.folder)
        exists = stop > start or not ask.folder
        return Listing(exists, tuple(items), len(matches), whole.files, whole.size)

    @cached_property
    def _folded(self) -> list[str]:
        return [_fold(as_text(name)) for name in self._names]

    def _span(self, folder: bytes) -> tuple[int, int]:
        if not folder:
            return 0, len(self._names)
        # "0" is the byte after "/".
        return bisect_left(self._names, folder + b"/"), bisect_left(self._names, folder + b"0")

    def _folder(self, name: bytes) -> Item:
        start, stop = self._span(name)
        size, files = (sums[stop] - sums[start] for sums in (self._bytes, self._files))
        return Item(name, size, Signed(0), True, files)

    def _item(self, name: bytes) -> Item:
        if stamp := self._stamps.get(name):
            return Item(name, stamp.size, Signed(stamp.mtime_ns), False, 0)
        return self._folder(name)

    def _find_matches(self, folder: bytes, query: str) -> list[bytes]:
        at, stop = self._span(folder)
        if words := _fold(query).split()[:_MOST_WORDS]:
            places = list(range(at, stop))
            for word in words:
                places = [place for place in places if word in self._folded[place]]
            return [self._names[place] for place in places if self._names[place] in self._stamps]
        prefix = folder + b"/" if folder else b""
        folders, files = [], []
        while at < stop:
            first, slash, _ = self._names[at][len(prefix) :].partition(b"/")
            if slash:
                folders.append(prefix + first)
                at = self._span(prefix + first)[1]
                continue
            if first:
                files.append(self._names[at])
            at += 1
        return sorted(folders) + files


def _fold(text: str) -> str:
    """Without case and accents."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))
