"""Option values from a TOML file."""

import json
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from codedcache.errors import UsageError
from codedcache.text import decode

_MAX_BYTES = 1 << 20  # Far more than any config file, so a wrong path is not read whole.
_SCHEME = {"clients", "cache", "t", "scheme", "n", "max-packets", "seed"}
_PLANNING = {"library", "popularity", "extra-clients", "active", "viewers", "whole"}
_INHERITED = {
    "plan": ("serve", _SCHEME | _PLANNING),
    "demo": ("serve", _SCHEME),
    "run": ("sync", {"window", "max-rate", "max-cache"}),
}
"""For a command that does or foresees another's work: that other, and the keys taken from it."""

# `_TOKEN` finds what a word processor leaves in TOML, and skips the strings and comments.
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
_STATEMENT = re.compile(r" *(?:\[+(?P<table>[^]]+)]|(?P<key>[^=#]+)=)")
_UNDECODED = re.compile("[\udc80-\udcff]")
# What TOML's escapes make of "C:\temp", "\\nas\films" and ".\new".
_MANGLED_PATH = re.compile(r"([A-Za-z]:.*|\\.*|\.\.?|~)[\b\t\n\f\r]")
_BACKSLASHES = r"write a path with backslashes in single quotes, like 'C:\Films'"


class ConfigEntry(NamedTuple):
    value: str | bool | list[str]  # As text, a value is checked like one on the command line.
    place: str  # The file and the line, for the start of a message.


def read_config(
    path: Path, command: str, options: Mapping[str, set[str]]
) -> dict[str, ConfigEntry]:
    """The values for one command. `options` names the options of each command.

    A key at the top serves every command that has that option; a `[command]` table overrides it.
    Between the two come the keys that the command inherits from another command's table.
    """
    text = _TOKEN.sub(_retyped, _read(path))
    document, place = _parse(path, text), partial(_place, path, text)
    top = {key: value for key, value in document.items() if not isinstance(value, dict)}
    entries = _checked(top, set().union(*options.values()), partial(place, ""))
    tables = {}
    for name in (key for key in document if key not in top):
        if name not in options:
            raise UsageError(f"{place('', name)}: unknown table [{name}]{_hint(name, options)}")
        tables[name] = _checked(document[name], options[name], partial(place, name))
    entries |= _inherited(command, tables) | tables.get(command, {})
    return {name: entry for name, entry in entries.items() if name in options[command]}


def _inherited(command: str, tables: dict[str, dict[str, ConfigEntry]]) -> dict[str, ConfigEntry]:
    source, names = _INHERITED.get(command, ("serve", set()))
    entries = {
        x: entry for x, entry in tables.get(source, {}).items() if x in {*names, "state-dir"}
    }
    if "scheme" in tables.get(command, {}):
        entries.pop("n", None)  # It belongs to the scheme that is overridden.
    if "library" in entries and not _has_files(str(entries["library"].value)):
        del entries["library"]  # A plan is often made before the library, or far from it.
    return entries


def _place(path: Path, text: str, table: str, key: str) -> str:
    """The file and the line where a table's key stands. tomllib keeps no positions."""
    wanted, current = [table, key] if table else [key], []
    for number, line in enumerate(text.split("\n"), 1):
        if match := _STATEMENT.match(line):
            names = [name.strip(" \"'") for name in (match["table"] or match["key"]).split(".")]
            if match["table"]:
                current, names = names, []
            if [*current, *names][: len(wanted)] == wanted:
                return f"{path}, line {number}"
    return str(path)


def _has_files(folder: str) -> bool:
    try:
        return any(not name.startswith(".") for name in os.listdir(os.path.expanduser(folder)))
    except (OSError, ValueError):
        return False


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise UsageError(f"Can't read the config file {path}: {error.strerror}.") from None
    if len(data) > _MAX_BYTES:
        raise UsageError(f"{path} is over {_MAX_BYTES >> 20} MiB, too large for a config file.")
    # No code page is guessed, since a wrong guess would name another folder. Its bytes stay
    # undecoded, which does no harm in a comment.
    if (text := decode(data, fallback="utf-8")) is None:
        raise UsageError(f"{path} is not UTF-8 text; save it as UTF-8.")
    return text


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
    """How to mend a line that is not TOML. It never quotes the line, which may hold an invite."""
    if "\\" in line:
        return f"; {_BACKSLASHES}"
    if _UNDECODED.search(line):
        return "; save it as UTF-8"
    if re.match(r"[^=]+= *[^ \"'[]", line):
        return '; put the value in quotes, like cache = "1/2"'
    return ""


def _checked(
    table: dict[str, Any], known: set[str], place_of: Callable[[str], str]
) -> dict[str, ConfigEntry]:
    entries = {}
    for key, value in table.items():
        name, place = key.replace("_", "-"), place_of(key)
        if name not in known:
            raise UsageError(f"{place}: unknown key '{key}'{_hint(name, known)}")
        if name in entries:
            raise UsageError(f"{place}: '{key}' is set a second time; keep one of the two.")
        for each in value if isinstance(value, list) else [value]:
            if isinstance(each, dict | list):
                raise UsageError(f"{place}: '{key}' takes no table or nested list.")
            if _UNDECODED.search(str(each)):
                raise UsageError(f"{place}: '{key}' is not UTF-8 text; save the file as UTF-8.")
            if _MANGLED_PATH.match(str(each)):
                raise UsageError(f"{place}: '{key}' has an escape such as \\t; {_BACKSLASHES}.")
        if isinstance(value, list):
            entries[name] = ConfigEntry(list(map(str, value)), place)
        else:
            entries[name] = ConfigEntry(value if isinstance(value, bool) else str(value), place)
    return entries


def _hint(word: str, known: Iterable[str]) -> str:
    near = get_close_matches(word.lower(), sorted(known), n=1)
    return f"; did you mean '{near[0]}'?" if near else "; --help lists the options."
