"""Which subtitles and other companions belong to each film, going by names alone."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from codedcache.names import as_text
from codedcache.titles.languages import language_tag

VIDEO_ENDINGS = (
    *(b".mp4", b".m4v", b".mp4v", b".f4v", b".mov", b".qt", b".mkv", b".webm", b".ogv", b".ogm"),
    *(b".avi", b".divx", b".wmv", b".asf", b".flv", b".3gp", b".3gpp", b".3g2", b".3gp2"),
    *(b".mpg", b".mpeg", b".vob", b".ts", b".m2ts", b".mts"),
)
_SUBTITLE_ENDINGS = (b".srt", b".vtt")
_COMPANION_ENDINGS = (
    *_SUBTITLE_ENDINGS,
    *(b".ass", b".ssa", b".sub", b".idx", b".sup", b".mka", b".ac3"),
    *(b".nfo", b".jpg", b".jpeg", b".png"),
)
_FOLDERS = (b"sub", b"subs", b"subtitle", b"subtitles", b"captions")
_SEPARATORS = "._- ([,"
_WORD = re.compile(r"[^._\- ()\[\],]+")
_SUBTAG = re.compile(r"[a-z]{2}|[0-9]{3}|hans|hant|latn|cyrl")  # A region or a script.
_LANGUAGE_CODE = re.compile(r"[a-z]{2,3}")
_NOTES = {"forced": "forced", "foreign": "forced", "sdh": "SDH", "hi": "SDH", "cc": "CC"}
_NOTES |= {"default": "", "full": "", "sub": "", "subs": "", "subtitles": "", "captions": ""}


class Companion(NamedTuple):
    name: bytes
    language: str  # A BCP 47 tag, or empty.
    note: str  # What else the name says, such as "forced".


def is_video(name: bytes) -> bool:
    return name.lower().endswith(VIDEO_ENDINGS)


def is_subtitles(name: bytes) -> bool:
    """Whether it is in a format that the library's page can show."""
    return name.lower().endswith(_SUBTITLE_ENDINGS)


def may_be_companion(name: bytes) -> bool:
    return name.lower().endswith(_COMPANION_ENDINGS)


def is_subtitle_folder(name: bytes) -> bool:
    return name.rpartition(b"/")[2].lower() in _FOLDERS


def find_companions(folders: Mapping[bytes, Sequence[bytes]]) -> dict[bytes, list[Companion]]:
    """By film, for those that have any. `folders` has the files that lie directly in each."""
    found: dict[bytes, list[Companion]] = {}
    films_in: dict[bytes, _Films] = {}

    def films(folder: bytes) -> _Films:
        if folder not in films_in:
            films_in[folder] = _Films(filter(is_video, folders.get(folder, ())))
        return films_in[folder]

    # What lies beside a film comes before what is in a folder of subtitles.
    for folder in sorted(folders):
        if not (names := list(filter(may_be_companion, folders[folder]))):
            continue
        above, _, base = folder.rpartition(b"/")
        pairs = [*films(folder).named_after(names)]
        if is_subtitle_folder(folder):
            pairs += films(above).in_subtitle_folder(names)
        elif is_subtitle_folder(above):
            owners = films(above.rpartition(b"/")[0]).by_stem.get(_folded(base), ())
            pairs += ((film, _by_language(name)[0]) for film in owners for name in names)
        for film, companion in pairs:
            found.setdefault(film, []).append(companion)
    return found


class _Films:
    """The films of one folder, by their names with and without the ending."""

    def __init__(self, names: Iterable[bytes]) -> None:
        self._names = list(names)
        self.by_stem: dict[str, list[bytes]] = {}
        for name in self._names:
            for stem in _folded(name), _stem(name):
                self.by_stem.setdefault(stem, []).append(name)

    def named_after(self, names: Iterable[bytes]) -> Iterator[tuple[bytes, Companion]]:
        """A file that the names of several films fit goes with the longest of them."""
        for name in names if self._names else ():
            stem = _stem(name)
            ends = (at for at in range(len(stem), 0, -1) if stem[at : at + 1] in _SEPARATORS)
            if title := next((stem[:at] for at in ends if stem[:at] in self.by_stem), None):
                suffix = stem[len(title) :]
                language, notes, others = _read_suffix(suffix)
                if _is_only_a_suffix(title, suffix, language, others):
                    companion = Companion(name, language, _note(notes + others))
                    yield from ((film, companion) for film in self.by_stem[title])

    def in_subtitle_folder(self, names: Sequence[bytes]) -> list[tuple[bytes, Companion]]:
        """Finds `Subs/film.en.srt`, and a lone film's `Subs/English.srt`."""
        pairs = list(self.named_after(names))
        if len(self._names) == 1:
            named = {companion.name for _, companion in pairs}
            others = (_by_language(name) for name in names if name not in named)
            pairs += ((self._names[0], each) for each, is_plain in others if is_plain)
        return pairs


def _by_language(name: bytes) -> tuple[Companion, bool]:
    """For a file such as `2_English.srt`. The flag says that its name is only a language."""
    language, notes, others = _read_suffix(_stem(name))
    return Companion(name, language, _note(notes + others)), bool(language) and not _note(others)


def _note(words: list[str]) -> str:
    """Leaves out numbers, which only count the tracks."""
    return ", ".join(word for word in words if not word.isdigit())


def _folded(name: bytes) -> str:
    """The base name, in a form that ignores case."""
    return unicodedata.normalize("NFC", as_text(name.rpartition(b"/")[2])).lower()


def _stem(name: bytes) -> str:
    return _folded(name).rpartition(".")[0]


def _is_only_a_suffix(title: str, suffix: str, language: str, others: list[str]) -> bool:
    """False if the suffix may make the title another one, as in `Lesson 1.5` or `Cells part 2`."""
    if not suffix.startswith("."):
        return not others
    if suffix[1:2].isdigit():  # Some programs number the tracks: `film.2.en.srt`.
        return bool(language) and not title[-1].isdigit()
    return True


def _read_suffix(suffix: str) -> tuple[str, list[str], list[str]]:
    """The language, the notes that we know, and the other words."""
    language, language_ends_at = "", -1
    notes: list[str] = []
    others: list[str] = []
    for match in _WORD.finditer(suffix):
        word, start = match[0], match.start()
        is_joined = start == language_ends_at + 1 and suffix[start - 1 : start] in ("-", "_")
        if not language and (tag := language_tag(word)):
            language, language_ends_at = tag, match.end()
        elif word in _NOTES:
            notes += filter(None, [_NOTES[word]])
        elif is_joined and _SUBTAG.fullmatch(word) and _takes_subtag(language, word):
            language += "-" + (word.title() if len(word) == 4 else word.upper())
            language_ends_at = match.end()
        elif language.partition("-")[0] == "zh" and word in ("simplified", "traditional"):
            language = "zh-Hans" if word == "simplified" else "zh-Hant"
        else:
            others.append(word)
    if not language and len(others) == 1 and _LANGUAGE_CODE.fullmatch(code := others[0]):
        # Browsers know the names of far more languages than our table does.
        return (code, notes, []) if f".{code}" in suffix else ("", notes, others)
    return language, notes, others


def _takes_subtag(language: str, subtag: str) -> bool:
    """A tag is a language, then perhaps a script of four letters, then perhaps a region."""
    _, *subtags = language.split("-")
    return not subtags or (len(subtags[-1]) == 4 and len(subtag) < 4)
