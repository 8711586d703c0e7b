"""Finding the titles among a library's names. The server and the boxes both call `find_titles`."""

import struct
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import chain, takewhile
from typing import NamedTuple

from codedcache.segments import ID_BYTES, digest
from codedcache.titles.films import Companion, find_companions, is_subtitle_folder, is_video
from codedcache.titles.streams import MANIFEST_ENDINGS, find_streams, is_manifest

START_PAGES = (b"index.html", b"index.htm")
_MOST_COURSE_VIDEOS = 30
"""A term's course has a video or two a week. A site with more is a collection, in which people
pick single videos, so each of those is a title of its own."""
_MOST_COURSE_FILES = 10_000
"""A larger site, such as an encyclopaedia, is too much to rank or pin as one."""
_FIRST_WORDS = struct.Struct(f"<Q{ID_BYTES - 8}x")
KEYS = 1 << 63
"""Keys are below this, so that SQLite can store them."""
PIECES_TO_PLAY = 4
"""A rendition is played once this many of its pieces are read. ffmpeg looks at two of each."""
_MARKS = (*MANIFEST_ENDINGS, *(b"/" + page for page in START_PAGES))


class TitleKind(Enum):
    FILE = auto()  # A file, which comes first, with its companions.
    STREAM = auto()
    COURSE = auto()


class Title(NamedTuple):
    name: bytes  # A path in the library: the file, the main manifest, or the course's folder.
    kind: TitleKind
    files: tuple[bytes, ...]  # Those that are in no rendition.
    renditions: tuple[tuple[bytes, ...], ...] = ()  # The pieces of each, in the order of playing.

    @property
    def all_files(self) -> list[bytes]:
        return [*self.files, *chain.from_iterable(self.renditions)]

    @property
    def content(self) -> Sequence[bytes]:
        """The files that make it what it is. Manifests and subtitles change with a new name."""
        if self.kind is TitleKind.FILE:
            return self.files[:1]
        return self.all_files[len(self.files) if self.kind is TitleKind.STREAM else 0 :]

    def is_content(self, file: bytes) -> bool:
        """For one of its files. Reading only a poster, subtitles or a manifest is no play."""
        if self.kind is TitleKind.FILE:
            return file == self.name and not is_manifest(file)
        return self.kind is TitleKind.COURSE or file not in self.files

    def key(self, ids_of: Callable[[bytes], bytes]) -> int:
        """A number that stays the same through a rename, a move or a copy."""
        return content_key(map(ids_of, self.content)) or content_key([digest(self.name)])


def content_key(ids: Iterable[bytes]) -> int:
    """One number for some files' segments, in any order. It is 0 if all the files are empty."""
    return sum(word for each in ids for (word,) in _FIRST_WORDS.iter_unpack(each)) % KEYS


@dataclass(frozen=True)
class Titles:
    """Only titles with more than a lone file are stored. Any other name is a title by itself."""

    grouped: Mapping[bytes, Title]  # By name.
    companions: Mapping[bytes, Sequence[Companion]]  # By film, which may be in a course.
    _names: Mapping[bytes, bytes]  # The title's name, by file.

    def name_of(self, file: bytes) -> bytes:
        return self._names.get(file, file)

    def of(self, name: bytes) -> Title:
        """The title of a file, or the one with that name."""
        return self.grouped.get(self.name_of(name)) or Title(name, TitleKind.FILE, (name,))

    def names_of(self, files: Iterable[bytes]) -> list[bytes]:
        """The titles that have any of these files, each once."""
        return list(dict.fromkeys(map(self.name_of, files)))

    def sizes(self, file_sizes: Mapping[bytes, int]) -> dict[bytes, int]:
        sizes: Counter[bytes] = Counter()
        for file, size in file_sizes.items():
            sizes[self._names.get(file, file)] += size
        return dict(sizes)

    def counts(self, file_counts: Iterable[tuple[bytes, float]]) -> dict[bytes, float]:
        """One viewing asks for many files of a title, so the highest of their counts stands."""
        counts: dict[bytes, float] = {}
        for file, count in file_counts:
            name = self.name_of(file)
            counts[name] = max(count, counts.get(name, 0))
        return counts


