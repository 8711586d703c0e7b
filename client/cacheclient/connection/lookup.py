"""Asking the server what demands mean."""

import asyncio
import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from cacheclient.connection.connection import Connection
from codedcache import names
from codedcache.errors import CodedCacheError, ProtocolError, UsageError
from codedcache.lists.limits import MAX_CATALOGUE_NAMES, MAX_CATALOGUE_SEGMENTS
from codedcache.segments import ID_BYTES
from codedcache.wire.messages import (
    File,
    Find,
    Found,
    Problem,
    Unmatched,
)

log = logging.getLogger(__name__)

_DEMANDS_A_MESSAGE = 200
"""So many of the longest names fit a frame."""
_PAUSE_SECONDS = 0.25
_NEW_FILE_SECONDS = 4
"""How long a folder's files wait for a new one. After a short copy it has settled by then."""


@dataclass
class Matches:
    files: list[File] = field(default_factory=list)  # Sorted by name.
    folders: list[bytes] = field(default_factory=list)  # The empty ones.
    problems: list[Problem] = field(default_factory=list)
    unmatched: list[Unmatched] = field(default_factory=list)
    settling: list[bytes] = field(default_factory=list)  # Release 1.0 names none.

    @property
    def missing(self) -> list[Unmatched]:
        return [each for each in self.unmatched if not each.settling]


def parse_demands(texts: Sequence[str]) -> list[bytes]:
    demands = [names.as_bytes(text) for text in texts]
    if not demands:
        raise UsageError("No name is given; give . for the whole library.")
    if not all(0 < len(demand) <= names.MAX_NAME_BYTES for demand in demands):
        raise UsageError("A name is empty or too long; give . for the whole library.")
    return list(dict.fromkeys(map(names.normalise, demands)))


async def find(connection: Connection, demands: Sequence[bytes], *, strict: bool = True) -> Matches:
    """Waits for a file that is being written, and for a library that is away altogether.

    A file that is not ready in time is among the problems. If `strict`, a demand that matches
    nothing is an error.
    """
    started, told = time.monotonic(), ""
    while True:
        matches = await ask(connection, demands)
        if strict and matches.missing:
            raise CodedCacheError(no_such_file(matches.missing[0]))
        awaited = [each.demand for each in matches.unmatched if each.settling]
        settling = matches.settling or awaited
        away = [problem for problem in matches.problems if problem.passing]
        patience = connection.access.patience
        if away and not matches.files and not awaited:
            notice = f"{away[0].describe()} Waiting for it."
        elif settling:
            notice = f"Waiting for the server to finish writing or hashing {_shown(settling)}."
            patience = patience if awaited else min(patience, _NEW_FILE_SECONDS)
        else:
            return matches
        if time.monotonic() - started > patience:
            if strict and awaited and not matches.files:
                what = _shown(settling)
                raise CodedCacheError(f"The server is still writing or hashing {what}; try later.")
            return _with_settling_as_problems(matches)
        if notice != told:
            told = notice
            log.info("%s", notice)
        await asyncio.sleep(_PAUSE_SECONDS)


async def find_exact(connection: Connection, wanted: Sequence[bytes]) -> Matches:
    """Each name is one file's. It waits for none, since the server offers a late one again."""
    return _with_settling_as_problems(await ask(connection, wanted, exact=True))


def _with_settling_as_problems(matches: Matches) -> Matches:
    awaited = [each.demand for each in matches.unmatched if each.settling]
    cause = "the server is still writing or hashing it"
    matches.problems += [Problem(name, cause, True) for name in matches.settling or awaited]
    return matches


def _shown(some: Sequence[bytes]) -> str:
    first = names.as_text(some[0]) or "the library"
    return f"{first} and other files" if some[1:] else first


async def ask(connection: Connection, demands: Sequence[bytes], exact: bool = False) -> Matches:
    """What the server has just now. Nothing is accepted that was not asked for."""
    files: dict[bytes, File] = {}
    folders: set[bytes] = set()
    matches = Matches()
    for at in range(0, len(demands), _DEMANDS_A_MESSAGE):
        connection.send(Find(tuple(demands[at : at + _DEMANDS_A_MESSAGE]), exact))
        count = size = 0
        more = True
        while more:
            page = await connection.expect(Found)
            count += len(page.files) + len(page.folders)
            size += sum(len(file.name) + len(file.ids) for file in page.files)
            size += sum(map(len, page.folders))
            if count > MAX_CATALOGUE_NAMES or size > ID_BYTES * MAX_CATALOGUE_SEGMENTS:
                raise ProtocolError("The server's catalogue is past the limits of a library.")
            files.update((file.name, file) for file in page.files)
            folders.update(page.folders)
            more = page.more
        matches.unmatched += page.unmatched
        matches.problems += page.problems
        matches.settling += page.settling
    found = sorted(files.keys() | folders)
    for name in found:
        names.split_name(name)
    asked = {demand: names.select(found, demand) for demand in demands}
    if extra := set(found) - {name for selected in asked.values() for name in selected}:
        raise ProtocolError(
            f"The server sent '{names.as_text(min(extra))}', which nobody asked for."
        )
    if not matches.problems:
        explained = {each.demand for each in matches.unmatched}
        silent = (demand for demand in asked if not asked[demand] and demand not in explained)
        matches.unmatched += [Unmatched(demand, (), False) for demand in silent]
    matches.files, matches.folders = [files[name] for name in sorted(files)], sorted(folders)
    return matches


def no_such_file(unmatched: Unmatched) -> str:
    if not unmatched.demand:
        return "The server's library is empty; put files in it first."
    near = " or ".join(f"'{names.as_text(name)}'" for name in unmatched.near[:3])
    advice = f"did you mean {near}?" if near else "`cacheclient ls` lists what it has."
    return f"The library has no '{names.as_text(unmatched.demand)}'; {advice}"
