"""Names as people compare them: the order of a listing, and which names a search finds.

Boxes store the results of `sort_key` and `search_text`, so a change to either raises VERSION.
"""

import re
import string
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

VERSION = 1

_MOST_WORDS = 16
"""Further words of a query are ignored, since each is compared with every name."""
_REMEMBERED_CHARACTERS = 1 << 15
"""More than the names in any one language use. Others are worked out each time."""


class _Translation(dict[int, str]):
    """A table for `str.translate` that works out each character when it first meets it."""

    def __init__(self, translate: Callable[[str], str], given: dict[str, str]) -> None:
        super().__init__((ord(character), text) for character, text in given.items())
        self._translate = translate

    def __missing__(self, code: int) -> str:
        text = self._translate(chr(code))
        if len(self) < _REMEMBERED_CHARACTERS:
            self[code] = text
        return text


def _romanise(character: str) -> str:
    from anyascii import anyascii  # Loaded late, so that `join` starts quickly.

    # An emoji would become its English description.
    return character if unicodedata.category(character) == "So" else anyascii(character).lower()


def _fold_character(character: str) -> str:
    if "\udc80" <= character <= "\udcff":  # A byte that is not UTF-8 is most often Windows-1252.
        character = bytes([ord(character) - 0xDC00]).decode("cp1252", "replace")
    folded = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", character).casefold())
    return "".join(map(_base_character, folded))


def _base_character(character: str) -> str:
    """For a character that has no decomposition and no case."""
    category, name = unicodedata.category(character), unicodedata.name(character, "")
    if character.isascii():
        return character
    if unicodedata.combining(character) or category in ("Cf", "Cs") or "VARIATION SEL" in name:
        return ""
    if category == "Pd":
        return "-"
    if category == "Nd":
        return str(unicodedata.decimal(character))
    if category[0] in "PZ" or name.startswith(("LATIN ", "MODIFIER LETTER ")):
        return _romanise(character) or character
    return character


_FOLDED = _Translation(
    _fold_character,
    {
        **dict.fromkeys("`´′ʻʼ‘’‚‹›", "'"),
        **dict.fromkeys("«»„“”″", '"'),
        **{"−": "-", "×": "x", "⁄": "/"},
        # Persian and Arabic keyboards give different characters for the same letters.
        **{"ی": "ي", "ک": "ك", "ـ": ""},
    },
)
_ROMANISED = _Translation(_romanise, {})
_TWO_LETTERS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ø": "oe", "å": "aa", "đ": "dj"})
"""What those who use these letters type where the keyboard lacks them."""


def fold(text: str) -> str:
    """Without case or accents, and with Latin letters, digits and punctuation in ASCII."""
    return text.lower().replace("`", "'") if text.isascii() else text.translate(_FOLDED)


# Order

_END, _FOLDER, _FILE = b"\1", b"\2", b"\3"
_NUMBER = re.compile("[0-9]+")
_EXTENSION = re.compile(r"\.(?=[0-9]?[a-z])[a-z0-9]{1,5}\Z")
_PUNCTUATION = " " + string.punctuation
_CYRILLIC = "абвгґдђеєжзѕиіјклљмнњопрстћуфхцчџшщъыьэюя"
_RANKS = str.maketrans(
    _PUNCTUATION + _CYRILLIC,
    "".join(map(chr, range(4, 4 + len(_PUNCTUATION)))) + "".join(sorted(_CYRILLIC)),
)
"""Punctuation comes before digits. Unicode has the letters that Russian lacks out of order."""


def sort_key(name: bytes) -> bytes:
    """For people's order: folders first, numbers by value, and case and accents ignored.

    A folder's name ends in a slash, and what it holds follows it. Names that are otherwise equal
    go by their bytes. A key has no NUL in it, and a file's key ends with its own base name.
    """
    folder, slash, base = name.rpartition(b"/")
    key = _folder_key(folder) if slash else b""
    if not base:
        return key
    text = fold(_decode(base))
    # With its extension compared last, `Intro.mp4` comes before `Intro 2.mp4`.
    at = extension.start() if (extension := _EXTENSION.search(text)) else len(text)
    return b"".join([key, _FILE, _text_key(text[:at]), _END, _text_key(text[at:]), _END, base])


