"""Sizes, rates and shares as people type and read them, and untrusted text made safe to show."""

import operator
import re
from fractions import Fraction
from typing import SupportsIndex

from codedcache.errors import UsageError

_NUMBER = r"(\d{1,18}(?:\.\d{0,18})?|\.\d{1,18})"
_SIZE = re.compile(_NUMBER + r"\s*(?:([kmgtp])(i?))?(b?)", re.IGNORECASE)
_RATE = re.compile(_NUMBER + r"\s*([kKmMgG]?)(bit/s|bit|bps|b/s|B/s)?")
_SHARE = re.compile(_NUMBER + r"\s*(%|/\s*(0{0,17}[1-9]\d{0,17}))?")


def _scale(prefix: str | None, base: int) -> int:
    return int(base ** ("kmgtp".index(prefix.lower()) + 1)) if prefix else 1


def whole(value: object, name: str) -> int:
    """A caller's integer as Python's own. One of numpy's would overflow, and can't be sent."""
    if not isinstance(value, SupportsIndex):
        raise UsageError(f"{name} must be a whole number, not {value!r}.")
    return operator.index(value)


def parse_size(text: str) -> int:
    """Bytes in `4096`, `20GB` or `64MiB`."""
    match = _SIZE.fullmatch(text.strip())
    if not match:
        raise UsageError(f"'{text}' is not a size; write it like 500MB or 64MiB.")
    return int(Fraction(match[1]) * _scale(match[2], 1024 if match[3] else 1000))


def parse_rate(text: str) -> float:
    """Bytes a second in `100M` (bits a second) or `12MB/s`."""
    match = _RATE.fullmatch(text.strip())
    if not match:
        raise UsageError(f"'{text}' is not a rate; write bits a second, like 100M or 1G.")
    rate = float(match[1]) * _scale(match[2], 1000) / (1 if match[3] == "B/s" else 8)
    if rate < 12_500:
        raise UsageError(f"The rate '{text}' is under 100 kbit/s; add a unit, like 100M.")
    return rate


def parse_share(text: str) -> Fraction | int:
    """A share of the library (`1/2`, `0.5`, `50%`) as a Fraction, or a size (`20GB`) as an int."""
    if match := _SHARE.fullmatch(text.strip()):
        share = Fraction(match[1]) / (100 if match[2] == "%" else int(match[3] or 1))
        if share <= 1:
            return share
    elif _SIZE.fullmatch(text.strip()):
        return parse_size(text)
    raise UsageError(
        f"'{text}' is not a cache share; give 0 to 1 (1/2, 0.5, 50%) or a size (20GB)."
    )


def format_size(size: float) -> str:
    """Bytes in binary units."""
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if round(abs(size), 1) < 1024 or unit == "TiB":
            break
        size /= 1024
    return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"


def format_rate(bytes_per_second: float) -> str:
    return f"{bytes_per_second * 8 / 1e6:,.1f} Mbit/s"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def printable(text: str) -> str:
    """The text with control characters and undecodable bytes spelled as escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in "\u200c\u200d" else _escape(c) for c in text)


def _escape(character: str) -> str:
    if 0xDC80 <= ord(character) <= 0xDCFF:
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character.encode("unicode_escape").decode()
