"""One version of the catalogue. Everything here blocks, and may raise BlobsLost."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from operator import attrgetter

from cacheclient.catalogue.sections import Section, SectionIndex, Sections
from codedcache.lists.catalogue import CatalogueItem
from codedcache.wire.messages import File

_FIRST, _LAST = attrgetter("first"), attrgetter("last")


class CatalogueVersion:
    """Looks up names. It never changes, so any thread may use it."""

    def __init__(self, root: bytes, sections: list[Section], reader: Sections) -> None:
        self.root = root
        self.sections = sections
        self.reader = reader
        self.segment_bytes = reader.segment_bytes

    def look_up(self, name: bytes) -> CatalogueItem:
        """All that is known of a name. Its `problem` may be that of a folder above it."""
        item = self._item(name)
        while not item.problem and name:
            name = name.rpartition(b"/")[0]
            item = item._replace(problem=self._item(name).problem)
        return item

    def has_folder(self, folder: bytes) -> bool:
        sections = self.sections_in(folder)
        return not folder or any(
            folder in self.reader.unpacked(s, SectionIndex.FOLDERS) for s in sections
        )

    def sections_in(self, folder: bytes) -> list[Section]:
        """Those that can have the folder or anything in it."""
        # "0" is the byte after "/".
        return self._sections_between(folder, folder + b"0") if folder else self.sections

    def items(self) -> Iterator[CatalogueItem]:
        return (item for section in self.sections for item in self.reader.items(section.id))

    def files(self, names: Iterable[bytes]) -> dict[bytes, File]:
        """The files among those names, in the order of their names."""
        found = {}
        for at, group in groupby(sorted(names), self._section_at):
            if at >= 0:
                wanted = list(group)
                chosen = set(wanted)
                for item in self.reader.items(self.sections[at].id, wanted[0]):
                    if item.file and item.name in chosen:
                        found[item.name] = item.file
                    if item.name >= wanted[-1]:
                        break
        return found

    def count_files(self, folder: bytes, counts: Callable[[File], bool]) -> Counter[bytes]:
        """By subfolder, at any depth in it."""
        prefix, found = folder + b"/" if folder else b"", Counter[bytes]()
        for section in self.sections_in(folder):
            for name, file, *_ in self.reader.items(section.id):
                first, slash, _ = name[len(prefix) :].partition(b"/")
                if slash and name.startswith(prefix) and file and counts(file):
                    found[prefix + first] += 1
        return found

    def names(self, sections: Iterable[Section]) -> Iterator[bytes]:
        return (
            name
            for section in sections
            for name in self.reader.entries(section, SectionIndex.NAMES)
        )

    def _item(self, name: bytes) -> CatalogueItem:
        if (at := self._section_at(name)) >= 0 and name <= self.sections[at].last:
            item = next(self.reader.items(self.sections[at].id, name))
            if item.name == name:
                return item
        return CatalogueItem(name)

    def _section_at(self, name: bytes) -> int:
        return bisect_right(self.sections, name, key=_FIRST) - 1

    def _sections_between(self, start: bytes, stop: bytes) -> list[Section]:
        first = bisect_left(self.sections, start, key=_LAST)
        return self.sections[first : bisect_left(self.sections, stop, key=_FIRST)]
