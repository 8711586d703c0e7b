"""Option values from a TOML file."""

import codecs
import json
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from codedcache.errors import UsageError

_MAX_BYTES = 1 << 20  # Far more than any config file, so a wrong path is not read whole.
_SCHEME = {"clients", "cache", "scheme", "n", "max-packets"}
_FROM_SERVE = {
    "plan": _SCHEME | {"library", "popularity", "extra-clients", "active"},
    "demo": _SCHEME,
}
_MARKS = (  # UTF-32's first, since one of them starts with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CURLY = r"[“”„](?P<double>[^“”\"\n]*)[“”\"]|[‘’](?P<single>[^‘’'\n]*)[‘’']"
_ODD_SPACE = r"[^\S\n]|[\u200b-\u200f\u2060\ufeff\udca0\x1a]"
_KEPT = (
    r"#.*",
    r'"""(?s:\\.|[^\\])*?(?:"{3,5}|\\?\Z)',
    r"'{3}(?s:.)*?(?:'{3,5}|\Z)",
    r'"(?:\\.|[^"\\\n])*"',
    r"'.*?'",
    r"[\"'“”„‘’].*",  # Never closed. Taking the rest of the line keeps the search linear.
)
_TOKEN = re.compile(f"{_CURLY}|{_ODD_SPACE}|(?P<kept>{'|'.join(_KEPT)})")
_UNDECODED = re.compile("[\udc80-\udcff]")
# What TOML's escapes make of "C:\temp", "\\nas\films" and ".\new".
_MANGLED_PATH = re.compile(r"([A-Za-z]:.*|\\.*|\.\.?|~)[\b\t\n\f\r]")
_BACKSLASHES = r"write a path with backslashes in single quotes, like 'C:\Films'"


def read_config(path: Path, command: str, options: Mapping[str, set[str]]) -> dict[str, Any]:
    """The values for one command. `options` names the options of each command.

    A key at the top serves every command that has that option; a `[command]` table overrides it.
    Between the two come the keys of `[serve]` that say which server and which plan are meant.
    """
    document = _parse(path, _TOKEN.sub(_retyped, _read(path)))
    tables = {key: value for key, value in document.items() if isinstance(value, dict)}
    top = {key: value for key, value in document.items() if key not in tables}
    values = _checked(path, top, set().union(*options.values()))
    for name, table in tables.items():
        if name not in options:
            raise UsageError(f"{path} has an unknown table [{name}]{_hint(name, options)}")
        tables[name] = _checked(path, table, options[name])
    own, serve = tables.get(command, {}), tables.get("serve", {})
    shared = _FROM_SERVE.get(command, set()) | {"state-dir"}
    if "scheme" in own:
        shared.discard("n")  # It belongs to the scheme that is overridden.
    if "library" in shared and not _has_files(str(serve.get("library", ""))):
        shared.discard("library")  # A plan is often made before the library, or far from it.
    values |= {key: value for key, value in serve.items() if key in shared}
    values |= own
    return {key: value for key, value in values.items() if key in options[command]}


def _has_files(folder: str) -> bool:
    try:
        return any(not name.startswith(".") for name in os.listdir(os.path.expanduser(folder)))
    except (OSError, ValueError):
        return False


def _read(path: Path) -> str:
    """Bytes of a code page stay undecoded: they do no harm in a comment."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES)
        text = data.decode(_encoding(data), "surrogateescape")
    except OSError as error:
        raise UsageError(f"Can't read the config file {path}: {error.strerror}.") from None
    except UnicodeError:
        raise UsageError(f"{path} is not UTF-8 text; save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" not in data:
        return "utf-8-sig"
    # In UTF-16, one byte of each ASCII character is zero.
    return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"


def _retyped(token: re.Match[str]) -> str:
    """Undoes a word processor's quotes and spaces. Strings and comments stay as they are."""
    if token["kept"]:
        return token["kept"]
    quoted = token["double"] if token["single"] is None else token["single"]
    return " " if quoted is None else json.dumps(quoted, ensure_ascii=False)


def _parse(path: Path, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        lines = text.rstrip().split("\n")
        place = re.search(r"at line (\d+)", str(error))
        line = lines[min(int(place[1]), len(lines)) - 1] if place else lines[-1]
        raise UsageError(f"{path} is not valid TOML: {error}{_advice(line)}.") from None


def _advice(line: str) -> str:
    """It never repeats the line, which may hold an invite."""
    if "\\" in line:
        return f"; {_BACKSLASHES}"
    if _UNDECODED.search(line):
        return "; save it as UTF-8"
    if re.match(r"[^=]+= *[^ \"'[]", line):
        return '; put the value in quotes, like cache = "1/2"'
    return ""


def _checked(path: Path, table: dict[str, Any], known: set[str]) -> dict[str, Any]:
    values = {}
    for key, value in table.items():
        name = key.replace("_", "-")
        if name not in known:
            raise UsageError(f"{path} has an unknown key '{key}'{_hint(name, known)}")
        for each in map(str, value if isinstance(value, list) else [value]):
            if _UNDECODED.search(each):
                raise UsageError(f"In {path}, '{key}' is not UTF-8 text; save the file as UTF-8.")
            if _MANGLED_PATH.match(each):
                raise UsageError(f"In {path}, '{key}' has an escape such as \\t; {_BACKSLASHES}.")
        # As text, a value is checked exactly like one on the command line.
        values[name] = list(map(str, value)) if isinstance(value, list) else str(value)
    return values


def _hint(word: str, known: Iterable[str]) -> str:
    near = get_close_matches(word.lower(), sorted(known), n=1)
    return f"; did you mean '{near[0]}'?" if near else "; --help lists the options."
