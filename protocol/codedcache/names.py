"""Library names: bytes, relative, with `/` between folders."""

import re
import unicodedata
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from fnmatch import translate
from functools import lru_cache
from itertools import accumulate, islice

from codedcache.collation import fold
from codedcache.errors import ProtocolError

MAX_NAME_BYTES = 4096
MAX_PATTERN_SETS = 32
"""The most `[` that a pattern may have, since each can take milliseconds to compile."""

_SUGGESTIONS = 3
_NEIGHBOURS = 1000
"""A misspelt name is compared with this many names on each side of where it would sort, since
comparing it with all of a large library is too slow."""
_COMPARED_BYTES = 100
"""Only this much of a name's end is compared, since the cost grows with the square of it."""
_PATTERNS_KEPT = 2048
"""Pins are looked up at each change to the library, and compiling one takes 0.3 ms."""
_BATCH = 1000
"""This many names are searched as one string, which is far quicker than one by one."""


def as_text(name: bytes) -> str:
    return name.decode("utf-8", "surrogateescape")


def as_bytes(name: str) -> bytes:
    return name.encode("utf-8", "surrogateescape")


def split_name(name: bytes) -> list[bytes]:
    """The parts of a name that a library could hold: none empty, none hidden, so no `..`."""
    parts = name.split(b"/")
    if len(name) > MAX_NAME_BYTES or b"\0" in name or any(p[:1] in (b"", b".") for p in parts):
        raise ProtocolError(f"The server sent an unsafe file name, '{as_text(name[:200])}'.")
    return parts


def normalise(demand: bytes) -> bytes:
    """`./films/` becomes `films`, and `.` becomes the empty name of the whole library."""
    return b"/".join(part for part in demand.split(b"/") if part not in (b"", b"."))


def with_slashes(demand: bytes) -> bytes:
    """The demand with Windows' separators read as ours."""
    return normalise(demand.replace(b"\\", b"/"))


def select(names: Sequence[bytes], demand: bytes) -> Sequence[bytes]:
    """What a demand means among sorted names: that file, else that folder, else a pattern.

    If it means nothing as typed, its accents are tried composed and decomposed, which look alike,
    and then its backslashes as slashes. A pattern past the limits matches nothing.
    """
    for each in _spellings(demand):
        if chosen := _select(names, each):
            return chosen
    return []


def select_each(names: Sequence[bytes], demands: Sequence[bytes]) -> list[Sequence[bytes]]:
    """What `select` gives for each demand. A thousand patterns cost little more than ten."""
    index = _JoinedNames(names) if any(map(_is_pattern, demands)) else None
    return [
        next(filter(None, (_select(names, each, index) for each in _spellings(demand))), [])
        for demand in demands
    ]


class _JoinedNames:
    """Finds the names that have some bytes in them, far quicker than a pattern can."""

    def __init__(self, names: Sequence[bytes]) -> None:
        self._names = names
        self._joined = b"\0".join(names)
        self._starts = list(accumulate((len(name) + 1 for name in names), initial=0))

    def containing(self, part: bytes) -> Iterator[bytes]:
        start = 0
        while (found := self._joined.find(part, start)) >= 0 and start < len(self._joined):
            at = bisect_right(self._starts, found) - 1
            yield self._names[at]
            start = self._starts[at + 1]


def spelling(names: Sequence[bytes], demand: bytes) -> bytes:
    """The form of the demand by which `select` finds something, or else the demand itself."""
    return next((each for each in _spellings(demand) if _select(names, each)), demand)


def _spellings(demand: bytes) -> list[bytes]:
    if len(demand) > MAX_NAME_BYTES:
        return [demand]
    spellings = []
    for typed in [demand, with_slashes(demand)] if b"\\" in demand else [demand]:
        forms = (unicodedata.normalize(form, as_text(typed)) for form in ("NFC", "NFD"))
        spellings += [typed, *map(as_bytes, forms)]
    return list(dict.fromkeys(spellings))


