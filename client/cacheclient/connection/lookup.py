"""Asking the server what demands mean."""

import asyncio
import logging
import time
from collections.abc import Sequence

from cacheclient.connection.link import Link
from codedcache import names
from codedcache.errors import CodedCacheError, ProtocolError, UsageError
from codedcache.segments import ID_BYTES
from codedcache.wire.messages import (
    MAX_LIBRARY_FILES,
    MAX_LIBRARY_SEGMENTS,
    File,
    Find,
    Found,
    Unmatched,
)

log = logging.getLogger(__name__)

_DEMANDS_A_MESSAGE = 200


def parse_demands(texts: Sequence[str]) -> list[bytes]:
    demands = [names.as_bytes(text) for text in texts]
    if not demands:
        raise UsageError("No name is given; give . for the whole library.")
    if not all(0 < len(demand) <= names.MAX_NAME_BYTES for demand in demands):
        raise UsageError("A name is empty or too long; give . for the whole library.")
    return list(dict.fromkeys(map(names.normalise, demands)))


async def find(link: Link, demands: Sequence[bytes], *, wait: bool = True) -> list[File]:
    """The files that the demands name, sorted. Waits for any that is still being written."""
    deadline, told = time.monotonic() + link.access.patience, False
    while True:
        files, unmatched = await _ask(link, demands)
        for each in unmatched:
            if not each.settling and (each.demand or wait):
                raise CodedCacheError(_no_such_file(each))
        if not unmatched or not wait:
            return files
        name = names.as_text(unmatched[0].demand) or "the library"
        if time.monotonic() > deadline:
            raise CodedCacheError(f"The server is still writing or hashing {name}; try later.")
        if not told:
            told = True
            log.info("Waiting for the server to finish writing or hashing %s.", name)
        await asyncio.sleep(0.25)


async def _ask(link: Link, demands: Sequence[bytes]) -> tuple[list[File], list[Unmatched]]:
    files: dict[bytes, File] = {}
    unmatched: list[Unmatched] = []
    for at in range(0, len(demands), _DEMANDS_A_MESSAGE):
        link.send(Find(tuple(demands[at : at + _DEMANDS_A_MESSAGE])))
        count = size = 0
        while True:
            page = await link.expect(Found)
            count += len(page.files)
            size += sum(len(file.name) + len(file.ids) for file in page.files)
            if count > MAX_LIBRARY_FILES or size > 2 * ID_BYTES * MAX_LIBRARY_SEGMENTS:
                raise ProtocolError("The server's catalogue is past the limits of a library.")
            files.update((file.name, file) for file in page.files)
            if not page.more:
                unmatched += page.unmatched
                break
    found = sorted(files)
    for name in found:
        names.split_name(name)
    asked = {demand: names.select(found, demand) for demand in demands}
    if extra := files.keys() - {name for matches in asked.values() for name in matches}:
        raise ProtocolError(
            f"The server sent '{names.as_text(min(extra))}', which nobody asked for."
        )
    explained = {each.demand for each in unmatched}
    unmatched += [Unmatched(d, (), False) for d in asked if not asked[d] and d not in explained]
    return [files[name] for name in found], unmatched


def _no_such_file(unmatched: Unmatched) -> str:
    if not unmatched.demand:
        return "The server's library is empty; put files in it first."
    near = " or ".join(f"'{names.as_text(name)}'" for name in unmatched.near[:3])
    advice = f"did you mean {near}?" if near else "`cacheclient ls` lists what it has."
    return f"The library has no '{names.as_text(unmatched.demand)}'; {advice}"
