"""Giving each title a number that follows its content. This does no I/O."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from cachesrv.library.catalogue import Catalogue
from codedcache.segments import digest
from codedcache.titles.find import Title, content_key

_UNDATED = -(1 << 63)
"""The date of a new title that is still being copied or hashed, which so ranks last."""


class KnownTitle(NamedTuple):
    key: int
    name: bytes  # The last that it had.
    mtime_ns: int  # When its content first came, so a copy that loses its dates changes nothing.


class TitleRegister:
    """Owns the numbers. Equal titles under several names have one, and an edited one keeps its own.

    One thread at a time may change it, while others look up.
    """

    def __init__(self, known: Mapping[int, KnownTitle]) -> None:
        self.known = dict(known)  # With titles that have left the library, and may come back.
        self._by_key = {title.key: number for number, title in self.known.items()}
        self._next_number = max(self.known, default=0) + 1

    def number_of(self, key: int) -> int | None:
        return self._by_key.get(key)

    def follow(self, catalogue: Catalogue) -> tuple[dict[bytes, int], dict[int, KnownTitle]]:
        """The number of each title of the catalogue by its name, and the entries that changed."""
        titles, files = catalogue.titles, catalogue.files
        unsettled = set(titles.names_of(catalogue.settling))
        numbers: dict[bytes, int] = {}
        unknown: dict[bytes, int | None] = {}  # Their keys.
        for name in titles.names_of(catalogue.file_names):
            key = None if name in unsettled else titles.of(name).key(lambda x: files[x].ids)
            if key in self._by_key:
                numbers[name] = self._by_key[key]
            else:
                unknown[name] = key
        changed: dict[int, KnownTitle] = {}
        for name, number in numbers.items():
            if numbers.get((known := self.known[number]).name) != number:
                self.known[number] = changed[number] = known._replace(name=name)
            elif known.name is not name and known.name == name:
                # Sharing the catalogue's objects saves over 100 bytes for each title.
                date = files[name].stamp.mtime_ns if name in files else known.mtime_ns
                date = date if date == known.mtime_ns else known.mtime_ns
                self.known[number] = KnownTitle(known.key, name, date)
        by_name = self._numbers_by_name(unknown, set(numbers.values()))
        for name, key in unknown.items():
            if key in self._by_key:  # It equals another new one.
                numbers[name] = self._by_key[key]
            elif key is None and name in by_name:
                numbers[name] = by_name[name]
            else:
                title = _describe(titles.of(name), key, catalogue)
                number = by_name.get(name) or self._by_key.get(title.key) or self._new_number()
                self._set(number, title)
                numbers[name], changed[number] = number, title
        return numbers, changed

    def forget(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            if title := self.known.pop(number, None):
                self._by_key.pop(title.key, None)

    def _numbers_by_name(self, names: Collection[bytes], taken: set[int]) -> dict[bytes, int]:
        """For titles that were edited, or are being rewritten. Content goes before a name."""
        unknown = self.known.items() if names else ()
        return {x.name: n for n, x in unknown if x.name in names and n not in taken}

    def _new_number(self) -> int:
        self._next_number += 1
        return self._next_number - 1

    def _set(self, number: int, title: KnownTitle) -> None:
        if before := self.known.get(number):
            self._by_key.pop(before.key, None)
        self.known[number], self._by_key[title.key] = title, number


def _describe(title: Title, key: int | None, catalogue: Catalogue) -> KnownTitle:
    if key is None:
        return KnownTitle(content_key([digest(b"\0" + title.name)]), title.name, _UNDATED)
    return KnownTitle(
        key, title.name, max(catalogue.files[x].stamp.mtime_ns for x in title.content)
    )