def _select(
    names: Sequence[bytes], demand: bytes, index: _JoinedNames | None = None
) -> Sequence[bytes]:
    if not demand:
        return names
    at = bisect_left(names, demand)
    if at < len(names) and names[at] == demand:
        return [demand]
    # "0" is the byte after "/".
    inside = names[bisect_left(names, demand + b"/") : bisect_left(names, demand + b"0")]
    if inside or not _is_pattern(demand):
        return inside
    # Only the names that have the pattern's plain parts need to be tried against it.
    parts = re.split(rb"[*?]", demand.partition(b"[")[0])
    first = bisect_left(names, parts[0])
    end = bisect_right(names, parts[0], first, key=lambda name: name[: len(parts[0])])
    if index and end - first > _BATCH:
        return list(filter(_pattern(demand), index.containing(max(parts, key=len))))
    return list(filter(_pattern(demand), names[first:end]))


def _is_pattern(demand: bytes) -> bool:
    within_limits = len(demand) <= MAX_NAME_BYTES and demand.count(b"[") <= MAX_PATTERN_SETS
    return within_limits and re.search(rb"[*?[]", demand) is not None


@lru_cache(_PATTERNS_KEPT)
def _pattern(demand: bytes) -> Callable[[bytes], bool]:
    """As in a shell, but `*` also crosses folders. A folder that matches brings its files."""
    text = as_text(demand)
    match = re.compile(f"{translate(text)}|{translate(text + '/*')}").match
    return lambda name: match(as_text(name)) is not None


def near(names: Sequence[bytes], demand: bytes) -> list[bytes]:
    """Up to three files, folders or patterns that the demand may have meant."""
    if len(demand) > MAX_NAME_BYTES:
        return []
    demand = with_slashes(demand)
    suggestions: dict[bytes, None] = {}
    for name in _same_letters(names, demand):
        suggestions[name] = None
        if len(suggestions) == _SUGGESTIONS:
            break
    return list(suggestions) or _matches_in_any_case(names, demand) or _misspelt(names, demand)


def _folded(name: bytes) -> bytes:
    return as_bytes(fold(as_text(name)))


def _candidates(names: Sequence[bytes], letters: bytes) -> Iterator[bytes]:
    """All names whose folded form has those letters in it, and some of their neighbours."""
    for at in range(0, len(names), _BATCH):
        batch = names[at : at + _BATCH]
        if letters in _folded(b"\0".join(batch)):
            yield from batch


def _same_letters(names: Sequence[bytes], demand: bytes) -> Iterator[bytes]:
    """The files and folders, at any depth, that differ from the demand only in case or accents."""
    wanted = b"/" + _folded(demand) + b"/"
    for name in _candidates(names, _folded(demand)):
        before, found, _ = (b"/" + _folded(name) + b"/").partition(wanted)
        if found:
            depth = (before + found).count(b"/") - 1
            yield b"/".join(name.split(b"/")[:depth])


def _matches_in_any_case(names: Sequence[bytes], demand: bytes) -> list[bytes]:
    """For a pattern in the wrong case: the right pattern if it is evident, or what it missed."""
    if not _is_pattern(_folded(demand)):
        return []
    matches = _pattern(_folded(demand))
    candidates = _candidates(names, re.split(rb"[]*?]", _folded(demand))[-1])
    missed = list(islice((name for name in candidates if matches(_folded(name))), _SUGGESTIONS))
    stem, dot, ending = demand.rpartition(b".")
    for each in (stem + dot + ending.lower(), stem + dot + ending.upper(), demand.lower()):
        if _select(missed, each):
            return [each]
    return missed


def _misspelt(names: Sequence[bytes], demand: bytes) -> list[bytes]:
    """Names that are spelt much like the demand, from around the place where it would sort."""
    from difflib import get_close_matches

    def compared(name: bytes) -> str:
        return as_text(_folded(name[-_COMPARED_BYTES:]))

    at = bisect_left(names, demand)
    meanings: dict[str, bytes] = {}
    for name in names[max(0, at - _NEIGHBOURS) : at + _NEIGHBOURS]:
        folder, _, base = name.rpartition(b"/")
        for typed, meaning in ((name, name), (folder, folder), (base, name)):
            meanings.setdefault(compared(typed), meaning)
    matches = get_close_matches(compared(demand), meanings, n=2 * _SUGGESTIONS)
    return list(dict.fromkeys(meanings[match] for match in matches))[:_SUGGESTIONS]
