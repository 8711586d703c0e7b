"""Numbers as people type and read them, and untrusted text made safe to show."""

import math
import operator
import re
import unicodedata
from fractions import Fraction
from typing import SupportsIndex

from codedcache.errors import UsageError

_GROUPED = r"[1-9]\d{0,2}(?:[, '’_]\d{3}){1,5}"
_NUMBER = rf"({_GROUPED}(?:\.\d{{1,18}})?|\d{{1,18}}(?:\.\d{{0,18}}|,\d{{1,18}})?|\.\d{{1,18}})"
_SIZE = re.compile(_NUMBER + r"\s*(?:([kmgtp])(i?))?(b|bytes?)?", re.IGNORECASE)
_RATE = re.compile(_NUMBER + r"\s*(?:([kmg])(i?))?\s*(bits?|bytes?|b)?(ps|/s|/sec)?", re.IGNORECASE)
_SHARE = re.compile(_NUMBER + r"\s*(%|/\s*(0{0,17}[1-9]\d{0,17}))?")
_TIME_PART = re.compile(_NUMBER + r"\s*([a-z]+)\s*")
_SECONDS_IN = {
    **dict.fromkeys(["ms", "msec"], Fraction(1, 1000)),
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], Fraction(1)),
    **dict.fromkeys(["m", "min", "mins", "minute", "minutes"], Fraction(60)),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], Fraction(3600)),
    **dict.fromkeys(["d", "day", "days"], Fraction(86_400)),
}
_LONGEST_TIME = 100  # In characters: no real length of time is longer, and matching stays quick.
SLOWEST_RATE = 12_500  # Bytes a second, or 100 kbit/s. A lower rate surely lacks its unit.


def visible(text: str) -> str:
    """Pasted text without invisible marks, and with plain spaces only between its words."""
    return " ".join("".join(c for c in text if unicodedata.category(c) != "Cf").split())


def _number(text: str) -> Fraction:
    """The value of text that matches _NUMBER. A lone comma is the decimal mark, or ambiguous."""
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        raise UsageError(
            f"'{text}' is ambiguous; write {text.replace(',', '')} or {text.replace(',', '.')}."
        )
    if re.fullmatch(r"\d+,\d+", text):
        return Fraction(text.replace(",", "."))
    return Fraction(re.sub("[, '’_]", "", text))


def _scale(prefix: str | None, base: int) -> int:
    return int(base ** ("kmgtp".index(prefix.lower()) + 1)) if prefix else 1


def whole(value: object, name: str) -> int:
    """Any integer as an `int`. A numpy integer can overflow, and msgpack refuses it."""
    if not isinstance(value, SupportsIndex):
        raise UsageError(f"{name} must be a whole number, not {value!r}.")
    return operator.index(value)


def parse_count(text: str) -> int:
    """The whole number in `24`, `16,384` or `16 384`."""
    typed = visible(text)
    if re.fullmatch(rf"[-+]?(\d{{1,18}}|{_GROUPED})", typed):
        return int(re.sub("[, '’_]", "", typed))
    raise UsageError(f"'{text}' is not a whole number; write it in digits, like 24 or 16384.")


def parse_seconds(text: str) -> float:
    """Seconds in `1.5`, `0,5`, `30s`, `2m`, `1h 30min` or `inf`."""
    typed = visible(text).lower()
    if typed in ("inf", "infinity", "forever"):
        return math.inf
    if re.fullmatch(_NUMBER, typed):
        return float(_number(typed))
    parts = _TIME_PART.findall(typed) if len(typed) <= _LONGEST_TIME else []
    if not parts or _TIME_PART.sub("", typed) or any(unit not in _SECONDS_IN for _, unit in parts):
        raise UsageError(f"'{text}' is not a length of time; write it like 30s, 2m or 1m30s.")
    return float(sum(_number(number) * _SECONDS_IN[unit] for number, unit in parts))


def parse_size(text: str) -> int:
    """Bytes in `4096`, `20GB` or `64MiB`."""
    match = _SIZE.fullmatch(visible(text))
    if not match:
        raise UsageError(f"'{text}' is not a size; write it like 500MB or 64MiB.")
    return int(_number(match[1]) * _scale(match[2], 1024 if match[3] else 1000))


def parse_rate(text: str) -> float:
    """Bytes a second in `100M` or `100 Mbps` (bits a second), or in `12MB/s` or `10MiB/s`."""
    match = _RATE.fullmatch(visible(text))
    if not match:
        raise UsageError(f"'{text}' is not a rate; write bits a second, like 100M or 1G.")
    number, prefix, binary, unit, per_second = match.groups("")
    # People write MB and MBPS for either, and mib in lower case for MiB.
    unclear = unit == "B" and not binary and per_second in ("", "PS")
    if unclear or (unit == "b" and binary and prefix.islower()):
        raise UsageError(f"The rate '{text}' may be bits or bytes; write Mbit/s or MB/s.")
    in_bytes = unit == "B" or unit.lower().startswith("byte")
    rate = float(_number(number)) * _scale(prefix, 1024 if binary else 1000)
    if not in_bytes:
        rate /= 8
    if rate < SLOWEST_RATE:
        raise UsageError(f"The rate '{text}' is under 100 kbit/s; add a unit, like 100M.")
    return rate


def parse_share(text: str) -> Fraction | int:
    """A share of the library (`1/2`, `0.5`, `50%`) as a Fraction, or a size (`20GB`) as an int."""
    # A word processor turns 1/2 into one character.
    typed = re.sub("^[¼-¾⅐-⅞]$", lambda one: unicodedata.normalize("NFKC", one[0]), visible(text))
    if match := _SHARE.fullmatch(typed.replace("\N{FRACTION SLASH}", "/")):
        share = _number(match[1]) / (100 if match[2] == "%" else int(match[3] or 1))
        if share <= 1:
            return share
    elif _SIZE.fullmatch(typed):
        return parse_size(text)
    raise UsageError(
        f"'{text}' is not a cache share; give 0 to 1 (1/2, 0.5, 50%) or a size (20GB)."
    )


def parse_number(text: str) -> Fraction:
    """The value of `0.8` or `0,8`."""
    if not re.fullmatch(_NUMBER, typed := visible(text)):
        raise UsageError(f"'{text}' is not a number from 0 up; write it like 0.8.")
    return _number(typed)


def format_share(share: Fraction) -> str:
    """A plain fraction such as 1/4, or else a percentage."""
    return str(share) if 1 < share.denominator <= 256 else f"{float(share) * 100:.4g}%"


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
