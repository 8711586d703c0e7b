"""Option values from a TOML file."""

import codecs
import tomllib
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from codedcache.errors import UsageError


def read_config(path: Path, command: str, options: Mapping[str, set[str]]) -> dict[str, Any]:
    """The values for one command. `options` names the options of each command.

    A key at the top serves every command that has that option; a `[command]` table overrides it.
    """
    try:
        with path.open("rb") as file:
            data = file.read(1 << 20)
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = data.decode("utf-16" if wide else "utf-8-sig")
        document = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise UsageError(f"Can't read the config file {path}: {error.strerror}.") from None
    except UnicodeError:
        raise UsageError(f"{path} is not UTF-8 text; save it as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is not valid TOML: {error}.") from None

    tables = {key: value for key, value in document.items() if isinstance(value, dict)}
    top = {key: value for key, value in document.items() if key not in tables}
    values = _checked(path, top, set().union(*options.values()))
    for name, table in tables.items():
        if name not in options:
            raise UsageError(f"{path} has an unknown table [{name}]{_hint(name, options)}")
        checked = _checked(path, table, options[name])
        if name == command:
            values |= checked
    return {key: value for key, value in values.items() if key in options[command]}


def _checked(path: Path, table: dict[str, Any], known: set[str]) -> dict[str, Any]:
    values = {}
    for key, value in table.items():
        name = key.replace("_", "-")
        if name not in known:
            raise UsageError(f"{path} has an unknown key '{key}'{_hint(name, known)}")
        # As text, a value is checked exactly like one on the command line.
        values[name] = list(map(str, value)) if isinstance(value, list) else str(value)
    return values


def _hint(word: str, known: Iterable[str]) -> str:
    near = get_close_matches(word.lower(), sorted(known), n=1)
    return f"; did you mean '{near[0]}'?" if near else "; --help lists the options."
