"""Which subtitle files belong to a video, and in which language each is, going by names alone."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import NamedTuple

from codedcache.names import as_text
from codedcache.titles.languages import language_tag

_ENDINGS = (b".srt", b".vtt")
_FOLDERS = (b"sub", b"subs", b"subtitle", b"subtitles", b"captions")
_SEPARATORS = "._- ([,"
_WORD = re.compile(r"[^._\- ()\[\],]+")
_SUBTAG = re.compile(r"[a-z]{2}|[0-9]{3}|hans|hant|latn|cyrl")  # A region or a script.
_LANGUAGE_CODE = re.compile(r"[a-z]{2,3}")
_NOTES = {"forced": "forced", "foreign": "forced", "sdh": "SDH", "hi": "SDH", "cc": "CC"}
_NOTES |= {"default": "", "full": "", "sub": "", "subs": "", "subtitles": "", "captions": ""}


class Subtitles(NamedTuple):
    name: bytes
    language: str  # A BCP 47 tag, or empty.
    note: str  # What else the name says, such as "forced".


def is_subtitles(name: bytes) -> bool:
    return name.lower().endswith(_ENDINGS)


def is_subtitle_folder(name: bytes) -> bool:
    return name.rpartition(b"/")[2].lower() in _FOLDERS


def named_after(video: bytes, videos: Collection[bytes], names: Iterable[bytes]) -> list[Subtitles]:
    """Those of the subtitle files whose names are the video's, with or without suffixes.

    `videos` are all in its folder. A file that several names fit goes with the longest of them.
    """
    own = _titles(video)
    longer = {title for other in videos for title in _titles(other) if title.startswith(own[1])}
    found = []
    for name in names:
        _, stem = _titles(name)
        if not (title := next((title for title in own if _continues(stem, title)), None)):
            continue
        ends = range(len(title) + 1, len(stem) + 1)
        if any(stem[:end] in longer and _continues(stem, stem[:end]) for end in ends):
            continue
        suffix = stem[len(title) :]
        language, notes, others = _read_suffix(suffix)
        if _is_only_a_suffix(title, suffix, language, others):
            found.append(Subtitles(name, language, _note(notes + others)))
    return found


def named_by_language(names: Iterable[bytes], must_have_language: bool) -> list[Subtitles]:
    """For files such as `2_English.srt`, in a folder that serves one video."""
    found = []
    for name in names:
        language, notes, others = _read_suffix(_titles(name)[1])
        if not must_have_language or (language and not _note(others)):
            found.append(Subtitles(name, language, _note(notes + others)))
    return found


def _note(words: list[str]) -> str:
    """Leaves out numbers, which only count the tracks."""
    return ", ".join(word for word in words if not word.isdigit())


def _titles(name: bytes) -> tuple[str, str]:
    """The base name with its ending and without it, in a form that ignores case."""
    base = unicodedata.normalize("NFC", as_text(name.rpartition(b"/")[2])).lower()
    return base, base.rpartition(".")[0]


def _continues(stem: str, title: str) -> bool:
    return stem.startswith(title) and stem[len(title) : len(title) + 1] in ("", *_SEPARATORS)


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