@lru_cache(64)
def _folder_key(folder: bytes) -> bytes:
    parts = folder.split(b"/")
    return b"".join(_FOLDER + _text_key(fold(_decode(part))) + _END + part + _END for part in parts)


def _text_key(text: str) -> bytes:
    return _NUMBER.sub(_number_key, text.translate(_RANKS)).encode()


def _number_key(match: re.Match[str]) -> str:
    digits = match[0].lstrip("0")
    return f"0{chr(1 + len(digits))}{digits}"


def _decode(name: bytes) -> str:
    """Repeats `names.as_text`, to avoid an import cycle."""
    return name.decode("utf-8", "surrogateescape")


# Search

_GREEK_OR_CYRILLIC = re.compile("[\u0370-\u052f]")
_SPELLINGS = (
    {"ου": "u", "αυ": "av", "ευ": "ev", "χ": "ch", "ё": "e"},
    {"ου": "u", "αυ": "af", "ευ": "ef", "χ": "h", "μπ": "b", "ντ": "d", "г": "h", "щ": "sht"},
    {"ου": "u", "αυ": "au", "ευ": "eu", "χ": "ch", "β": "b", "η": "e", "ё": "yo", "х": "x"},
)
"""Common ways to write these in Latin letters. All other letters are left to anyascii."""
_SPELT = re.compile("|".join(sorted(set().union(*_SPELLINGS), key=len, reverse=True)))
_WITHOUT_TONOS = str.maketrans("ύή", "υη")
_SAME_SOUNDS = {
    **dict.fromkeys(["shch", "sch", "sh"], "s"),
    **dict.fromkeys(["tch", "ch", "ts", "tz"], "c"),
    **dict.fromkeys(["y", "j"], "i"),
    **{"kh": "h", "zh": "z", "ph": "f", "ou": "u", "x": "ks", "w": "v", "'": "", '"': ""},
}
"""What is left of the differences between those ways is evened out in both name and query."""
_SOUND = re.compile("|".join(sorted(_SAME_SOUNDS, key=len, reverse=True)))
_OPTIONAL_LETTERS = re.compile(r"i+(?=[aeou])|([a-z])(?=\1)")
"""As in Dostoyevsky and Dostoevskii."""


class Word(NamedTuple):
    """One word of a query, in the two forms that `search_text` may have it in."""

    folded: str
    sounds: str


def search_text(name: bytes) -> str:
    """Every way of typing the name, with a space between them."""
    if name.isascii() and b"'" not in name and b"`" not in name:
        return name.decode().lower()
    text = unicodedata.normalize("NFC", _decode(name)).lower()
    folded = fold(text)
    forms = [folded, folded.replace("'", ""), fold(text.translate(_TWO_LETTERS))]
    if not folded.isascii():
        forms.append(_in_latin_letters(text))
    if _GREEK_OR_CYRILLIC.search(folded):
        text = text.translate(_WITHOUT_TONOS)
        spellings = dict.fromkeys(_respell(text, spelling) for spelling in _SPELLINGS)
        forms += (_sounds(_in_latin_letters(spelling)) for spelling in spellings)
    return " ".join(dict.fromkeys(forms))


def query_words(query: str) -> list[Word]:
    words = dict.fromkeys(fold(query).split()[:_MOST_WORDS])
    return [Word(word, _sounds(word) or word) for word in words]


def matching(words: Iterable[Word], texts: Sequence[str], among: Iterable[int]) -> list[int]:
    """The positions of the search texts that have every word somewhere in them."""
    for folded, sounds in words:
        among = [at for at in among if folded in texts[at] or sounds in texts[at]]
    return list(among)


def _respell(text: str, spelling: dict[str, str]) -> str:
    return _SPELT.sub(lambda match: spelling.get(match[0], match[0]), text)


def _in_latin_letters(text: str) -> str:
    return fold(text.translate(_ROMANISED))


def _sounds(text: str) -> str:
    """A rough spelling. It is in capitals, so that it matches only other rough spellings."""
    text = _SOUND.sub(lambda match: _SAME_SOUNDS[match[0]], text)
    return _OPTIONAL_LETTERS.sub("", text).upper()
