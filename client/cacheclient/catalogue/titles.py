"""The titles in one version of the catalogue. Everything here blocks, and may raise BlobsLost."""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import NamedTuple

from cacheclient.catalogue.sections import SectionIndex
from cacheclient.catalogue.version import CatalogueVersion
from codedcache.names import select_each
from codedcache.titles.films import may_be_companion
from codedcache.titles.find import (
    Surroundings,
    Title,
    TitleKind,
    Titles,
    content_key,
    find_titles,
    has_marks,
    marked_folders,
)
from codedcache.titles.patterns import FollowedPatterns, moved_titles
from codedcache.wire.messages import File

_KEPT_PARTS, KEPT_TITLES = 256, 256
"""Parts of the library, and titles, that are kept at hand: more than a box's viewers have open."""


class Rendition(NamedTuple):
    key: int
    pieces: Sequence[File]
    offsets: Sequence[int]  # Of each piece as if they were one file, and then of its end.


class TitleFiles:
    """A title with the versions of its files. It never changes."""

    def __init__(self, title: Title, files: Mapping[bytes, File]) -> None:
        self.title, self.files = title, files
        self.key = title.key(lambda name: files[name].ids)
        self.places: dict[bytes, tuple[Rendition, int]] = {}  # Each piece's, with its number.
        for names in title.renditions:
            pieces = [files[name] for name in names]
            offsets = list(accumulate((piece.size for piece in pieces), initial=0))
            rendition = Rendition(content_key(piece.ids for piece in pieces), pieces, offsets)
            self.places.update((name, (rendition, at)) for at, name in enumerate(names))

    @classmethod
    def lone(cls, file: File) -> "TitleFiles":
        return cls(Title(file.name, TitleKind.FILE, (file.name,)), {file.name: file})


class Selection(NamedTuple):
    """What a pattern means."""

    files: list[File]  # Of whole titles, with those that have left the pattern last.
    matches: bool  # Some name still fits it.


class TitleFinder:
    """Reads only the part of the catalogue that a title needs. One thread at a time may call it."""

    def __init__(self, version: CatalogueVersion) -> None:
        self.version = version
        self._titles_in = lru_cache(_KEPT_PARTS)(self._find)
        self._with_files = lru_cache(KEPT_TITLES)(self._read)

    def around(self, name: bytes) -> Titles:
        """They are true for that file, for others in its folder, and for their companions."""
        return self._titles_in(Surroundings.of(name, self._marked))

    def title_of(self, file: File) -> TitleFiles:
        """A film's companions may be left out, which spares reading the names in its folder."""
        part = Surroundings.of(file.name, self._marked)
        if part.is_deep or may_be_companion(file.name):
            name = self._titles_in(part).name_of(file.name)
            if name in self._titles_in(part).grouped:
                title = self._with_files(part, name)
                if title.files.get(file.name) == file:  # The server may have told of a newer one.
                    return title
        return TitleFiles.lone(file)

    def select(self, patterns: Sequence[bytes], followed: FollowedPatterns) -> list[Selection]:
        version = self.version
        names = list(version.names(version.sections)) if patterns else []
        titles = find_titles(names)
        matched = [list(map(titles.of, titles.names_of(x))) for x in select_each(names, patterns)]
        files = version.files({name for each in matched for x in each for name in x.all_files})
        left = [
            followed.follow(pattern, (files[name].ids for x in each for name in x.all_files))
            for pattern, each in zip(patterns, matched, strict=True)
        ]
        moved: list[list[Title]] = [[] for _ in patterns]
        if all_left := set[int]().union(*left):
            everything = (item.file for item in version.items() if item.file)
            found = [(x.name, x.ids) for x in everything if content_key([x.ids]) in all_left]
            moved = [
                list(map(titles.of, moved_titles(x, titles, found))) if x else [] for x in left
            ]
            files |= version.files({name for each in moved for x in each for name in x.all_files})
        return [
            Selection([files[name] for x in (*here, *gone) for name in x.all_files], bool(here))
            for here, gone in zip(matched, moved, strict=True)
        ]

    @cached_property
    def _marked(self) -> set[bytes]:
        version = self.version
        indexes = (
            version.reader.index(section, SectionIndex.NAMES) for section in version.sections
        )
        return marked_folders(name for x in indexes if has_marks(x) for name in x.split(b"\0"))

    def _find(self, part: Surroundings) -> Titles:
        names = self.version.names(self.version.sections_in(part.folder))
        return find_titles(filter(part.has, names))

    def _read(self, part: Surroundings, name: bytes) -> TitleFiles:
        title = self._titles_in(part).of(name)
        return TitleFiles(title, self.version.files(title.all_files))
