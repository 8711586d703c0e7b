"""The text in a file's bytes, whichever encoding an editor or a spreadsheet saved it in."""

import codecs
import re

_BYTE_ORDER_MARKS = (  # UTF-32's come first, since one of them starts with one of UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 4096  # Text in any script has spaces, digits or line ends within this many.
_BINARY = re.compile("[\0-\x08]")
_STRAY_BYTE, _NOT_ASCII = re.compile("[\udc80-\udcff]"), re.compile("[^\0-\x7f]")
_LETTERS_FOR_A_STRAY = 5
"""Text in an East Asian code page passes for UTF-8 in places by chance, but not this often."""
_DOS_END_OF_FILE = "\x1a"


def decode(data: bytes, fallback: str = "cp1252", errors: str = "surrogateescape") -> str | None:
    """The text, with `\\n` for every line end, or None if the bytes are not text.

    UTF-8 and UTF-16 are recognised with or without a byte order mark, and UTF-32 with one.
    Anything else, and a stray byte in UTF-8, is read in the `fallback` encoding, since the bytes
    can't tell one legacy code page from another. `errors` is for bytes that the fallback lacks too.
    """
    try:
        if wide := _wide_encoding(data):
            text = data.decode(wide)
        else:
            text = _decode_narrow(data.removeprefix(codecs.BOM_UTF8), fallback, errors)
    except UnicodeDecodeError:
        return None
    if _BINARY.search(text):
        return None
    return text.removesuffix(_DOS_END_OF_FILE).replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    """The form of UTF-16 or UTF-32 that the data is in, if it is in one."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16, one byte of each ASCII character is zero. One stray zero does not make it that.
    sample = data[:_SAMPLE_BYTES]
    if sample.count(0) < 2 or b"\0\0\0" in sample:
        return None
    return "utf-16-be" if sample[::2].count(0) > sample[1::2].count(0) else "utf-16-le"


def _decode_narrow(data: bytes, fallback: str, errors: str) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        text = data.decode("utf-8", "surrogateescape")
    strays = len(_STRAY_BYTE.findall(text))
    letters = len(_NOT_ASCII.findall(text)) - strays
    if letters < strays * (1 if fallback.startswith("cp12") else _LETTERS_FOR_A_STRAY):
        return data.decode(fallback, errors)
    return _STRAY_BYTE.sub(
        lambda stray: stray[0].encode(errors="surrogateescape").decode(fallback, errors), text
    )
