"""The files in the folders that an import is given, and which of them it has been through."""

import json
import os
import stat
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from codedcache.errors import UsageError
from codedcache.segments import digest

_JOURNAL = "import.journal"


class Source(NamedTuple):
    path: Path
    size: int
    mtime_ns: int


def check_folders(folders: Sequence[Path]) -> None:
    for folder in folders:
        try:
            if not folder.is_file():
                os.scandir(folder).close()
        except OSError as error:
            raise UsageError(f"Cannot read the folder {folder}: {error.strerror}.") from None


def find_sources(folders: Sequence[Path], cache_folder: Path) -> tuple[list[Source], list[OSError]]:
    """Each file that has any bytes, once, and the errors of what could not be looked at."""
    sources: dict[str, Source] = {}
    errors: list[OSError] = []
    seen = {os.path.realpath(cache_folder)}

    def add(path: Path) -> None:
        try:
            if stat.S_ISREG((status := path.stat()).st_mode) and status.st_size:
                source = Source(path, status.st_size, status.st_mtime_ns)
                sources.setdefault(os.path.realpath(path), source)
        except OSError as error:
            errors.append(error)

    for top in folders:
        if top.is_file():
            add(top)
            continue
        for folder, inner, names in os.walk(top, onerror=errors.append, followlinks=True):
            if (real := os.path.realpath(folder)) in seen:
                inner.clear()
                continue
            seen.add(real)
            inner.sort()
            for name in sorted(names):
                add(Path(folder, name))
    return list(sources.values()), errors


class Journal:
    """The verdicts of an import that was interrupted, so that the next reads only the other files.

    It holds only while the cache should hold the same. Losing it costs time, and nothing else.
    """

    def __init__(self, cache_folder: Path, purpose: bytes) -> None:
        self._path, self._purpose = cache_folder / _JOURNAL, purpose
        self._verdicts: dict[str, str] = {}
        with suppress(OSError):
            lines = self._path.read_text("ascii", "replace").splitlines()
            self._verdicts = dict(line.partition(" ")[::2] for line in lines)

    def verdict(self, source: Source) -> str | None:
        return self._verdicts.get(self._key(source))

    def add(self, verdicts: Sequence[tuple[Source, str]]) -> None:
        with suppress(OSError), self._path.open("a", encoding="ascii") as file:
            file.writelines(f"{self._key(source)} {verdict}\n" for source, verdict in verdicts)

    def remove(self) -> None:
        with suppress(OSError):
            self._path.unlink()

    def _key(self, source: Source) -> str:
        facts = json.dumps([os.path.abspath(source.path), source.size, source.mtime_ns])
        return digest(self._purpose + facts.encode())[:16].hex()