def find_titles(names: Iterable[bytes]) -> Titles:
    """The names must be sorted. docs/planning.md gives the rules."""
    folders: dict[bytes, list[bytes]] = {}
    for name in names:
        folders.setdefault(name.rpartition(b"/")[0], []).append(name)
    titles = {
        x.name: Title(x.name, TitleKind.STREAM, tuple(x.files), tuple(x.renditions))
        for x in find_streams(folders)
    }
    owners = {file: title.name for title in titles.values() for file in title.all_files}
    free = {folder: [x for x in files if x not in owners] for folder, files in folders.items()}
    companions = find_companions(free)
    for film, own in companions.items():
        titles[film] = Title(film, TitleKind.FILE, (film, *(each.name for each in own)))
        for file in titles[film].files:
            owners.setdefault(file, film)
    for folder, files in _courses(folders):
        if course := _course(folder, files, titles, owners):
            members = course.all_files
            for file in members:
                titles.pop(file, None)
            titles[folder] = course
            owners.update(dict.fromkeys(members, folder))
    return Titles(titles, companions, owners)


def has_marks(joined_names: bytes) -> bool:
    """Whether any of the names may be a manifest or a start page. It is a quick first look."""
    lower = joined_names.lower()
    return any(mark in lower for mark in _MARKS)


def marked_folders(names: Iterable[bytes]) -> set[bytes]:
    """The folders with a manifest or a start page, whose titles may reach into their subfolders."""
    return {b"/".join(_folders_of(name)) for name in names if name.lower().endswith(_MARKS)}


def _folders_of(name: bytes) -> list[bytes]:
    """The parts of its folder's name. A folder of subtitles counts as the one above it."""
    return list(takewhile(lambda part: not is_subtitle_folder(part), name.split(b"/")[:-1]))


class Surroundings(NamedTuple):
    """A part of the library in which `find_titles` gives a file the title that it has in all."""

    folder: bytes
    is_deep: bool  # With all its subfolders, and not just those of subtitles.

    @classmethod
    def of(cls, name: bytes, marked: set[bytes]) -> "Surroundings":
        """`marked` is from `marked_folders`, for the whole library."""
        parts = _folders_of(name)
        above = (b"/".join(parts[:depth]) for depth in range(len(parts) + 1))
        if (outermost := next(filter(marked.__contains__, above), None)) is not None:
            return cls(outermost, True)
        return cls(b"/".join(parts), False)

    def has(self, name: bytes) -> bool:
        if self.folder and not name.startswith(self.folder + b"/"):
            return False
        first, slash, _ = name[len(self.folder) :].removeprefix(b"/").partition(b"/")
        return self.is_deep or not slash or is_subtitle_folder(first)


def _courses(folders: Mapping[bytes, Sequence[bytes]]) -> Iterator[tuple[bytes, list[bytes]]]:
    """The outermost folders that have a start page and are not too large, with all their files."""
    inside: dict[bytes, list[bytes]] = {
        folder: []
        for folder, files in folders.items()
        if folder and any(folder + b"/" + page in files for page in START_PAGES)
    }
    for folder in sorted(folders) if inside else ():
        for each in filter(inside.__contains__, _with_those_above(folder)):
            inside[each] += folders[folder]
    fitting = {folder for folder, files in inside.items() if len(files) <= _MOST_COURSE_FILES}
    for folder in sorted(fitting):
        if fitting.isdisjoint(_with_those_above(folder.rpartition(b"/")[0])):
            yield folder, inside[folder]


def _with_those_above(folder: bytes) -> Iterator[bytes]:
    while folder:
        yield folder
        folder = folder.rpartition(b"/")[0]


def _course(
    folder: bytes, files: list[bytes], titles: Mapping[bytes, Title], owners: Mapping[bytes, bytes]
) -> Title | None:
    """None if the folder is a part of a stream that begins above it."""
    videos = dict.fromkeys(owners.get(x, x) for x in files if x in owners or is_video(x))
    if not all(video.startswith(folder + b"/") for video in videos):
        return None
    if len(videos) > _MOST_COURSE_VIDEOS:
        files, videos = [x for x in files if owners.get(x, x) not in videos], {}
    renditions = tuple(each for x in videos if x in titles for each in titles[x].renditions)
    pieces = set(chain.from_iterable(renditions))
    pages = [folder + b"/" + page for page in START_PAGES]
    others = sorted((x for x in files if x not in pieces), key=lambda name: name not in pages)
    return Title(folder, TitleKind.COURSE, tuple(others), renditions)
