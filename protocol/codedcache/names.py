"""Library names: bytes, relative, with `/` between folders."""

import re
import unicodedata
from bisect import bisect_left
from collections.abc import Callable, Sequence
from fnmatch import translate

from codedcache.errors import ProtocolError

MAX_NAME_BYTES = 4096
MAX_PATTERN_SETS = 32
"""Of `[` in a pattern. Each can take milliseconds to compile."""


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


def select(names: Sequence[bytes], demand: bytes) -> Sequence[bytes]:
    """What a demand means among sorted names: that file, else that folder, else a pattern.

    If it means nothing as typed, its accents are tried composed and decomposed, which look alike.
    A pattern past the limits matches nothing.
    """
    if (chosen := _select(names, demand)) or demand.isascii() or len(demand) > MAX_NAME_BYTES:
        return chosen
    for form in ("NFC", "NFD"):
        spelling = as_bytes(unicodedata.normalize(form, as_text(demand)))
        if spelling != demand and (chosen := _select(names, spelling)):
            break
    return chosen


def _select(names: Sequence[bytes], demand: bytes) -> Sequence[bytes]:
    if not demand:
        return names
    at = bisect_left(names, demand)
    if at < len(names) and names[at] == demand:
        return [demand]
    # "0" is the byte after "/".
    inside = names[bisect_left(names, demand + b"/") : bisect_left(names, demand + b"0")]
    if inside or not re.search(rb"[*?[]", demand):
        return inside
    if len(demand) > MAX_NAME_BYTES or demand.count(b"[") > MAX_PATTERN_SETS:
        return []
    return list(filter(_pattern(demand), names))


def _pattern(demand: bytes) -> Callable[[bytes], bool]:
    """As in a shell, but `*` also crosses folders. A folder that matches brings its files."""
    text = as_text(demand)
    match = re.compile(f"{translate(text)}|{translate(text + '/*')}").match
    return lambda name: match(as_text(name)) is not None


def near(names: Sequence[bytes], demand: bytes) -> list[bytes]:
    """Up to three files or folders that the demand may have meant."""
    from difflib import get_close_matches

    # A large library is searched only around the place where the demand would sort.
    at = bisect_left(names, demand)
    spellings: dict[str, bytes] = {}
    for name in names[max(0, at - 1000) : at + 1000]:
        folder, _, base = name.rpartition(b"/")
        for spelling, meaning in ((name, name), (folder, folder), (base, name)):
            spellings.setdefault(as_text(spelling[-100:]).casefold(), meaning)
    matches = get_close_matches(as_text(demand[-100:]).casefold(), spellings, n=6)
    return list(dict.fromkeys(spellings[match] for match in matches))[:3]
